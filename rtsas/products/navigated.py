"""What the products that form images share: a stretch of a survey as navigated pings."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import chain, takewhile
from pathlib import Path

import numpy as np

from rtsas.arguments import flag
from rtsas.arrays import Floats
from rtsas.config import ImagingConfig
from rtsas.errors import InputError
from rtsas.formats.findings import as_json, finding_line
from rtsas.formats.results import losses
from rtsas.formats.sources import counted
from rtsas.imaging.beam import Beam
from rtsas.imaging.navigated_ping import NavigatedPing
from rtsas.imaging.pixels import PixelGrid
from rtsas.messages import AnyPing, Input, ping_time_s
from rtsas.products.feed import Feed, Focus
from rtsas.products.selection import Area, Focusing, check_pixels
from rtsas.products.source import OpenSurvey
from rtsas.reporter import Reporter

_ORIGIN_SETTLES_S = 7.0
_ROUNDING_S = 1e-6
_MAX_HELD_BYTES = 100 << 20
_LEVEL_TOLERANCE = 0.01  # of the range. In a tank, the plane of focus may be the sonar's own


@dataclass(frozen=True)
class NavigatedSurvey:
    path: Path
    pings: Iterator[NavigatedPing]  # the chain runs as they are taken
    first: NavigatedPing
    config: ImagingConfig
    feed: Feed
    start_s: float  # of the whole survey

    @property
    def pixel_m(self) -> float:
        """The first head's usual one."""
        return Beam(self.first.head, self.first.water.at_sonar_m_s, self.config).pixel_m

    @property
    def start_m(self) -> Floats:
        """(3,) of the first ping's transmitter."""
        return self.first.tx_m + self.first.shift_m

    def unseen(self, patch: PixelGrid) -> InputError:
        north_m, east_m = patch.centre_m
        return InputError(
            f"{self.path}: no ping sees the patch at north {north_m:.10g}, east {east_m:.10g}. The track starts at "
            f"north {self.start_m[0]:.3f}, east {self.start_m[1]:.3f}, and the range is {self.first.range_m:.3g} m"
        )


@contextmanager
def navigated(
    survey: OpenSurvey,
    focusing: Focusing,
    reporter: Reporter,
    label: str,
    listen: Callable[[object], None] = lambda message: None,
) -> Iterator[NavigatedSurvey]:
    """`label` is for the progress. `listen` hears every message of the chain. Its losses are reported at the end."""
    source = survey.source
    start_s, stop_s = focusing.stretch.times_s(source.path, source.span_s)
    earliest_s = start_s - survey.clock_ahead_s - _ROUNDING_S
    feed = Feed(survey.config, Focus(focusing.navigation == "vehicle", focusing.down_m), listen)
    config = replace(survey.config.imaging, method=focusing.method or survey.config.imaging.method)

    def is_wanted(ping: NavigatedPing) -> bool:
        # Until a position has come, the frame has no place on Earth.
        is_placed = ping.origin_deg is not None or not source.geographic
        return ping.time_s >= earliest_s and is_placed

    with reporter.progress(label, len(source)) as advance:
        messages = takewhile(lambda each: not _is_ping_after(each, stop_s), counted(survey.messages(), advance))
        pings = _of_head(filter(is_wanted, _with_settled_origin(feed.pings(messages))), focusing.head, source.path)
        first = next(pings, None)
        if first is None:
            raise survey.unusable(feed.losses(), f"none lies between {flag('--start')} and {flag('--stop')}")
        first_s = source.span_s[0] - survey.clock_ahead_s
        yield NavigatedSurvey(source.path, chain([first], pings), first, config, feed, first_s)
    reporter.warn_all(f"{source.path}: {finding_line(as_json(each))}" for each in feed.findings)
    reporter.warn_all(losses(feed.losses()))
    sonar_down_m = (first.tx_m + first.shift_m)[2]
    if focusing.down_m is not None and focusing.down_m < sonar_down_m - _LEVEL_TOLERANCE * first.range_m:
        reporter.warn(
            f"{source.path}: {flag('--down')} {focusing.down_m:g} is above the sonar, which is {sonar_down_m:.1f} m "
            "deep; it is a depth below the surface, not an altitude"
        )


def patch_grid(area: Area, pixel_m: float) -> PixelGrid:
    check_pixels(area.size_m, pixel_m)
    return PixelGrid.around(np.array(area.centre_m), np.array(area.size_m), pixel_m)


def _with_settled_origin(pings: Iterator[NavigatedPing]) -> Iterator[NavigatedPing]:
    """A product is placed by its first ping's origin, which later positions may outvote. So the first pings wait."""
    held: deque[NavigatedPing] = deque()
    held_bytes = 0
    for ping in pings:
        held.append(ping)
        held_bytes += ping.nbytes
        if abs(ping.time_s - held[0].time_s) > _ORIGIN_SETTLES_S or held_bytes > _MAX_HELD_BYTES:
            break
    origin_deg = held[-1].origin_deg if held else None
    while held:
        ping = held.popleft()
        yield ping if ping.origin_deg is None else replace(ping, origin_deg=origin_deg)
    yield from pings


def _is_ping_after(message: Input, time_s: float) -> bool:
    return isinstance(message, AnyPing) and ping_time_s(message) > time_s


def _of_head(pings: Iterable[NavigatedPing], name: str | None, path: Path) -> Iterator[NavigatedPing]:
    names = set()
    for ping in pings:
        names.add(ping.head.name)
        if name in (None, ping.head.name):
            yield ping
    if name is not None and names and name not in names:
        raise InputError(f"{path}: has no head named {name}; it has {', '.join(sorted(names))}")
