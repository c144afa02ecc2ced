"""Sends surveys to ingest over the bus, as a vehicle's nodes would."""

import asyncio
import math
import time
from collections.abc import Callable, Iterator, Sequence

from rtsas.bus.sockets import Bus, wait_for
from rtsas.bus.status import HEARTBEAT_S, End, Status
from rtsas.bus.surveys import new_name
from rtsas.bus.watch import StatusWatcher
from rtsas.errors import RunError
from rtsas.messages import Input, Ping, RawPing, Soundings
from rtsas.names import BACKGROUND_STAGES, PER_PING_STAGES
from rtsas.times import LONGEST_PAUSE_S
from rtsas.topics import VEHICLE, input_topic

_IN_FLIGHT = 2  # pings, at full speed
_AHEAD_OF_BACKGROUND = 6  # pings: fewer than its socket holds
_STALL_S = 60.0
_BACKGROUND_STALL_S = 10.0
_FAREWELL_S = 5.0
_GONE_S = 15.0


class Feeder:
    def __init__(self, bus: Bus, follows: bool) -> None:
        """One that `follows` the chain's soundings can send at full speed."""
        self._folder = bus.folder
        self._follows = follows
        self._ingress = bus.publisher(VEHICLE)
        if follows:
            self._watcher = StatusWatcher(bus, [*PER_PING_STAGES, *BACKGROUND_STAGES], "soundings")
        else:
            self._watcher = StatusWatcher(bus, PER_PING_STAGES)
        self._stalled: dict[str, Status] = {}  # the last word of each stage that has been waited for in vain
        self._sent = self._sounded = 0
        self._heard_s = time.monotonic()
        self._ended = ""
        self._last: tuple[float, float] | None = None  # when a ping was due: on this host's clock, and on the survey's
        self._speed = math.nan

    async def join(self, seconds: float) -> None:
        deadline_s = time.monotonic() + seconds
        while "ingest" not in self._ingress.subscribers():
            if time.monotonic() > deadline_s:
                raise RunError(f"{self._folder}: no ingest node came up within {seconds:g} s; start one with rtsas run")
            await wait_for([self._ingress], HEARTBEAT_S)
        await self._until(lambda: "ingest" in self._watcher.status)
        if (ingest := self._watcher.status.get("ingest")) and ingest.pings_in:
            await self._send_end(complete=False)  # for a sender that died in the middle of its survey
        # A status from bathymetry shows that its soundings will be heard too.
        await self._until(lambda: "bathymetry" in self._watcher.status or not self._follows)

    async def turn_has_come(self, ping: RawPing, speed: float) -> bool:
        """Waits about a heartbeat for it. `speed` is times the true pace: 0 holds, and infinity fills the chain."""
        if self._follows and self._ended:  # the last survey's soundings and drops must not count for this one
            await self._until(lambda: self._watcher.status["bathymetry"].ended == self._ended)
            self._ended = ""
            self._sounded = 0
        if speed != self._speed and self._last:
            self._last = time.monotonic(), self._last[1]
        self._speed = speed
        due_s = time.monotonic()
        if math.isinf(speed):
            await self._until(lambda: self._sent - self._sounded - self._dropped() < _IN_FLIGHT)
            for name in BACKGROUND_STAGES:
                await self._wait_for(name)
        else:
            await self._listen(0)
            gap_s = ping.end_s - self._last[1] if self._last else math.inf
            if not speed:
                due_s = math.inf
            elif self._last and 0 <= gap_s < LONGEST_PAUSE_S:  # else a long pause, or a clock's step
                due_s = self._last[0] + gap_s / speed
            await asyncio.sleep(min(max(0.0, due_s - time.monotonic()), HEARTBEAT_S))
        # A sonar goes on pinging while ingest is restarted.
        if "ingest" in self._ingress.subscribers():
            self._heard_s = time.monotonic()
        elif math.isinf(speed) or time.monotonic() - self._heard_s > _GONE_S:
            raise RunError(f"{self._folder}: the ingest node went away")
        if has_come := due_s <= time.monotonic():
            self._last = due_s, ping.end_s
        return has_come

    def send(self, messages: Sequence[Input]) -> None:
        """A ping, after its sensor samples."""
        self._sent += 1
        for message in messages:
            self._ingress.send(input_topic(message), message)

    async def end(self, complete: bool) -> None:
        """Of a survey, if one has been started. Another may follow."""
        if self._sent:
            self._ended = await self._send_end(complete)
            self._sent = 0
            self._last = None

    async def _send_end(self, complete: bool) -> str:
        survey = new_name()
        deadline_s = time.monotonic() + _FAREWELL_S
        envelope = self._ingress.send("raw", End(survey, complete))
        while time.monotonic() < deadline_s and (complete or "ingest" in self._ingress.subscribers()):
            self._ingress.subscribers()
            await asyncio.sleep(HEARTBEAT_S / 2)
            await self._listen(0)
            if (ingest := self._watcher.status.get("ingest")) and ingest.ended == survey:
                break
            self._ingress.post(envelope)
        return survey

    async def _wait_for(self, name: str) -> None:
        """Until that background stage has caught up. Nothing in the chain waits for it, and the chain is quicker."""
        deadline_s = time.monotonic() + _BACKGROUND_STALL_S
        while (status := self._watcher.status.get(name)) and status is not self._stalled.get(name):
            if self._sounded - status.pings_in < _AHEAD_OF_BACKGROUND - _IN_FLIGHT:
                return
            if time.monotonic() > deadline_s:
                self._stalled[name] = status
            await self._listen(HEARTBEAT_S)

    def _dropped(self) -> int:
        return sum(
            sum(status.dropped.values()) for name, status in self._watcher.status.items() if name in PER_PING_STAGES
        )

    async def _listen(self, seconds: float) -> None:
        self._sounded += sum(
            isinstance(envelope.message, Soundings) for envelope in await self._watcher.listen(seconds)
        )

    async def _until(self, condition: Callable[[], bool]) -> None:
        deadline_s = time.monotonic() + _STALL_S
        while not condition() and "ingest" in self._ingress.subscribers():
            if time.monotonic() > deadline_s:
                raise RunError(f"{self._folder}: the chain has given no soundings for {_STALL_S:g} s")
            await self._listen(HEARTBEAT_S)


async def play(pings: Iterator[list[Input]], feeder: Feeder, speed: Callable[[], float | None] = lambda: 1.0) -> None:
    """Each ping comes after its sensor samples. To the end, or until there is no `speed`."""
    await asyncio.sleep(0)  # for Ctrl-C, however little there is to play
    for messages in pings:
        ping = messages[-1].raw if isinstance(messages[-1], Ping) else messages[-1]
        assert isinstance(ping, RawPing)
        while (now := speed()) is not None and not await feeder.turn_has_come(ping, now):
            pass
        if now is None:
            return
        feeder.send(messages)
