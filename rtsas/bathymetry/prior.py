"""The prior seafloor of one head: a depth at each slant range, carried over from the last ping (Sæbø 2010, 5.1.1)."""

from dataclasses import dataclass

import numpy as np

from rtsas.arrays import Floats, kernel, median

_MAX_SINE = 0.95


@dataclass(frozen=True)
class Profile:
    """Beyond its ends the seafloor is level."""

    range_m: Floats  # rising
    down_m: Floats  # world frame, along straight rays

    def depression_rad(self, range_m: Floats, sonar_down_m: Floats) -> Floats:
        height_m = np.interp(range_m, self.range_m, self.down_m) - sonar_down_m
        return np.arcsin(np.clip(height_m / range_m, -_MAX_SINE, _MAX_SINE))

    def slope(self, range_m: Floats, depression_rad: Floats) -> Floats:
        """Metres down for each metre of ground range, at points on the profile."""
        fall = np.diff(np.interp(range_m * np.array([[0.995], [1.005]]), self.range_m, self.down_m), axis=0)[0]
        fall /= 0.01 * range_m
        return np.clip(fall * np.cos(depression_rad) / np.maximum(1 - fall * np.sin(depression_rad), 0.1), -2, 2)

    def bend_m(self, range_m: Floats, half_m: float) -> Floats:
        """How far the profile's mean, that far either side, lies from its middle. A patch measures only the mean."""
        near_m, at_m, far_m = np.interp(range_m + np.array([[-half_m], [0], [half_m]]), self.range_m, self.down_m)
        return (near_m + far_m - 2 * at_m) / 6


def level_profile(down_m: float) -> Profile:
    return Profile(np.zeros(1), np.array([down_m]))


def joined_profile(runs: list[Profile], ends_m: Floats) -> Profile:
    """One profile from those of R separate runs of soundings, whose (R, 2) first and last ranges are given.

    Each holds halfway to the next, so that a step or the edge of a shadow stays sharp.
    """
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
    step_m = max(length_m / 8, np.ptp(range_m) / 4096)
    grid_m = np.arange(range_m.min() - length_m, range_m.max() + length_m, step_m)
    weights = 1 / np.maximum(sigma_m / median(sigma_m), 1) ** 2 * median(np.abs(np.diff(range_m))) / step_m
    place, stiffness = (range_m - grid_m[0]) / step_m, (length_m / (2 * np.pi * step_m)) ** 4
    return Profile(grid_m, down_m[0] + _whittaker(place, down_m - down_m[0], weights, len(grid_m), stiffness))


@kernel("f8[::1](f8[::1], f8[::1], f8[::1], i8, f8)")
def _whittaker(place: Floats, values: Floats, weights: Floats, size: int, stiffness: float) -> Floats:
    """Least squares on a grid, with a penalty on its second differences. The system has five bands: LDL solves it."""
    middle, near, far, pull = np.full(size + 2, 1e-9), np.zeros(size + 2), np.zeros(size + 2), np.zeros(size + 2)
    for i in range(size - 2):
        middle[i] += stiffness
        middle[i + 1] += 4 * stiffness
        middle[i + 2] += stiffness
        near[i] -= 2 * stiffness
        near[i + 1] -= 2 * stiffness
        far[i] = stiffness
    for n in range(len(place)):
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
