"""The bounded queue in front of a node. Late is lost, and counted."""

import math
from collections import Counter, deque
from collections.abc import Iterator

from rtsas.bus.status import End
from rtsas.bus.wire import Envelope
from rtsas.topics import TOPICS

_MAX_STREAMS = 64


class Inbox:
    """Keeps the order of arrival across topics. The end of a survey is never dropped.

    Losses are found from the sequence numbers of the envelopes that are taken. So they fall in the right survey, and
    whatever a killed node still held is counted by the one that follows it.
    """

    def __init__(self, max_age_s: float, max_wait_s: float = math.inf) -> None:
        """An envelope's age counts from when its ping reached ingest, and its wait from when it was sent."""
        self._max_age_s = max_age_s
        self._max_wait_s = max_wait_s
        self._queue: deque[tuple[Envelope, int]] = deque()
        self._held: Counter[str] = Counter()
        self._bytes: Counter[str] = Counter()
        self._expected: dict[str, int] = {}  # by stream: one sender's envelopes on one topic, in one survey
        self._pushed_out: Counter[str] = Counter()  # of each stream, and not yet reported
        self._resumed: set[str] = set()  # topics not heard since a restart

    def __len__(self) -> int:
        return len(self._queue)

    def taken(self) -> dict[str, int]:
        return dict(self._expected)

    def resume(self, taken: dict[str, int]) -> None:
        self._expected = dict(taken)
        self._resumed = set(TOPICS)

    def put(self, envelope: Envelope, size: int) -> None:
        topic = TOPICS[envelope.topic]
        self._queue.append((envelope, size))
        if _counts(envelope):
            self._held[topic.name] += 1
            self._bytes[topic.name] += size
        while self._held[topic.name] > topic.depth or (
            self._held[topic.name] > 1 and self._bytes[topic.name] > topic.max_bytes
        ):
            oldest = next(n for n, (old, _) in enumerate(self._queue) if _counts(old) and old.topic == topic.name)
            self._pushed_out[_stream(self._remove(oldest))] += 1

    def __iter__(self) -> Iterator[Envelope]:
        return (envelope for envelope, _ in self._queue)

    def take(self, now_s: float, index: int = 0) -> tuple[Envelope, Counter[str], bool]:
        """The oldest envelope, or another; its stream's losses before it, by cause; and whether it is too old."""
        envelope = self._remove(index)
        stream = _stream(envelope)
        # An end takes no number of its own. It says what the next would have been. Numbers that fall have begun again.
        expected = self._expected.pop(stream, 0)
        missing = envelope.sequence - expected if envelope.sequence >= expected else 0
        self._expected[stream] = envelope.sequence + 1 if _counts(envelope) else 0
        if len(self._expected) > _MAX_STREAMS:
            del self._expected[gone := next(iter(self._expected))], self._pushed_out[gone]
        full = min(missing, self._pushed_out[stream])
        self._pushed_out[stream] -= full
        lost = Counter(
            {
                "queue full": full,
                "node restarted" if envelope.topic in self._resumed else "lost in transit": missing - full,
            }
        )
        if _counts(envelope):
            self._resumed.discard(envelope.topic)
        is_old = now_s - envelope.origin_s > self._max_age_s or now_s - envelope.sent_s > self._max_wait_s
        return envelope, +lost, is_old and _counts(envelope) and envelope.topic != "sensors"

    def _remove(self, index: int) -> Envelope:
        envelope, size = self._queue[index]
        del self._queue[index]
        if _counts(envelope):
            self._held[envelope.topic] -= 1
            self._bytes[envelope.topic] -= size
        return envelope


def _counts(envelope: Envelope) -> bool:
    return not isinstance(envelope.message, End)


def _stream(envelope: Envelope) -> str:
    return f"{envelope.topic} {envelope.sender} {envelope.survey}"
