"""Digests as a stream of bytes: a mark, a length, and the bus's own frames, deflated (docs/topside.md)."""

import struct
import zlib
from collections import Counter
from collections.abc import Iterator
from typing import get_args

from rtsas.bus.wire import Envelope, decode, encode, pack, unpack
from rtsas.errors import InputError
from rtsas.topside.digests import Digest

MARK = b"RTSL"
VERSION = 1
_HEADER = struct.Struct("<4sBI")
_MAX_BYTES = 1 << 18  # of a digest, deflated or not


def framed(digest: Digest) -> bytes:
    body = zlib.compress(pack(encode(Envelope("", 0, digest))))
    return _HEADER.pack(MARK, VERSION, len(body)) + body


class LinkStream:
    """A reader that joins midway, or loses bytes, picks up at the next mark."""

    def __init__(self, refused: Counter[str]) -> None:
        self._buffer = bytearray()
        self._refused = refused

    def feed(self, data: bytes) -> Iterator[Digest]:
        buffer = self._buffer
        buffer += data
        while True:
            del buffer[: start if (start := buffer.find(MARK)) >= 0 else -len(MARK)]
            if len(buffer) < _HEADER.size:
                return
            _, version, size = _HEADER.unpack_from(buffer)
            try:
                if version != VERSION:
                    raise InputError(f"it is of version {version}, and this rtsas reads {VERSION}")
                if size > _MAX_BYTES:
                    raise InputError("malformed message")
                if len(buffer) < _HEADER.size + size:
                    return
                digest = decode(unpack(_inflated(buffer[_HEADER.size : _HEADER.size + size])), get_args(Digest)).message
            except InputError as error:
                self._refused[str(error)] += 1
                del buffer[: len(MARK)]
                continue
            del buffer[: _HEADER.size + size]
            yield digest


def _inflated(body: bytearray) -> bytes:
    inflater = zlib.decompressobj()
    try:
        data = inflater.decompress(body, _MAX_BYTES)
    except zlib.error:
        raise InputError("malformed message") from None
    if not inflater.eof:  # and so its checksum has not been checked
        raise InputError("malformed message")
    return data
