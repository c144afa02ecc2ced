"""The grid as a Bathymetric Attributed Grid: elevation, and its uncertainty at 95%."""

from pathlib import Path

import rasterio
import rasterio.shutil

from rtsas import __version__
from rtsas.export.geotiff import check_whole, gdal_writing, write_raster
from rtsas.export.job import Job
from rtsas.iho import SIGMAS_95

MAX_CELLS = 1 << 30  # empty ones are written too
_EMPTY = 1_000_000.0


def write(job: Job, path: Path) -> None:
    job.need_location("BAG")
    source, bands = path.with_name(path.name + ".tif"), {"elevation": "m", "uncertainty": "m"}
    datum = job.datum.removeprefix("the ").capitalize()
    with gdal_writing():
        written = write_raster(
            [job], job.cell_m, source, bands, lambda t: (-t.depth_m, SIGMAS_95 * t.sigma_m), _EMPTY, MAX_CELLS
        )
        rasterio.shutil.copy(
            source,
            path,
            driver="BAG",
            VAR_VERT_WKT=f'VERT_CS["{datum}",VERT_DATUM["{datum}",2000]]',
            VAR_ABSTRACT=f"Elevation above {job.datum}, {job.options.surface} of each cell. Uncertainty is at 95%.",
            VAR_PROCESS_STEP_DESCRIPTION=f"Interferometric sidescan soundings, gridded by rtsas {__version__}",
        )
        check_whole(path, written)
    source.unlink()
