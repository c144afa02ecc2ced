"""The prior seafloor of one head: a depth at each slant range, carried over from the last ping (Sæbø 2010, 5.1.1)."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from rtsas.arrays import Floats

_MAX_SINE = 0.95


@dataclass(frozen=True)
class Profile:
    """Beyond its ends the seafloor is level."""

    range_m: Floats  # rising
    down_m: Floats  # world frame, along straight rays

    def depression_rad(self, range_m: Floats, sonar_down_m: Floats) -> Floats:
        height_m = np.interp(range_m, self.range_m, self.down_m) - sonar_down_m
        return np.arcsin(np.clip(height_m / range_m, -_MAX_SINE, _MAX_SINE))


def level_profile(down_m: float) -> Profile:
    return Profile(np.zeros(1), np.array([down_m]))


def smooth_profile(range_m: Floats, down_m: Floats, sigma_m: Floats, length_m: float) -> Profile:
    """A curve through scattered soundings, without the detail shorter than about `length_m`.

    The next ping measures only the mean of its error over a patch, so finer detail in the prior would never be
    corrected. This is Whittaker's smoother, on a grid several times finer than that length.
    """
    step_m = max(length_m / 8, np.ptp(range_m) / 4096)
    grid_m = np.arange(range_m.min() - length_m, range_m.max() + length_m, step_m)
    place = (range_m - grid_m[0]) / step_m
    index, part = np.minimum(place.astype(int), len(grid_m) - 2), place % 1
    weights = 1 / np.maximum(sigma_m / np.median(sigma_m), 1) ** 2 * np.median(np.abs(np.diff(range_m))) / step_m
    stiffness, size = (length_m / (2 * np.pi * step_m)) ** 4, len(grid_m)
    bands = np.zeros((3, size))
    bands[0] = np.convolve(np.ones(size - 2), [1, 4, 1]) * stiffness + 1e-9
    bands[1, :-1] = np.convolve(np.ones(size - 2), [-2, -2]) * stiffness
    bands[2, :-2] = stiffness
    bands[0] += np.bincount(index, weights * (1 - part) ** 2, size) + np.bincount(index + 1, weights * part**2, size)
    bands[1] += np.bincount(index, weights * part * (1 - part), size)
    mean_m = down_m.mean()
    pull = weights * (down_m - mean_m)
    pulled = np.bincount(index, pull * (1 - part), size) + np.bincount(index + 1, pull * part, size)
    return Profile(grid_m, mean_m + scipy.linalg.solveh_banded(bands, pulled, lower=True))
