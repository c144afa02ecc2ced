"""Recordings: MCAP files of ingest's pings, with navigation and status as JSON beside them (docs/formats.md)."""

import json
import struct
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, BinaryIO, Self

import numpy as np
from mcap.data_stream import ReadDataStream
from mcap.exceptions import McapError
from mcap.opcode import Opcode
from mcap.records import Chunk, Message, MessageIndex, Metadata
from mcap.stream_reader import breakup_chunk
from mcap.writer import CompressionType, Writer

from rtsas import __version__
from rtsas.arrays import Floats
from rtsas.bus.status import Status
from rtsas.bus.wire import Envelope, decode, encode, from_plain, pack, unpack
from rtsas.errors import InputError, naming
from rtsas.formats.versions import check_version
from rtsas.geodesy import moved_deg, wrapped
from rtsas.messages import Navigation, Ping

FORMAT = "rtsas-recording"
FORMAT_VERSION = 1
MAGIC = b"\x89MCAP0\r\n"
SUFFIX = ".mcap"
PINGS = "/pings"
PING_ENCODING = "rtsas-frames"
_CHUNK_BYTES = 4 << 20
_MAX_RECORD_BYTES = 1 << 29
_PING_CHANNEL = 1  # registered first, so that its pings can be found even if the chunk that names it is lost
_RECORD = struct.Struct("<BQ")


class RecordingFile:
    """Writes one file. Times are those of the pings' clock."""

    def __init__(self, path: Path, settings: dict[str, Any]) -> None:
        self.file = path.open("xb")
        # Echoes are noise to a compressor, and the vehicle's CPU has other work.
        self._writer = Writer(self.file, _CHUNK_BYTES, CompressionType.NONE)
        self._writer.start(library=f"rtsas {__version__}")
        self._writer.add_metadata(
            "rtsas", {"format": FORMAT, "version": str(FORMAT_VERSION), "settings": json.dumps(settings)}
        )
        self._channels = {PINGS: self._writer.register_channel(PINGS, PING_ENCODING, 0)}

    def add(self, message: Ping | Navigation | Status, time_s: float) -> None:
        if isinstance(message, Ping):
            topic = PINGS
            data = pack(encode(Envelope("pings", 0, message)))
        else:
            topic = f"/status/{message.node}" if isinstance(message, Status) else "/navigation"
            fields = asdict(message) if isinstance(message, Status) else _navigation_fields(message)
            if topic not in self._channels:
                schema = json.dumps(_schema(fields)).encode()
                schema_id = self._writer.register_schema(f"rtsas.{type(message).__name__}", "jsonschema", schema)
                self._channels[topic] = self._writer.register_channel(topic, "json", schema_id)
            data = json.dumps(fields).encode()
        time_ns = round(min(max(time_s, 0), 1e10) * 1e6) * 1000
        self._writer.add_message(self._channels[topic], time_ns, data, time_ns)

    def flush(self) -> None:
        self._writer.flush()

    def close(self, indexed: bool = True) -> None:
        """A file that could not be written to its end is left without its index."""
        try:
            if indexed:
                self._writer.finish()
                self.file.flush()
        finally:
            with suppress(OSError):
                self.file.close()


def _navigation_fields(navigation: Navigation) -> dict[str, Any]:
    def named(pattern: str, names: tuple[str, ...], values: Any) -> dict[str, float]:
        return {pattern.format(name): value for name, value in zip(names, np.nan_to_num(values).tolist(), strict=True)}

    world = ("north", "east", "down")
    body = ("forward", "starboard", "down")
    origin_deg = navigation.origin_deg
    place_deg = None if origin_deg is None else wrapped(moved_deg(origin_deg, navigation.position_m[:2]))
    return {
        "ping": navigation.number,
        "time_s": navigation.time_s,
        "source": navigation.source,
        **named("{}_m", world, navigation.position_m),
        **({} if place_deg is None else named("{}_deg", ("latitude", "longitude"), place_deg)),
        **named("sigma_{}_m", world, navigation.position_sigma_m),
        **named("{}_deg", ("roll", "pitch", "heading"), np.degrees(navigation.angles_rad)),
        **named("{}_m_s", body, navigation.body.velocity_m_s),
        **named("sigma_{}_m_s", body, np.sqrt(np.abs(np.diag(navigation.body.covariance)))),
        "velocity_valid": navigation.body.valid,
    }


def _schema(value: Any, name: str = "") -> dict[str, Any]:
    if isinstance(value, dict):
        return {"type": "object", "properties": {key: _schema(each, key) for key, each in value.items()}}
    if isinstance(value, tuple):
        return {"type": "array", "items": {"type": "object" if name == "findings" else "string"}}
    return {"type": "boolean" if isinstance(value, bool) else "string" if isinstance(value, str) else "number"}


class Recording:
    """One file, or a folder of them in the order of their names. It reads like a `Survey`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.notes: list[str] = []
        self.files = sorted(path.glob("*" + SUFFIX)) if path.is_dir() else [path]
        if not self.files:
            inner = next(path.glob("*/*" + SUFFIX), None)
            raise InputError(
                f"{path}: is a folder with no {SUFFIX} files"
                + (f"; name one survey, such as {inner.parent}" if inner else "")
            )
        self.settings: dict[str, Any] = {}
        self._pings = 0
        first_s = np.inf
        last_s = -np.inf
        for file in list(self.files):
            for _, times_s in self._survey(file):
                self._pings = self._pings + len(times_s)
                first_s = min(first_s, *times_s)
                last_s = max(last_s, *times_s)
        if (first := next(self.messages(), None)) is None:
            raise InputError(f"{path}: holds no whole ping")
        self.first = first
        self.span_s = (min(first_s, first.context.time_s), max(last_s, first.context.time_s))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def __len__(self) -> int:
        """By the indexes. A file that was cut off may hold a few more."""
        return self._pings

    @property
    def geographic(self) -> bool:
        return bool(self.first.context.position and self.first.context.position.geographic)

    @property
    def positioned(self) -> bool:
        return bool(self.first.context.position or len(self.first.context.fixes.time_s))

    def times_s(self) -> Floats:
        """Of every ping in the indexes, in the order recorded. The clock may have stepped."""
        return np.array([each for path in self.files for _, times_s in self._survey(path) for each in times_s])

    def messages(self, first: int = 0) -> Iterator[Ping]:
        """From the ping at that place in `times_s`."""
        return (ping for _, ping in self.entries(first, beside=False) if isinstance(ping, Ping))

    def entries(self, first: int = 0, beside: bool = True) -> Iterator[tuple[float, Ping | Status | dict[str, Any]]]:
        """Likewise, with their times, and with the statuses and the navigation's fields that lie `beside` them."""
        for path in self.files:
            passed = 0  # no chunk before this place need be read
            for at, times_s in self._survey(path) if first else ():
                if len(times_s) > first:
                    break
                first = first - len(times_s)
                passed = at
            with naming(f"{path}: "), path.open("rb") as file:
                for opcode, at in _records(file):
                    for record in self._chunk(file, path, at) if opcode == Opcode.CHUNK and at > passed else ():
                        if isinstance(record, Message) and record.channel_id == _PING_CHANNEL:
                            if not first:
                                yield record.log_time / 1e9, decode(unpack(record.data), (Ping,)).message
                            first = max(first - 1, 0)
                        elif (
                            isinstance(record, Message)
                            and beside
                            and not first
                            and (entry := _status_or_navigation(record.data))
                        ):
                            yield record.log_time / 1e9, entry

    def _chunk(self, file: BinaryIO, path: Path, at: int) -> list[Any]:
        try:
            return breakup_chunk(Chunk.read(ReadDataStream(file)), validate_crc=True)
        except (McapError, ValueError, struct.error, MemoryError, OverflowError):
            self._note(f"{path}: the chunk at byte {at} is damaged, and was passed over")
            return []

    def _survey(self, path: Path) -> Iterator[tuple[int, list[float]]]:
        """Checks a file, and gives the place of each chunk's index and its ping times, without reading the chunks."""
        ours = ended = False
        with naming(f"{path}: "):
            try:
                with path.open("rb") as file:
                    if len(self.files) > 1 and not MAGIC.startswith(file.read(len(MAGIC))):
                        self.files.remove(path)  # as a loss of power can leave the newest
                        return self._note(f"{path}: is not an MCAP file, and was passed over")
                    for opcode, at in _records(file):
                        ended = opcode == Opcode.FOOTER
                        if opcode == Opcode.METADATA and (data := Metadata.read(ReadDataStream(file))).name == "rtsas":
                            check_version(data.metadata["version"], FORMAT_VERSION)
                            ours = True
                            self.settings = self.settings or json.loads(data.metadata["settings"])
                        elif opcode == Opcode.CHUNK and not ours:
                            raise InputError("is an MCAP file that rtsas did not record")
                        elif opcode == Opcode.MESSAGE_INDEX:
                            index = MessageIndex.read(ReadDataStream(file))
                            if index.channel_id == _PING_CHANNEL and index.records:
                                yield at, [time_ns / 1e9 for time_ns, _ in index.records]
            except OSError as error:
                raise InputError(f"cannot be read: {error.strerror}") from None
            except (McapError, ValueError, LookupError, struct.error):
                ended = False
        if not ended:
            self._note(f"{path}: was cut off; all its whole chunks are read")

    def _note(self, note: str) -> None:
        self.notes += [note] if note not in self.notes and len(self.notes) < 100 else []


def _status_or_navigation(data: bytes) -> Status | dict[str, Any] | None:
    """By its fields, since the chunk that names its channel may have been passed over."""
    with suppress(ValueError, InputError, RecursionError):
        if isinstance(fields := json.loads(data), dict):
            return from_plain(Status, fields) if "node" in fields else fields
    return None


def _records(file: BinaryIO) -> Iterator[tuple[int, int]]:
    """The opcode and place of each whole record, with the file at the start of its content."""
    size = file.seek(0, 2)
    at = len(MAGIC)
    file.seek(0)
    if not MAGIC.startswith(file.read(len(MAGIC))):
        raise InputError("is not an MCAP file")
    while at + _RECORD.size <= size:
        file.seek(at)
        opcode, length = _RECORD.unpack(file.read(_RECORD.size))
        # After a loss of power a file may end in zeros.
        if not opcode or length > min(size - at - _RECORD.size, _MAX_RECORD_BYTES):
            return
        yield opcode, at
        at += _RECORD.size + length
