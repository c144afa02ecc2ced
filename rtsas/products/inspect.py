"""What a survey, a recording or a sensor's log holds."""

import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rtsas.errors import InputError
from rtsas.formats.recording import Recording
from rtsas.formats.sources import PingSource, is_source, open_source
from rtsas.formats.survey import Survey
from rtsas.messages import AnyPing, Echoes, Ping, SoundSpeed
from rtsas.reporter import Reporter
from rtsas.times import utc_text
from rtsas.vehicle.protocol import PortSettings
from rtsas.vehicle.readings import Calendar, SensorReading
from rtsas.vehicle.sensor_stream import SensorStream

_MAX_LOG_MIB = 16  # that are read


@dataclass(frozen=True)
class InspectRequest:
    path: Path


def run(request: InspectRequest, reporter: Reporter) -> list[str]:
    """Lines for a person to read."""
    if request.path.is_file() and not is_source(request.path):
        return list(_log_lines(request.path))
    with open_source(request.path) as source:
        return list(_source_lines(source))


def _source_lines(source: PingSource) -> Iterator[str]:
    water = None
    (start_s, end_s) = source.span_s
    for first in source.messages():
        water = (
            first if isinstance(first, SoundSpeed) else first.context.sound_speed if isinstance(first, Ping) else water
        )
        if isinstance(first, AnyPing):
            break
    assert water
    assert isinstance(first, AnyPing)
    period_s = (end_s - start_s) / max(len(source) - 1, 1)
    files = len(source.files) if isinstance(source, Recording) else 0
    yield f"{source.path}: {'recording' if files else 'survey'}" + (f" in {files} files" if files > 1 else "")
    yield f"pings: {len(source)} in {end_s - start_s:.1f} s from {utc_text(start_s)}" + (
        f", {1 / period_s:.2f} Hz" if period_s else ""
    )
    profile = f"a profile of {len(water.profile_depth_m)} depths" if len(water.profile_depth_m) else "no profile"
    yield f"sound speed: {water.at_sonar_m_s:.1f} m/s, with {profile}"
    for echoes in first.heads:
        yield from _head_lines(echoes, water.at_sonar_m_s, period_s)
    if isinstance(source, Survey):
        for name, (count, first_s, last_s) in source.sensor_spans().items():
            rate = f" at {(count - 1) / (last_s - first_s):.1f} Hz" if last_s > first_s else ""
            yield f"{name}: {count} samples{rate}, from {first_s - start_s:+.1f} to {last_s - start_s:+.1f} s"
    yield from source.notes


def _head_lines(echoes: Echoes, sound_speed_m_s: float, period_s: float) -> Iterator[str]:
    head = echoes.head
    count = echoes.samples.shape[2]
    kind = "I and Q" if echoes.samples.ndim == 4 or np.iscomplexobj(echoes.samples) else "real"
    side = "starboard" if head.side > 0 else "port"
    yield f"head {head.name}: to {side}, {head.rows} rows of {head.elements} elements"
    yield f"  {head.carrier_hz / 1e3:g} kHz, {head.bandwidth_hz / 1e3:g} kHz wide, for {head.pulse_s * 1e3:.3g} ms"
    yield f"  {count} samples ({echoes.samples.dtype}, {kind}), to {head.record_s(count) * sound_speed_m_s / 2:.3g} m"
    if period_s and head.elements > 1:
        length_m = np.ptp(head.rx_position_m[0] @ head.axis)
        yield f"  pings overlap up to {length_m / 2 / period_s:.3g} m/s"


def _log_lines(path: Path) -> Iterator[str]:
    faults: Counter[str] = Counter()
    counts: Counter[str] = Counter()
    last: dict[str, SensorReading] = {}
    with path.open("rb") as file:
        data = file.read(_MAX_LOG_MIB << 20)
    # An unaligned sensor's angles are shown too, so that their signs can be checked.
    stream = SensorStream(PortSettings(Calendar(time.monotonic), show_unaligned=True), faults)
    for reading in stream.feed(data + b"\n", time.time()):
        counts[reading.quantity] += 1
        last[reading.quantity] = reading
    if not counts:
        raise InputError(f"{path}: is no survey, recording, or log of sentences that rtsas reads")
    yield f"{path}: a sensor's log" + (
        f", of which the first {_MAX_LOG_MIB} MiB were read" if len(data) == _MAX_LOG_MIB << 20 else ""
    )
    for quantity, count in counts.items():
        values = ", ".join(f"{value:.9g}" for value in last[quantity].values)
        time_s = last[quantity].time_s
        yield f"{quantity}: {count} readings, the last {values} " + (
            f"at {utc_text(time_s)}" if time_s else "with no time"
        )
    yield from (f"rejected {count}: {cause}" for cause, count in faults.items())
