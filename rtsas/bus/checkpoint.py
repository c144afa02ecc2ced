"""What a node leaves in the bus folder after each ping, so that its successor can carry on."""

import os
import struct
import time
import zlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rtsas import __version__
from rtsas.bus.status import End, Status
from rtsas.bus.wire import Envelope, decode, encode, pack, unpack
from rtsas.errors import InputError

MAX_AGE_S = 600.0  # after a longer stop, a node starts afresh
_HEAD = struct.Struct("<dII")  # when it was saved, its length, and its CRC
_TAG = f"checkpoint {__version__}"  # another release starts afresh


@dataclass(frozen=True)
class NodeCounters:
    """A node's accounts."""

    status: Status
    sender: int
    sent: dict[str, int]  # the next sequence number of each topic that it publishes
    taken: dict[str, int]  # the same for each stream that it has accounted for
    heard: str  # this and the next are as in Surveys
    closed: tuple[str, ...]
    last_end: End | None = None  # still being repeated
    last_end_sequence: int = 0
    last_end_survey: str = ""


def clear_checkpoints(folder: Path) -> None:
    for path in folder.glob("*.checkpoint-?"):
        path.unlink(missing_ok=True)


class Checkpoint:
    """Two files are written by turns, so that one is whole wherever the node is killed."""

    def __init__(self, folder: Path, node: str) -> None:
        self._files = [os.open(folder / f"{node}.checkpoint-{n}", os.O_RDWR | os.O_CREAT, 0o660) for n in range(2)]

    def close(self) -> None:
        for file in self._files:
            os.close(file)

    def save(self, *parts: Any) -> None:
        """A ledger, and the worker's state if it has one."""
        data = pack([pack(encode(Envelope(_TAG, 0, part))) for part in parts if part is not None])
        os.pwrite(self._files[0], _HEAD.pack(time.monotonic(), len(data), zlib.crc32(data)) + data, 0)
        self._files.reverse()

    def load(self, types: Sequence[type[Any]]) -> list[Any]:
        """The newest parts that are whole and fresh, or none."""
        saved = []
        for file in self._files:
            with suppress(struct.error, InputError):
                data = os.pread(file, os.fstat(file).st_size, 0)
                saved_s, size, crc = _HEAD.unpack_from(data)
                data = data[_HEAD.size : _HEAD.size + size]
                if zlib.crc32(data) == crc and 0 <= time.monotonic() - saved_s < MAX_AGE_S:
                    envelopes = [decode(unpack(part), types) for part in unpack(data)]
                    saved += [(saved_s, file, envelopes)] if envelopes[0].topic == _TAG else []
        if not saved:
            return []
        _, newest, envelopes = max(saved, key=lambda each: each[0])
        self._files.sort(key=lambda file: file == newest)
        return [envelope.message for envelope in envelopes]
