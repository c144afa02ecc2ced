"""Soundings as a LAS 1.4 point cloud."""

from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from itertools import chain
from pathlib import Path

import laspy
import numpy as np
from laspy.vlrs.known import WktCoordinateSystemVlr

from rtsas import __version__
from rtsas.arrays import Samples
from rtsas.errors import InputError
from rtsas.export.job import ExportJob
from rtsas.export.projection import Projection

_BATHYMETRIC_POINT = 40
_ADJUSTED_GPS_FROM_UNIX_S = -315_964_800 + 18 - 1e9  # with the leap seconds that have held since 2017
_EXTRA = {
    "sigma_down_m": "one standard deviation",
    "coherence": "between the rows",
    "backscatter_db": "over one unit of the samples",
}


def write(job: ExportJob, path: Path) -> None:
    batches = (
        {
            "xy": job.soundings_xy(batch),
            "depth_m": batch.depth_m,
            "time_s": batch.pings["time_s"][batch.at],
            "intensity": np.clip(np.round(100 * (batch.soundings["backscatter_db"] + 200)), 0, 65535),
            **{name: batch.soundings[name] for name in _EXTRA},
        }
        for batch in job.sounded_batches()
    )
    write_points(path, job.projection, _EXTRA, batches, 0.001, job.stored.folder)


def write_points(
    path: Path,
    projection: Projection,
    extra: Mapping[str, str],
    batches: Iterator[dict[str, Samples]],
    step_m: float,
    source: object,
) -> int:
    """Each batch has `xy`, `depth_m` and `time_s`, and then LAS's own fields or `extra` ones. Returns their count."""
    first = next(batches)
    count = 0
    header = laspy.LasHeader(version="1.4", point_format=6)
    header.add_extra_dims([laspy.ExtraBytesParams(name, "f4", meaning) for name, meaning in extra.items()])
    for each in header.vlrs.get("ExtraBytesVlr")[0].extra_bytes_structs:
        each.options = 0  # laspy would declare a least and a greatest value, and take both from the first point
    header.scales = 10 ** np.round(np.log10(np.append(projection.units_per_m, 1) * step_m))
    header.offsets = np.append(np.round(first["xy"][0]), 0)
    header.system_identifier = "Interferometric sonar"
    header.generating_software = f"rtsas {__version__}"
    header.creation_date = datetime.fromtimestamp(np.clip(first["time_s"][0], 0, 4e9), UTC).date()
    header.global_encoding.gps_time_type = laspy.header.GpsTimeType.STANDARD
    header.global_encoding.wkt = True
    header.global_encoding.synthetic_return_numbers = True
    header.vlrs.append(WktCoordinateSystemVlr(projection.wkt()))
    with laspy.open(path, "w", header=header, do_compress=False) as writer:
        for batch in chain([first], batches):
            points = laspy.ScaleAwarePointRecord.zeros(len(batch["xy"]), header=header)
            try:
                (points.x, points.y) = batch.pop("xy").T
                points.z = -batch.pop("depth_m")
            except OverflowError:
                raise InputError(f"{source}: the soundings lie too far apart for LAS") from None
            points.gps_time = batch.pop("time_s") + _ADJUSTED_GPS_FROM_UNIX_S
            points.classification[:] = _BATHYMETRIC_POINT
            points.return_number[:] = 1
            points.number_of_returns[:] = 1
            for name, values in batch.items():
                points[name] = values
            writer.write_points(points)
            count += len(points)
    return count
