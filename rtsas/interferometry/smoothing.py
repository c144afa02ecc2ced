"""Weighted filters for a depth map (Sæbø 2010, 8.4). A pixel of no weight is neither used nor filled."""

import numpy as np

from rtsas.arrays import Floats
from rtsas.kernels.jit import kernel

_LIKE_SIGMAS = 2.0  # the bilateral filter's width in depth, in the pixel's own noise


def smoothed_m(down_m: Floats, coherence: Floats, noise_m: Floats, kind: str, size: int) -> Floats:
    """All (I, J), and NaN where there is no depth. The weight is the signal-to-noise ratio (8.5)."""
    if kind == "none":
        return down_m
    weight = np.where(np.isnan(down_m), 0, coherence / np.maximum(1 - coherence, 1e-3)).astype(float)
    if kind == "median":
        return weighted_median(down_m, weight, size // 2)
    if kind == "mean":
        return weighted_mean(down_m, weight, size // 2, np.inf, np.full(down_m.shape, np.inf))
    return weighted_mean(down_m, weight, size // 2, size / 4, np.maximum(_LIKE_SIGMAS * noise_m, 1e-9))


@kernel("f8[:, ::1](f8[:, :], f8[:, :], i8, f8, f8[:, :])")
def weighted_mean(down_m: Floats, weight: Floats, reach: int, width: float, like_m: Floats) -> Floats:
    """Equation 8.9, with Gaussians `width` pixels and `like_m` wide. Infinite ones make it 8.7."""
    out_m = np.full(down_m.shape, np.nan)
    (rows, columns) = down_m.shape
    for i in range(rows):
        for j in range(columns):
            if not weight[i, j]:
                continue
            total_m = total = 0.0
            for y in range(max(i - reach, 0), min(i + reach + 1, rows)):
                for x in range(max(j - reach, 0), min(j + reach + 1, columns)):
                    if weight[y, x]:
                        step_m = down_m[y, x] - down_m[i, j]
                        apart = ((y - i) ** 2 + (x - j) ** 2) / width**2 + (step_m / like_m[i, j]) ** 2
                        share = weight[y, x] * np.exp(-apart / 2)
                        total_m = total_m + share * step_m
                        total = total + share
            out_m[i, j] = down_m[i, j] + total_m / total
    return out_m


@kernel("f8[:, ::1](f8[:, :], f8[:, :], i8)")
def weighted_median(down_m: Floats, weight: Floats, reach: int) -> Floats:
    """Equation 8.8: the least depth at which the weights reach half of their sum."""
    out_m = np.full(down_m.shape, np.nan)
    (rows, columns) = down_m.shape
    depths_m = np.empty((2 * reach + 1) ** 2)
    weights = np.empty((2 * reach + 1) ** 2)
    for i in range(rows):
        for j in range(columns):
            if not weight[i, j]:
                continue
            count = 0
            for y in range(max(i - reach, 0), min(i + reach + 1, rows)):
                for x in range(max(j - reach, 0), min(j + reach + 1, columns)):
                    if weight[y, x]:
                        depths_m[count] = down_m[y, x]
                        weights[count] = weight[y, x]
                        count = count + 1
            left = weights[:count].sum() / 2
            for n in np.argsort(depths_m[:count]):
                out_m[i, j] = depths_m[n]
                left = left - weights[n]
                if left <= 0:
                    break
    return out_m
