"""The grid as a tiled GeoTIFF: depth, its uncertainty, and the count of soundings."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import rasterio
from rasterio.windows import Window

from rtsas import __version__
from rtsas.arrays import Samples
from rtsas.errors import InputError, RunError
from rtsas.export.grid import TILE, Grid, Tile
from rtsas.export.job import Job

MAX_CELLS = 1 << 36  # empty tiles take no room, but each has an entry
CACHE_BYTES = 32 << 20


def write(job: Job, path: Path) -> None:
    bands = {"depth": "m", "uncertainty": "m", "count": ""}
    write_raster(job, path, bands, lambda tile: (tile.depth_m, tile.sigma_m, tile.count), np.nan, MAX_CELLS)


def write_raster(
    job: Job,
    path: Path,
    bands: dict[str, str],
    layers: Callable[[Tile], Sequence[Samples]],
    empty: float,
    max_cells: int,
) -> None:
    """`bands` gives each one's name and unit."""
    cell_m = job.options.cell_m or job.stored.spacing_m
    with Grid(cell_m * job.projection.units_per_m, path.parent) as grid:
        for batch in job.sounded_batches():
            grid.add(job.soundings_xy(batch), batch.depth_m, batch.soundings["sigma_down_m"])
            width, height = (grid.high_cell - grid.low_cell + 1).tolist()
            if width * height > max_cells or max(width, height) >= 1 << 30:
                raise InputError(f"cells of {cell_m:g} m make a grid of over {max_cells:,}; use a larger --cell")
        west, north = grid.cell * [grid.low_cell[0], grid.high_cell[1] + 1]
        layout = {"tiled": True, "blockxsize": TILE, "blockysize": TILE, "sparse_ok": True, "bigtiff": "IF_SAFER"}
        with (
            rasterio.Env(GDAL_CACHEMAX=CACHE_BYTES, GDAL_PAM_ENABLED=False),
            rasterio.open(
                path,
                "w",
                driver="GTiff",
                width=width,
                height=height,
                count=len(bands),
                dtype="float32",
                nodata=empty,
                crs=rasterio.CRS.from_wkt(job.projection.crs.to_wkt()),
                transform=rasterio.Affine(grid.cell[0], 0, west, 0, -grid.cell[1], north),
                compress="deflate",
                **layout,
            ) as raster,
        ):
            raster.descriptions, raster.units = tuple(bands), tuple(bands.values())
            raster.update_tags(TIFFTAG_SOFTWARE=f"rtsas {__version__}", TIFFTAG_IMAGEDESCRIPTION=_description(job))
            for tile in grid.tiles(job.options.surface):
                (left, bottom), (right, top) = np.clip([grid.low_cell, grid.high_cell + 1] - tile.first_cell, 0, TILE)
                values = np.where(tile.count > 0, layers(tile), empty)[:, bottom:top, left:right][:, ::-1]
                column, row = (
                    tile.first_cell[0] + left - grid.low_cell[0],
                    grid.high_cell[1] + 1 - tile.first_cell[1] - top,
                )
                window = Window(column, row, right - left, top - bottom)
                raster.write(values.astype(np.float32), window=window)
    # GDAL writes the last tiles as it closes the file, and then reports no failure.
    try:
        with rasterio.open(path) as raster:
            whole = np.array_equal(raster.read(window=window), values.astype(np.float32), equal_nan=True)
    except rasterio.errors.RasterioError:
        whole = False
    if not whole:
        raise RunError(f"{path.name}: could not be written in full; is the disk full?")


def _description(job: Job) -> str:
    return f"Depth below {job.datum}, {job.options.surface} of each cell. Uncertainty is one standard deviation."
