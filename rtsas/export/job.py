"""What every exporter is given: the results, where on Earth they lie, and the tide."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from rtsas import geodesy
from rtsas.arrays import Floats, Samples
from rtsas.errors import InputError
from rtsas.export.projection import Projection
from rtsas.formats.stored import Batch, Stored, north_east_m
from rtsas.water.tide import Tide


@dataclass(frozen=True)
class Options:
    crs: str | None = None
    origin_deg: tuple[float, float] | None = None  # of north = east = 0, for results that do not say
    tide: Tide | None = None
    cell_m: float | None = None
    surface: str = "mean"


@dataclass(frozen=True)
class Reduced(Batch):
    tide_m: Floats  # (P,)
    depth_m: Floats  # (S,) below the datum
    offset_m: Floats  # (S, 2) north and east of the vehicle

    @property
    def level_m(self) -> Samples:
        """(S,) the offsets as ahead + j starboard."""
        return self.offset_m @ [1, 1j] * np.exp(-1j * np.radians(self.pings["heading_deg"]))[self.at]


@dataclass
class Job:
    stored: Stored
    options: Options
    notes: list[str] = field(default_factory=list)  # for the user

    @cached_property
    def _anchor(self) -> tuple[Floats, Floats] | None:
        """A point's latitude and longitude, and its north and east."""
        summary, given = self.stored.summary, self.options.origin_deg
        if summary["origin_latitude_deg"] is not None:
            if given:
                raise InputError(f"{self.stored.folder}: already has latitude and longitude, so it takes no --origin")
            return np.array([summary["origin_latitude_deg"], summary["origin_longitude_deg"]], float), np.zeros(2)
        if given:
            return np.array(given), np.zeros(2)
        if self.options.crs:
            first_m = np.array([self.stored.first["north_m"], self.stored.first["east_m"]])
            self.notes.append(f"took the first ping's north and east for coordinates in {self.options.crs}")
            return Projection.degrees_of(self.options.crs, first_m), first_m
        return None

    @property
    def located(self) -> bool:
        return self._anchor is not None

    def need_location(self, what: str) -> None:
        if not self.located:
            raise InputError(
                f"{self.stored.folder}: {what} needs latitude and longitude, and the survey had none. "
                "Give those of north = east = 0 with --origin LAT LON"
            )

    def degrees(self, position_m: Floats) -> Floats:
        """(N, 2) latitude and longitude of points on the track. Longitude runs on past the date line."""
        assert self._anchor
        coordinates_deg = geodesy.moved_deg(self._anchor[0], position_m - self._anchor[1])
        if np.abs(coordinates_deg[:, 0]).max(initial=0) > 89.9:
            raise InputError(f"{self.stored.folder}: the track comes within 0.1 degrees of a pole, or beyond it")
        return coordinates_deg

    def soundings_deg(self, batch: Reduced) -> Floats:
        """(S, 2). Each is placed from its own ping: far from the origin, the frame's north is no longer true."""
        return geodesy.moved_deg(self.degrees(north_east_m(batch.pings))[batch.at], batch.offset_m)

    @cached_property
    def projection(self) -> Projection:
        if not self.located:
            self.notes.append("the survey has no latitude and longitude, so x and y are its own east and north")
            return Projection(None, None, self.notes)
        return Projection(self.options.crs, self.degrees(np.array([self.stored.low_m, self.stored.high_m])), self.notes)

    def soundings_xy(self, batch: Reduced) -> Floats:
        """(S, 2) in the projection."""
        return self.projection.xy(self.soundings_deg(batch) if self.located else north_east_m(batch.soundings))

    @property
    def datum(self) -> str:
        if not self.stored.summary["from_surface"]:
            return "the vehicle at its first ping" + " less the tide" * bool(self.options.tide)
        return "chart datum" if self.options.tide else "the sea surface"

    def batches(self) -> Iterator[Reduced]:
        for batch in self.stored.batches():
            tide, time_s = self.options.tide, batch.pings["time_s"]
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
