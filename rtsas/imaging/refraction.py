"""Where a point seems to be: at the end of the straight ray that has its own ray's angle and travel time."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import RegularGridInterpolator

from rtsas.arrays import Floats
from rtsas.messages import SoundSpeed
from rtsas.rays import refract

_KNOTS = np.array([17, 5])  # in ground range and depth
_ROUNDS = 6
_MOST = 0.2  # of the range. Beyond that no ray gets there, and nothing will be in focus


@dataclass(frozen=True)
class Refraction:
    """From the true point to the apparent one, for a sonar at one depth.

    To first order it holds for any receiver near that depth, as it does for the elements of an array.
    """

    axes_m: Floats  # (2, 2) the first knot and the step, in ground range and in depth
    shift_m: Floats  # (G, Z, 2) outwards and down

    @classmethod
    def over(cls, low_m: Floats, high_m: Floats, sonar_down_m: float, water: SoundSpeed) -> "Refraction":
        """Between two corners, each a ground range and a depth."""
        if len(water.profile_depth_m) < 2:
            return cls(np.array([[0.0, 0.0], [1.0, 1.0]]), np.zeros((2, 2, 2)))
        low_m = np.array([max(low_m[0], 1e-3 * high_m[0]), low_m[1]])
        step_m = np.maximum(high_m - low_m, 0.01 * high_m[0]) / (_KNOTS - 1)
        true_m = low_m + step_m * np.indices(tuple(_KNOTS)).reshape(2, -1).T
        origin_m = np.tile([0, 0, sonar_down_m], (len(true_m), 1))
        shift_m = np.zeros_like(true_m)
        most_m = _MOST * np.hypot(true_m[:, :1], true_m[:, 1:] - sonar_down_m)
        for _ in range(_ROUNDS):
            reached_m = refract(origin_m, np.insert(true_m + shift_m, 1, 0, axis=1), water)[:, ::2]
            shift_m = np.clip(np.nan_to_num(shift_m + true_m - reached_m), -most_m, most_m)
        return cls(np.array([low_m, step_m]), shift_m.reshape(*_KNOTS, 2))

    def apparent_m(self, origin_m: Floats, true_m: Floats) -> Floats:
        """(N, 3) points, as seen from (N, 3) origins."""
        if not self.shift_m.any():
            return true_m
        level_m = (true_m - origin_m)[:, :2]
        ground_m = np.maximum(np.hypot(*level_m.T), 1e-9)
        knots_m = [self.axes_m[0, n] + self.axes_m[1, n] * np.arange(self.shift_m.shape[n]) for n in range(2)]
        read = RegularGridInterpolator(knots_m, self.shift_m, bounds_error=False, fill_value=None)
        out_m, down_m = read(np.column_stack([ground_m, true_m[:, 2]])).T
        return true_m + np.column_stack([level_m * (out_m / ground_m)[:, None], down_m])
