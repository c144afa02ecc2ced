"""Multi-looking: the windows that average an interferogram (Sæbø 2010, 8.1; Lorentzen and others 2024, II-C)."""

import numpy as np
from scipy.ndimage import correlate1d

from rtsas.arrays import Floats, Floats32, Ints
from rtsas.interferometry.segments import segment_image
from rtsas.kernels.jit import kernel

_MAX_ADAPTIVE_GROWTH = 2  # of a window's radius; empirical
_GAUSSIAN_EDGE_WEIGHT = 0.5  # Sæbø's Gaussian is truncated where it has fallen to a half


def multilook(layers: Floats32, power: Floats32, kind: str, window: int, classes: int = 2) -> tuple[Floats32, Floats32]:
    """The means of (L, I, J) layers over windows `window` pixels wide, and each window's (I, J) effective pixels.

    `power` (I, J) is the image that is segmented, for the kinds of window that follow segments.
    """
    if kind in ("segments", "adaptive"):
        radius = window // 2
        max_radius = _MAX_ADAPTIVE_GROWTH * radius if kind == "adaptive" else radius
        by_pixel = np.ascontiguousarray(np.moveaxis(layers, 0, -1))
        means, counts = mean_within_segments(by_pixel, segment_image(power, classes), radius, max_radius)
        return np.moveaxis(means, -1, 0), counts
    weights = _GAUSSIAN_EDGE_WEIGHT ** (np.linspace(-1, 1, window) ** 2) if kind == "gaussian" else np.ones(window)
    ones = np.ones(power.shape, np.float32)
    total_weight = _separable_sum(ones, weights)
    effective_pixels = total_weight**2 / _separable_sum(ones, weights**2)
    return _separable_sum(layers, weights) / total_weight, effective_pixels


def _separable_sum(values: Floats32, weights: Floats) -> Floats32:
    return correlate1d(correlate1d(values, weights, -1, mode="constant"), weights, -2, mode="constant")


@kernel("Tuple((f4[:, :, ::1], f4[:, ::1]))(f4[:, :, ::1], i8[:, ::1], i8, i8)")
def mean_within_segments(values: Floats32, segment: Ints, radius: int, max_radius: int) -> tuple[Floats32, Floats32]:
    """Means of (I, J, L) over the part of each window that is in its centre's segment (equation 5), and their counts.

    A window grows ring by ring, up to `max_radius`, until it holds as many pixels as a whole one of `radius` would.
    """
    rows, columns, layers = values.shape
    means = np.zeros(values.shape, np.float32)
    counts = np.empty((rows, columns), np.float32)
    for i in range(rows):
        for j in range(columns):
            count = 0
            total = means[i, j]
            for ring in range(max_radius + 1):
                if count >= (2 * radius + 1) ** 2:
                    break
                for y in range(max(i - ring, 0), min(i + ring + 1, rows)):
                    x_step = 1 if abs(y - i) == ring else 2 * ring  # between its top and bottom, a ring has two pixels
                    for x in range(j - ring, j + ring + 1, x_step):
                        if 0 <= x < columns and segment[y, x] == segment[i, j]:
                            count += 1
                            for layer in range(layers):
                                total[layer] += values[y, x, layer]
            for layer in range(layers):
                total[layer] /= count
            counts[i, j] = count
    return means, counts
