"""The grid as a Bathymetric Attributed Grid: elevation, and its uncertainty at 95%."""

import re
from pathlib import Path

import h5py
import numpy as np
import rasterio
import rasterio.shutil

from rtsas import __version__
from rtsas.export.geotiff import check_whole, gdal_writing, write_raster
from rtsas.export.job import ExportJob
from rtsas.iho import SIGMAS_95

MAX_CELLS = 1 << 30  # empty ones are written too
_EMPTY = 1_000_000.0
_UNCERTAINTY = re.compile(rb'(<bag:BAG_VertUncertCode[^>]*codeListValue=")[^"]*("[^>]*>)[^<]*')


def write(job: ExportJob, path: Path) -> None:
    job.need_location("BAG")
    source = path.with_name(path.name + ".tif")
    bands = {"elevation": "m", "uncertainty": "m"}
    datum = job.datum.removeprefix("the ").capitalize()
    with gdal_writing():
        written = write_raster(
            [job], job.cell_m, source, bands, lambda t: (-t.depth_m, SIGMAS_95 * t.sigma_m), _EMPTY, MAX_CELLS
        )
        rasterio.shutil.copy(
            source,
            path,
            driver="BAG",
            VAR_VERT_WKT=f'VERT_CS["{datum}",VERT_DATUM["{datum}",2000],UNIT["metre",1],AXIS["Up",UP]]',
            VAR_ABSTRACT=f"Elevation above {job.datum}, {job.options.surface} of each cell. Uncertainty is at 95%.",
            VAR_PROCESS_STEP_DESCRIPTION=f"Interferometric sidescan soundings, gridded by rtsas {__version__}",
        )
        _name_uncertainty(path)
        check_whole(path, written)
    source.unlink()


def _name_uncertainty(path: Path) -> None:
    """GDAL has an option for it, but rasterio puts the value in capitals, and the code list minds."""
    with h5py.File(path, "r+") as file:
        metadata = file["BAG_root/metadata"]
        whole = (h5py.h5s.ALL, h5py.h5s.ALL)
        own = metadata.id.get_type()  # a conversion would end each one-byte string with a zero
        metadata.id.read(*whole, old := np.empty(metadata.shape, "S1"), own)
        text = _UNCERTAINTY.sub(rb"\1productUncert\2productUncert", old.tobytes())
        metadata.resize((len(text),))
        metadata.id.write(*whole, np.frombuffer(text, "S1"), own)
