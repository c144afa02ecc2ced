"""The prior seafloor of one head: a depth at each slant range, carried over from the last ping (Sæbø 2010, 5.1.1)."""

from dataclasses import dataclass

import numpy as np

from rtsas.arrays import Floats
from rtsas.kernels.jit import kernel
from rtsas.kernels.scalars import median


@dataclass(frozen=True)
class Profile:
    """Beyond its ends the seafloor is level."""

    range_m: Floats  # rising
    down_m: Floats  # world frame, along straight rays


def level_profile(down_m: float) -> Profile:
    return Profile(np.zeros(1), np.array([down_m], float))


def joined_profile(runs: list[Profile], ends_m: Floats) -> Profile:
    """One profile from those of R separate runs of soundings, whose (R, 2) first and last ranges are given.

    Each holds halfway to the next, so that a step or the edge of a shadow stays sharp.
    """
    if len(runs) == 1:
        return runs[0]
    cuts_m = np.concatenate([[-np.inf], (ends_m[:-1, 1] + ends_m[1:, 0]) / 2, [np.inf]])
    own = [(run.range_m > low) & (run.range_m < high) for run, low, high in zip(runs, cuts_m, cuts_m[1:], strict=False)]
    return Profile(
        np.concatenate([run.range_m[keep] for run, keep in zip(runs, own, strict=True)]),
        np.concatenate([run.down_m[keep] for run, keep in zip(runs, own, strict=True)]),
    )


def smooth_profile(range_m: Floats, down_m: Floats, sigma_m: Floats, length_m: float) -> Profile:
    """A curve through scattered soundings, without the detail shorter than about `length_m`.

    The next ping measures only the mean of its error over a patch, so finer detail in the prior would never be
    corrected. This is Whittaker's smoother, on a grid several times finer than that length.
    """
    return Profile(*_smoothed(range_m, down_m, sigma_m, length_m))


@kernel("f8[::1](f8[::1], f8[::1], f8[::1], i8, f8)")
def _whittaker(place: Floats, values: Floats, weights: Floats, size: int, stiffness: float) -> Floats:
    """Least squares on a grid, with a penalty on its second differences. The system has five bands: LDL solves it."""
    middle = np.full(size + 2, 1e-9)
    near = np.zeros(size + 2)
    far = np.zeros(size + 2)
    pull = np.zeros(size + 2)
    for i in range(size - 2):
        middle[i] += stiffness
        middle[i + 1] += 4 * stiffness
        middle[i + 2] += stiffness
        near[i] -= 2 * stiffness
        near[i + 1] -= 2 * stiffness
        far[i] = stiffness
    for n in range(len(place)):
        if not 0 <= place[n] < size:  # not a number
            continue
        i = min(int(place[n]), size - 2)
        part = place[n] - i
        middle[i] += weights[n] * (1 - part) ** 2
        middle[i + 1] += weights[n] * part**2
        near[i] += weights[n] * part * (1 - part)
        pull[i] += weights[n] * values[n] * (1 - part)
        pull[i + 1] += weights[n] * values[n] * part
    for i in range(size):
        middle[i + 1] -= near[i] ** 2 / middle[i]
        near[i + 1] -= near[i] * far[i] / middle[i]
        middle[i + 2] -= far[i] ** 2 / middle[i]
        pull[i + 1] -= near[i] * pull[i] / middle[i]
        pull[i + 2] -= far[i] * pull[i] / middle[i]
    for i in range(size - 1, -1, -1):
        pull[i] = (pull[i] - near[i] * pull[i + 1] - far[i] * pull[i + 2]) / middle[i]
    return pull[:size]


@kernel("(f8[:], f8[:], f8[:], f8)")
def _smoothed(range_m: Floats, down_m: Floats, sigma_m: Floats, length_m: float) -> tuple[Floats, Floats]:
    count = len(range_m)
    near_m = range_m[0]
    far_m = range_m[0]
    place = np.empty(count)
    values = np.empty(count)
    weights = np.empty(count)
    gaps_m = np.empty(count - 1)
    for n in range(1, count):
        near_m = min(near_m, range_m[n])
        far_m = max(far_m, range_m[n])
        gaps_m[n - 1] = abs(range_m[n] - range_m[n - 1])
    step_m = max(length_m / 8, (far_m - near_m) / 4096)
    first_m = near_m - length_m
    typical_m = median(sigma_m)
    gap_m = median(gaps_m)
    for n in range(count):
        place[n] = (range_m[n] - first_m) / step_m
        values[n] = down_m[n] - down_m[0]
        weights[n] = gap_m / step_m / max(sigma_m[n] / typical_m, 1.0) ** 2
    grid_m = np.empty(int(np.ceil((far_m + length_m - first_m) / step_m)))
    curve_m = _whittaker(place, values, weights, len(grid_m), (length_m / (2 * np.pi * step_m)) ** 4)
    for i in range(len(grid_m)):
        grid_m[i] = first_m + i * step_m
        curve_m[i] = curve_m[i] + down_m[0]
    return grid_m, curve_m
