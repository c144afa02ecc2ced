"""The echoes of a survey or a recording, as the sonar gave them."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import cast

import numpy as np

from rtsas.formats.sources import PingSource, open_source
from rtsas.messages import AnyPing, Echoes, Ping, RawPing
from rtsas.products.selection import Stretch
from rtsas.reporter import Reporter

_ROUNDING_S = 1e-5  # a recording's index has its times to a microsecond


@dataclass(frozen=True)
class PingsRequest:
    survey: Path
    stretch: Stretch = field(default_factory=Stretch)


def run(request: PingsRequest, reporter: Reporter) -> Iterator[RawPing]:
    """A bad file is refused at once. Pings are then read as they are taken, and the file closes after the last."""

    def pings() -> Iterator[RawPing | None]:
        with open_source(request.survey) as source:
            start_s, stop_s = request.stretch.times_s(request.survey, source.span_s)
            yield None
            try:
                for ping in _near(source, start_s, stop_s):
                    if start_s <= ping.time_s <= stop_s:
                        yield replace(ping, heads=tuple(map(_as_floats, ping.heads)))
            finally:
                reporter.warn_all(source.notes)

    started = pings()
    next(started)
    return cast(Iterator[RawPing], started)


def _near(source: PingSource, start_s: float, stop_s: float) -> Iterator[RawPing]:
    """From the first ping within those times to the last. A recording's clock may step in between."""
    times_s = source.times_s()
    within = np.flatnonzero((times_s >= start_s - _ROUNDING_S) & (times_s <= stop_s + _ROUNDING_S)).tolist()
    if not within:
        return
    # A recording that was cut off may hold a few more pings than its indexes do.
    count = None if within[-1] == len(times_s) - 1 else within[-1] + 1 - within[0]
    pings = (message for message in source.messages(within[0]) if isinstance(message, AnyPing))
    for ping in islice(pings, count):
        yield ping.raw if isinstance(ping, Ping) else ping


def _as_floats(echoes: Echoes) -> Echoes:
    """Integers would overflow in a user's arithmetic. The floats are wide enough to lose no digit."""
    if echoes.samples.ndim != 4:
        return replace(echoes, samples=echoes.samples.astype(np.result_type(echoes.samples, np.float32), copy=False))
    samples = np.empty(echoes.samples.shape[:3], np.result_type(echoes.samples, np.complex64))
    samples.real = echoes.samples[..., 0]
    samples.imag = echoes.samples[..., 1]
    return replace(echoes, samples=samples)
