"""The one loop that every node runs: receive, queue, work, publish, report."""

import asyncio
import gc
import logging
import math
import os
import signal
import time
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from rtsas.bus.inbox import Inbox
from rtsas.bus.sockets import Bus, Publisher, Subscriber, wait_for
from rtsas.bus.status import HEARTBEAT_S, STATUS_TOPIC, End, Latencies, Status, peak_memory_bytes
from rtsas.bus.wire import Letter
from rtsas.chain import STAGES, TOPICS, VEHICLE, subscribers_of
from rtsas.config import BusConfig
from rtsas.messages import ping_number

log = logging.getLogger("rtsas")
_MAX_ORIGINS = 1024
_MAX_CAUSES = 64


class Worker(ABC):
    """What a node does with its input. Of its `inputs`, the first counts its pings."""

    name: str
    inputs: tuple[str, ...]
    output: str | None = None
    watches = False  # whether it is also given the stages' status, and input however old
    patience_s: float | None = None
    done = False

    def __init__(self) -> None:
        self.dropped: Counter[str] = Counter()
        self.rejected: Counter[str] = Counter()

    @abstractmethod
    def handle(self, letter: Letter) -> Sequence[Any]:
        """Returns the messages to publish."""

    def flush(self) -> Sequence[Any]:
        """Called `patience_s` after a ping, and at the end of a survey."""
        return ()

    @abstractmethod
    def end_survey(self, reports: Sequence[Status], complete: bool) -> None:
        """Be ready for another. `complete` is False if the sender or this node stopped before the survey's end."""


class Node:
    def __init__(self, worker: Worker, bus: Bus, config: BusConfig) -> None:
        self._worker, self._bus, self._config = worker, bus, config
        self._publisher: Publisher = bus.publisher(worker.name)
        self._subscribers: list[Subscriber] = []
        self._inbox = Inbox(math.inf if worker.watches else config.max_age_s)
        self._beat_s, self._flush_s, self._stopping = 0.0, math.inf, False
        self._seen_ends: dict[str, str] = {}  # the last on each topic
        self._last_end: Letter | None = None  # repeated until there is something newer to publish
        self._ended = ""
        self._begin_survey()

    def stop(self) -> None:
        self._stopping = True

    async def run(self) -> None:
        await self._join()
        while not (self._stopping or self._worker.done):
            self._receive()
            if self._inbox:
                await self._work(*self._inbox.take(time.monotonic()))
                await asyncio.sleep(0)  # lets a signal in
            elif time.monotonic() >= self._flush_s:
                self._flush_s = math.inf
                await self._publish(self._worker.flush())
            else:
                await wait_for(self._subscribers, min(self._beat_s, self._flush_s) - time.monotonic())
            await self._heartbeat()
        if not self._worker.done:
            self._worker.end_survey([self._status()], complete=False)

    def _begin_survey(self) -> None:
        self._pings_in = self._pings_out = 0
        self._busy_s, self._latencies = 0.0, Latencies()
        self._origins_s: dict[int | None, float] = {}
        self._ends: dict[str, End] = {}
        self._worker.dropped.clear()
        self._worker.rejected.clear()

    async def _join(self) -> None:
        """Subscribe only once this node's own subscribers are there, so that an open door means a whole chain."""
        worker, deadline_s = self._worker, time.monotonic() + self._config.start_wait_s
        while (missing := subscribers_of(worker.output) - await self._publisher.subscribers()) and not self._stopping:
            if time.monotonic() >= deadline_s:
                log.warning("starting without %s", ", ".join(sorted(missing)))
                break
            await self._heartbeat()
            await wait_for([self._publisher], HEARTBEAT_S)
        for publisher in dict.fromkeys(TOPICS[topic].publisher for topic in worker.inputs):
            topics = [topic for topic in worker.inputs if TOPICS[topic].publisher == publisher]
            self._subscribers.append(self._bus.subscriber(publisher, topics, worker.name))
        if worker.watches:
            self._subscribers += [self._bus.subscriber(name, [STATUS_TOPIC]) for name in STAGES]

    def _receive(self) -> None:
        for subscriber in self._subscribers:
            for letter, size in subscriber.arrived(self._worker.rejected):
                if letter.topic == STATUS_TOPIC:
                    self._worker.handle(letter)
                    continue
                if isinstance(letter.message, End):
                    if self._seen_ends.get(letter.topic) == letter.message.survey:
                        continue
                    self._seen_ends[letter.topic] = letter.message.survey
                if TOPICS[letter.topic].publisher == VEHICLE:
                    letter = replace(letter, origin_s=time.monotonic())
                self._lose(letter.topic, self._inbox.put(letter, size))

    def _lose(self, topic: str, causes: Counter[str]) -> None:
        if topic == self._worker.inputs[0]:
            self._pings_in += causes.total()
            self._worker.dropped.update(causes)
        else:
            self._worker.rejected.update({f"{topic} {cause}": count for cause, count in causes.items()})

    async def _work(self, letter: Letter, stale: bool) -> None:
        worker, start_s = self._worker, time.monotonic()
        if isinstance(letter.message, End):
            return await self._end(letter.topic, letter.message)
        if stale:
            return self._lose(letter.topic, Counter({"too old": 1}))
        if letter.topic == worker.inputs[0]:
            self._pings_in += 1
            self._origins_s[ping_number(letter.message)] = letter.origin_s
            if len(self._origins_s) > _MAX_ORIGINS:
                del self._origins_s[next(iter(self._origins_s))]
            if worker.patience_s is not None:
                self._flush_s = start_s + worker.patience_s
        await self._publish(worker.handle(letter))
        self._busy_s += time.monotonic() - start_s

    async def _publish(self, messages: Sequence[Any]) -> None:
        for message in messages:
            assert self._worker.output
            origin_s = self._origins_s.pop(ping_number(message), time.monotonic())
            letter = await self._publisher.send(self._worker.output, message, origin_s)
            self._latencies.add(letter.sent_s - origin_s)
            self._pings_out, self._last_end = self._pings_out + 1, None

    async def _end(self, topic: str, end: End) -> None:
        """A survey is over when it has ended on every input that carries pings."""
        worker = self._worker
        self._ends[topic] = end
        if any(
            name not in self._ends or self._ends[name].survey != end.survey
            for name in worker.inputs
            if name != "sensors"
        ):
            return
        await self._publish(worker.flush())
        self._ended = end.survey
        reports = {report.node: report for each in self._ends.values() for report in each.reports}
        reports[worker.name] = self._status()
        if worker.output:
            self._last_end = await self._publisher.send(worker.output, replace(end, reports=tuple(reports.values())))
        worker.end_survey(list(reports.values()), end.complete)
        self._begin_survey()

    async def _heartbeat(self) -> None:
        if time.monotonic() >= self._beat_s:
            self._beat_s = time.monotonic() + HEARTBEAT_S
            await self._publisher.subscribers()
            await self._publisher.send(STATUS_TOPIC, self._status())
            if self._last_end:
                await self._publisher.repeat(self._last_end)

    def _status(self) -> Status:
        return Status(
            node=self._worker.name,
            pid=os.getpid(),
            ready=bool(self._subscribers),
            pings_in=self._pings_in,
            pings_out=self._pings_out,
            dropped=_bounded(self._worker.dropped),
            rejected=_bounded(self._worker.rejected),
            latency_p99_s=self._latencies.quantile_s(0.99),
            busy_s=self._busy_s,
            peak_memory_bytes=peak_memory_bytes(),
            ended=self._ended,
        )


def _bounded(causes: Counter[str]) -> dict[str, int]:
    """A cause may quote the bad value, so a faulty sender could make up new ones without end."""
    for cause in list(causes)[_MAX_CAUSES:]:
        if cause != "other":
            causes["other"] += causes.pop(cause)
    return dict(causes)


async def serve(worker: Worker, config: BusConfig) -> None:
    """Run a node as this process's whole work, until it is done or is sent SIGINT or SIGTERM."""
    with Bus(config) as bus:
        node = Node(worker, bus, config)
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, node.stop)
        # A full collection through numba's objects would take longer than a ping.
        gc.collect()
        gc.freeze()
        await node.run()
