"""The bounded queue in front of a node. Late is lost, and counted."""

import math
from collections import Counter, deque
from collections.abc import Iterator

from rtsas.bus.status import End
from rtsas.bus.wire import Letter
from rtsas.chain import TOPICS

_MAX_STREAMS = 64


class Inbox:
    """Keeps the order of arrival across topics. The end of a survey is never dropped.

    Losses are found from the sequence numbers of the letters that are taken. So they fall in the right survey, and
    whatever a killed node still held is counted by the one that follows it.
    """

    def __init__(self, max_age_s: float, max_wait_s: float = math.inf) -> None:
        """A letter's age counts from when its ping reached ingest, and its wait from when it was sent."""
        self._max_age_s, self._max_wait_s = max_age_s, max_wait_s
        self._queue: deque[tuple[Letter, int]] = deque()
        self._held: Counter[str] = Counter()
        self._bytes: Counter[str] = Counter()
        self._expected: dict[str, int] = {}  # by stream: one sender's letters on one topic, in one survey
        self._pushed_out: Counter[str] = Counter()  # of each stream, and not yet reported
        self._resumed: set[str] = set()  # topics not heard since a restart

    def __len__(self) -> int:
        return len(self._queue)

    def taken(self) -> dict[str, int]:
        return dict(self._expected)

    def resume(self, taken: dict[str, int]) -> None:
        self._expected, self._resumed = dict(taken), set(TOPICS)

    def put(self, letter: Letter, size: int) -> None:
        topic = TOPICS[letter.topic]
        self._queue.append((letter, size))
        if _counts(letter):
            self._held[topic.name] += 1
            self._bytes[topic.name] += size
        while self._held[topic.name] > topic.depth or (
            self._held[topic.name] > 1 and self._bytes[topic.name] > topic.max_bytes
        ):
            oldest = next(n for n, (old, _) in enumerate(self._queue) if _counts(old) and old.topic == topic.name)
            self._pushed_out[_stream(self._remove(oldest))] += 1

    def __iter__(self) -> Iterator[Letter]:
        return (letter for letter, _ in self._queue)

    def take(self, now_s: float, index: int = 0) -> tuple[Letter, Counter[str], bool]:
        """The oldest letter, or another; how many of its stream were lost before it, by cause; and if it is too old."""
        letter = self._remove(index)
        stream = _stream(letter)
        # An end takes no number of its own. It says what the next would have been. Numbers that fall have begun again.
        expected = self._expected.pop(stream, 0)
        missing = letter.sequence - expected if letter.sequence >= expected else 0
        self._expected[stream] = letter.sequence + 1 if _counts(letter) else 0
        if len(self._expected) > _MAX_STREAMS:
            del self._expected[gone := next(iter(self._expected))], self._pushed_out[gone]
        full = min(missing, self._pushed_out[stream])
        self._pushed_out[stream] -= full
        lost = Counter(
            {
                "queue full": full,
                "node restarted" if letter.topic in self._resumed else "lost in transit": missing - full,
            }
        )
        if _counts(letter):
            self._resumed.discard(letter.topic)
        is_old = now_s - letter.origin_s > self._max_age_s or now_s - letter.sent_s > self._max_wait_s
        return letter, +lost, is_old and _counts(letter) and letter.topic != "sensors"

    def _remove(self, index: int) -> Letter:
        letter, size = self._queue[index]
        del self._queue[index]
        if _counts(letter):
            self._held[letter.topic] -= 1
            self._bytes[letter.topic] -= size
        return letter


def _counts(letter: Letter) -> bool:
    return not isinstance(letter.message, End)


def _stream(letter: Letter) -> str:
    return f"{letter.topic} {letter.sender} {letter.survey}"
