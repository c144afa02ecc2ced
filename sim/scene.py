"""A seafloor with relief, and the point scatterers that make its speckle."""

from dataclasses import dataclass

import numpy as np

from rtsas.arrays import Complexes, Floats

from .path import VehiclePath
from .rigs import Rig

_WAVELENGTHS = np.array([2.5, 3.5, 5.0, 8.0, 14.0, 25.0])  # of the relief, in altitudes
_SLOPE = 0.035  # of each of those waves
_TILES_IN_RANGE = 40


@dataclass(frozen=True)
class Scatterers:
    position_m: Floats  # (S, 3)
    amplitude: Complexes  # (S,) the seafloor's squares sum to one in each square metre

    @classmethod
    def joined(cls, parts: list["Scatterers"]) -> "Scatterers":
        return cls(np.concatenate([p.position_m for p in parts]), np.concatenate([p.amplitude for p in parts]))


@dataclass(frozen=True)
class Ramp:
    """The seafloor rises evenly between two distances from the first ping, and stays risen. A short one is a step."""

    from_m: float
    to_m: float
    rise_m: float
    ahead: bool = False  # the distances are along the course; else they are abeam, on both sides


class Seafloor:
    def __init__(
        self,
        down_m: float,
        altitude_m: float,
        relief: float,
        rng: np.random.Generator,
        ramps: tuple[Ramp, ...] = (),
        course_deg: float = 0.0,
    ) -> None:
        """`down_m` is the depth at north = east = 0, before any ramp."""
        self._ramps, course_rad = ramps, np.radians(course_deg)
        self._ahead = np.array([np.cos(course_rad), np.sin(course_rad)])
        self._abeam = np.array([-np.sin(course_rad), np.cos(course_rad)])
        wavenumber = 2 * np.pi / (_WAVELENGTHS * altitude_m)
        bearing_rad, self._phase_rad = rng.uniform(0, 2 * np.pi, (2, len(wavenumber)))
        self._wavevector = wavenumber * np.stack([np.cos(bearing_rad), np.sin(bearing_rad)])
        self._height_m = relief * _SLOPE / wavenumber
        self._mean_m = down_m - np.sin(self._phase_rad) @ self._height_m

    def down_m(self, level_m: Floats) -> Floats:
        """At (..., 2) north and east."""
        down_m = self._mean_m + np.sin(level_m @ self._wavevector + self._phase_rad) @ self._height_m
        for ramp in self._ramps:
            distance_m = level_m @ self._ahead if ramp.ahead else np.abs(level_m @ self._abeam)
            down_m = down_m - np.interp(distance_m, [ramp.from_m, ramp.to_m], [0, ramp.rise_m])
        return down_m


class Speckle:
    """Scatterers fixed to the seafloor, made tile by tile as the beams reach them.

    A resolution cell widens with range, so tiles far from the track get fewer and stronger scatterers. Every
    cell holds about `per_cell` of them, each with a complex Gaussian amplitude.
    """

    def __init__(
        self, floor: Seafloor, path: VehiclePath, rig: Rig, sound_speed_m_s: float, per_cell: float, seed: int
    ) -> None:
        self._floor, self._path, self._rig, self._seed = floor, path, rig, seed
        self._tile_m = rig.range_m / _TILES_IN_RANGE
        beam_rad = sound_speed_m_s / rig.carrier_hz / np.hypot(rig.tx_length_m, rig.spacing_m)
        self._per_tile_at_1_m = per_cell * self._tile_m**2 / (beam_rad * sound_speed_m_s / (2 * rig.bandwidth_hz))
        self._tiles: dict[tuple[int, int], Scatterers] = {}

    def in_beam(
        self, origin_m: Floats, axis: Floats, boresight: Floats, half_width: float, range_m: float
    ) -> Scatterers:
        """All that lie within range, on the boresight's side, and within `half_width` in sine of broadside."""
        reach = int(range_m / self._tile_m) + 2
        steps = np.arange(-reach, reach + 1)
        index = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2) + (origin_m[:2] // self._tile_m).astype(int)
        level_m = (index + 0.5) * self._tile_m
        leg_m = np.column_stack([level_m, self._floor.down_m(level_m)]) - origin_m
        distance_m = np.linalg.norm(leg_m, axis=1)
        seen = (distance_m < range_m + self._tile_m) & (leg_m @ boresight > -self._tile_m)
        seen &= np.abs(leg_m @ axis) < half_width * distance_m + self._tile_m
        keys = [(north, east) for north, east in index[seen].tolist()]
        self._tiles = {key: self._tiles.get(key) or self._tile(*key) for key in keys}
        return Scatterers.joined(list(self._tiles.values()))

    def _tile(self, north: int, east: int) -> Scatterers:
        rng = np.random.default_rng([self._seed, north % 2**32, east % 2**32])
        corner_m = np.array([north, east]) * self._tile_m
        range_m = np.hypot(self._path.off_track_m(*(corner_m + self._tile_m / 2)), self._rig.altitude_m)
        count = int(np.ceil(self._per_tile_at_1_m / range_m))
        level_m = corner_m + rng.random((count, 2)) * self._tile_m
        amplitude = rng.standard_normal((count, 2), np.float32).view(np.complex64)[:, 0]
        scale = np.float32(self._tile_m / np.sqrt(2 * count))
        return Scatterers(np.column_stack([level_m, self._floor.down_m(level_m)]), amplitude * scale)
