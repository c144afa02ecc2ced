"""Follows a running chain from a program of one's own."""

import math
import time
import weakref
from collections import Counter, deque
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any, Self

import zmq

from rtsas.api.files import Place, path_of
from rtsas.bus.sockets import Bus, wait_for
from rtsas.bus.status import HEARTBEAT_S, STALE_S, STATUS_TOPIC, End
from rtsas.bus.wire import Letter
from rtsas.chain import TOPICS, check_topics, topics_on_offer
from rtsas.config import Config, load_config
from rtsas.errors import RunError

_SURVEYS_KEPT = 16


def subscribe(*topics: str, config: Place | None = None) -> "Subscription":
    """Returns once the topics' nodes are heard, so that whatever they publish afterwards arrives."""
    return Subscription(topics, load_config(path_of(config)))


class Subscription:
    """Gives messages to `for`, `async for` and `receive`. It belongs to one thread. No node ever waits for it."""

    def __init__(self, topics: Sequence[str], config: Config) -> None:
        check_topics(topics, (*topics_on_offer(config), STATUS_TOPIC))
        self.lost = 0  # messages that were published and did not arrive, other than Status
        self._ready: deque[Any] = deque()
        self._wants_status = STATUS_TOPIC in topics
        self._topics = {TOPICS[topic].publisher: topic for topic in topics if topic != STATUS_TOPIC}
        self._ended_before: dict[str, str] = {}  # the last survey that each node had finished when first heard
        self._ended: dict[str, set[str]] = {}  # by survey: the topics that it has ended on
        self._next: dict[str, tuple[object, int]] = {}  # by topic: the stream, and the number that is due in it
        held = ExitStack()
        self._close = weakref.finalize(self, held.close)
        try:
            bus = held.enter_context(Bus(config.bus))
            self._subscribers = [
                bus.subscriber(node, [STATUS_TOPIC, *filter(None, [self._topics.get(node)])])
                for node in (config.nodes if self._wants_status else self._topics)
            ]
            self._join(config.bus.start_wait_s, bus)
        except BaseException:
            self.close()
            raise

    def receive(self, timeout_s: float | None = None) -> Any:
        """The next message, or None if none comes in that time."""
        deadline_s = time.monotonic() + (math.inf if timeout_s is None else timeout_s)
        while not self._has_message():
            if (left_s := deadline_s - time.monotonic()) <= 0:
                return None
            self._wait(left_s)
        return self._ready.popleft()

    def close(self) -> None:
        self._close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Any:
        if not self._close.alive:
            raise StopIteration
        return self.receive()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Any:
        while self._close.alive:
            if self._has_message():
                return self._ready.popleft()
            await wait_for(self._subscribers, HEARTBEAT_S)
        raise StopAsyncIteration

    def _join(self, seconds: float, bus: Bus) -> None:
        deadline_s = time.monotonic() + max(seconds, STALE_S)
        while (silent := self._topics.keys() - self._ended_before.keys()) or not self._ended_before:
            if time.monotonic() > deadline_s:
                who = f"the {min(silent)} node does not answer" if silent else "no node answers"
                raise RunError(f"{bus.folder}: {who}. Is the chain running, with the same configuration?")
            self._wait(HEARTBEAT_S)
            self._collect()

    def _wait(self, seconds: float) -> None:
        zmq.select([each.socket for each in self._subscribers], [], [], min(seconds, 1.0))

    def _has_message(self) -> bool:
        if not self._close.alive:
            raise RunError("the subscription is closed")
        if not self._ready:
            self._collect()
        return bool(self._ready)

    def _collect(self) -> None:
        letters = [letter for each in self._subscribers for letter, _ in each.arrived(Counter(), most=32)]
        for letter in sorted(letters, key=lambda each: each.sent_s):
            if letter.topic == STATUS_TOPIC:
                self._ended_before.setdefault(letter.message.node, letter.message.ended)
                self._ready.extend([letter.message] * self._wants_status)
            elif isinstance(letter.message, End):
                self._end(letter)
            else:
                self._count(letter)
                self._ready.append(letter.message)

    def _count(self, letter: Letter) -> None:
        """What was published before the first letter is no loss."""
        stream = letter.sender, letter.survey
        last, due = self._next.get(letter.topic, (stream, letter.sequence))
        self.lost += max(letter.sequence - (due if last == stream else 0), 0)
        self._next[letter.topic] = stream, letter.sequence + 1

    def _end(self, letter: Letter) -> None:
        """Nodes repeat it on each topic. It is given once, and not for a survey that was over before this began."""
        survey = letter.message.survey
        if self._topics.keys() - self._ended_before.keys() or letter.topic in self._ended.setdefault(survey, set()):
            return
        self._count(letter)
        self._ended[survey].add(letter.topic)
        is_news = any(self._ended_before.get(node) != survey for node in self._topics)
        if is_news and len(self._ended[survey]) == len(self._topics):
            self._ready.append(letter.message)
        if len(self._ended) > _SURVEYS_KEPT:
            del self._ended[next(iter(self._ended))]
