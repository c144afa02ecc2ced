"""Takes a chain's messages as they come, survey by survey as a node does, so that a slow reader costs no count."""

import math
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import zmq

from rtsas.bus.inbox import Inbox
from rtsas.bus.sockets import Bus
from rtsas.bus.status import STALE_S, STATUS_TOPIC, End
from rtsas.bus.surveys import Surveys
from rtsas.config import Config
from rtsas.errors import RunError
from rtsas.topics import TOPICS

_TICK_S = 0.05
_HOLD_S = 10.0  # for one topic's end, while the next survey's messages wait on another
_GONE_S = 5.0  # longer than a restart takes


class Listener:
    def __init__(self, bus: Bus, topics: Sequence[str], config: Config) -> None:
        """Returns once the topics' nodes are heard."""
        self.lost = 0
        self._wants_status = STATUS_TOPIC in topics
        published = {TOPICS[topic].publisher: topic for topic in topics if topic != STATUS_TOPIC}
        carriers = list(published.values())
        self._subscribers = bus.watching(config.nodes if self._wants_status else published, carriers)
        self._inbox = Inbox(math.inf)
        self._surveys = Surveys(carriers, _HOLD_S)
        self._heard_s: dict[str, float] = {}
        self._begun: set[str] = set()  # topics. What came before the first envelope of each is no loss
        ended: dict[str, str] = {}
        deadline_s = time.monotonic() + max(config.bus.start_wait_s, STALE_S)
        while (silent := published.keys() - ended.keys()) or not ended:
            if time.monotonic() > deadline_s:
                who = f"the {min(silent)} node does not answer" if silent else "no node answers"
                raise RunError(f"{bus.folder}: {who}. Is the chain running, with the same configuration?")
            ended |= {status.node: status.ended for status in self._receive(takes_ends=False)}
        # Its end is still being repeated.
        if len(over := {ended[node] for node in published}) == 1:
            self._surveys.closed.extend(over - {""})

    def listen(self) -> Iterator[tuple[str, Any]]:
        """Waits a moment at most. Gives each message with its topic, which for an end is empty."""
        statuses = self._receive(takes_ends=True)
        yield from ((STATUS_TOPIC, each) for each in statuses if self._wants_status)
        surveys = self._surveys
        now_s = time.monotonic()
        while (index := surveys.next_due(self._inbox)) is not None:
            envelope, lost, _ = self._inbox.take(now_s, index)
            self.lost += lost.total() if envelope.topic in self._begun else lost["queue full"]
            self._begun.add(envelope.topic)
            if surveys.is_late(envelope):
                if not isinstance(envelope.message, End):
                    self.lost += 1
            elif end := surveys.enter(envelope):
                yield self._closed(end, end.complete)
            elif not isinstance(envelope.message, End):
                yield envelope.topic, envelope.message
        silences_s = [now_s - self._heard_s[TOPICS[topic].publisher] for topic in surveys.awaited]
        if now_s >= surveys.give_up_s or min(silences_s, default=0) > _GONE_S:
            yield self._closed(surveys.end(), False)

    def _closed(self, end: End, complete: bool) -> tuple[str, End]:
        self._surveys.close(end)
        return "", End(end.survey, complete)

    def _receive(self, takes_ends: bool) -> list[Any]:
        """Returns the statuses, and queues the rest."""
        zmq.select([each.socket for each in self._subscribers], [], [], _TICK_S)
        statuses = []
        for envelope, size in (each for subscriber in self._subscribers for each in subscriber.arrived(Counter())):
            if envelope.topic == STATUS_TOPIC:
                statuses.append(envelope.message)
                self._heard_s[envelope.message.node] = time.monotonic()
            elif (takes_ends or not isinstance(envelope.message, End)) and self._surveys.admits(envelope):
                self._inbox.put(envelope, size)
        return statuses
