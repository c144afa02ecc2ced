"""The node that records what ingest gives, so that the mission can be run again."""

import os
import re
import shutil
import time
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

from rtsas.bus.logs import log
from rtsas.bus.status import End, Status
from rtsas.bus.wire import Envelope
from rtsas.bus.worker import Worker
from rtsas.config import Config
from rtsas.formats.recording import SUFFIX, RecordingFile
from rtsas.messages import Ping
from rtsas.node_table import NODE_TABLE
from rtsas.times import iso_time

from .disk import room_bytes

_FLUSH_S = 0.75  # checked at each heartbeat, so that nothing waits over a second
_RETRY_S = 2.0
_STATUS_S = 1.0
_HEADROOM_BYTES = 16 << 20  # beyond the reserve, before recording starts again


@dataclass(frozen=True)
class RecorderState:
    folder: str
    unflushed: int  # pings that a kill would lose


class Recorder(Worker):
    """Each survey gets a folder, named for its first ping's time, of numbered files. Nothing is ever deleted."""

    name = "recorder"
    inputs = NODE_TABLE[name].inputs
    watches = True
    lossless = True
    state_type = RecorderState

    def __init__(self, config: Config) -> None:
        super().__init__()
        self._config = config.recorder
        self._settings = config.processing
        self._folder: Path | None = None
        self._file: RecordingFile | None = None
        self._trouble = ""
        self._retry_s = 0.0
        self._flush_s = 0.0
        self._unflushed = 0
        self._clock_s = 0.0  # the pings' clock less the monotonic one
        self._status_s: dict[str, float] = {}
        self._disk = ThreadPoolExecutor(1)  # a slow disk must not hold up the loop
        self._syncing: Future[None] | None = None

    def state(self) -> RecorderState | None:
        return RecorderState(str(self._folder), self._unflushed) if self._folder else None

    def resume(self, state: RecorderState) -> None:
        if Path(state.folder).parent == Path(self._config.directory):
            self._folder = Path(state.folder)
        self.take_back(state.unflushed, "node restarted")

    def alarms(self) -> Sequence[str]:
        return [self._trouble] if self._trouble else []

    def handle(self, envelope: Envelope) -> Sequence[Any]:
        message = envelope.message
        now_s = time.monotonic()
        try:
            if isinstance(message, Ping):
                self._clock_s = message.context.time_s - now_s
                self._record_ping(message)
            elif self._file and not isinstance(message, Status):
                self._file.add(message, message.time_s)
            elif self._file and now_s >= self._status_s.get(message.node, 0):
                self._status_s[message.node] = now_s + _STATUS_S
                self._file.add(message, self._clock_s + now_s)
        except OSError as error:
            self._fail(error)
            self.dropped["cannot be written"] += isinstance(message, Ping)
        return ()

    def tick(self) -> None:
        self.disk_room_bytes = room_bytes(Path(self._config.directory), self._config.reserve_mb * 1e6)
        if self._file and time.monotonic() >= self._flush_s:
            self._flush_s = time.monotonic() + _FLUSH_S
            try:
                self._flush(self._file)
            except OSError as error:
                self._fail(error)

    def end_survey(self, end: End) -> None:
        self._close_file()
        self._folder = None

    async def close(self, report: Status) -> None:
        self._close_file()
        self._disk.shutdown()

    def _record_ping(self, ping: Ping) -> None:
        if self._file and self._file.file.tell() >= self._config.file_mb * 1e6:
            self._close_file()
        if self._file and not self._has_room(0):
            self._close_file()
            self._trouble = f"not recording: the disk of {self._config.directory} is down to its reserve"
        if not self._file and time.monotonic() >= self._retry_s:
            self._open_file(ping.context.time_s)
        if not self._file:
            self.dropped["disk is at its reserve" if "reserve" in self._trouble else "cannot be written"] += 1
            return
        self._file.add(ping, ping.context.time_s)
        self._unflushed += 1

    def _has_room(self, more_bytes: int) -> bool:
        return shutil.disk_usage(self._config.directory).free > self._config.reserve_mb * 1e6 + more_bytes

    def _open_file(self, time_s: float) -> None:
        root = Path(self._config.directory)
        root.mkdir(parents=True, exist_ok=True)
        if not self._has_room(_HEADROOM_BYTES):
            self._trouble = f"not recording: the disk of {root} is down to its reserve"
            return
        if not self._folder:
            name = re.sub(r"\.\d+|[^\w]", "", iso_time(time_s))
            self._folder = next(
                path for n in count(1) if not (path := root / (name + (f"-{n}" if n > 1 else ""))).exists()
            )
            log.info("recording to %s", self._folder)
        self._folder.mkdir(exist_ok=True)
        last = max((int(path.stem) for path in self._folder.glob("*" + SUFFIX) if path.stem.isdecimal()), default=0)
        self._file = RecordingFile(self._folder / f"{last + 1:06d}{SUFFIX}", self._settings)

    def _flush(self, file: RecordingFile) -> None:
        file.flush()
        if self._unflushed:
            self._unflushed = 0
            self._trouble = ""
        if self._syncing is None or self._syncing.done():
            syncing = self._syncing
            self._syncing = self._disk.submit(_sync, os.dup(file.file.fileno()))
            if syncing:
                syncing.result()

    def _close_file(self) -> None:
        if file := self._file:
            try:
                file.flush()
                self._unflushed = 0
                descriptor = os.dup(file.file.fileno())
                try:
                    file.close()
                finally:
                    self._disk.submit(_sync, descriptor)
                self._file = None
            except OSError as error:
                self._fail(error)

    def _fail(self, error: OSError) -> None:
        if self._file:
            self._file.close(indexed=False)
        self.take_back(self._unflushed, "cannot be written")
        self._trouble = f"not recording: {self._config.directory} cannot be written: {error.strerror}"
        self._file = None
        self._unflushed = 0
        self._retry_s = time.monotonic() + _RETRY_S


def _sync(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
