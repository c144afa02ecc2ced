"""`rtsas replay`, the simulator node: sends a survey or a recording to ingest, as a vehicle's nodes would."""

import argparse
import asyncio
import math
import time
from collections.abc import Callable, Iterable

from rtsas.bus.sockets import Bus, wait_for
from rtsas.bus.status import HEARTBEAT_S, End
from rtsas.bus.surveys import new_name
from rtsas.bus.watch import Watcher
from rtsas.chain import STAGES, VEHICLE, input_topic
from rtsas.cli.notes import tell
from rtsas.cli.progress import counted, ping_progress
from rtsas.cli.sound_speed import cast_of
from rtsas.config import BusConfig, load_config
from rtsas.errors import RunError
from rtsas.formats.sources import open_source
from rtsas.messages import AnyPing, Input, Ping, RawPing, Soundings

_IN_FLIGHT = 2  # pings, at full speed
_STALL_S = 60.0
_FAREWELL_S = 5.0
_GONE_S = 15.0
_LONGEST_PAUSE_S = 60.0


def main(args: argparse.Namespace) -> int:
    config = load_config(args.config)
    with open_source(args.survey, args.navigation_csv) as survey:
        cast = cast_of(args, survey.span_s[0])
        messages = cast.applied(survey.messages()) if cast else survey.messages()
        with ping_progress("Replaying", len(survey), shown=not args.tethered) as advance:
            asyncio.run(replay(counted(messages, advance), config.bus, args.speed))
    tell(survey.notes)
    return 0


async def replay(messages: Iterable[Input], config: BusConfig, speed: float) -> None:
    """`speed` is times the true pace. Infinity sends each ping as soon as the chain has room for it."""
    with Bus(config) as bus:
        bus.hold("replay")
        feeder = _Feeder(bus, speed)
        await feeder.join(config.start_wait_s)
        complete = False
        try:
            for message in messages:
                if isinstance(message, AnyPing):
                    await feeder.wait_for_turn(message.raw if isinstance(message, Ping) else message)
                await feeder.door.send(input_topic(message), message)
            complete = True
        finally:
            await feeder.end(complete)


class _Feeder:
    def __init__(self, bus: Bus, speed: float) -> None:
        self._folder, self._speed = bus.folder, speed
        self.door, self._watcher = (
            bus.publisher(VEHICLE),
            Watcher(bus, tuple(STAGES), *["soundings"] * math.isinf(speed)),
        )
        self._sent = self._sounded = 0
        self._heard_s = time.monotonic()
        self._start: tuple[float, float] | None = None  # on this host's clock, and on the survey's

    async def join(self, seconds: float) -> None:
        deadline_s = time.monotonic() + seconds
        while "ingest" not in await self.door.subscribers():
            if time.monotonic() > deadline_s:
                raise RunError(f"{self._folder}: no ingest node came up within {seconds:g} s; start one with rtsas run")
            await wait_for([self.door], HEARTBEAT_S)
        await self._until(lambda: "ingest" in self._watcher.status)
        if (ingest := self._watcher.status.get("ingest")) and ingest.pings_in:
            await self.end(complete=False)  # for a sender that died in the middle of its survey
        # A status from bathymetry shows that its soundings will be heard too.
        await self._until(lambda: "bathymetry" in self._watcher.status or not math.isinf(self._speed))

    async def wait_for_turn(self, ping: RawPing) -> None:
        if math.isinf(self._speed):
            await self._until(lambda: self._sent - self._sounded - self._dropped() < _IN_FLIGHT)
        else:
            self._start = self._start or (time.monotonic(), ping.end_s)
            due_s = self._start[0] + (ping.end_s - self._start[1]) / self._speed
            if abs(due_s - time.monotonic()) > _LONGEST_PAUSE_S:  # a long pause, or a step of the clock
                self._start, due_s = (time.monotonic(), ping.end_s), 0.0
            await asyncio.sleep(max(0.0, due_s - time.monotonic()))
        # A sonar goes on pinging while ingest is restarted.
        if "ingest" in await self.door.subscribers():
            self._heard_s = time.monotonic()
        elif math.isinf(self._speed) or time.monotonic() - self._heard_s > _GONE_S:
            raise RunError(f"{self._folder}: the ingest node went away")
        self._sent += 1

    async def end(self, complete: bool) -> None:
        survey, deadline_s = new_name(), time.monotonic() + _FAREWELL_S
        letter = await self.door.send("raw", End(survey, complete))
        while time.monotonic() < deadline_s and (complete or "ingest" in await self.door.subscribers()):
            await self.door.subscribers()
            await asyncio.sleep(HEARTBEAT_S / 2)
            await self._watcher.listen(0)
            if (ingest := self._watcher.status.get("ingest")) and ingest.ended == survey:
                return
            await self.door.repeat(letter)

    def _dropped(self) -> int:
        return sum(sum(status.dropped.values()) for name, status in self._watcher.status.items() if name in STAGES)

    async def _until(self, condition: Callable[[], bool]) -> None:
        deadline_s = time.monotonic() + _STALL_S
        while not condition() and "ingest" in await self.door.subscribers():
            if time.monotonic() > deadline_s:
                raise RunError(f"{self._folder}: the chain has given no soundings for {_STALL_S:g} s")
            letters = await self._watcher.listen(HEARTBEAT_S)
            self._sounded += sum(isinstance(letter.message, Soundings) for letter in letters)
