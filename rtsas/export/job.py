"""What every exporter is given: the results, where on Earth they lie, and the tide."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rtsas import geodesy
from rtsas.arrays import Floats, Samples
from rtsas.errors import InputError
from rtsas.export.place import Place
from rtsas.formats.stored import ResultBatch, Stored, north_east_m
from rtsas.water.tide import Tide


@dataclass(frozen=True)
class ExportOptions:
    crs: str | None = None
    origin_deg: tuple[float, float] | None = None  # of north = east = 0, for results that do not say
    tide: Tide | None = None
    cell_m: float | None = None
    surface: str = "mean"


@dataclass(frozen=True)
class Reduced(ResultBatch):
    tide_m: Floats  # (P,)
    depth_m: Floats  # (S,) below the datum
    offset_m: Floats  # (S, 2) north and east of the vehicle

    @property
    def level_m(self) -> Samples:
        """(S,) the offsets as ahead + j starboard."""
        return self.offset_m @ [1, 1j] * np.exp(-1j * np.radians(self.pings["heading_deg"]))[self.at]


class ExportJob(Place):
    def __init__(self, stored: Stored, options: ExportOptions) -> None:
        self.stored = stored
        self.options = options
        own = stored.summary["origin_latitude_deg"], stored.summary["origin_longitude_deg"]
        track_m = np.array([[stored.first["north_m"], stored.first["east_m"]], stored.low_m, stored.high_m])
        own_deg = None if own[0] is None else np.array(own, float)
        super().__init__(stored.folder, own_deg, track_m, options.crs, options.origin_deg)

    def soundings_deg(self, batch: Reduced) -> Floats:
        """(S, 2). Each is placed from its own ping: far from the origin, the frame's north is no longer true."""
        return geodesy.moved_deg(self.degrees(north_east_m(batch.pings))[batch.at], batch.offset_m)

    def soundings_xy(self, batch: Reduced) -> Floats:
        """(S, 2) in the projection."""
        return self.projection.xy(self.soundings_deg(batch) if self.located else north_east_m(batch.soundings))

    @property
    def cell_m(self) -> float:
        return self.options.cell_m or self.stored.spacing_m

    @property
    def datum(self) -> str:
        if not self.stored.summary["from_surface"]:
            return "the vehicle at its first ping" + (" less the tide" if self.options.tide else "")
        return "chart datum" if self.options.tide else "the sea surface"

    def batches(self) -> Iterator[Reduced]:
        for batch in self.stored.batches():
            tide = self.options.tide
            time_s = batch.pings["time_s"]
            tide_m = tide.at(time_s) if tide else np.zeros(len(time_s))
            offset_m = north_east_m(batch.soundings) - north_east_m(batch.pings)[batch.at]
            depth_m = batch.soundings["down_m"] - tide_m[batch.at]
            yield Reduced(batch.pings, batch.soundings, batch.at, tide_m, depth_m, offset_m)
        if self.stored.left_out:
            self.notes.append(f"left out {self.stored.left_out} soundings that come after the last row of navigation")

    def sounded_batches(self) -> Iterator[Reduced]:
        """Those with soundings, of which there must be some."""
        batches = (batch for batch in self.batches() if len(batch.at))
        if (first := next(batches, None)) is None:
            raise InputError(f"{self.stored.folder}: has no soundings")
        yield first
        yield from batches
