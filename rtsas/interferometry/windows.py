"""The windows over which an interferogram is averaged (Sæbø 2010, 8.1; Lorentzen and others 2024, II-C)."""

import numpy as np
from scipy.ndimage import correlate1d

from rtsas.arrays import Floats, Floats32, Ints
from rtsas.interferometry.segments import segments
from rtsas.kernels.jit import kernel

_GROWTH = 2  # the most by which an adaptive window's reach is multiplied


def averaged(layers: Floats32, power: Floats32, kind: str, size: int, classes: int = 2) -> tuple[Floats32, Floats32]:
    """The (L, I, J) means of L layers over windows `size` pixels wide, and the (I, J) pixels that each is worth.

    `power` is the image that segments are found in.
    """
    if kind in ("segments", "adaptive"):
        stacked = np.ascontiguousarray(np.moveaxis(layers, 0, -1))
        reach = size // 2
        most = _GROWTH * reach if kind == "adaptive" else reach
        means, count = within_segments(stacked, segments(power, classes), reach, most)
        return np.moveaxis(means, -1, 0), count
    # Sæbø's Gaussian is cut off where it has fallen to a half.
    weights = 0.5 ** (np.linspace(-1, 1, size) ** 2) if kind == "gaussian" else np.ones(size)
    total, squares = (_summed(np.ones(power.shape, np.float32), each) for each in (weights, weights**2))
    return _summed(layers, weights) / total, total**2 / squares


def _summed(values: Floats32, weights: Floats) -> Floats32:
    return correlate1d(correlate1d(values, weights, -1, mode="constant"), weights, -2, mode="constant")


@kernel("Tuple((f4[:, :, ::1], f4[:, ::1]))(f4[:, :, ::1], i8[:, ::1], i8, i8)")
def within_segments(values: Floats32, segment: Ints, reach: int, most_reach: int) -> tuple[Floats32, Floats32]:
    """Means of (I, J, L) over the part of each window that is in its centre's segment (equation 5), and their counts.

    A window grows ring by ring, up to `most_reach`, until it holds as many pixels as a whole one would.
    """
    rows, columns, layers = values.shape
    means = np.zeros(values.shape, np.float32)
    counts = np.empty((rows, columns), np.float32)
    for i in range(rows):
        for j in range(columns):
            count = 0
            total = means[i, j]
            for ring in range(most_reach + 1):
                if count >= (2 * reach + 1) ** 2:
                    break
                for y in range(max(i - ring, 0), min(i + ring + 1, rows)):
                    for x in range(j - ring, j + ring + 1, 1 if abs(y - i) == ring else 2 * ring):
                        if 0 <= x < columns and segment[y, x] == segment[i, j]:
                            count += 1
                            for layer in range(layers):
                                total[layer] += values[y, x, layer]
            for layer in range(layers):
                total[layer] /= count
            counts[i, j] = count
    return means, counts
