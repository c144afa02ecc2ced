"""`rtsas replay`: plays a survey or a recording to running nodes, from any time, at any speed, and round again."""

import argparse
import asyncio
import math
import queue
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress

from rtsas.bus.sockets import Bus
from rtsas.bus.status import HEARTBEAT_S
from rtsas.cli.main import parse_speed
from rtsas.cli.notes import tell
from rtsas.cli.progress import counted, ping_progress
from rtsas.cli.sound_speed import cast_of
from rtsas.config import BusConfig, load_config
from rtsas.errors import InputError
from rtsas.formats.sources import open_source
from rtsas.messages import AnyPing, Input, Ping

from .feeder import Feeder

_COMMANDS = "seek SECONDS, speed X, speed max, pause, play and quit"


def main(args: argparse.Namespace) -> int:
    config = load_config(args.config)
    with open_source(args.survey, args.navigation_csv) as survey:
        first_s, last_s = survey.span_s
        controls = Controls(args.speed, min(last_s - first_s, args.stop))
        if args.start > controls.last_s + 1e-6:
            raise InputError(
                f"{args.survey}: --start is {args.start:g} s, but the last ping is at {controls.last_s:g} s"
            )
        cast = cast_of(args, first_s)
        whole = (args.start, args.stop, args.loop) == (0, math.inf, 1)
        shown = not (args.tethered or args.interactive)
        with ping_progress("Replaying", len(survey) if whole else None, shown) as advance:

            def messages(start_s: float) -> Iterator[Input]:
                found = survey.messages(first_s + start_s - 1e-6 if start_s else -math.inf)
                return counted(cast.applied(found) if cast else found, advance)

            if args.interactive:
                print(f"The pings span {last_s - first_s:.1f} s. The commands are {_COMMANDS}", flush=True)
                threading.Thread(target=controls.read_input, daemon=True).start()
            asyncio.run(_replay(messages, first_s + args.stop + 1e-6, controls, config.bus, args))
    tell(survey.notes)
    return 0


class Controls:
    """What has been asked for while playing."""

    def __init__(self, speed: float, last_s: float) -> None:
        self.speed, self.last_s, self.paused, self.quit = speed, last_s, False, False
        self.seek_s: float | None = None
        self._typed: queue.SimpleQueue[str] = queue.SimpleQueue()

    def read_input(self) -> None:
        # Unbuffered, since Python cannot exit while a thread holds the lock of its own standard input.
        with suppress(OSError), open(0, "rb", buffering=0, closefd=False) as lines:
            while line := lines.readline(200):
                self._typed.put(line.decode(errors="replace"))
        self._typed.put("play")  # nobody is left to say so

    def obey(self) -> None:
        while not self._typed.empty():
            line = self._typed.get().strip()
            try:
                self._obey(line.lower().split())
            except (InputError, argparse.ArgumentTypeError) as error:
                tell([f"{line}: {error}"])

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
                    if 0 <= float(seconds) <= self.last_s + 1e-6:
                        self.seek_s = float(seconds)
                        return
                raise InputError(f"must be a number from 0 to {self.last_s:g}")
            case [_, *_]:
                raise InputError(f"the commands are {_COMMANDS}")


async def _replay(
    messages: Callable[[float], Iterator[Input]],
    stop_s: float,
    controls: Controls,
    config: BusConfig,
    args: argparse.Namespace,
) -> None:
    """Each lap and each seek starts a new survey, since the echoes jump there."""
    with Bus(config) as bus:
        bus.hold("replay")
        feeder, laps = Feeder(bus, follows=args.interactive or math.isinf(args.speed)), 0
        await feeder.join(config.start_wait_s)
        while laps < args.loop and not controls.quit:
            start_s, controls.seek_s = args.start if controls.seek_s is None else controls.seek_s, None
            complete = False
            try:
                await _play(messages(start_s), stop_s, controls, feeder)
                complete = True
            finally:
                await feeder.end(complete)
            laps += controls.seek_s is None


async def _play(messages: Iterator[Input], stop_s: float, controls: Controls, feeder: Feeder) -> None:
    """To the end, or until told to go elsewhere."""
    held: list[Input] = []  # sensor samples go with their ping, or not at all
    for message in messages:
        held.append(message)
        if not isinstance(message, AnyPing):
            continue
        if (ping := message.raw if isinstance(message, Ping) else message).time_s > stop_s:
            return
        while True:
            controls.obey()
            if controls.quit or controls.seek_s is not None:
                return
            if await feeder.turn_has_come(ping, 0.0 if controls.paused else controls.speed, HEARTBEAT_S):
                break
        await feeder.send(held)
        held = []
