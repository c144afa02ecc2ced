"""A stretch of survey in memory, as the vehicle sent it, to be run through the chain again and again."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rtsas.arrays import Floats
from rtsas.chain import Chain
from rtsas.config import Config
from rtsas.ingest.unrecording import Unrecorder
from rtsas.installation import Installation
from rtsas.messages import Attitude, Depth, Dvl, Fix, Input, Ping, Position, RawPing, SoundSpeed

_MAX_PINGS = 150
_MIN_PINGS = 20  # however large they are
_MAX_BYTES = 300 << 20


class SensorSeries(NamedTuple):
    time_s: Floats  # (K,) rising
    values: Floats  # (K, columns) finite


@dataclass(frozen=True)
class Excerpt:
    sound_speed: tuple[SoundSpeed, ...]  # the last one before its pings, if any
    sensors: tuple[Attitude | Dvl | Depth | Position | Fix, ...]  # from before its pings to after them
    pings: tuple[RawPing, ...]
    config: Config
    ran: Callable[[], None]  # called for each ping that goes through the chain

    def run(self, installation: Installation, last: str, pings: int | None = None, aided: bool = False) -> list[Any]:
        """Every message of the chain up to that stage, from so many of the pings that have attitude.

        Unless `aided`, the chain gets no DVL velocity, depth or fix, so that a mistake in those cannot mislead it.
        """
        chain = Chain(replace(self.config, installation=installation), last)
        return self.run_through(chain, installation, pings, aided)

    def run_through(self, chain: Chain, installation: Installation, pings: int | None, aided: bool) -> list[Any]:
        clock_ahead_s = installation.sonar_clock_ahead_s
        start_s, end_s = self.attitude.time_s.min(initial=np.inf), self.attitude.time_s.max(initial=-np.inf)
        covered = tuple(ping for ping in self.pings if start_s <= ping.time_s - clock_ahead_s <= end_s)
        messages = self._in_order(covered[:pings], clock_ahead_s, aided)
        return [message for _, message in chain.run(messages)]

    def _in_order(self, pings: tuple[RawPing, ...], clock_ahead_s: float, aided: bool) -> Iterator[Input]:
        yield from self.sound_speed
        waiting = sorted(self.sensors if aided else _unaided(self.sensors), key=_first_s, reverse=True)
        for ping in pings:
            while waiting and _first_s(waiting[-1]) <= ping.end_s - clock_ahead_s:
                yield waiting.pop()
            yield ping
            self.ran()

    @cached_property
    def attitude(self) -> SensorSeries:
        return _series((m.time_s, m.angles_deg) for m in self.sensors if isinstance(m, Attitude))

    @cached_property
    def dvl(self) -> SensorSeries:
        return _series((m.time_s, m.velocity_m_s) for m in self.sensors if isinstance(m, Dvl))

    @cached_property
    def depth(self) -> SensorSeries:
        return _series((m.time_s, m.depth_m[:, None]) for m in self.sensors if isinstance(m, Depth))


def read_excerpt(
    messages: Iterable[Input],
    span_s: tuple[float, float],
    sensors_until_s: float,
    config: Config,
    ran: Callable[[], None],
) -> Excerpt:
    """The first pings within that span, and the sensors' samples from the start of `messages` to after those pings.

    It reads on for `sensors_until_s` past the last ping that it keeps, since the sonar's clock may be behind.
    """
    unrecorder = Unrecorder()
    sound_speed: list[SoundSpeed] = []
    sensors: list[Any] = []
    pings: list[RawPing] = []
    held_bytes = 0
    for message in messages:
        if isinstance(message, Ping):
            sensors += unrecorder.sensors(message)
            sound_speed = sound_speed if pings else [message.context.sound_speed]
            time_s = message.context.time_s
        elif isinstance(message, RawPing):
            time_s = message.time_s
        elif isinstance(message, SoundSpeed):
            sound_speed = sound_speed if pings else [message]
            continue
        else:
            sensors.append(message)
            continue
        has_room = len(pings) < _MIN_PINGS or (len(pings) < _MAX_PINGS and held_bytes < _MAX_BYTES)
        if span_s[0] <= time_s <= span_s[1] and has_room:
            pings.append(unrecorder.ping(message) if isinstance(message, Ping) else message)
            held_bytes += sum(echoes.samples.nbytes for echoes in message.heads)
            last_s = time_s
        elif (pings and abs(time_s - last_s) > sensors_until_s) or (not pings and time_s > span_s[1]):
            break
    sensors = [each for each in sensors if np.isfinite(each.time_s).any()]
    return Excerpt(tuple(sound_speed), tuple(sensors), tuple(pings), config, ran)


def _first_s(message: Any) -> float:
    return float(np.nanmin(message.time_s))


def _unaided(sensors: Iterable[Any]) -> Iterator[Any]:
    for message in sensors:
        if isinstance(message, Dvl):
            yield replace(message, velocity_m_s=np.full_like(message.velocity_m_s, np.nan))
        elif not isinstance(message, Depth | Fix):
            yield message


def _series(parts: Iterable[tuple[Floats, Floats]]) -> SensorSeries:
    rows = [np.column_stack(part) for part in parts]
    table = np.vstack(rows) if rows else np.empty((0, 4))
    table = table[np.isfinite(table).all(axis=1)]
    table = table[np.unique(table[:, 0], return_index=True)[1]]
    return SensorSeries(table[:, 0], table[:, 1:])
