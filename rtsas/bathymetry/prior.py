"""The prior seafloor of one head: a depth at each slant range, carried over from the last ping (Sæbø 2010, 5.1.1)."""

from typing import NamedTuple

import numpy as np

from rtsas.arrays import Floats
from rtsas.kernels.scalars import median
from rtsas.kernels.typed import Contiguous, Floats1D, typed_kernel

_GRID_STEPS = 8  # in the smoothing length
_MAX_GRID = 4096  # steps across the soundings
_RIDGE = 1e-9  # keeps the system regular where it has no soundings


class DepthProfile(NamedTuple):
    """Beyond its ends the seafloor is level."""

    range_m: Floats1D  # rising
    down_m: Floats1D  # world frame, along straight rays


def level_profile(down_m: float) -> DepthProfile:
    return DepthProfile(np.zeros(1), np.array([down_m], float))


def joined_profile(segments: list[DepthProfile], ends_m: Floats) -> DepthProfile:
    """One profile from those of R separate segments of soundings, whose (R, 2) first and last ranges are given.

    Each holds halfway to the next, so that a step or the edge of a shadow stays sharp.
    """
    if len(segments) == 1:
        return segments[0]
    cuts_m = np.concatenate([[-np.inf], (ends_m[:-1, 1] + ends_m[1:, 0]) / 2, [np.inf]])
    own = [
        (segment.range_m > low) & (segment.range_m < high)
        for segment, low, high in zip(segments, cuts_m, cuts_m[1:], strict=False)
    ]
    return DepthProfile(
        np.concatenate([segment.range_m[keep] for segment, keep in zip(segments, own, strict=True)]),
        np.concatenate([segment.down_m[keep] for segment, keep in zip(segments, own, strict=True)]),
    )


def smooth_profile(range_m: Floats, down_m: Floats, sigma_m: Floats, length_m: float) -> DepthProfile:
    """A curve through scattered soundings, without the detail shorter than about `length_m`.

    The next ping measures only the mean of its error over a patch, so finer detail in the prior would never be
    corrected. This is Whittaker's smoother, on a grid several times finer than that length.
    """
    return _smoothed(range_m, down_m, sigma_m, length_m)


@typed_kernel
def _whittaker(
    position: Contiguous[Floats1D],
    values: Contiguous[Floats1D],
    weights: Contiguous[Floats1D],
    size: int,
    stiffness: float,
) -> Floats1D:
    """Least squares on a grid, with a penalty on its second differences. The system has five bands: LDL solves it."""
    diagonal = np.full(size + 2, _RIDGE)
    first_band = np.zeros(size + 2)
    second_band = np.zeros(size + 2)
    rhs = np.zeros(size + 2)
    for i in range(size - 2):
        diagonal[i] += stiffness
        diagonal[i + 1] += 4 * stiffness
        diagonal[i + 2] += stiffness
        first_band[i] -= 2 * stiffness
        first_band[i + 1] -= 2 * stiffness
        second_band[i] = stiffness
    for n in range(len(position)):
        if not 0 <= position[n] < size:  # not a number
            continue
        i = min(int(position[n]), size - 2)
        fraction = position[n] - i
        diagonal[i] += weights[n] * (1 - fraction) ** 2
        diagonal[i + 1] += weights[n] * fraction**2
        first_band[i] += weights[n] * fraction * (1 - fraction)
        rhs[i] += weights[n] * values[n] * (1 - fraction)
        rhs[i + 1] += weights[n] * values[n] * fraction
    for i in range(size):
        diagonal[i + 1] -= first_band[i] ** 2 / diagonal[i]
        first_band[i + 1] -= first_band[i] * second_band[i] / diagonal[i]
        diagonal[i + 2] -= second_band[i] ** 2 / diagonal[i]
        rhs[i + 1] -= first_band[i] * rhs[i] / diagonal[i]
        rhs[i + 2] -= second_band[i] * rhs[i] / diagonal[i]
    for i in range(size - 1, -1, -1):
        rhs[i] = (rhs[i] - first_band[i] * rhs[i + 1] - second_band[i] * rhs[i + 2]) / diagonal[i]
    return rhs[:size]


@typed_kernel
def _smoothed(range_m: Floats1D, down_m: Floats1D, sigma_m: Floats1D, length_m: float) -> DepthProfile:
    count = len(range_m)
    near_m = range_m[0]
    far_m = range_m[0]
    position = np.empty(count)
    values = np.empty(count)
    weights = np.empty(count)
    gaps_m = np.empty(count - 1)
    for n in range(1, count):
        near_m = min(near_m, range_m[n])
        far_m = max(far_m, range_m[n])
        gaps_m[n - 1] = abs(range_m[n] - range_m[n - 1])
    step_m = max(length_m / _GRID_STEPS, (far_m - near_m) / _MAX_GRID)
    first_m = near_m - length_m
    typical_m = median(sigma_m)
    gap_m = median(gaps_m)
    for n in range(count):
        position[n] = (range_m[n] - first_m) / step_m
        values[n] = down_m[n] - down_m[0]
        weights[n] = gap_m / step_m / max(sigma_m[n] / typical_m, 1.0) ** 2
    grid_m = np.empty(int(np.ceil((far_m + length_m - first_m) / step_m)))
    stiffness = (length_m / (2 * np.pi * step_m)) ** 4  # which halves a wave of that length
    curve_m = _whittaker(position, values, weights, len(grid_m), stiffness)
    for i in range(len(grid_m)):
        grid_m[i] = first_m + i * step_m
        curve_m[i] = curve_m[i] + down_m[0]
    return DepthProfile(grid_m, curve_m)
