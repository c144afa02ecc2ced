"""The bounded queue in front of a node. Late is lost, and counted."""

from collections import Counter, deque

from rtsas.bus.status import End
from rtsas.bus.wire import Letter
from rtsas.chain import TOPICS


class Inbox:
    """Keeps the order of arrival across topics. The end of a survey is never dropped."""

    def __init__(self, max_age_s: float) -> None:
        self._max_age_s = max_age_s
        self._queue: deque[tuple[Letter, int]] = deque()
        self._held: Counter[str] = Counter()
        self._bytes: Counter[str] = Counter()
        self._expected: dict[str, int] = {}

    def __len__(self) -> int:
        return len(self._queue)

    def put(self, letter: Letter, size: int) -> Counter[str]:
        """Returns how many of this topic's messages are now known to be lost, by cause."""
        lost: Counter[str] = Counter()
        topic, ending = TOPICS[letter.topic], isinstance(letter.message, End)
        # An end takes no number of its own. It says what the next would have been.
        if (missing := letter.sequence - self._expected.get(topic.name, 0)) > 0:
            lost["lost in transit"] = missing
        self._expected[topic.name] = 0 if ending else letter.sequence + 1
        self._queue.append((letter, size))
        if not ending:
            self._held[topic.name] += 1
            self._bytes[topic.name] += size
        while self._held[topic.name] > topic.depth or (
            self._held[topic.name] > 1 and self._bytes[topic.name] > topic.max_bytes
        ):
            self._remove(next(n for n, (old, _) in enumerate(self._queue) if _counts(old) and old.topic == topic.name))
            lost["queue full"] += 1
        return lost

    def take(self, now_s: float) -> tuple[Letter, bool]:
        """The oldest letter, and whether it is too old to be worked on."""
        letter = self._remove(0)
        return letter, _counts(letter) and letter.topic != "sensors" and now_s - letter.origin_s > self._max_age_s

    def _remove(self, index: int) -> Letter:
        letter, size = self._queue[index]
        del self._queue[index]
        if _counts(letter):
            self._held[letter.topic] -= 1
            self._bytes[letter.topic] -= size
        return letter


def _counts(letter: Letter) -> bool:
    return not isinstance(letter.message, End)
