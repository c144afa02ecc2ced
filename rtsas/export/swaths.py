"""The results ping by ping, for the formats that keep a sonar's own order."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from rtsas import geodesy
from rtsas.arrays import Floats, Samples
from rtsas.export.job import ExportJob
from rtsas.formats.stored import north_east_m

KNOT_M_S = 1852 / 3600


@dataclass(frozen=True)
class PingSoundings:
    """S soundings from port to starboard."""

    row: Any  # of navigation.csv
    coordinates: Floats  # (2,) latitude and longitude, or else north and east
    tide_m: float
    soundings: Samples
    depth_m: Floats  # (S,) below the datum
    offset_m: Floats  # (S, 2) north and east of the vehicle
    ahead_m: Floats  # (S,)
    starboard_m: Floats  # (S,)

    @property
    def speed_knots(self) -> float:
        return float(np.hypot(self.row["velocity_north_m_s"], self.row["velocity_east_m_s"])) / KNOT_M_S

    @property
    def course_deg(self) -> float:
        return float(np.degrees(np.arctan2(self.row["velocity_east_m_s"], self.row["velocity_north_m_s"])) % 360)


def swaths(job: ExportJob) -> Iterator[PingSoundings]:
    for batch in job.batches():
        position_m = north_east_m(batch.pings)
        coordinates = geodesy.wrapped(job.degrees(position_m)) if job.located else position_m
        level_m = batch.level_m
        order = np.lexsort((level_m.imag, batch.at))
        for n, own in enumerate(np.split(order, np.searchsorted(batch.at, np.arange(1, len(batch.pings))))):
            yield PingSoundings(
                batch.pings[n],
                coordinates[n],
                float(batch.tide_m[n]),
                batch.soundings[own],
                batch.depth_m[own],
                batch.offset_m[own],
                level_m[own].real,
                level_m[own].imag,
            )
