"""Refraction as a shift of each point to its apparent position.

The apparent point is at the end of the straight ray that has the refracted ray's launch angle and travel time.
"""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import RegularGridInterpolator

from rtsas.arrays import Floats
from rtsas.kernels.jit import inlined
from rtsas.kernels.typed import Contiguous, Floats3D
from rtsas.messages import SoundSpeed
from rtsas.rays import refract

# Indices of the last axis of `RefractionTable.shift_m`.
OUTWARD = 0
DOWNWARD = 1

# Empirical.
_KNOTS = np.array([17, 5])  # in ground range and in depth
_ITERATIONS = 6
_MIN_GROUND_RANGE = 1e-3  # of the greatest. A vertical ray has no outward direction
_MIN_EXTENT = 0.01  # of the greatest ground range, so that the knots are distinct over a level surface
_MAX_SHIFT = 0.2  # of the range. Beyond that no ray reaches the point, and nothing will be in focus


class RefractionTable(NamedTuple):
    """The shift from true to apparent position, by ground range and depth, for a sonar at one depth.

    To first order it holds for any receiver near that depth, and so for all the elements of an array.
    """

    first_ground_m: float
    first_down_m: float
    ground_step_m: float
    down_step_m: float
    shift_m: Contiguous[Floats3D]  # (G, Z, 2) outward and downward

    @classmethod
    def straight_rays(cls) -> "RefractionTable":
        return cls(0.0, 0.0, 1.0, 1.0, np.zeros((2, 2, 2)))

    @classmethod
    def between(cls, low_m: Floats, high_m: Floats, sonar_down_m: float, water: SoundSpeed) -> "RefractionTable":
        """The table between two (2,) corners, each a ground range and a depth."""
        if len(water.profile_depth_m) < 2:
            return cls.straight_rays()
        max_ground_m = high_m[0]
        first_m = np.array([max(low_m[0], _MIN_GROUND_RANGE * max_ground_m), low_m[1]])
        step_m = np.maximum(high_m - first_m, _MIN_EXTENT * max_ground_m) / (_KNOTS - 1)
        true_m = first_m + step_m * np.indices(tuple(_KNOTS)).reshape(2, -1).T
        sonar_m = np.tile([0, 0, sonar_down_m], (len(true_m), 1))
        max_shift_m = _MAX_SHIFT * np.hypot(true_m[:, :1], true_m[:, 1:] - sonar_down_m)
        # `refract` maps apparent points to true ones. Fixed-point iteration inverts it, in the north-down plane.
        shift_m = np.zeros_like(true_m)
        for _ in range(_ITERATIONS):
            apparent_m = np.insert(true_m + shift_m, 1, 0, axis=1)
            reached_m = refract(sonar_m, apparent_m, water)[:, ::2]
            shift_m = np.clip(np.nan_to_num(shift_m + true_m - reached_m), -max_shift_m, max_shift_m)
        return cls(first_m[0], first_m[1], step_m[0], step_m[1], shift_m.reshape(*_KNOTS, 2))

    def apparent_m(self, sonar_m: Floats, true_m: Floats) -> Floats:
        """(N, 3) apparent positions of (N, 3) points, seen from (N, 3) sonar positions."""
        if not self.shift_m.any():
            return true_m
        horizontal_m = (true_m - sonar_m)[:, :2]
        ground_m = np.maximum(np.hypot(*horizontal_m.T), 1e-9)
        knots_m = (
            self.first_ground_m + self.ground_step_m * np.arange(self.shift_m.shape[0]),
            self.first_down_m + self.down_step_m * np.arange(self.shift_m.shape[1]),
        )
        interpolate = RegularGridInterpolator(knots_m, self.shift_m, bounds_error=False, fill_value=None)
        outward_m, downward_m = interpolate(np.column_stack([ground_m, true_m[:, 2]])).T
        return true_m + np.column_stack([horizontal_m * (outward_m / ground_m)[:, None], downward_m])


class RefractionShift(NamedTuple):
    """One component of the shift at one point, and its partial derivatives."""

    shift_m: float
    by_ground_range: float
    by_depth: float


@inlined
def interpolate_shift(table: RefractionTable, ground_m: float, down_m: float, component: int) -> RefractionShift:
    """The OUTWARD or DOWNWARD shift, by bilinear interpolation. Outside the table it is extrapolated."""
    shift_m = table.shift_m
    x = (ground_m - table.first_ground_m) / table.ground_step_m
    y = (down_m - table.first_down_m) / table.down_step_m
    i = int(min(x, shift_m.shape[0] - 2.0)) if x > 0 else 0
    j = int(min(y, shift_m.shape[1] - 2.0)) if y > 0 else 0
    corner_m = shift_m[i, j, component]
    by_x_m = shift_m[i + 1, j, component] - corner_m
    by_y_m = shift_m[i, j + 1, component] - corner_m
    by_xy_m = shift_m[i + 1, j + 1, component] - corner_m - by_x_m - by_y_m
    x = x - i
    y = y - j
    return RefractionShift(
        corner_m + by_x_m * x + by_y_m * y + by_xy_m * x * y,
        (by_x_m + by_xy_m * y) / table.ground_step_m,
        (by_y_m + by_xy_m * x) / table.down_step_m,
    )
