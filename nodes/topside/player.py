"""Plays a file into the picture at its own pace. All viewers share the one player."""

import asyncio
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

from rtsas.bus.logs import log
from rtsas.errors import InputError, printable
from rtsas.topside.digester import Digested
from rtsas.topside.digests import Alarm, Health
from rtsas.topside.patches import Draft
from rtsas.topside.picture import Picture
from rtsas.topside.playback import Playback

SPEEDS = 0.1, 1000.0
_AHEAD = 30  # lots, which smooth over the pings at which tiles are formed
_CATCH_UP_S = 1.0

Lot = tuple[float, list[Any]]


class RecordingPlayer:
    def __init__(self, playback: Playback, picture: Picture, name: str) -> None:
        self._playback = playback
        self._picture = picture
        self._name = name
        self._at_s = 0.0
        self._speed = 1.0
        self._paused = False
        self._ended = False
        self._sought = asyncio.Event()
        self._told = asyncio.Event()
        self._say()

    def seek(self, at_s: float) -> None:
        self._at_s = min(at_s, self._playback.length_s)
        self._ended = False
        self._sought.set()
        self._say()

    def pause(self, paused: bool) -> None:
        if self._ended and not paused:
            self.seek(0)
        self._paused = paused
        self._say()

    def set_speed(self, speed: float) -> None:
        self._speed = speed
        self._say()

    def _say(self) -> None:
        self._told.set()
        state = {"at_s": self._at_s, "length_s": self._playback.length_s, "speed": self._speed, "paused": self._paused}
        self._picture.source = {"name": self._name, "playback": state}

    def _damage(self) -> list[Alarm]:
        return [Alarm("file", cause=printable(note)) for note in self._playback.damage[-1:]]

    async def run(self) -> None:
        with ThreadPoolExecutor(1) as thread:
            while True:
                self._sought.clear()
                self._picture.restart()
                self._picture.own_alarms = []
                lots: asyncio.Queue[Lot | str] = asyncio.Queue(_AHEAD)
                async with asyncio.TaskGroup() as group:
                    tasks = group.create_task(self._read(thread, lots)), group.create_task(self._play(lots))
                    await self._sought.wait()
                    for task in tasks:
                        task.cancel()

    async def _read(self, thread: ThreadPoolExecutor, lots: "asyncio.Queue[Lot | str]") -> None:
        """The last thing in the queue is text: why it stopped early, or nothing."""
        digests = self._playback.digests(self._at_s)
        trouble = ""

        def read() -> Lot | None:
            lot: tuple[float, list[Digested]] | None = next((each for each in digests if each[1]), None)
            return lot and (lot[0], [each.patch() if isinstance(each, Draft) else each for each in lot[1]])

        try:
            while lot := await asyncio.get_running_loop().run_in_executor(thread, read):
                await lots.put(lot)
        except (InputError, OSError) as error:
            log.error("%s", trouble := printable(error))
        await lots.put(trouble)

    async def _play(self, lots: "asyncio.Queue[Lot | str]") -> None:
        due_s = 0.0
        shown = False  # even while paused, a seek shows where it has led
        while not isinstance(lot := await lots.get(), str):
            at_s, digests = lot
            due_s = max(due_s, time.monotonic() - _CATCH_UP_S) if shown else time.monotonic()
            while shown and (
                self._paused or (wait_s := due_s + (at_s - self._at_s) / self._speed - time.monotonic()) > 0
            ):
                self._told.clear()
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._told.wait(), None if self._paused else wait_s)
                    due_s = time.monotonic()
            if self._sought.is_set():
                return
            due_s += max(at_s - self._at_s, 0) / self._speed
            for digest in digests:
                self._picture.add(digest, time.monotonic())
                shown |= isinstance(digest, Health) and bool(digest.pose)
            self._at_s = min(at_s, self._playback.length_s)
            self._picture.own_alarms = self._damage()
            self._say()
            await asyncio.sleep(0)
        self._picture.own_alarms = [*self._damage(), *([Alarm("playback", cause=lot)] if lot else [])]
        self._ended = self._paused = not self._sought.is_set()
        self._say()
