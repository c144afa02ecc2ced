"""Soundings as a LAS 1.4 point cloud."""

from datetime import UTC, datetime
from itertools import chain
from pathlib import Path

import laspy
import numpy as np
from laspy.vlrs.known import WktCoordinateSystemVlr

from rtsas import __version__
from rtsas.errors import InputError
from rtsas.export.job import Job

_BATHYMETRIC_POINT = 40
_ADJUSTED_GPS_FROM_UNIX_S = -315_964_800 + 18 - 1e9  # with the leap seconds that have held since 2017
_EXTRA = {
    "sigma_down_m": "one standard deviation",
    "coherence": "between the rows",
    "backscatter_db": "over one unit of the samples",
}


def write(job: Job, path: Path) -> None:
    batches, projection = job.sounded_batches(), job.projection
    first = next(batches)
    header = laspy.LasHeader(version="1.4", point_format=6)
    header.add_extra_dims([laspy.ExtraBytesParams(name, "f4", meaning) for name, meaning in _EXTRA.items()])
    header.scales = np.append(10 ** np.round(np.log10(projection.units_per_m / 1000)), 0.001)
    header.offsets = np.append(np.round(job.soundings_xy(first)[0]), 0)
    header.system_identifier, header.generating_software = "Interferometric sonar", f"rtsas {__version__}"
    header.creation_date = datetime.fromtimestamp(np.clip(job.stored.span_s[0], 0, 4e9), UTC).date()
    header.global_encoding.gps_time_type, header.global_encoding.wkt = laspy.header.GpsTimeType.STANDARD, True
    header.vlrs.append(WktCoordinateSystemVlr(projection.wkt()))
    with laspy.open(path, "w", header=header, do_compress=False) as writer:
        for batch in chain([first], batches):
            points = laspy.ScaleAwarePointRecord.zeros(len(batch.at), header=header)
            try:
                (points.x, points.y), points.z = job.soundings_xy(batch).T, -batch.depth_m
            except OverflowError:
                raise InputError(f"{job.stored.folder}: the soundings lie too far apart for LAS") from None
            points.gps_time = batch.pings["time_s"][batch.at] + _ADJUSTED_GPS_FROM_UNIX_S
            points.intensity = np.clip(np.round(100 * (batch.soundings["backscatter_db"] + 200)), 0, 65535)
            points.classification[:] = _BATHYMETRIC_POINT
            points.return_number[:], points.number_of_returns[:] = 1, 1
            for name in _EXTRA:
                points[name] = batch.soundings[name]
            writer.write_points(points)
