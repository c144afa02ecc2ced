"""A planned path: a line, a circle or a lawn-mower pattern, with a current, a swell and a slow wander."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from rtsas.arrays import Floats, Ints, Samples
from rtsas.settings import number

from .path import Trajectory, smoothed
from .scene.floor import Heights

# Amplitudes in surge, sway and heave (m) and in roll, pitch and heading (rad), of two waves each.
_WANDER = np.array([0.015, 0.025, 0.025, *np.radians([0.6, 0.3, 0.3])])
_PERIODS_S = np.array([[4.0, 6.0], [7.0, 13.0]])
_GRAVITY_M_S2 = 9.81
_FOLLOW_M = 15.0  # between the places at which a vehicle that follows the seafloor looks at it


@dataclass(frozen=True)
class Current:
    """The vehicle holds its track and its speed over the ground, and points its bow up the current to do so."""

    speed_m_s: float = number(0.0, 0, 3)
    to_deg: float = number(0.0, -360, 360)


@dataclass(frozen=True)
class Swell:
    """The vehicle goes round with the water of a deep-water wave, and tilts with it."""

    height_m: float = number(0.0, 0, 15)  # at the surface, from trough to crest
    period_s: float = number(9.0, 2, 30)
    to_deg: float = number(0.0, -360, 360)


@dataclass(frozen=True)
class Mowing:
    line_m: float
    spacing_m: float  # to starboard of the first line


@dataclass(frozen=True)
class Course:
    heading_deg: float = 60.0
    turn_deg_m: float = 0.0
    crab_deg: float = 0.0  # of the bow, clockwise from the track
    climb: float = 0.0  # metres up for each metre along; the bow rises with it
    acceleration_m_s2: float = 0.0  # along the track
    wander: float = 1.0  # times the usual
    wander_pace: float = 1.0  # times as fast
    mowing: Mowing | None = None
    current: Current = Current()
    swell: Swell = Swell()
    follows_seafloor: bool = False  # else it holds its depth
    start_m: tuple[float, float, float] = (0.0, 0.0, 0.0)  # north, east, and down from the rig's depth


class PlannedPath(Trajectory):
    """Level vectors are complex: north + j east."""

    def __init__(
        self, course: Course, speed_m_s: float, depth_m: float, rng: np.random.Generator, floor: Heights | None = None
    ) -> None:
        self._course = course
        self._speed_m_s = speed_m_s
        self._depth_m = depth_m
        self._floor = floor if course.follows_seafloor else None
        self._start = _bearing(course.heading_deg)
        self._rate_rad_s = 2 * np.pi * course.wander_pace / rng.uniform(_PERIODS_S[:, 0], _PERIODS_S[:, 1], (6, 2))
        self._phase_rad = rng.uniform(0, 2 * np.pi, (6, 2))
        share = np.linspace(0, 1, 201)
        self._turn = CubicSpline(share, np.exp(1j * _half_turn_rad(share))).antiderivative()
        self._first_m = self._planned_m(np.zeros(1))[0] - [0, 0, depth_m] - course.start_m

    def position_m(self, time_s: Floats) -> Floats:
        return self._planned_m(time_s) - self._first_m

    def angles_rad(self, time_s: Floats) -> Floats:
        course = self._course
        distance_m = self._distance_m(time_s)
        level_m, turn_rad = self._track(distance_m)
        along = self._start * np.exp(1j * turn_rad)
        rise = np.full_like(time_s, course.climb)
        if self._floor:
            rise = rise + self._down_m(distance_m - 0.5) - self._down_m(distance_m + 0.5)
        through_water = self._speed_m_s - course.current.speed_m_s * _bearing(course.current.to_deg) / along
        heading_rad = np.radians(course.heading_deg + course.crab_deg) + turn_rad + np.angle(through_water)
        wavenumber, orbit_m = self._orbit(time_s, level_m)
        upslope = -wavenumber * orbit_m.imag * _bearing(course.swell.to_deg) * np.exp(-1j * heading_rad)
        return self._wander(time_s)[:, 3:] + np.column_stack(
            [-upslope.imag, np.arctan(rise) + upslope.real, heading_rad]
        )

    def _planned_m(self, time_s: Floats) -> Floats:
        course = self._course
        distance_m = self._distance_m(time_s)
        wander_m = self._wander(time_s)
        level_m, turn_rad = self._track(distance_m)
        orbit_m = self._orbit(time_s, level_m)[1]
        level_m = level_m + self._start * (wander_m[:, 0] + 1j * wander_m[:, 1]) * np.exp(1j * turn_rad)
        level_m -= orbit_m.imag * _bearing(course.swell.to_deg)
        down_m = wander_m[:, 2] - course.climb * distance_m - orbit_m.real
        return np.column_stack([level_m.real, level_m.imag, down_m + (self._down_m(distance_m) if self._floor else 0)])

    def _track(self, distance_m: Floats) -> tuple[Samples, Floats]:
        """The place, and the angle turned since the start."""
        level_m, turn_rad = self._from_start(distance_m)
        return level_m + complex(*self._course.start_m[:2]), turn_rad

    def _from_start(self, distance_m: Floats) -> tuple[Samples, Floats]:
        if not (mowing := self._course.mowing):
            turn_rad = np.radians(self._course.turn_deg_m) * distance_m
            return self._start * distance_m * np.sinc(turn_rad / (2 * np.pi)) * np.exp(0.5j * turn_rad), turn_rad
        turn_m = abs(mowing.spacing_m / self._turn(1))
        line = np.maximum(distance_m // (mowing.line_m + turn_m), 0)
        along_m = distance_m - line * (mowing.line_m + turn_m)
        back = line % 2
        share = np.maximum(along_m - mowing.line_m, 0) / turn_m
        bend_m = turn_m * self._turn(share)
        turned_rad = _half_turn_rad(share)
        ahead_m = np.minimum(along_m, mowing.line_m) + bend_m.real
        side = np.sign(mowing.spacing_m)
        abeam_m = line * mowing.spacing_m + side * bend_m.imag
        place_m = np.where(back, mowing.line_m - ahead_m, ahead_m) + 1j * abeam_m
        return self._start * place_m, side * np.where(back, np.pi - turned_rad, turned_rad)

    def _down_m(self, distance_m: Floats) -> Floats:
        """Of the seafloor under the track, smoothed."""

        def knots(numbers: Ints) -> Floats:
            assert self._floor
            level_m = self._track(_FOLLOW_M * numbers.astype(float))[0]
            return self._floor(np.column_stack([level_m.real, level_m.imag]))[:, None]

        return smoothed(distance_m / _FOLLOW_M, knots)[:, 0]

    def _orbit(self, time_s: Floats, level_m: Samples) -> tuple[float, Samples]:
        """The swell's wavenumber, and the water's orbital displacement (real: up; imaginary: against the waves)."""
        swell = self._course.swell
        rate_rad_s = 2 * np.pi / swell.period_s
        wavenumber = rate_rad_s**2 / _GRAVITY_M_S2
        phase_rad = wavenumber * (level_m / _bearing(swell.to_deg)).real - rate_rad_s * time_s
        return wavenumber, swell.height_m / 2 * np.exp(1j * phase_rad - wavenumber * self._depth_m)

    def _distance_m(self, time_s: Floats) -> Floats:
        return self._speed_m_s * time_s + self._course.acceleration_m_s2 * time_s**2 / 2

    def _wander(self, time_s: Floats) -> Floats:
        waves = np.sin(time_s[:, None, None] * self._rate_rad_s + self._phase_rad).sum(axis=2)
        return waves * _WANDER * self._course.wander


def _bearing(degrees: float) -> complex:
    return complex(np.exp(1j * np.radians(degrees)))


def _half_turn_rad(share: Floats) -> Floats:
    """The rudder goes over and comes back smoothly."""
    return np.pi * share - np.sin(2 * np.pi * share) / 2
