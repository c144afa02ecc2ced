"""A real seafloor from a GeoTIFF."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from rtsas.arrays import Floats, Floats32
from rtsas.errors import InputError, naming
from rtsas.extras import extra

MOST_CELLS = 2049  # along each side of the square that is read


@dataclass(frozen=True, eq=False)
class Terrain:
    """Depths on a square grid about north = east = 0. Past its edges it goes on as its mirror image."""

    spline_m: Floats32  # (north, east) a cubic spline's coefficients
    middle: Floats  # (2,) the place in it of north = east = 0
    cell_m: float
    origin_deg: tuple[float, float]

    def __call__(self, level_m: Floats) -> Floats:
        place = np.moveaxis(level_m / self.cell_m + self.middle, -1, 0)
        return ndimage.map_coordinates(self.spline_m, place, np.float64, mode="mirror", prefilter=False)


def read_terrain(path: Path, start_deg: tuple[float, ...] | None, heights: bool | None) -> Terrain:
    """About `start_deg`, or the file's middle. Unless told, values that are mostly negative are taken for heights."""
    rasterio = extra("rasterio", "a terrain")
    with naming(f"{path}: "), warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        try:
            path.open("rb").close()
            with rasterio.open(path, driver="GTiff") as file:
                values, cell_m, start_deg = _about(file, start_deg)
        except rasterio.errors.RasterioError:
            raise InputError("is not a GeoTIFF that can be read") from None
        except OSError as error:
            raise InputError(f"cannot be read: {error.strerror}") from None
        known = np.abs(values) < 12_000
        half = len(values) // 2
        if not known[half, half]:
            raise InputError("has no value at {:.6f}°, {:.6f}°, where the vehicle starts".format(*start_deg))
    north, east = (np.flatnonzero(known.any(axis=axis)) for axis in (1, 0))
    held = np.s_[north[0] : north[-1] + 1, east[0] : east[-1] + 1]
    values = values[held]
    known = known[held]
    values = values[tuple(ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True))]
    down_m = -values if heights or (heights is None and np.median(values[known]) < 0) else values
    spline_m = ndimage.spline_filter(down_m, output=np.float32, mode="mirror")
    return Terrain(spline_m, half - np.array([north[0], east[0]], float), cell_m, (start_deg[0], start_deg[1]))


def _about(file: Any, start_deg: tuple[float, ...] | None) -> tuple[Floats32, float, tuple[float, ...]]:
    """The first band on a grid in metres, from south to north, whose middle cell is at the start."""
    warp = extra("rasterio.warp", "a terrain")
    if not file.crs or not (file.crs.is_geographic or file.crs.is_projected):
        raise InputError("has no coordinate system; give it one, as with gdal_edit.py -a_srs")
    row = file.height // 2
    column = file.width // 2
    x, y = file.xy([row, row + 1, row], [column, column, column + 1])
    longitude, latitude = warp.transform(file.crs, "EPSG:4326", x[:1], y[:1])
    start_deg = start_deg or (latitude[0], longitude[0])
    local = "+proj=aeqd +lat_0={} +lon_0={} +datum=WGS84".format(*start_deg)
    east_m, north_m = np.array(warp.transform(file.crs, local, x, y))
    steps_m = np.hypot(east_m[1:] - east_m[0], north_m[1:] - north_m[0])
    if not 0 < (cell_m := float(steps_m.min())) < 1e5:
        raise InputError("its cells have no size on the ground; check its coordinate system")
    half = int(min(np.hypot(*steps_m * file.shape) / cell_m + 2, MOST_CELLS // 2))
    values = np.full((2 * half + 1, 2 * half + 1), np.nan, np.float32)
    edge_m = (half + 0.5) * cell_m
    warp.reproject(
        extra("rasterio", "a terrain").band(file, 1),
        values,
        dst_crs=local,
        dst_transform=type(file.transform)(cell_m, 0, -edge_m, 0, -cell_m, edge_m),
        dst_nodata=np.nan,
        resampling=warp.Resampling.cubic,
    )
    return values[::-1] * np.float32(file.scales[0]) + np.float32(file.offsets[0]), cell_m, start_deg
