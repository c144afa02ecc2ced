"""`rtsas replay`: plays a survey or a recording to running nodes, from any time, at any speed, and round again."""

import asyncio
import math
import queue
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from rtsas.arguments import parse_speed
from rtsas.bus.sockets import Bus
from rtsas.config import BusConfig, load_config
from rtsas.errors import InputError
from rtsas.formats.sources import allow_for_clock, open_source
from rtsas.messages import AnyPing, Input
from rtsas.products.source import chosen_cast
from rtsas.reporter import SILENT, Reporter
from rtsas.times import running_time_s
from rtsas.water.casts import cast_path

from .feeder import Feeder, play

_ROUNDING_S = 1e-4
_COMMANDS = "seek SECONDS, speed X, speed max, pause, play and quit"


@dataclass(frozen=True)
class ReplayRequest:
    survey: Path
    config: Path | None
    navigation_csv: Path | None
    sound_speed: Path | None
    cast: int | None
    start: float
    stop: float
    speed: float
    loop: float  # laps, or infinity
    interactive: bool
    tethered: bool


def run(request: ReplayRequest, reporter: Reporter) -> int:
    config = load_config(request.config)
    with open_source(request.survey, request.navigation_csv) as survey:
        allow_for_clock(survey, config)
        played_s = running_time_s(survey.times_s())
        played_s = played_s[played_s <= request.stop + _ROUNDING_S]
        if request.start > played_s[-1] + _ROUNDING_S:
            stretch = f"from --start {request.start:g} s" + (
                f" to --stop {request.stop:g} s" if math.isfinite(request.stop) else ""
            )
            raise InputError(f"{request.survey}: has no ping {stretch}; the last before is at {played_s[-1]:.2f} s")
        controls = Controls(request.speed, played_s[-1], reporter)
        cast = chosen_cast(cast_path(request.sound_speed, "", request.cast), request.cast, survey.span_s[0], reporter)
        total = request.loop * np.count_nonzero(played_s >= request.start - _ROUNDING_S)
        meter = SILENT if request.tethered or request.interactive else reporter
        with meter.progress("Replaying", int(total) if math.isfinite(total) else None) as advance:

            def pings(start_s: float) -> Iterator[list[Input]]:
                first = int(np.searchsorted(played_s, start_s - _ROUNDING_S))
                found = survey.messages(first)
                # A recording that was cut off may hold a few more than its indexes do.
                count = len(played_s) - first if math.isfinite(request.stop) else None
                for group in islice(with_their_samples(cast.applied(found) if cast else found), count):
                    yield group
                    advance()

            if request.interactive:
                print(f"The pings span {played_s[-1]:.1f} s. The commands are {_COMMANDS}", flush=True)
                threading.Thread(target=controls.read_input, daemon=True).start()
            asyncio.run(_replay(pings, controls, config.bus, request))
    reporter.warn_all(survey.notes)
    return 0


def with_their_samples(messages: Iterator[Input]) -> Iterator[list[Input]]:
    """Each ping, after its sensor samples."""
    held = []
    for message in messages:
        held.append(message)
        if isinstance(message, AnyPing):
            yield held
            held = []


class Controls:
    """What has been asked for while playing."""

    def __init__(self, speed: float, last_s: float, reporter: Reporter) -> None:
        self._reporter = reporter
        self.speed = speed
        self.last_s = last_s
        self.paused = False
        self.quit = False
        self.seek_s: float | None = None
        self._typed: queue.SimpleQueue[str] = queue.SimpleQueue()

    def read_input(self) -> None:
        # Unbuffered, since Python cannot exit while a thread holds the lock of its own standard input.
        with suppress(OSError), open(0, "rb", buffering=0, closefd=False) as lines:
            while line := lines.readline(200):
                self._typed.put(line.decode(errors="replace"))
        self._typed.put("play")  # nobody is left to say so

    def wanted_speed(self) -> float | None:
        """None to stop, or to go elsewhere."""
        while not self._typed.empty():
            line = self._typed.get().strip()
            try:
                self._obey(line.lower().split())
            except InputError as error:
                self._reporter.warn(f"{line}: {error}")
        return None if self.quit or self.seek_s is not None else 0.0 if self.paused else self.speed

    def _obey(self, words: list[str]) -> None:
        match words:
            case ["pause"] | ["play"]:
                self.paused = words == ["pause"]
            case ["quit"]:
                self.quit = True
            case ["speed", speed]:
                self.speed = parse_speed(speed)
            case ["seek", seconds]:
                with suppress(ValueError):
                    if 0 <= float(seconds) <= self.last_s + _ROUNDING_S:
                        self.seek_s = float(seconds)
                        return
                raise InputError(f"must be a number from 0 to {self.last_s:.2f}")
            case [_, *_]:
                raise InputError(f"the commands are {_COMMANDS}")


async def _replay(
    pings: Callable[[float], Iterator[list[Input]]], controls: Controls, config: BusConfig, request: ReplayRequest
) -> None:
    """Each lap and each seek starts a new survey, since the echoes jump there."""
    with Bus(config) as bus:
        bus.hold("replay")
        feeder = Feeder(bus, follows=request.interactive or math.isinf(request.speed))
        laps = 0
        await feeder.join(config.start_wait_s)
        while laps < request.loop and not controls.quit:
            start_s = request.start if controls.seek_s is None else controls.seek_s
            controls.seek_s = None
            complete = False
            try:
                await play(pings(start_s), feeder, controls.wanted_speed)
                complete = True
            finally:
                await feeder.end(complete)
            if controls.seek_s is None:
                laps += 1
