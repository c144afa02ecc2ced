"""The scene's scatterers, made tile by tile as the beams reach them.

Each tile is seeded by its place, so it is the same whenever it is made and whatever the path. Only those heard
lately are kept.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, TypeVar

import numpy as np

from rtsas.arrays import Complexes, Flags, Floats, Floats32, Ints
from rtsas.errors import RunError

from .floor import Seafloor
from .patches import ScattererPatch, ScattererPatches
from .shadows import CELLS, Relief
from .solids import Rocks, Solid

_TILES_IN_RANGE = 40
_SOLID_DENSITY = 3.0  # a face across the beam fills few range cells
_MOST_ON_A_SOLID = 200_000
MOST_ON_SOLIDS = 4_000_000
_KEPT_FOR = 8  # views

Made = TypeVar("Made")


@dataclass(frozen=True)
class BeamSector:
    origin_m: Floats  # (3,)
    axis: Floats  # (3,) along the rows
    boresight: Floats  # (3,)
    half_width: float  # in sine, about broadside
    range_m: float

    def touches(self, centre_m: Floats, radius_m: Floats | float) -> Flags:
        """(N,) for balls at (N, 3) centres."""
        leg_m = centre_m - self.origin_m
        distance_m = np.sqrt(np.einsum("ni,ni->n", leg_m, leg_m))
        near = (distance_m < self.range_m + radius_m) & (leg_m @ self.boresight > -radius_m)
        return near & (np.abs(leg_m @ self.axis) < self.half_width * distance_m + radius_m)


@dataclass(frozen=True)
class InsonifiedScene:
    """All that one beam touches."""

    patches: ScattererPatches
    solids: Sequence[Solid]
    relief: Relief | None  # of a seafloor that casts shadows


@dataclass(frozen=True)
class Contents:
    per_m2: float  # scatterers on the seafloor
    faced: bool  # whether they know which way their surface faces
    solids: Sequence[Solid]
    rocks: Rocks
    points_m: Floats  # (T, 3) bright points
    point_area_m2: Floats  # (T,) of seafloor that echoes as strongly


@dataclass(frozen=True)
class _Tile:
    patch: ScattererPatch
    down_m: Floats32 | None  # (CELLS + 1, CELLS + 1)
    rocks: list[Solid]


class World:
    def __init__(self, floor: Seafloor, contents: Contents, range_m: float, seed: int) -> None:
        self._floor = floor
        self._contents = contents
        self._seed = seed
        self._tile_m = range_m / _TILES_IN_RANGE
        self._centres_m = np.array([solid.centre_m for solid in contents.solids]).reshape(-1, 3)
        self._radii_m = np.array([solid.radius_m for solid in contents.solids])
        self._held: dict[object, tuple[int, Any]] = {}  # with the view that last wanted it
        self._views = 0
        self._around = lru_cache(4)(self._tiles_around)

    def view(self, beam: BeamSector) -> InsonifiedScene:
        self._views += 1
        if self._views % _KEPT_FOR == 0:
            self._held = {key: each for key, each in self._held.items() if self._views - each[0] <= _KEPT_FOR}
        contents = self._contents
        index, centre_m = self._around(*(beam.origin_m[:2] // self._tile_m).astype(int).tolist())
        index = index[beam.touches(centre_m, self._tile_m + contents.rocks.size_m * (contents.rocks.per_hectare > 0))]
        tiles = [self._kept((north, east), partial(self._tile, north, east)) for north, east in index.tolist()]
        solids = [contents.solids[n] for n in np.flatnonzero(beam.touches(self._centres_m, self._radii_m)).tolist()]
        solids += [rock for tile in tiles for rock in tile.rocks]
        parts = [tile.patch for tile in tiles]
        held = 0
        for solid in solids:
            covering, centres_m = self._kept(solid.seed, partial(self._cover, solid))
            if (held := held + sum(len(patch.amplitude) for patch in covering)) > MOST_ON_SOLIDS:
                raise RunError(f"the objects and rocks in one beam need over {MOST_ON_SOLIDS:,} scatterers; use fewer")
            parts += [covering[n] for n in np.flatnonzero(beam.touches(centres_m, self._tile_m))]
        parts += [self._point(n) for n in np.flatnonzero(beam.touches(contents.points_m, self._tile_m)).tolist()]
        relief = None
        if self._floor.casts_shadows and tiles:
            relief = Relief(self._tile_m, index, np.array([tile.down_m for tile in tiles]))
        return InsonifiedScene(ScattererPatches(parts), solids, relief)

    def _kept(self, key: object, make: Callable[[], Made]) -> Made:
        made: Made = self._held[key][1] if key in self._held else make()
        self._held[key] = self._views, made
        return made

    def _tiles_around(self, north: int, east: int) -> tuple[Ints, Floats]:
        """Their indices and centres, nearest first, so that an engine works through its record in order."""
        steps = np.arange(-_TILES_IN_RANGE - 2, _TILES_IN_RANGE + 3)
        index = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
        index = index[np.argsort((index**2).sum(axis=1), kind="stable")] + np.array([north, east])
        return index, self._floor.on_floor_m((index + 0.5) * self._tile_m)

    def _tile(self, north: int, east: int) -> _Tile:
        floor = self._floor
        contents = self._contents
        tile_m = self._tile_m
        seed = (self._seed, 4, north % 2**32, east % 2**32)
        corner_m = np.array([north, east]) * tile_m
        rng = np.random.default_rng(seed)
        side = int(np.ceil(tile_m * np.sqrt(contents.per_m2)))
        # One to each cell of a grid: with no clumps or holes, a few in a resolution cell make full speckle.
        cells = np.indices((side, side)).reshape(2, -1).T
        position_m = floor.on_floor_m(corner_m + (cells + rng.random(cells.shape)) * tile_m / side)
        normal = floor.normals(position_m) if contents.faced else None
        down_m = None
        if floor.casts_shadows:
            nodes_m = corner_m + np.moveaxis(np.indices((CELLS + 1, CELLS + 1)), 0, -1) * tile_m / CELLS
            down_m = floor.down_m(nodes_m).astype(np.float32)
        rocks = contents.rocks.solids(floor, corner_m, tile_m, (*seed, 1)) if contents.rocks.per_hectare else []
        return _Tile(ScattererPatch.of(position_m, _speckle(rng, side**2, (tile_m / side) ** 2), normal), down_m, rocks)

    def _cover(self, solid: Solid) -> tuple[list[ScattererPatch], Floats]:
        """Its scatterers above the seafloor, in patches no larger than tiles, and those patches' centres."""
        rng = np.random.default_rng(solid.seed)
        position_m, normal, area_m2 = solid.surface(_SOLID_DENSITY * self._contents.per_m2, _MOST_ON_A_SOLID, rng)
        amplitude = _speckle(rng, len(position_m), area_m2 * 10 ** (solid.strength_db / 10))
        proud = np.flatnonzero(position_m[:, 2] < self._floor.down_m(position_m[:, :2]))
        cell = np.rint((position_m[proud] - solid.centre_m) / self._tile_m) @ [1, 2**16, 2**32]
        order = np.argsort(cell, kind="stable")
        groups = np.split(proud[order], np.flatnonzero(np.diff(cell[order])) + 1) if len(proud) else []
        patches = [
            ScattererPatch.of(position_m[g], amplitude[g], normal[g] if self._contents.faced else None) for g in groups
        ]
        return patches, np.array([patch.centre_m for patch in patches]).reshape(-1, 3)

    def _point(self, n: int) -> ScattererPatch:
        contents = self._contents
        amplitude = np.sqrt(contents.point_area_m2[n : n + 1]).astype(np.complex64)
        return ScattererPatch.of(
            contents.points_m[n : n + 1], amplitude, np.array([[0, 0, -1.0]]) if contents.faced else None
        )


def _speckle(rng: np.random.Generator, count: int, area_m2: float) -> Complexes:
    """Complex Gaussian amplitudes, for scatterers that each stand for that area."""
    return rng.standard_normal((count, 2), np.float32).view(np.complex64)[:, 0] * np.float32(np.sqrt(area_m2 / 2))
