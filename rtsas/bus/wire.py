"""A message as ZeroMQ frames: the topic, a msgpack header, and each large array raw (docs/architecture.md).

Decoding follows the dataclasses' annotations, so nothing can arrive but the types that a topic carries.
"""

import math
import struct
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, is_dataclass
from functools import cache, lru_cache, partial
from itertools import accumulate, pairwise
from pathlib import Path
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints

import msgpack
import numpy as np

from rtsas.errors import InputError
from rtsas.sonar import Head

WIRE_VERSION = 1
MAX_HEADER_BYTES = 1 << 18
MAX_FRAME_BYTES = 257 << 20  # the largest ping that ingest takes, in the widest kind of sample
_INLINE_BYTES = 16 << 10
_MOST_INLINE_BYTES = MAX_HEADER_BYTES // 2
_HEADS_KEPT = 8
_SCALARS = frozenset([int, float, str, bool])
_MALFORMED = ValueError, TypeError, LookupError, AttributeError, OverflowError, msgpack.UnpackException

Reader = Callable[[Any, Sequence[Any]], Any]  # of a plain value, with the frames


@dataclass(frozen=True)
class Envelope:
    """A message in its envelope. Times are on the host's monotonic clock."""

    topic: str
    sequence: int  # counts a topic's messages from zero, so that a gap shows a loss
    message: Any
    origin_s: float = 0.0  # when its ping reached ingest
    sent_s: float = 0.0
    sender: int = 0  # each counts for itself
    survey: str = ""  # names the one that it is part of; empty for whichever is under way


def encode(envelope: Envelope) -> list[Any]:
    """The frames share the arrays' memory, which must not change afterwards."""
    arrays = _Frames()
    header = {
        "version": WIRE_VERSION,
        "sequence": envelope.sequence,
        "origin_s": envelope.origin_s,
        "sent_s": envelope.sent_s,
        "sender": envelope.sender,
        "survey": envelope.survey,
        "type": type(envelope.message).__name__,
        "body": _plain(envelope.message, arrays),
    }
    return [envelope.topic.encode(), msgpack.packb(header), *arrays]


def decode(frames: Sequence[Any], types: Sequence[type[Any]]) -> Envelope:
    """`frames` are buffers. Raises InputError unless they hold one of `types`."""
    try:
        if len(frames[1]) > MAX_HEADER_BYTES:
            raise ValueError
        header = msgpack.unpackb(frames[1])
        if header["version"] != WIRE_VERSION:
            raise InputError("message of another wire version")
        kind = {each.__name__: each for each in types}[header["type"]]
        return Envelope(
            topic=bytes(frames[0]).decode(),
            sequence=_typed(int, header["sequence"], ()),
            message=_typed(kind, header["body"], frames[2:]),
            origin_s=_typed(float, header.get("origin_s", 0.0), ()),
            sent_s=_typed(float, header.get("sent_s", 0.0), ()),
            sender=_typed(int, header.get("sender", 0), ()),
            survey=_typed(str, header.get("survey", ""), ())[:64],
        )
    except _MALFORMED:
        raise InputError("malformed message") from None


def from_plain(kind: type[Any], fields: Any) -> Any:
    """A message with no arrays, from its fields as JSON gives them."""
    try:
        return _typed(kind, fields, ())
    except _MALFORMED:
        raise InputError("malformed message") from None


def pack(frames: Sequence[Any]) -> bytes:
    """Frames as one run of bytes: their count and lengths as little-endian uint32, then each in turn."""
    return b"".join([struct.pack(f"<{len(frames) + 1}I", len(frames), *map(len, frames)), *frames])


def unpack(data: bytes | memoryview) -> list[memoryview]:
    count = int.from_bytes(data[:4], "little")
    lengths = struct.unpack_from(f"<{count}I", data, 4) if 4 * count + 4 <= len(data) else ()
    edges = list(accumulate(lengths, initial=4 * count + 4))
    if edges[-1] != len(data):
        raise InputError("malformed message")
    return [memoryview(data)[start:stop] for start, stop in pairwise(edges)]


class _Frames(list[Any]):
    room = _MOST_INLINE_BYTES  # for arrays in the header


def _plain(value: Any, frames: _Frames) -> Any:
    kind: Any = type(value)
    if kind in _SCALARS or value is None:
        return value
    if isinstance(value, np.ndarray):
        # A frame costs more than a copy of a small array does, and a ping's delays have dozens.
        if value.nbytes <= min(_INLINE_BYTES, frames.room):
            frames.room -= value.nbytes
            return {"dtype": value.dtype.str, "shape": value.shape, "data": value.tobytes()}
        frames.append(np.ascontiguousarray(value).reshape(-1).view(np.uint8))
        return {"dtype": value.dtype.str, "shape": value.shape, "frame": len(frames) - 1}
    if names := _field_names(kind):
        return {name: _plain(getattr(value, name), frames) for name in names}
    if isinstance(value, tuple):
        return [_plain(each, frames) for each in value]
    return value.item() if isinstance(value, np.generic) else value


@cache
def _field_names(kind: type[Any]) -> tuple[str, ...]:
    return tuple(field.name for field in fields(kind)) if is_dataclass(kind) else ()


def _typed(hint: Any, value: Any, frames: Sequence[Any]) -> Any:
    return _reader(hint)(value, frames)


@cache
def _reader(hint: Any) -> Reader:
    """Made once for each annotation, since looking into one takes longer than reading its value."""
    if hint is Any:
        return lambda value, _: value
    if hint is Path:  # in a cluster's orders; no topic has one
        return lambda value, _: Path(_scalar(str, value, ()))
    if hint in _SCALARS:
        return partial(_scalar, hint)
    if isinstance(hint, type) and is_dataclass(hint):
        return _remembering(_record_reader(hint)) if hint is Head else _record_reader(hint)
    origin = get_origin(hint)
    arguments = get_args(hint)
    if origin not in (tuple, dict, UnionType) and type(None) not in arguments:
        return partial(_array, _scalar_type(hint))
    first = _reader(arguments[0])
    if origin is tuple:
        return lambda value, frames: tuple([first(each, frames) for each in value])
    if origin is dict:
        second = _reader(arguments[1])
        return lambda value, frames: {first(key, frames): second(each, frames) for key, each in value.items()}
    return lambda value, frames: None if value is None else first(value, frames)


def _scalar(kind: type[Any], value: Any, _: Sequence[Any]) -> Any:
    if type(value) is not kind and not (kind is float and type(value) is int):
        raise TypeError
    return kind(value)


def _record_reader(kind: type[Any]) -> Reader:
    """Fields that this release does not know are passed over, so later ones can add some."""
    readers = [(name, _reader(hint)) for name, hint in get_type_hints(kind).items()]
    return lambda value, frames: kind(**{name: read(value[name], frames) for name, read in readers if name in value})


def _remembering(read: Reader) -> Reader:
    """Gives the same object for the same fields, so that what it works out from them is worked out once."""
    known: deque[tuple[Any, Any]] = deque(maxlen=_HEADS_KEPT)

    def remembered(value: Any, frames: Sequence[Any]) -> Any:
        for plain, made in known:
            if plain == value:
                return made
        made = read(value, frames)
        if not any(isinstance(each, dict) and "data" not in each for each in value.values()):
            known.appendleft((value, made))
        return made

    return remembered


def _array(wanted: Any, spec: dict[str, Any], frames: Sequence[Any]) -> Any:
    dtype = _dtype(spec["dtype"], wanted)
    shape = spec["shape"]
    inline = "data" in spec
    buffer = bytearray(memoryview(spec["data"])) if inline else frames[spec["frame"]]
    if min(shape, default=0) < 0 or math.prod(shape) * dtype.itemsize != len(buffer):
        raise ValueError
    array = np.ndarray(shape, dtype, buffer)
    # A frame may lie anywhere in a shared buffer, and the kernels want aligned, writable arrays.
    return array if inline or array.flags.behaved else array.copy()


@lru_cache(maxsize=64)
def _dtype(name: str, wanted: Any) -> np.dtype[Any]:
    dtype = np.dtype(_scalar(str, name, ()))
    if dtype.kind not in "biufc" or not dtype.isnative or (wanted is not Any and dtype != wanted):
        raise TypeError
    return dtype


def _scalar_type(hint: Any) -> Any:
    """Of an NDArray annotation, which numpy spells differently from one release to the next."""
    while arguments := get_args(hint):
        hint = arguments[-1]
    return hint
