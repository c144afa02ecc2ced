"""Image tiles as one georeferenced picture."""

from pathlib import Path

import numpy as np
from scipy.ndimage import uniform_filter

from rtsas.arrays import Floats, Floats32
from rtsas.export.canvas import Canvas
from rtsas.export.geotiff import write_canvas
from rtsas.export.place import Place
from rtsas.export.projection import Projection
from rtsas.imaging.pixels import PixelGrid
from rtsas.imaging.powers import PowerTile

LAYERS = 2  # weighted power, and weight
_SEAM = 1e-3  # the weight of a tile's edge where it is drawn out by a pixel, to close the cracks between tiles
_STEPS_PER_DB = 16
_DESCRIPTION = "Synthetic aperture image: power over that of an ordinary seafloor at the same range."


def add_tile(canvas: Canvas, place: Place, tile: PowerTile) -> None:
    """Where tiles overlap, their powers are averaged (Sæbø 2010, 8.6.1)."""
    power, weight = tile.weighted()
    grid = PixelGrid(tile.first_m, tile.pixel_m, power.shape)
    add_layers(canvas, place, tile.sonar_m, grid, np.array([power * weight, weight]))


def add_layers(canvas: Canvas, place: Place, sonar_m: Floats, grid: PixelGrid, layers: Floats32) -> None:
    """(layers, I, J) on a grid that was seen from there. The last is a weight, by which the others are multiplied."""
    first_xy, xy_per_m = place.mapping(sonar_m, grid.first_m)
    cells_per_pixel = grid.pixel_m * xy_per_m / canvas.cell
    (rows, columns) = grid.shape
    if (box := round(abs(np.linalg.det(cells_per_pixel)) ** -0.5)) > 1:
        layers = uniform_filter(layers, (1, min(box, rows), min(box, columns)))
    layers = np.pad(layers, [(0, 0), (1, 1), (1, 1)], "edge")
    layers[:, [0, -1]] *= _SEAM
    layers[..., [0, -1]] *= _SEAM
    corner = first_xy / canvas.cell - cells_per_pixel.sum(axis=0)  # the padded first pixel, in cells
    corners = corner + np.array([[0, 0], [0, 1], [1, 0], [1, 1]]) * [rows + 1, columns + 1] @ cells_per_pixel
    first_cell = np.floor(corners.min(axis=0)).astype(int)
    size = np.floor(corners.max(axis=0)).astype(int) + 1 - first_cell
    pixels_per_cell = np.linalg.inv(cells_per_pixel)
    x, y = (first_cell[n] + 0.5 - corner[n] + np.arange(size[n]) for n in range(2))
    north, east = (np.rint(y[:, None] * by_y + x * by_x).astype(np.int32) for by_x, by_y in pixels_per_cell.T)
    # The nearest pixel keeps speckle's contrast, which interpolation would turn into a moiré.
    added = layers.reshape(len(layers), -1).take(north * (columns + 2) + east, axis=1, mode="clip")
    added *= (np.minimum(north, east) >= 0) & (north < rows + 2) & (east < columns + 2) & (added[-1] > 1e-6)
    canvas.put(first_cell, canvas.get(first_cell, size) + added)


def write_mosaic(canvas: Canvas, projection: Projection, path: Path) -> None:
    def level_db(values: Floats32) -> Floats32:
        power = values[:1] / np.where(values[1] > 0, values[1], np.nan)
        return np.rint(_STEPS_PER_DB * 10 * np.log10(np.maximum(power, 1e-9))) / _STEPS_PER_DB

    write_canvas(path, canvas, projection, {"level": "dB"}, level_db, _DESCRIPTION)
