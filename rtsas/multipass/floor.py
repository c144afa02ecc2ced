"""The seafloor that several passes are focused on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import map_coordinates
from scipy.spatial import KDTree

from rtsas.arrays import Floats
from rtsas.imaging.pixels import Grid
from rtsas.imaging.shots import Shot
from rtsas.imaging.surface import surface_through

_PIXELS_IN_RANGE = 300
_NEAR = 0.05  # of the range, within which a sounding speaks for the seafloor


@dataclass(frozen=True, eq=False)
class Floor:
    soundings: Floats  # (S, 4) north, east, down and its sigma
    range_m: float  # of the sonar, which sets how smooth it is
    level_m: float | None = None  # the depth of a plane that stands in for it

    @classmethod
    def of(cls, shots: Sequence[Shot], level_m: float | None = None) -> "Floor":
        """With no soundings at all, it goes through the best guess under each ping."""
        soundings = np.concatenate([shot.floor for shot in shots])
        if not len(soundings):
            soundings = np.array([[*shot.tx_m[:2], shot.floor_down_m, 1.0] for shot in shots])
        return cls(soundings + np.append(shots[-1].shift_m, 0), shots[-1].range_m, level_m)

    def extended(self, other: "Floor") -> "Floor":
        """By the other's soundings, where it has none of its own."""
        apart_m = KDTree(self.soundings[:, :2]).query(other.soundings[:, :2])[0]
        return replace(self, soundings=np.vstack([self.soundings, other.soundings[apart_m > _NEAR * self.range_m]]))

    def on(self, grid: Grid) -> Floats:
        """(I, J) depths."""
        if self.level_m is not None:
            return np.full(grid.shape, self.level_m)
        return surface_through(self.soundings, grid, self.range_m)

    def at(self, level_m: Floats) -> Floats:
        """(...) depths at (..., 2) north and east, which lie within a few ranges of each other."""
        grid = Grid.holding(level_m, self.range_m / _PIXELS_IN_RANGE)
        places = np.moveaxis((np.atleast_2d(level_m) - grid.first_m) / grid.pixel_m, -1, 0)
        return map_coordinates(self.on(grid), places, order=1, mode="nearest").reshape(level_m.shape[:-1])
