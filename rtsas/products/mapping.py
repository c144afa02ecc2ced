"""The parts of a request that put a product on a map and on a vertical datum."""

from dataclasses import dataclass, field
from pathlib import Path

from rtsas.arguments import flag
from rtsas.arrays import Floats
from rtsas.errors import InputError
from rtsas.export.job import ExportOptions
from rtsas.export.place import Place
from rtsas.export.projection import named_crs
from rtsas.formats.exports import SURFACES
from rtsas.formats.sources import PingSource
from rtsas.reporter import Reporter
from rtsas.water.tide import Tide, read_tide

_MAX_LATITUDE_DEG = 89.9


@dataclass(frozen=True)
class MapFrame:
    crs: str | None = None  # an EPSG code, in place of the survey's UTM zone
    origin_deg: tuple[float, float] | None = None  # of north = east = 0, for a survey with no latitude and longitude

    def __post_init__(self) -> None:
        if self.crs:
            named_crs(self.crs)
        if self.origin_deg and not abs(self.origin_deg[0]) < _MAX_LATITUDE_DEG:
            raise InputError(
                f"{flag('--origin')} takes the latitude first, and that must be within {_MAX_LATITUDE_DEG} degrees"
            )

    def check(self, source: PingSource) -> None:
        if self.origin_deg and source.geographic:
            raise InputError(f"{source.path}: already has latitude and longitude, so it takes no {flag('--origin')}")

    def place(self, survey: Path, own_origin_deg: Floats | None, start_m: Floats) -> Place:
        """Of a survey whose track starts at `start_m`."""
        return Place.of_start(survey, own_origin_deg, start_m, self.crs, self.origin_deg)


@dataclass(frozen=True)
class DepthMap:
    """How soundings are exported."""

    frame: MapFrame = field(default_factory=MapFrame)
    tide: str | None = None  # as `reported_tide` takes it
    cell_m: float | None = None
    surface: str = SURFACES[0]

    def options(self, tide: Tide | None) -> ExportOptions:
        return ExportOptions(self.frame.crs, self.frame.origin_deg, tide, self.cell_m, self.surface)


def reported_tide(given: str | None, span_s: tuple[float, float], reporter: Reporter) -> Tide | None:
    """`given` is a height in metres, or the name of a table that covers the span."""
    if given is None:
        return None
    tide = read_tide(given, span_s)
    reporter.warn_all(f"{given}: {note}" for note in tide.notes)
    return tide
