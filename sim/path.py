"""The vehicle's true path in six degrees of freedom: a line or an arc, and a slow wander about it."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from rtsas.arrays import Floats

# Amplitudes in surge, sway and heave (m) and in roll, pitch and heading (rad), of two waves each.
_WANDER = np.array([0.015, 0.025, 0.025, *np.radians([0.6, 0.3, 0.3])])
_PERIODS_S = np.array([[4.0, 6.0], [7.0, 13.0]])


@dataclass(frozen=True)
class Course:
    heading_deg: float = 60.0
    turn_deg_m: float = 0.0
    crab_deg: float = 0.0  # of the bow, clockwise from the track
    climb: float = 0.0  # metres up for each metre along; the bow rises with it
    acceleration_m_s2: float = 0.0  # along the track
    wander: float = 1.0  # times the usual
    wander_pace: float = 1.0  # times as fast


class VehiclePath:
    """Times count from the first ping, at which the vehicle is at north = east = 0."""

    def __init__(self, course: Course, speed_m_s: float, depth_m: float, rng: np.random.Generator) -> None:
        self._course, self._speed_m_s, self._depth_m = course, speed_m_s, depth_m
        self._curvature = np.radians(course.turn_deg_m)
        self._start = np.exp(1j * np.radians(course.heading_deg))  # horizontal vectors are north + j east
        self._rate_rad_s = 2 * np.pi * course.wander_pace / rng.uniform(_PERIODS_S[:, 0], _PERIODS_S[:, 1], (6, 2))
        self._phase_rad = rng.uniform(0, 2 * np.pi, (6, 2))

    def position_m(self, time_s: Floats) -> Floats:
        """(T, 3)"""
        wander_m = (self._wander(time_s) - self._wander(np.zeros(1)))[:, :3]
        distance_m = self._distance_m(time_s)
        turn_rad = self._curvature * distance_m
        chord_m = distance_m * np.sinc(turn_rad / (2 * np.pi)) * np.exp(0.5j * turn_rad)
        level_m = self._start * (chord_m + (wander_m[:, 0] + 1j * wander_m[:, 1]) * np.exp(1j * turn_rad))
        return np.column_stack(
            [level_m.real, level_m.imag, self._depth_m + wander_m[:, 2] - self._course.climb * distance_m]
        )

    def velocity_m_s(self, time_s: Floats) -> Floats:
        return (self.position_m(time_s + 1e-4) - self.position_m(time_s - 1e-4)) / 2e-4

    def angles_rad(self, time_s: Floats) -> Floats:
        """(T, 3) roll, pitch, heading."""
        angles_rad = self._wander(time_s)[:, 3:]
        angles_rad[:, 1] += np.arctan(self._course.climb)
        angles_rad[:, 2] += np.radians(self._course.heading_deg + self._course.crab_deg)
        angles_rad[:, 2] += self._curvature * self._distance_m(time_s)
        return angles_rad

    def world_from_body(self, time_s: Floats) -> Floats:
        """(T, 3, 3)"""
        return Rotation.from_euler("ZYX", self.angles_rad(time_s)[:, ::-1]).as_matrix()

    def off_track_m(self, north_m: float, east_m: float) -> float:
        """Distance from the line or the circle."""
        local_m = complex(north_m, east_m) / self._start
        if not self._curvature:
            return float(abs(local_m.imag))
        return float(abs(abs(local_m - 1j / self._curvature) - abs(1 / self._curvature)))

    def _distance_m(self, time_s: Floats) -> Floats:
        return self._speed_m_s * time_s + self._course.acceleration_m_s2 * time_s**2 / 2

    def _wander(self, time_s: Floats) -> Floats:
        waves = np.sin(time_s[:, None, None] * self._rate_rad_s + self._phase_rad).sum(axis=2)
        return waves * _WANDER * self._course.wander
