"""The seafloor that several passes are focused on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter, map_coordinates
from scipy.spatial import KDTree

from rtsas.arrays import Floats
from rtsas.imaging.navigated_ping import NavigatedPing
from rtsas.imaging.pixels import PixelGrid
from rtsas.imaging.surface import surface_through

_PIXELS_IN_RANGE = 300
_NEAR = 0.05  # of the range, within which a sounding speaks for the seafloor
_SPREAD, _SLOPE = 3, 0.1  # eighths of that, over which the surface is smoothed; an ordinary seafloor's
_UNSOUNDED = 0.02  # of the range: the sigma of a depth that is only guessed


@dataclass(frozen=True, eq=False)
class SeafloorModel:
    soundings: Floats  # (S, 4) north, east, down and its sigma
    range_m: float  # of the sonar, which sets how smooth it is
    level_m: float | None = None  # the depth of a plane that stands in for it
    sounded: bool = True

    @classmethod
    def of(cls, shots: Sequence[NavigatedPing], level_m: float | None = None) -> "SeafloorModel":
        """With no soundings at all, it goes through the best guess under each ping."""
        soundings = np.concatenate([shot.floor for shot in shots])
        if not (sounded := len(soundings) > 0):
            soundings = np.array([[*shot.tx_m[:2], shot.floor_down_m, 1.0] for shot in shots])
        return cls(soundings + np.append(shots[-1].shift_m, 0), shots[-1].range_m, level_m, sounded and level_m is None)

    def extended(self, other: "SeafloorModel") -> "SeafloorModel":
        """By the other's soundings, where it has none of its own."""
        if self.sounded != other.sounded:
            return self
        apart_m = KDTree(self.soundings[:, :2]).query(other.soundings[:, :2])[0]
        return replace(self, soundings=np.vstack([self.soundings, other.soundings[apart_m > _NEAR * self.range_m]]))

    def on(self, grid: PixelGrid) -> Floats:
        """(I, J) depths."""
        if self.level_m is not None:
            return np.full(grid.shape, self.level_m)
        return surface_through(self.soundings, grid, self.range_m)

    def at(self, level_m: Floats) -> Floats:
        """(...) depths at (..., 2) north and east, which lie within a few ranges of each other."""
        grid = PixelGrid.holding(level_m, self.range_m / _PIXELS_IN_RANGE)
        return _read(self.on(grid), grid, level_m)

    def stray_m(self, level_m: Floats) -> Floats:
        """(...) how far the surface may be out there for want of soundings on every side, as at a line's ends."""
        if not self.sounded:
            return np.zeros(level_m.shape[:-1])
        grid = PixelGrid.holding(level_m, _NEAR * self.range_m / 8).widened(4 * _SPREAD)
        edges_m = [np.append(each_m, each_m[-1] + grid.pixel_m) - grid.pixel_m / 2 for each_m in grid.axes_m]
        count = np.histogram2d(self.soundings[:, 0], self.soundings[:, 1], edges_m)[0]
        density, north, east = (gaussian_filter(count, _SPREAD, order) for order in (0, (1, 0), (0, 1)))
        # To the middle of the soundings around it, in pixels.
        aside = np.where(density > 0, _SPREAD**2 * np.hypot(north, east) / (density + 1e-300), 4 * _SPREAD)
        return _read(_SLOPE * grid.pixel_m * aside, grid, level_m)

    @property
    def sigma_m(self) -> float:
        return float(np.median(self.soundings[:, 3])) if self.sounded else _UNSOUNDED * self.range_m


def _read(values: Floats, grid: PixelGrid, level_m: Floats) -> Floats:
    places = np.moveaxis((np.atleast_2d(level_m) - grid.first_m) / grid.pixel_m, -1, 0)
    return map_coordinates(values, places, order=1, mode="nearest").reshape(level_m.shape[:-1])
