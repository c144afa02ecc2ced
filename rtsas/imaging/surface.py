"""The surface to focus on: a smooth one through the looks' sidescan soundings (Sæbø 2010, 5.2.2)."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy.ndimage import gaussian_filter1d

from rtsas.arrays import Floats, Samples, median
from rtsas.imaging.aperture import Aperture
from rtsas.imaging.pixels import PixelGrid

_CELLS_IN_RANGE = 150
_WIDTHS = 9.0, 3.0, 3.0, 1.0, 1.0, 1.0  # cells. The wide ones bridge shadows, and repeats take out the bias on slopes
_MARGIN = 12  # cells
_MAX_CELLS = 512
_DOUBT = 0.01  # soundings in a cell, below which a width leaves the surface as it was


def focus_surface(looks: Sequence[Aperture], grid: PixelGrid, down_m: float | None = None) -> Floats:
    """(I, J) depths: level at `down_m` if that is given."""
    look = looks[-1]
    floor = np.concatenate(
        [np.concatenate([shot.floor for shot in each.pings]) + np.append(each.shift_m, 0) for each in looks]
    )
    if down_m is not None or not len(floor):
        guess_m = np.median([shot.floor_down_m for shot in look.pings]) + look.shift_m[2]
        return np.full(grid.shape, guess_m if down_m is None else down_m, float)
    return surface_through(floor, grid, look.pings[-1].range_m)


def surface_through(floor: Floats, grid: PixelGrid, range_m: float) -> Floats:
    """(I, J) depths, from (S, 4) soundings and their sigmas, by a sonar of that range."""
    points_m, sigma_m = floor[:, :3], floor[:, 3]
    # The cells keep to one lattice, so that neighbouring grids get the same surface.
    cell_m = 2 ** np.round(np.log2(max(range_m / _CELLS_IN_RANGE, grid.size_m.max() / _MAX_CELLS)))
    first = np.floor(grid.first_m / cell_m) - _MARGIN
    shape = tuple(np.ceil(grid.size_m / cell_m).astype(int) + 2 * _MARGIN + 2)
    place = points_m[:, :2] / cell_m - first
    outside = np.maximum(-place, place - np.subtract(shape, 1)).max(axis=1)
    near = outside < 0
    level_m = np.median(points_m[outside <= max(outside.min(), 0) + _MARGIN * (not near.any()), 2])
    cells_m = np.full(shape, level_m)
    if near.any():
        cells_m = _smooth(cells_m, place[near], points_m[near, 2], np.maximum(sigma_m[near], 1e-9))
    north, east = (_spline(grid.axes_m[n] / cell_m - first[n], shape[n]) for n in range(2))
    return north @ cells_m @ east.T


def _smooth(cells_m: Floats, place: Floats, down_m: Floats, sigma_m: Floats) -> Floats:
    """Adds smoothed misfits, from wide to narrow. A sounding that stays far off loses its weight."""
    whole, part = np.divmod(place, 1)
    corners = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])[:, None]
    index = (whole.astype(int) + corners) @ [cells_m.shape[1], 1]
    shares = np.abs(1 - corners - part).prod(axis=2)
    sure = np.minimum(median(sigma_m) / sigma_m, 1) ** 2

    def spread(values: Floats, width: float) -> Floats:
        sums = np.bincount(index.ravel(), (shares * values).ravel(), cells_m.size).reshape(cells_m.shape)
        north, east = (_blur(count, width) for count in cells_m.shape)
        return north @ sums.astype(float) @ east

    for width in _WIDTHS:
        misfit_m = down_m - (cells_m.ravel()[index] * shares).sum(axis=0)
        weight = sure / (1 + (misfit_m / (3 * sigma_m + 6 * median(np.abs(misfit_m)))) ** 2)
        cells_m = cells_m + spread(weight * misfit_m, width) / (spread(weight, width) + _DOUBT / width**2)
    return cells_m


@lru_cache(maxsize=16)
def _blur(count: int, width: float) -> Samples:
    return gaussian_filter1d(np.eye(count), width, mode="constant", truncate=3)


def _spline(place: Floats, count: int) -> Floats:
    """(len(place), count) weights of Catmull and Rom's cubic."""
    near = np.floor(place).astype(int)[:, None] + np.arange(-1, 3)
    weights = np.zeros((len(place), count))
    x = np.abs(place[:, None] - near)
    cubic = np.where(x < 1, (1.5 * x - 2.5) * x * x + 1, ((2.5 - 0.5 * x) * x - 4) * x + 2)
    np.put_along_axis(weights, near, cubic, axis=1)
    return weights
