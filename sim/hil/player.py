"""Plays a plan down the cables: one thread makes pings a little ahead, and another sends each thing when it is due."""

import os
import queue
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from rtsas.addresses import parse_address
from rtsas.arrays import Floats
from rtsas.messages import AnyPing, Input, RawPing, SoundSpeed
from rtsas.reporter import SILENT, Reporter

from ..cables import Cables
from ..live_path import LivePath, Silence
from ..scenario import Simulation
from ..sensors import LEAD_S, some_samples
from .plan import Plan
from .scenario_file import Live

_AHEAD = 8  # pings
_NICENESS = 10
_TICK_S = 0.1


@dataclass(frozen=True)
class Truth:
    """Of a ping that has been sent."""

    number: int
    time_s: float  # since the first ping
    position_m: Floats  # (3,)
    body_m_s: Floats  # (3,)
    stamp_s: float = 0.0  # the time that it claims
    sent_s: float = 0.0  # on this host's monotonic clock


@dataclass(frozen=True)
class _Event:
    due_s: float  # since the first ping
    message: Input
    truth: Truth | None = None
    lost: bool = False


class ScenarioPlayer:
    def __init__(self, plan: Plan, cables: Cables, reporter: Reporter = SILENT) -> None:
        self._plan = plan
        self._cables = cables
        path = plan.file.path
        self.live = LivePath(parse_address(path.address), path.silence_s, reporter) if isinstance(path, Live) else None
        self._wait_s = path.wait_s if isinstance(path, Live) else 0.0
        self.simulation = Simulation(plan.scenario, plan.track)
        self.sent: queue.SimpleQueue[Truth] = queue.SimpleQueue()
        self.late_s = self._start_s = 0.0
        self.error: Exception | None = None
        self.complete = False
        self._made: queue.Queue[list[_Event] | None] = queue.Queue(_AHEAD)
        self._stopping = threading.Event()
        self._abandoned = threading.Event()
        self._maker = threading.Thread(target=self._make)
        self._sender = threading.Thread(target=self._send)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
        self._abandoned.set()
        for thread in filter(threading.Thread.is_alive, (self._maker, self._sender)):
            thread.join()
        if self.live:
            self.live.close()

    def warm_up(self) -> RawPing:
        """Makes a ping, and so compiles the engine before anything waits on it."""
        return next(message for message in self.simulation.messages() if isinstance(message, RawPing))

    def start(self) -> None:
        self._maker.start()
        self._sender.start()

    def stop(self) -> None:
        """The next ping is the last."""
        self._stopping.set()
        if self.live:
            self.live.stopping = True

    @property
    def playing(self) -> bool:
        return self._sender.is_alive()

    def _make(self) -> None:
        # With pings in hand it can give way to a chain on the same cores. On Linux a thread has its own priority.
        if not self.live and sys.platform == "linux":
            os.nice(_NICENESS)
        try:
            for events in self._pings():
                if not self._offer(events):
                    return
        except Exception as error:  # the main thread tells of it
            self.error = None if isinstance(error, Silence) and self._stopping.is_set() else error
        self._offer(None)

    def _offer(self, events: list[_Event] | None) -> bool:
        while not self._abandoned.is_set():
            with suppress(queue.Full):
                self._made.put(events, timeout=_TICK_S)
                return True
        return False

    def _pings(self) -> Iterator[list[_Event]]:
        """Each with the samples since the one before, in the order of their times."""
        # Stamps are this host's time, as a vehicle's would be. A whole second keeps their rounding the same.
        start_s = self.live.begin(self._wait_s) if self.live else float(np.ceil(time.time() + LEAD_S + 0.3))
        scenario = self._plan.scenario
        scenario = replace(scenario, origin=replace(scenario.origin, time_s=start_s))
        self.simulation = Simulation(scenario, self.live or self._plan.track)
        self._start_s = start_s
        path = self.simulation.path
        events = list[_Event]()
        for message in self.simulation.true_messages():
            if isinstance(message, SoundSpeed):
                events.append(_Event(-LEAD_S, message))
            elif not isinstance(message, AnyPing):
                events += [self._event(float(one.time_s[0]) - start_s, one) for one in _one_by_one(message)]
            elif isinstance(message, RawPing):
                at_s = np.array([message.time_s - start_s])
                truth = Truth(message.number, at_s[0], path.position_m(at_s)[0], path.body_velocity_m_s(at_s)[0])
                events.append(replace(self._event(at_s[0], message), due_s=message.end_s - start_s, truth=truth))
                if self.live:
                    self.late_s = max(self.late_s, self.live.behind_s(events[-1].due_s))
                # A live ping is late already, so the attitude from just after it goes first.
                yield sorted(events, key=lambda event: (bool(self.live and event.truth), event.due_s))
                events = []

    def _event(self, time_s: float, true: Input) -> _Event:
        """It is due at its true time, whatever its stamp says."""
        return _Event(time_s, self.simulation.reported(true), lost=bool(self.simulation.lost(true).any()))

    def _send(self) -> None:
        zero_s = None
        ping = None
        ending = False
        while events := self._next():
            if zero_s is None:
                zero_s = time.monotonic() + max(self._start_s - time.time(), -events[0].due_s)
            for event in events:
                if not self.live and self._abandoned.wait(zero_s + event.due_s - time.monotonic()):
                    break
                if event.truth and isinstance(event.message, RawPing):
                    self.complete = event.truth.number + 1 == self._plan.scenario.pings
                    ending = self.complete or self._stopping.is_set()
                    self.late_s = (
                        self.late_s if self.live else max(self.late_s, time.monotonic() - zero_s - event.due_s)
                    )
                    if ending or not event.lost:  # the last must get through, to end the survey
                        self.sent.put(replace(event.truth, stamp_s=event.message.time_s, sent_s=time.monotonic()))
                        self._cables.send(ping := event.message, last=ending)
                elif not event.lost:
                    self._cables.send(event.message)
            if ending:
                return
        if ping:
            self._cables.send(ping, last=True)  # the chain drops it as a duplicate, and ends its survey

    def _next(self) -> list[_Event] | None:
        while not self._abandoned.is_set():
            with suppress(queue.Empty):
                return self._made.get(timeout=_TICK_S)
        return None


def _one_by_one(message: Any) -> Iterator[Any]:
    return (some_samples(message, slice(n, n + 1)) for n in range(len(message.time_s)))
