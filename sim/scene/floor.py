"""The seafloor's shape, without end."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rtsas.arrays import Floats, unit
from rtsas.settings import number

_WAVELENGTHS = np.array([2.5, 3.5, 5.0, 8.0, 14.0, 25.0])  # of the relief, in altitudes
_SLOPE = 0.035  # of each of those waves
_STEP_M = 0.01

Heights = Callable[[Floats], Floats]  # metres down, at (..., 2) north and east


def towards(bearing_deg: float) -> Floats:
    """(2,) north and east of a unit step."""
    return np.array([np.cos(np.radians(bearing_deg)), np.sin(np.radians(bearing_deg))])


@dataclass(frozen=True)
class Ramp:
    """The seafloor rises evenly between two distances from the first ping, and stays risen. A short one is a step."""

    from_m: float
    to_m: float
    rise_m: float
    ahead: bool = False  # the distances are along the course; else they are abeam, on both sides


@dataclass(frozen=True)
class Ripples:
    """Sand waves of any size. Their crests meander."""

    wavelength_m: float = number(1.0, 0.2, 1000)
    height_m: float = number(0.06, 0, 50)  # from trough to crest
    bearing_deg: float = number(0.0, -360, 360)  # across the crests

    def up_m(self, level_m: Floats) -> Floats:
        across, along = (level_m @ (towards(self.bearing_deg + turn) / self.wavelength_m) for turn in (0, 90))
        return self.height_m / 2 * np.sin(2 * np.pi * across + 1.5 * np.sin(0.9 * along + 0.4 * across))


@dataclass(frozen=True)
class Shape:
    relief: float = 1.0  # times the usual
    ramps: tuple[Ramp, ...] = ()
    ripples: tuple[Ripples, ...] = ()
    fall: tuple[float, float] = (0.0, 0.0)  # metres down for each metre north, and east
    terrain: Heights | None = None
    anchor_m: tuple[float, float] = (0.0, 0.0)  # north and east of the place whose depth is given


class Seafloor:
    def __init__(
        self, down_m: float, altitude_m: float, shape: Shape, course_deg: float, rng: np.random.Generator
    ) -> None:
        """`down_m` is the depth at the shape's anchor, before any ramp."""
        self._shape = shape
        self._ahead = towards(course_deg)
        self._abeam = towards(course_deg + 90)
        # The relief alone is too gentle to hide anything that would be heard.
        self.casts_shadows = bool(shape.ramps or shape.ripples or shape.terrain)
        wavenumber = 2 * np.pi / (_WAVELENGTHS * altitude_m)
        bearing_rad, self._phase_rad = rng.uniform(0, 2 * np.pi, (2, len(wavenumber)))
        self._wavevector = wavenumber * np.stack([np.cos(bearing_rad), np.sin(bearing_rad)])
        self._height_m = shape.relief * _SLOPE / wavenumber
        self._offset_m = down_m - self._natural_m(np.array([shape.anchor_m]))[0]

    def down_m(self, level_m: Floats) -> Floats:
        """At (..., 2) north and east."""
        down_m = self._offset_m + self._natural_m(level_m)
        for ramp in self._shape.ramps:
            distance_m = level_m @ self._ahead if ramp.ahead else np.abs(level_m @ self._abeam)
            down_m = down_m - np.interp(distance_m, [ramp.from_m, ramp.to_m], [0, ramp.rise_m])
        return down_m

    def on_floor_m(self, level_m: Floats) -> Floats:
        """(N, 3) the points of the seafloor at (N, 2) north and east."""
        return np.column_stack([level_m, self.down_m(level_m)])

    def normals(self, points_m: Floats) -> Floats:
        """(N, 3) unit vectors out of the seafloor, at (N, 3) points on it."""
        fall = (self.down_m(points_m[:, :2] + _STEP_M * np.eye(2)[:, None]) - points_m[:, 2]) / _STEP_M
        return unit(np.column_stack([*fall, -np.ones(len(points_m))]))

    def _natural_m(self, level_m: Floats) -> Floats:
        shape = self._shape
        down_m = np.sin(level_m @ self._wavevector + self._phase_rad) @ self._height_m + level_m @ shape.fall
        down_m -= sum(ripples.up_m(level_m) for ripples in shape.ripples)
        return down_m + shape.terrain(level_m) if shape.terrain else down_m
