"""The focus surface: a smooth fit to the sidescan soundings of the apertures' own pings (Sæbø 2010, 5.2.2)."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy.ndimage import gaussian_filter1d

from rtsas.arrays import Floats, Samples, median
from rtsas.imaging.aperture import Aperture
from rtsas.imaging.pixels import PixelGrid

# The surface is fitted on a lattice of square cells. All these values are empirical.
_CELLS_PER_RANGE = 150
_MAX_CELLS = 512  # each way
_MARGIN_CELLS = 12
#: The sigmas of successive Gaussian smoothings. The wide ones bridge shadows, and repeats remove the bias on slopes.
_SMOOTHING_CELLS = 9.0, 3.0, 3.0, 1.0, 1.0, 1.0
_REGULARISATION = 0.01  # soundings per cell, below which a smoothing leaves the surface unchanged
#: A residual has half weight at this many of its own sigmas, plus this many median absolute residuals.
_OUTLIER_SIGMAS = 3
_OUTLIER_MEDIANS = 6


def focus_surface(apertures: Sequence[Aperture], grid: PixelGrid, down_m: float | None = None) -> Floats:
    """(I, J) depths. The surface is level if `down_m` is given, or if there are no soundings."""
    if down_m is not None:
        return np.full(grid.shape, down_m, float)
    soundings_m = np.concatenate([fused_soundings_m(aperture) for aperture in apertures])
    last = apertures[-1]
    if not len(soundings_m):
        guess_m = np.median([ping.seafloor_down_m for ping in last.pings]) + last.shift_m[2]
        return np.full(grid.shape, guess_m, float)
    return fit_surface(soundings_m, grid, last.pings[-1].range_m)


def fused_soundings_m(aperture: Aperture) -> Floats:
    """(S, 4) north, east, down and its sigma: all the pings' soundings, in the aperture's frame."""
    return np.concatenate([ping.soundings_m for ping in aperture.pings]) + np.append(aperture.shift_m, 0)


def fit_surface(soundings_m: Floats, grid: PixelGrid, range_m: float) -> Floats:
    """(I, J) depths from (S, 4) soundings. The sonar's range sets the smoothness."""
    down_m = soundings_m[:, 2]
    sigma_m = soundings_m[:, 3]
    # A power of two keeps the cells on one lattice, so that neighbouring grids get the same surface.
    cell_m = 2 ** np.round(np.log2(max(range_m / _CELLS_PER_RANGE, grid.size_m.max() / _MAX_CELLS)))
    first_cell = np.floor(grid.first_m / cell_m) - _MARGIN_CELLS
    shape = tuple(np.ceil(grid.size_m / cell_m).astype(int) + 2 * _MARGIN_CELLS + 2)
    position_cells = soundings_m[:, :2] / cell_m - first_cell
    outside_cells = np.maximum(-position_cells, position_cells - np.subtract(shape, 1)).max(axis=1)
    inside = outside_cells < 0
    if inside.any():
        level_m = np.full(shape, np.median(down_m[outside_cells <= 0]))
        cells_m = _robust_smooth(level_m, position_cells[inside], down_m[inside], np.maximum(sigma_m[inside], 1e-9))
    else:
        nearest = outside_cells <= outside_cells.min() + _MARGIN_CELLS
        cells_m = np.full(shape, np.median(down_m[nearest]))
    north, east = (_catmull_rom_weights(grid.axes_m[n] / cell_m - first_cell[n], shape[n]) for n in range(2))
    return north @ cells_m @ east.T


def _robust_smooth(cells_m: Floats, position_cells: Floats, down_m: Floats, sigma_m: Floats) -> Floats:
    """Adds smoothed residuals to a first guess, from the widest scale to the narrowest, with Cauchy weights."""
    cell, fraction = np.divmod(position_cells, 1)
    corners = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])[:, None]
    corner_index = (cell.astype(int) + corners) @ [cells_m.shape[1], 1]  # (4, S) into the flattened cells
    bilinear = np.abs(1 - corners - fraction).prod(axis=2)
    # Capped at the median's, so that a few precise soundings do not dominate.
    precision = np.minimum(median(sigma_m) / sigma_m, 1) ** 2

    def gridded(values: Floats, smoothing_cells: float) -> Floats:
        sums = np.bincount(corner_index.ravel(), (bilinear * values).ravel(), cells_m.size).reshape(cells_m.shape)
        north, east = (_gaussian_matrix(count, smoothing_cells) for count in cells_m.shape)
        return north @ sums.astype(float) @ east

    for smoothing_cells in _SMOOTHING_CELLS:
        residual_m = down_m - (cells_m.ravel()[corner_index] * bilinear).sum(axis=0)
        outlier_scale_m = _OUTLIER_SIGMAS * sigma_m + _OUTLIER_MEDIANS * median(np.abs(residual_m))
        weight = precision / (1 + (residual_m / outlier_scale_m) ** 2)
        total_weight = gridded(weight, smoothing_cells) + _REGULARISATION / smoothing_cells**2
        cells_m = cells_m + gridded(weight * residual_m, smoothing_cells) / total_weight
    return cells_m


@lru_cache(maxsize=16)
def _gaussian_matrix(count: int, sigma: float) -> Samples:
    """(count, count) a Gaussian filter along one axis, as a matrix."""
    return gaussian_filter1d(np.eye(count), sigma, mode="constant", truncate=3)


def _catmull_rom_weights(position: Floats, count: int) -> Floats:
    """(N, count) weights that interpolate `count` values at (N,) fractional indices."""
    neighbours = np.floor(position).astype(int)[:, None] + np.arange(-1, 3)
    x = np.abs(position[:, None] - neighbours)
    cubic = np.where(x < 1, (1.5 * x - 2.5) * x * x + 1, ((2.5 - 0.5 * x) * x - 4) * x + 2)
    weights = np.zeros((len(position), count))
    np.put_along_axis(weights, neighbours, cubic, axis=1)
    return weights
