"""The seafloor that several passes are focused on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter, map_coordinates
from scipy.spatial import KDTree

from rtsas.arrays import Floats
from rtsas.imaging.navigated_ping import NavigatedPing
from rtsas.imaging.pixels import PixelGrid
from rtsas.imaging.surface import fit_surface

# All these values are empirical.
_PIXELS_PER_RANGE = 300  # of the grid that single depths are interpolated from
_SUPPORT_OVER_RANGE = 0.05  # the distance within which a sounding represents the seafloor
_GUESSED_SIGMA_OVER_RANGE = 0.02  # of a depth with no soundings behind it
_GUESSED_WEIGHT_SIGMA_M = 1.0  # the same for every guess, so it only weights them equally
# The density of soundings.
_PIXELS_PER_SUPPORT = 8
_DENSITY_SIGMA_PIXELS = 3
_DENSITY_RADIUS_PIXELS = 4 * _DENSITY_SIGMA_PIXELS  # where scipy truncates a Gaussian
_TYPICAL_SLOPE = 0.1


@dataclass(frozen=True, eq=False)
class SeafloorModel:
    soundings_m: Floats  # (S, 4) north, east, down and its sigma
    range_m: float  # of the sonar, which sets the smoothness
    plane_down_m: float | None = None  # the depth of a level plane that replaces the soundings
    sounded: bool = True  # False if the depths are guessed or given

    @classmethod
    def of(cls, pings: Sequence[NavigatedPing], plane_down_m: float | None = None) -> "SeafloorModel":
        """With no soundings at all, it passes through the best guess under each ping."""
        soundings_m = np.concatenate([ping.soundings_m for ping in pings])
        has_soundings = len(soundings_m) > 0
        if not has_soundings:
            soundings_m = np.array([[*ping.tx_m[:2], ping.seafloor_down_m, _GUESSED_WEIGHT_SIGMA_M] for ping in pings])
        fused_m = soundings_m + np.append(pings[-1].shift_m, 0)
        return cls(fused_m, pings[-1].range_m, plane_down_m, sounded=has_soundings and plane_down_m is None)

    def extended(self, other: "SeafloorModel") -> "SeafloorModel":
        """With the other's soundings added wherever it has none of its own."""
        if self.sounded != other.sounded:
            return self
        distance_m, _ = KDTree(self.soundings_m[:, :2]).query(other.soundings_m[:, :2])
        beyond_m = other.soundings_m[distance_m > _SUPPORT_OVER_RANGE * self.range_m]
        return replace(self, soundings_m=np.vstack([self.soundings_m, beyond_m]))

    def depths_on_grid_m(self, grid: PixelGrid) -> Floats:
        """(I, J) depths."""
        if self.plane_down_m is not None:
            return np.full(grid.shape, self.plane_down_m)
        return fit_surface(self.soundings_m, grid, self.range_m)

    def depths_at_m(self, horizontal_m: Floats) -> Floats:
        """(...) depths at (..., 2) north and east, which must lie within a few ranges of each other."""
        grid = PixelGrid.enclosing(horizontal_m, self.range_m / _PIXELS_PER_RANGE)
        return _interpolate(self.depths_on_grid_m(grid), grid, horizontal_m)

    def extrapolation_sigma_m(self, horizontal_m: Floats) -> Floats:
        """(...) the depth error at (..., 2) points that have soundings on only one side, as at a line's ends.

        It is a typical slope times the distance to the centroid of the nearby soundings.
        """
        if not self.sounded:
            return np.zeros(horizontal_m.shape[:-1])
        pixel_m = _SUPPORT_OVER_RANGE * self.range_m / _PIXELS_PER_SUPPORT
        grid = PixelGrid.enclosing(horizontal_m, pixel_m).widened(_DENSITY_RADIUS_PIXELS)
        edges_m = [np.append(axis_m, axis_m[-1] + pixel_m) - pixel_m / 2 for axis_m in grid.axes_m]
        counts = np.histogram2d(self.soundings_m[:, 0], self.soundings_m[:, 1], edges_m)[0]
        density = gaussian_filter(counts, _DENSITY_SIGMA_PIXELS)
        by_north = gaussian_filter(counts, _DENSITY_SIGMA_PIXELS, order=(1, 0))
        by_east = gaussian_filter(counts, _DENSITY_SIGMA_PIXELS, order=(0, 1))
        mean_shift_pixels = _DENSITY_SIGMA_PIXELS**2 * np.hypot(by_north, by_east) / (density + 1e-300)
        to_centroid_pixels = np.where(density > 0, mean_shift_pixels, _DENSITY_RADIUS_PIXELS)
        return _interpolate(_TYPICAL_SLOPE * pixel_m * to_centroid_pixels, grid, horizontal_m)

    @property
    def sigma_m(self) -> float:
        """Of a typical depth."""
        return float(np.median(self.soundings_m[:, 3])) if self.sounded else _GUESSED_SIGMA_OVER_RANGE * self.range_m


def _interpolate(values: Floats, grid: PixelGrid, horizontal_m: Floats) -> Floats:
    """(...) from (I, J) values, bilinearly."""
    indices = np.moveaxis((np.atleast_2d(horizontal_m) - grid.first_m) / grid.pixel_m, -1, 0)
    return map_coordinates(values, indices, order=1, mode="nearest").reshape(horizontal_m.shape[:-1])
