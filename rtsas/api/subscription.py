"""Follows a running chain from a program of one's own."""

import asyncio
import threading
import weakref
from collections import Counter, deque
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any, Self

from rtsas.api.listener import Listener
from rtsas.api.values import FilePath, optional_path
from rtsas.bus.sockets import Bus
from rtsas.bus.status import STATUS_TOPIC
from rtsas.chain import check_topics, topics_on_offer
from rtsas.config import Config, load_config
from rtsas.errors import RunError
from rtsas.topics import TOPICS

_STATUSES_KEPT = 256


def subscribe(*topics: str, config: FilePath | None = None) -> "Subscription":
    """Returns once the topics' nodes are heard, so that whatever they publish afterwards arrives."""
    return Subscription(topics, load_config(optional_path("config", config)))


class Subscription:
    """Gives messages to `for`, `async for` and `receive`. No node ever waits for it."""

    def __init__(self, topics: Sequence[str], config: Config) -> None:
        check_topics(topics, (*topics_on_offer(config), STATUS_TOPIC))
        with ExitStack() as held:
            self._listener = Listener(held.enter_context(Bus(config.bus)), topics, config)
            self._queue = _Queue()
            self._thread = threading.Thread(target=self._queue.fill, args=(self._listener, held.pop_all()), daemon=True)
        self._thread.start()
        self._close = weakref.finalize(self, self._queue.close)

    @property
    def lost(self) -> int:
        """Messages other than statuses that were published, and will never be given."""
        return self._listener.lost + self._queue.pushed_out

    def receive(self, timeout_s: float | None = None) -> Any:
        """The next message, or None if none comes in that time."""
        if (message := self._queue.take(timeout_s)) is None and self._queue.closed:
            raise RunError("the subscription is closed")
        return message

    def close(self) -> None:
        """From any thread. It ends a loop that is waiting."""
        self._close()
        self._thread.join()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Any:
        if (message := self._queue.take(None)) is None:
            raise StopIteration
        return message

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Any:
        stirred = asyncio.Event()
        self._queue.wakers.add(wake := partial(asyncio.get_running_loop().call_soon_threadsafe, stirred.set))
        try:
            while (message := self._queue.take(0)) is None:
                if self._queue.closed:
                    raise StopAsyncIteration
                await stirred.wait()
                stirred.clear()
        finally:
            self._queue.wakers.discard(wake)
        return message


class _Queue:
    """Between the listener's thread and the reader. A topic's oldest message gives way, and an end never does."""

    def __init__(self) -> None:
        self.closed = False
        self.pushed_out = 0
        self.wakers: set[Callable[[], object]] = set()
        self._changed = threading.Condition()
        self._messages: deque[tuple[str, Any]] = deque()
        self._held: Counter[str] = Counter()

    def fill(self, listener: Listener, held: ExitStack) -> None:
        with held:
            held.callback(self.close)
            while not self.closed:
                for topic, message in listener.listen():
                    self._put(topic, message)

    def take(self, timeout_s: float | None) -> Any:
        with self._changed:
            timeout_s = None if timeout_s is None else min(timeout_s, threading.TIMEOUT_MAX)
            if not self._changed.wait_for(lambda: self._messages or self.closed, timeout_s) or self.closed:
                return None
            topic, message = self._messages.popleft()
            self._held[topic] -= 1
            return message

    def close(self) -> None:
        self.closed = True
        self._wake()

    def _put(self, topic: str, message: Any) -> None:
        with self._changed:
            self._messages.append((topic, message))
            self._held[topic] += 1
            if topic and self._held[topic] > (_STATUSES_KEPT if topic == STATUS_TOPIC else TOPICS[topic].depth):
                del self._messages[next(n for n, (each, _) in enumerate(self._messages) if each == topic)]
                self._held[topic] -= 1
                if topic != STATUS_TOPIC:
                    self.pushed_out += 1
        self._wake()

    def _wake(self) -> None:
        with self._changed:
            self._changed.notify_all()
        for wake in self.wakers.copy():
            with suppress(RuntimeError):  # its event loop has closed
                wake()
