"""The vehicle's true path in six degrees of freedom."""

from collections.abc import Callable

import numpy as np
from scipy.spatial.transform import Rotation

from rtsas.arrays import Floats, Ints

# Limits on the poses that are given.
FASTEST_M_S = 10.0
FURTHEST_M = 1e7


class Trajectory:
    """Times count from the first ping."""

    def position_m(self, time_s: Floats) -> Floats:
        """(T, 3)"""
        raise NotImplementedError

    def angles_rad(self, time_s: Floats) -> Floats:
        """(T, 3) roll, pitch, heading."""
        raise NotImplementedError

    def velocity_m_s(self, time_s: Floats) -> Floats:
        return (self.position_m(time_s + 1e-4) - self.position_m(time_s - 1e-4)) / 2e-4

    def body_velocity_m_s(self, time_s: Floats) -> Floats:
        return np.einsum("kij,ki->kj", self.world_from_body(time_s), self.velocity_m_s(time_s))

    def world_from_body(self, time_s: Floats) -> Floats:
        """(T, 3, 3)"""
        return Rotation.from_euler("ZYX", self.angles_rad(time_s)[:, ::-1]).as_matrix()


class PosedPath(Trajectory):
    """A smooth path near its poses: their corners would be jolts that no vehicle gives."""

    knot_s: float

    def position_m(self, time_s: Floats) -> Floats:
        return smoothed(time_s / self.knot_s, self._knots)[:, :3]

    def angles_rad(self, time_s: Floats) -> Floats:
        return np.radians(smoothed(time_s / self.knot_s, self._knots)[:, 3:])

    def _knots(self, numbers: Ints) -> Floats:
        """(K, 6) north, east, depth, and angles in degrees that do not wrap."""
        raise NotImplementedError


def smoothed(place: Floats, knots: Callable[[Ints], Floats]) -> Floats:
    """(T, C) a cubic B-spline, at places counted in knots. `knots` gives (K, C) values for K knots' numbers.

    Its acceleration has no steps, and a place needs only the two knots on each side.
    """
    whole, part = np.divmod(place[:, None], 1)
    wanted, which = np.unique(whole.astype(np.int64) + np.arange(-1, 3), return_inverse=True)
    distance = np.abs(part - np.arange(-1, 3))
    weight = (np.maximum(2 - distance, 0) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3) / 6
    return np.einsum("tk,tkc->tc", weight, knots(wanted)[which.reshape(-1, 4)])
