"""Digests from a recording or a survey file. The stages run again, and the nodes' status is as it was recorded."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice
from typing import Any

import numpy as np

from rtsas.bus.status import Status
from rtsas.chain import Chain
from rtsas.config import Config
from rtsas.formats.recording import Recording
from rtsas.formats.sources import PingSource, allow_for_clock
from rtsas.messages import AnyPing, Input, Ping, Position, ping_time_s
from rtsas.times import LONGEST_PAUSE_S, running_time_s
from rtsas.topics import TOPICS
from rtsas.topside.digester import Digested, Digester, topics_of

_STALE_S = 3.0  # a status is recorded only once a second
_LOOK_AHEAD = 40  # entries, within which a ping's navigation is recorded


class Playback:
    def __init__(self, source: PingSource, config: Config) -> None:
        self._source = source
        self._config = config
        allow_for_clock(source, config)
        self._played_s = running_time_s(source.times_s())
        self.length_s = float(self._played_s[-1])
        self._known_notes = len(source.notes)

    @property
    def damage(self) -> list[str]:
        """What playing has found wrong with the file."""
        return list(self._source.notes)[self._known_notes :]

    def digests(self, start_s: float) -> Iterator[tuple[float, list[Digested]]]:
        """From the ping at that running time, each lot with its own. Any lot may be empty."""
        first = min(int(np.searchsorted(self._played_s, start_s - 1e-4)), len(self._played_s) - 1)
        topics = topics_of(self._config)
        stages = Chain(self._config, [TOPICS[topic].publisher for topic in topics])
        digester = Digester(None, _STALE_S)
        index = first
        now_s = float(self._played_s[first])
        ping_s = None  # the last ping's stamp, and its running time

        def digested(published: Iterator[tuple[str, Any]]) -> list[Digested]:
            taken = (message for topic, message in published if topic in topics)
            return [digest for message in taken for digest in digester.add(message, now_s)]

        for time_s, message in self._entries(first):
            if isinstance(message, AnyPing):
                played_s = float(self._played_s[min(index, len(self._played_s) - 1)])
                index = index + 1
                ping_s = (ping_time_s(message), played_s)
                now_s = max(now_s, played_s)
            elif isinstance(message, Status) and ping_s and 0 < time_s - ping_s[0] < LONGEST_PAUSE_S:
                now_s = max(now_s, ping_s[1] + time_s - ping_s[0])
            digests = digester.add(message, now_s) if isinstance(message, Status) else digested(stages.feed(message))
            yield now_s, digests + digester.tick(now_s)
        yield now_s, digested(stages.finish()) + digester.tick(now_s, ending=True)

    def _entries(self, first: int) -> Iterator[tuple[float, Input | Status]]:
        if not isinstance(self._source, Recording):
            return ((0.0, message) for message in self._source.messages(first))
        entries = self._source.entries(first)
        ahead = list(islice(entries, _LOOK_AHEAD))
        places = {each.get("time_s"): each for _, each in ahead if isinstance(each, dict)}
        for n, (time_s, ping) in enumerate(ahead):
            if isinstance(ping, Ping):
                ahead[n] = time_s, _placed(ping, places.get(ping.context.time_s, {}))
                break
        return ((time_s, each) for time_s, each in chain(iter(ahead), entries) if not isinstance(each, dict))


def _placed(ping: Ping, navigation: dict[str, Any]) -> Ping:
    """Where it was navigated live, so that the track after a seek does not take on the vehicle's own drift."""
    geographic = "latitude_deg" in navigation
    place = [
        navigation.get(name) for name in (("latitude_deg", "longitude_deg") if geographic else ("north_m", "east_m"))
    ]
    if not all(isinstance(each, float) for each in place) or (
        not geographic and getattr(ping.context.position, "geographic", False)
    ):
        return ping
    position = Position(np.array([ping.context.time_s]), np.array([place]), geographic)
    return replace(ping, context=replace(ping.context, position=position))
