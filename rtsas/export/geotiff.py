"""Rasters as tiled GeoTIFF. The soundings' grid has depth, its uncertainty, and their count."""

import math
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from operator import attrgetter
from pathlib import Path

import numpy as np
import rasterio
from rasterio.enums import Resampling
from rasterio.windows import Window

from rtsas import __version__
from rtsas.arguments import flag
from rtsas.arrays import Floats32, Ints, Samples
from rtsas.errors import InputError
from rtsas.export.canvas import Canvas
from rtsas.export.grid import TILE, DepthGrid, DepthTile
from rtsas.export.job import ExportJob
from rtsas.export.projection import Projection

MAX_CELLS = 1 << 36  # empty tiles take no room, but each has an entry
_CACHE_BYTES = 32 << 20
_OVERVIEW_CELLS = 2048
_MOST_DENSE_TILES = 4096
_NOT_WHOLE = "GDAL could not write it in full; is the disk full?"


def write(job: ExportJob, path: Path) -> None:
    write_merged([job], job.cell_m, path)


def write_merged(jobs: Iterable[ExportJob], cell_m: float, path: Path) -> None:
    bands = {"depth": "m", "uncertainty": "m", "count": ""}
    with gdal_writing():
        layers = attrgetter("depth_m", "sigma_m", "count")
        check_whole(path, write_raster(jobs, cell_m, path, bands, layers, np.nan, MAX_CELLS))


@contextmanager
def gdal_writing() -> Iterator[None]:
    """GDAL's failures come as errors of several kinds. They leave here as the one that they all are."""
    try:
        with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES, GDAL_PAM_ENABLED=False):
            yield
    except Exception as error:
        # Some of rasterio's classes of error are private, so they are known by their package.
        if isinstance(error, SystemError) or type(error).__module__.partition(".")[0] == "rasterio":
            raise OSError(_NOT_WHOLE) from None
        raise


def check_whole(path: Path, written: list[tuple[Window, int]]) -> None:
    """GDAL writes the last tiles as it closes a file, and then reports no failure."""
    with rasterio.open(path) as raster:
        if any(zlib.crc32(raster.read(window=window).tobytes()) != checksum for window, checksum in written):
            raise OSError(_NOT_WHOLE)


def write_raster(
    jobs: Iterable[ExportJob],
    cell_m: float,
    path: Path,
    bands: dict[str, str],
    layers: Callable[[DepthTile], Sequence[Samples]],
    empty: float,
    max_cells: int,
) -> list[tuple[Window, int]]:
    """`bands` gives each one's name and unit. Returns each window that was written, with its checksum.

    The jobs share a projection, a datum and a surface, and their soundings are pooled.
    """
    first = next(others := iter(jobs))
    with DepthGrid(cell_m * first.projection.units_per_m, path.parent) as grid:
        for job, batch in ((each, part) for each in chain([first], others) for part in each.sounded_batches()):
            grid.add(job.soundings_xy(batch), batch.depth_m, batch.soundings["sigma_down_m"])
            width, height = (grid.high_cell - grid.low_cell + 1).tolist()
            if width * height > max_cells or max(width, height) >= 1 << 30:
                raise InputError(
                    f"cells of {cell_m:g} m make a grid of over {max_cells:,}; use a larger {flag('--cell')}"
                )

        def pieces() -> Iterator[tuple[Ints, Samples]]:
            for tile in grid.tiles(first.options.surface):
                (left, bottom), (right, top) = np.clip([grid.low_cell, grid.high_cell + 1] - tile.first_cell, 0, TILE)
                values = np.where(tile.count > 0, layers(tile), empty)[:, bottom:top, left:right]
                yield tile.first_cell + np.array([left, bottom]), values

        return _write_pieces(path, grid, first.projection, bands, pieces(), empty, _description(first))


def write_canvas(
    path: Path,
    canvas: Canvas,
    projection: Projection,
    bands: dict[str, str],
    layers: Callable[[Floats32], Floats32],
    description: str,
) -> None:
    """With overviews, since a screen shows only a small part of it at full size."""
    with gdal_writing():
        pieces = ((first_cell, layers(values)) for first_cell, values in canvas.blocks())
        written = _write_pieces(path, canvas, projection, bands, pieces, np.nan, description)
        with rasterio.open(path, "r+") as raster:
            if factors := [4**n for n in range(1, 12) if max(raster.shape) > _OVERVIEW_CELLS * 4 ** (n - 1)]:
                raster.build_overviews(factors, Resampling.average)
        check_whole(path, written)


def _write_pieces(
    path: Path,
    extent: DepthGrid | Canvas,
    projection: Projection,
    bands: dict[str, str],
    pieces: Iterable[tuple[Ints, Samples]],
    empty: float,
    description: str,
) -> list[tuple[Window, int]]:
    """Each piece is its first cell, and its (bands, y, x) values with both rising."""
    (width, height) = (extent.high_cell - extent.low_cell + 1).tolist()
    written = []
    west, north = extent.cell * [extent.low_cell[0], extent.high_cell[1] + 1]
    # Not every reader takes a file that leaves its empty tiles out, so only a large one does.
    sparse = math.ceil(width / TILE) * math.ceil(height / TILE) * len(bands) > _MOST_DENSE_TILES
    layout = {"tiled": True, "blockxsize": TILE, "blockysize": TILE, "sparse_ok": sparse, "bigtiff": "IF_SAFER"}
    with rasterio.open(
        path,
        "w",
        driver="GTiff",
        width=width,
        height=height,
        count=len(bands),
        dtype="float32",
        nodata=empty,
        crs=rasterio.CRS.from_wkt(projection.crs.to_wkt()),
        transform=rasterio.Affine(extent.cell[0], 0, west, 0, -extent.cell[1], north),
        compress="deflate",
        zlevel=1,  # speckle gains little from more, at several times the cost
        **layout,
    ) as raster:
        raster.descriptions = tuple(bands)
        raster.units = tuple(bands.values())
        raster.update_tags(TIFFTAG_SOFTWARE=f"rtsas {__version__}", TIFFTAG_IMAGEDESCRIPTION=description)
        for (x, y), values in pieces:
            rows, columns = values.shape[1:]
            window = Window(x - extent.low_cell[0], extent.high_cell[1] + 1 - y - rows, columns, rows)
            raster.write(values := values[:, ::-1].astype(np.float32), window=window)
            written.append((window, zlib.crc32(values.tobytes())))
    return written


def _description(job: ExportJob) -> str:
    return f"Depth below {job.datum}, {job.options.surface} of each cell. Uncertainty is one standard deviation."
