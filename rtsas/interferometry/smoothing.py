"""Weighted filters for a depth map (Sæbø 2010, 8.4). A pixel of zero weight is neither used nor filled."""

import numpy as np

from rtsas.arrays import Floats
from rtsas.kernels.jit import kernel

# The bilateral filter's Gaussians. Empirical.
_SPATIAL_SIGMA_WINDOWS = 0.25
_DEPTH_SIGMA_OVER_NOISE = 2.0
_MIN_DECORRELATION = 1e-3  # limits a pixel's SNR to 30 dB


def smooth_depths_m(down_m: Floats, coherence: Floats, noise_m: Floats, kind: str, window: int) -> Floats:
    """All (I, J), and NaN where there is no depth. The weight is the SNR that the coherence implies (8.5)."""
    if kind == "none":
        return down_m
    snr = coherence / np.maximum(1 - coherence, _MIN_DECORRELATION)
    weight = np.where(np.isnan(down_m), 0, snr).astype(float)
    radius = window // 2
    if kind == "median":
        return _weighted_median(down_m, weight, radius)
    if kind == "mean":
        return _bilateral_mean(down_m, weight, radius, np.inf, np.full(down_m.shape, np.inf))
    depth_sigma_m = np.maximum(_DEPTH_SIGMA_OVER_NOISE * noise_m, 1e-9)
    return _bilateral_mean(down_m, weight, radius, _SPATIAL_SIGMA_WINDOWS * window, depth_sigma_m)


@kernel("f8[:, ::1](f8[:, :], f8[:, :], i8, f8, f8[:, :])")
def _bilateral_mean(down_m: Floats, weight: Floats, radius: int, sigma_pixels: float, depth_sigma_m: Floats) -> Floats:
    """Equation 8.9. With infinite sigmas it is the weighted mean of 8.7."""
    smoothed_m = np.full(down_m.shape, np.nan)
    rows, columns = down_m.shape
    for i in range(rows):
        for j in range(columns):
            if not weight[i, j]:
                continue
            weighted_sum_m = 0.0
            total_weight = 0.0
            for y in range(max(i - radius, 0), min(i + radius + 1, rows)):
                for x in range(max(j - radius, 0), min(j + radius + 1, columns)):
                    if weight[y, x]:
                        difference_m = down_m[y, x] - down_m[i, j]
                        spatial_sigmas2 = ((y - i) ** 2 + (x - j) ** 2) / sigma_pixels**2
                        depth_sigmas2 = (difference_m / depth_sigma_m[i, j]) ** 2
                        neighbour_weight = weight[y, x] * np.exp(-(spatial_sigmas2 + depth_sigmas2) / 2)
                        weighted_sum_m += neighbour_weight * difference_m
                        total_weight += neighbour_weight
            smoothed_m[i, j] = down_m[i, j] + weighted_sum_m / total_weight
    return smoothed_m


@kernel("f8[:, ::1](f8[:, :], f8[:, :], i8)")
def _weighted_median(down_m: Floats, weight: Floats, radius: int) -> Floats:
    """Equation 8.8: the least depth at which the cumulative weight reaches half of the total."""
    smoothed_m = np.full(down_m.shape, np.nan)
    rows, columns = down_m.shape
    window_down_m = np.empty((2 * radius + 1) ** 2)
    window_weight = np.empty((2 * radius + 1) ** 2)
    for i in range(rows):
        for j in range(columns):
            if not weight[i, j]:
                continue
            count = 0
            for y in range(max(i - radius, 0), min(i + radius + 1, rows)):
                for x in range(max(j - radius, 0), min(j + radius + 1, columns)):
                    if weight[y, x]:
                        window_down_m[count] = down_m[y, x]
                        window_weight[count] = weight[y, x]
                        count += 1
            remaining_weight = window_weight[:count].sum() / 2
            for n in np.argsort(window_down_m[:count]):
                smoothed_m[i, j] = window_down_m[n]
                remaining_weight -= window_weight[n]
                if remaining_weight <= 0:
                    break
    return smoothed_m
