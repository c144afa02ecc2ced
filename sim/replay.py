"""`rtsas replay`: plays a survey or a recording to running nodes, from any time, at any speed, and round again."""

import argparse
import asyncio
import math
import queue
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice

import numpy as np

from rtsas.bus.sockets import Bus
from rtsas.cli.flags.values import parse_speed
from rtsas.cli.notes import tell
from rtsas.cli.progress import ping_progress
from rtsas.cli.sound_speed import cast_of
from rtsas.config import BusConfig, load_config
from rtsas.errors import InputError
from rtsas.formats.sources import open_source
from rtsas.messages import AnyPing, Input
from rtsas.times import running_time_s

from .feeder import Feeder, play

_ROUNDING_S = 1e-4
_COMMANDS = "seek SECONDS, speed X, speed max, pause, play and quit"


def main(args: argparse.Namespace) -> int:
    config = load_config(args.config)
    with open_source(args.survey, args.navigation_csv) as survey:
        played_s = running_time_s(survey.times_s())
        played_s = played_s[played_s <= args.stop + _ROUNDING_S]
        if args.start > played_s[-1] + _ROUNDING_S:
            stretch = f"from --start {args.start:g} s" + (
                f" to --stop {args.stop:g} s" if math.isfinite(args.stop) else ""
            )
            raise InputError(f"{args.survey}: has no ping {stretch}; the last before is at {played_s[-1]:.2f} s")
        controls = Controls(args.speed, played_s[-1])
        cast = cast_of(args, survey.span_s[0])
        total = args.loop * np.count_nonzero(played_s >= args.start - _ROUNDING_S)
        shown = not (args.tethered or args.interactive)
        with ping_progress("Replaying", total if math.isfinite(total) else None, shown) as advance:

            def pings(start_s: float) -> Iterator[list[Input]]:
                first = int(np.searchsorted(played_s, start_s - _ROUNDING_S))
                found = survey.messages(first)
                # A recording that was cut off may hold a few more than its indexes do.
                count = len(played_s) - first if math.isfinite(args.stop) else None
                for group in islice(with_their_samples(cast.applied(found) if cast else found), count):
                    yield group
                    advance()

            if args.interactive:
                print(f"The pings span {played_s[-1]:.1f} s. The commands are {_COMMANDS}", flush=True)
                threading.Thread(target=controls.read_input, daemon=True).start()
            asyncio.run(_replay(pings, controls, config.bus, args))
    tell(survey.notes)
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

    def __init__(self, speed: float, last_s: float) -> None:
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
            except (InputError, argparse.ArgumentTypeError) as error:
                tell([f"{line}: {error}"])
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
    pings: Callable[[float], Iterator[list[Input]]], controls: Controls, config: BusConfig, args: argparse.Namespace
) -> None:
    """Each lap and each seek starts a new survey, since the echoes jump there."""
    with Bus(config) as bus:
        bus.hold("replay")
        feeder = Feeder(bus, follows=args.interactive or math.isinf(args.speed))
        laps = 0
        await feeder.join(config.start_wait_s)
        while laps < args.loop and not controls.quit:
            start_s = args.start if controls.seek_s is None else controls.seek_s
            controls.seek_s = None
            complete = False
            try:
                await play(pings(start_s), feeder, controls.wanted_speed)
                complete = True
            finally:
                await feeder.end(complete)
            laps += controls.seek_s is None
