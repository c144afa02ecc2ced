"""The one loop that every node runs: receive, queue, work, publish, report."""

import asyncio
import gc
import math
import signal
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

from rtsas.bus.accounts import Accounts
from rtsas.bus.checkpoint import Checkpoint, NodeCounters
from rtsas.bus.inbox import Inbox
from rtsas.bus.logs import TroubleLog, log
from rtsas.bus.notify import ALIVE, READY, STOPPING, notify
from rtsas.bus.sockets import Bus, Subscriber, wait_for
from rtsas.bus.status import HEARTBEAT_S, STATUS_TOPIC, End, Status
from rtsas.bus.surveys import Surveys, new_name
from rtsas.bus.wire import Envelope
from rtsas.bus.worker import Worker
from rtsas.config import Config
from rtsas.messages import AnyPing, ping_time_s
from rtsas.topics import TOPICS, VEHICLE, subscribers_of

_MAX_ORIGINS = 1024
_GC_OBJECTS = 700  # between collections, so that each is short
_LONGEST_HOLD_S = 10.0
_REPEAT_END_S = 15.0  # into the next survey, for a node that is being restarted
_MOST_WAITING = 4  # pings of the next survey, while the last one's work is finished
_REJOIN_S = 0.5  # how long a node that carries on waits for its subscribers


class Loop:
    def __init__(self, worker: Worker, bus: Bus, config: Config) -> None:
        self._worker = worker
        self._bus = bus
        self._config = config
        self._publisher = bus.publisher(worker.name)
        self._ingress = bus.publisher(VEHICLE, small=worker.name == "sensors") if worker.feeds else None
        self._subscribers: list[Subscriber] = []
        self._inbox = Inbox(math.inf if worker.lossless else config.bus.max_age_s, worker.max_wait_s)
        self._accounts = Accounts(worker)
        self._troubles = TroubleLog()
        self._beat_s = 0.0
        self._flush_s = math.inf
        self._stopping = False
        self._surveys = Surveys(
            worker.inputs, min(config.bus.max_age_s / (1 if worker.lossless else 2), _LONGEST_HOLD_S)
        )
        self._last_end: Envelope | None = None
        self._repeat_until_s = math.inf
        self._arrivals_s: dict[float, tuple[float, float]] = {}  # by ping: its origin, and its wait here
        self._unsaved = ""  # why the checkpoint is out of date

    def stop(self) -> None:
        self._stopping = True

    async def run(self) -> None:
        worker = self._worker
        with closing(Checkpoint(self._bus.folder, worker.name)) as self._checkpoint:
            resumed = self._resume()
            await worker.open(self._feed)
            notify(READY)
            await self._join(min(_REJOIN_S if resumed else math.inf, self._config.bus.start_wait_s))
            while not (self._stopping or worker.done):
                await self._turn()
                await self._heartbeat()
            notify(STOPPING)
            self._receive()
            while worker.lossless and not worker.done and (index := self._surveys.next_due(self._inbox)) is not None:
                await self._work(*self._inbox.take(time.monotonic(), index))
            await worker.close(self._status())
            self._save()

    async def _turn(self) -> None:
        self._receive()
        if (index := self._surveys.next_due(self._inbox)) is not None:
            await self._work(*self._inbox.take(time.monotonic(), index))
            await asyncio.sleep(0)  # lets a signal in
        elif time.monotonic() >= self._surveys.give_up_s:
            await self._end(self._surveys.end())
        elif time.monotonic() >= self._flush_s:
            self._flush_s = math.inf
            self._publish(self._worker.flush())
        elif self._worker.busy:
            await self._catch_up()
        else:
            due_s = min(self._beat_s, self._flush_s, self._surveys.give_up_s)
            await wait_for(self._subscribers, due_s - time.monotonic())

    async def _catch_up(self) -> None:
        start_s = time.monotonic()
        self._publish(self._worker.work())
        self._accounts.busy_s += time.monotonic() - start_s
        await asyncio.sleep(0)

    def _resume(self) -> bool:
        worker = self._worker
        if not (parts := self._checkpoint.load([NodeCounters, *filter(None, [worker.state_type])])):
            return False
        ledger, *states = parts
        self._accounts.resume(ledger.status)
        self._troubles.counts(_worded(ledger.status), quietly=True)
        (self._ingress or self._publisher).resume(ledger.sender, ledger.sent)
        self._inbox.resume(ledger.taken)
        self._surveys.heard = ledger.heard
        self._surveys.name = ledger.status.survey
        self._surveys.closed.extend(ledger.closed)
        worker.survey = ledger.status.survey
        if end := ledger.last_end:
            topic = worker.output or "raw"
            sequence = ledger.last_end_sequence
            survey = ledger.last_end_survey
            self._last_end = Envelope(topic, sequence, end, sender=ledger.sender, survey=survey)
        for state in states:
            worker.resume(state)
        log.info("carrying on after %d pings", ledger.status.pings_in)
        return True

    def _save(self) -> None:
        publisher = self._ingress or self._publisher
        end = self._last_end
        counts = self._accounts.counts()
        taken = self._inbox.taken()
        ledger = NodeCounters(
            counts, publisher.sender, publisher.sent, taken, self._surveys.heard, (*self._surveys.closed,)
        )
        if end:
            ledger = replace(ledger, last_end=end.message, last_end_sequence=end.sequence, last_end_survey=end.survey)
        try:
            self._checkpoint.save(ledger, self._worker.state())
            self._unsaved = ""
        except OSError as error:
            self._unsaved = f"no checkpoint can be kept in {self._bus.folder}: {error.strerror}"

    async def _join(self, seconds: float) -> None:
        """Subscribe only once this node's own subscribers are there, so that ingest is the last to take input."""
        worker = self._worker
        deadline_s = time.monotonic() + seconds
        wanted = subscribers_of(worker.output) & set(self._config.nodes)
        while (missing := wanted - self._publisher.subscribers()) and not self._stopping:
            if time.monotonic() >= deadline_s:
                log.warning("starting without %s", ", ".join(sorted(missing)))
                break
            await self._heartbeat()
            await wait_for([self._publisher], HEARTBEAT_S)
        for publisher in dict.fromkeys(TOPICS[topic].publisher for topic in worker.inputs):
            topics = [topic for topic in worker.inputs if TOPICS[topic].publisher == publisher]
            self._subscribers.append(self._bus.subscriber(publisher, topics, worker.name))
        if worker.watches:
            self._subscribers += self._bus.watching(self._config.nodes, ())
        self._accounts.ready = True
        self._beat_s = 0.0

    def _receive(self) -> None:
        for subscriber in self._subscribers:
            for envelope, size in subscriber.arrived(self._worker.rejected):
                if envelope.topic == STATUS_TOPIC:
                    self._worker.handle(envelope)
                    continue
                if not self._surveys.admits(envelope):
                    continue
                if TOPICS[envelope.topic].publisher == VEHICLE:
                    envelope = replace(envelope, origin_s=time.monotonic(), sent_s=time.monotonic())
                self._inbox.put(envelope, size)

    async def _work(self, envelope: Envelope, lost: Counter[str], stale: bool) -> None:
        """`lost` went missing just before this envelope."""
        worker = self._worker
        start_s = time.monotonic()
        is_ping = envelope.topic == self._worker.inputs[0]
        if self._surveys.is_late(envelope):
            if not isinstance(envelope.message, End):
                worker.rejected[f"{envelope.topic} message: after its survey's end"] += 1
            return
        end = self._surveys.enter(envelope)
        worker.survey = self._surveys.name
        if stale:
            lost["too old"] += 1
        if is_ping:
            self._accounts.pings_in += lost.total()
            worker.dropped.update(+lost)
        else:
            worker.rejected.update({f"{envelope.topic} message: {cause}": count for cause, count in (+lost).items()})
        if end:
            await self._end(end)
        if stale or isinstance(envelope.message, End):
            return
        if is_ping:
            self._accounts.pings_in += 1
            self._arrivals_s[ping_time_s(envelope.message)] = envelope.origin_s, start_s - envelope.sent_s
            if len(self._arrivals_s) > _MAX_ORIGINS:
                del self._arrivals_s[next(iter(self._arrivals_s))]
            if worker.flush_timeout_s is not None:
                self._flush_s = start_s + worker.flush_timeout_s
        dropped = worker.dropped.total() - worker.taken_back
        self._publish(worker.handle(envelope))
        if not (worker.output and worker.answers_pings):
            if is_ping and worker.dropped.total() - worker.taken_back == dropped:
                self._accounts.ping_done(time.monotonic() - envelope.origin_s, start_s - envelope.sent_s)
            self._save()
        self._accounts.busy_s += time.monotonic() - start_s

    def _publish(self, messages: Sequence[Any]) -> None:
        envelopes = []
        for message in messages:
            assert self._worker.output
            origin_s, waited_s = self._arrivals_s.pop(ping_time_s(message), (time.monotonic(), 0.0))
            if self._worker.answers_pings:
                self._accounts.ping_done(time.monotonic() - origin_s, waited_s)
            envelopes.append(self._publisher.next_envelope(self._worker.output, message, origin_s, self._worker.survey))
        if envelopes:
            self._repeat_until_s = min(self._repeat_until_s, time.monotonic() + _REPEAT_END_S)
            # Saved first: what a kill then keeps from being sent leaves a gap, which the next node counts.
            self._save()
        for envelope in envelopes:
            self._publisher.post(envelope)

    def _feed(self, message: Any) -> None:
        assert self._ingress
        if not isinstance(message, End | AnyPing):
            self._ingress.post(self._ingress.next_envelope("sensors", message))
            return
        survey = self._worker.survey = self._worker.survey or new_name()
        if isinstance(message, End):
            envelope = self._ingress.next_envelope("raw", replace(message, reports=(self._status(),)), survey=survey)
            self._begin_survey(envelope)
        else:
            envelope = self._ingress.next_envelope("raw", message, survey=survey)
            self._repeat_until_s = min(self._repeat_until_s, time.monotonic() + _REPEAT_END_S)
            self._accounts.pings_in += 1
            self._accounts.ping_done(0.0, 0.0)
        self._save()
        self._ingress.post(envelope)

    async def _end(self, end: End) -> None:
        worker = self._worker
        self._publish(worker.flush())
        await self._finish_work()
        self._accounts.ended = end.survey
        end = replace(end, reports=(*end.reports, self._status()))
        worker.end_survey(end)
        self._surveys.close(end)
        self._begin_survey(
            self._publisher.next_envelope(worker.output, end, survey=worker.survey) if worker.output else None
        )
        await self._heartbeat()  # which sends the end, ahead of the next survey's envelopes

    async def _finish_work(self) -> None:
        """What is left of a survey gives way to the next one's pings, before they grow too old or too many."""
        worker = self._worker
        while worker.busy:
            self._receive()
            pings = [envelope for envelope in self._inbox if envelope.topic == worker.inputs[0]]
            waited_s = time.monotonic() - pings[0].origin_s if pings else 0.0
            if self._stopping or len(pings) > _MOST_WAITING or waited_s > self._config.bus.max_age_s / 2:
                worker.abandon()
                self._troubles.counts(_worded(self._status()))
                return
            if pings:
                worker.hurry()
            await self._catch_up()
            await self._heartbeat()

    def _begin_survey(self, last_end: Envelope | None) -> None:
        self._accounts.begin_survey()
        self._last_end = last_end
        self._repeat_until_s = math.inf
        self._worker.survey = ""
        self._arrivals_s = {}
        self._beat_s = 0.0

    async def _heartbeat(self) -> None:
        if time.monotonic() < self._beat_s:
            return
        self._beat_s = time.monotonic() + HEARTBEAT_S
        self._worker.tick()
        status = self._status()
        notify(ALIVE, "STATUS=" + "; ".join([f"{status.pings_out} pings, {status.rate_hz:.1f} Hz", *status.alarms]))
        self._troubles.counts(_worded(status))
        findings = [f"integrity: {each.kind}: {each.message}" for each in status.findings]
        self._troubles.alarms([*self._worker.alarms(), *findings, *filter(None, [self._unsaved])])
        self._save()
        for publisher in filter(None, (self._publisher, self._ingress)):
            publisher.subscribers()
        self._publisher.send(STATUS_TOPIC, status)
        if time.monotonic() > self._repeat_until_s:
            self._last_end = None
        if self._last_end:
            (self._ingress or self._publisher).post(self._last_end)

    def _status(self) -> Status:
        status = self._accounts.status(len(self._inbox))
        return replace(status, alarms=(*status.alarms, *filter(None, [self._unsaved])))


def _worded(status: Status) -> dict[str, int]:
    kinds = {"dropped a ping": status.dropped, "rejected": status.rejected, "mended": status.mended}
    return {f"{kind}: {cause}": count for kind, causes in kinds.items() for cause, count in causes.items()}


async def serve(worker: Worker, config: Config) -> None:
    """Run a node as this process's whole work, until it is done or is sent SIGINT or SIGTERM."""
    with Bus(config.bus) as bus:
        loop = Loop(worker, bus, config)
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, loop.stop)
        # A full collection through numba's objects would take longer than a ping.
        gc.collect()
        gc.freeze()
        gc.set_threshold(_GC_OBJECTS)
        await loop.run()
