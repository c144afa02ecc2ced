"""A message as ZeroMQ frames: the topic, a msgpack header, and each array raw (docs/architecture.md).

Decoding follows the dataclasses' annotations, so nothing can arrive but the types that a topic carries.
"""

import math
import struct
from collections.abc import Sequence
from dataclasses import dataclass, fields, is_dataclass
from functools import cache
from itertools import accumulate, pairwise
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints

import msgpack
import numpy as np

from rtsas.errors import InputError

WIRE_VERSION = 1
MAX_HEADER_BYTES = 1 << 18
MAX_FRAME_BYTES = 257 << 20  # the largest ping that ingest takes, in the widest kind of sample
_SCALARS = int, float, str, bool
_MALFORMED = ValueError, TypeError, LookupError, AttributeError, OverflowError, msgpack.UnpackException


@dataclass(frozen=True)
class Letter:
    """A message in its envelope. Times are on the host's monotonic clock."""

    topic: str
    sequence: int  # counts a topic's messages from zero, so that a gap shows a loss
    message: Any
    origin_s: float = 0.0  # when its ping reached ingest
    sent_s: float = 0.0
    sender: int = 0  # each counts for itself
    survey: str = ""  # names the one that it is part of; empty for whichever is under way


def encode(letter: Letter) -> list[Any]:
    """The frames share the arrays' memory, which must not change afterwards."""
    arrays: list[Any] = []
    header = {
        "version": WIRE_VERSION,
        "sequence": letter.sequence,
        "origin_s": letter.origin_s,
        "sent_s": letter.sent_s,
        "sender": letter.sender,
        "survey": letter.survey,
        "type": type(letter.message).__name__,
        "body": _plain(letter.message, arrays),
    }
    return [letter.topic.encode(), msgpack.packb(header), *arrays]


def decode(frames: Sequence[Any], types: Sequence[type[Any]]) -> Letter:
    """`frames` are buffers. Raises InputError unless they hold one of `types`."""
    try:
        if len(frames[1]) > MAX_HEADER_BYTES:
            raise ValueError
        header = msgpack.unpackb(frames[1])
        if header["version"] != WIRE_VERSION:
            raise InputError("message of another wire version")
        kind = {each.__name__: each for each in types}[header["type"]]
        return Letter(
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


def _plain(value: Any, arrays: list[Any]) -> Any:
    if isinstance(value, np.ndarray):
        arrays.append(np.ascontiguousarray(value).reshape(-1).view(np.uint8))
        return {"dtype": value.dtype.str, "shape": value.shape, "frame": len(arrays) - 1}
    if is_dataclass(value):
        return {field.name: _plain(getattr(value, field.name), arrays) for field in fields(value)}
    if isinstance(value, tuple):
        return [_plain(each, arrays) for each in value]
    return value.item() if isinstance(value, np.generic) else value


def _typed(hint: Any, value: Any, frames: Sequence[Any]) -> Any:
    if hint in _SCALARS:
        if type(value) is not hint and not (hint is float and type(value) is int):
            raise TypeError
        return hint(value)
    if isinstance(hint, type) and is_dataclass(hint):
        # Fields that this release does not know are passed over, so later ones can add some.
        return hint(**{name: _typed(each, value[name], frames) for name, each in _hints(hint).items() if name in value})
    origin, arguments = get_origin(hint), get_args(hint)
    if origin is tuple:
        return tuple(_typed(arguments[0], each, frames) for each in value)
    if origin is dict:
        return {_typed(arguments[0], k, frames): _typed(arguments[1], v, frames) for k, v in value.items()}
    if origin is UnionType or type(None) in arguments:
        return None if value is None else _typed(arguments[0], value, frames)
    return _array(_scalar_type(hint), value, frames)


def _array(wanted: Any, spec: dict[str, Any], frames: Sequence[Any]) -> Any:
    dtype, shape, buffer = np.dtype(_typed(str, spec["dtype"], ())), spec["shape"], frames[spec["frame"]]
    if dtype.kind not in "biufc" or not dtype.isnative or (wanted is not Any and dtype != wanted):
        raise TypeError
    if min(shape, default=0) < 0 or math.prod(shape) * dtype.itemsize != len(buffer):
        raise ValueError
    # A small frame may lie anywhere in a shared buffer, and the kernels want aligned, writable arrays.
    return np.require(np.frombuffer(buffer, dtype).reshape(shape), requirements=["A", "W"])


def _scalar_type(hint: Any) -> Any:
    """Of an NDArray annotation, which numpy spells differently from one release to the next."""
    while arguments := get_args(hint):
        hint = arguments[-1]
    return hint


@cache
def _hints(kind: type[Any]) -> dict[str, Any]:
    return get_type_hints(kind)
