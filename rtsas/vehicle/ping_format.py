"""The bytes in which a sonar's driver sends a ping (docs/interfaces.md)."""

import math
import struct
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rtsas.arrays import Samples
from rtsas.errors import InputError
from rtsas.ingest.checks import MAX_ELEMENTS, MAX_HEADS, MAX_ROWS
from rtsas.messages import Echoes, RawPing
from rtsas.sonar import Head

MAGIC = b"RTSP"
VERSION = 1
LAST_OF_SURVEY = 1  # a flag
_SCRATCH_BYTES = 16 << 10
#: Magic, version, heads, bytes in all, flags, ping number, time, sound speed.
PING = struct.Struct("<4sHHIIqdd")
#: Name; carrier, band, rate, first sample, two lengths; transmitter; boresight; rows, elements, samples, replica, kind.
HEAD = struct.Struct("<16s6d3d3dHHIII")
#: By their code: the type of one value, and whether a sample is an I and a Q.
SAMPLE_KINDS = {1: ("<i2", True), 2: ("<i4", True), 3: ("<f4", True), 4: ("<i2", False), 5: ("<f4", False)}


@dataclass(frozen=True)
class SentPing:
    ping: RawPing
    sound_speed_m_s: float  # zero where the sonar does not know it
    last_of_survey: bool


def claimed_bytes(start: bytes | bytearray | memoryview, max_bytes: int) -> int:
    """A ping's whole size, from its first `PING.size` bytes. Raises InputError before anything is set aside for it."""
    if len(start) < PING.size or start[:4] != MAGIC:
        raise InputError("bytes that are no ping")
    _, version, heads, size, *_ = PING.unpack_from(start)
    if version != VERSION:
        raise InputError(f"ping of format version {version}; this rtsas reads {VERSION}")
    if size > max_bytes:
        raise InputError("ping is larger than sonar.max_ping_mb")
    if not 1 <= heads <= MAX_HEADS or size < PING.size + heads * HEAD.size:
        raise InputError(f"ping has no heads, over {MAX_HEADS}, or too few bytes for them")
    return int(size)


def decode_ping(data: bytes | bytearray | memoryview, max_bytes: int) -> SentPing:
    """The samples share `data`'s memory. Whether they make sense is for ingest to say."""
    if claimed_bytes(data, max_bytes) != len(data):
        raise InputError("ping's length is not what its header says")
    _, _, count, _, flags, number, time_s, sound_speed_m_s = PING.unpack_from(data)
    at = PING.size
    heads = []

    def take(dtype: str, *shape: int) -> Samples:
        nonlocal at
        values = math.prod(shape)
        if at + (size := values * np.dtype(dtype).itemsize) > len(data):
            raise InputError("ping's parts do not add up to its length")
        start = at
        at += size
        return np.require(np.frombuffer(data, dtype, values, start).reshape(shape), requirements="A")

    for _ in range(count):
        name, *numbers, rows, elements, samples, pulse, kind = HEAD.unpack(take("u1", HEAD.size).tobytes())
        if kind not in SAMPLE_KINDS or not (0 < rows <= MAX_ROWS and 0 < elements <= MAX_ELEMENTS):
            raise InputError("ping has a head with an unknown kind of sample, or too many or no rows or elements")
        (dtype, paired) = SAMPLE_KINDS[kind]
        label = name.partition(b"\0")[0].decode(errors="replace")
        rx_m = take("<f8", rows, elements, 3)
        replica = take("<c8", pulse)
        values = take(dtype, rows, elements, samples, *([2] if paired else []))
        if paired and values.dtype.kind == "f":
            values = values.view("<c8")[..., 0]
        carrier_hz, bandwidth_hz, rate_hz, first_s, tx_length_m, rx_length_m = numbers[:6]
        tx_m = np.array(numbers[6:9])
        boresight = np.array(numbers[9:])
        head = Head(
            label, carrier_hz, bandwidth_hz, rate_hz, first_s, tx_length_m, rx_length_m, tx_m, rx_m, boresight, replica
        )
        heads.append(Echoes(head, values))
    if at != len(data):
        raise InputError("ping's parts do not add up to its length")
    return SentPing(RawPing(number, time_s, tuple(heads)), sound_speed_m_s, bool(flags & LAST_OF_SURVEY))


class PingStream:
    """Finds the pings in one connection's bytes. After a fault it looks for the next magic number.

    Bytes are read into `room`, which for all but a ping's first few is the ping's own memory.
    """

    def __init__(self, max_bytes: int, rejected: Counter[str]) -> None:
        self._max_bytes = max_bytes
        self._rejected = rejected
        self._held = bytearray()  # bytes that are in no ping yet
        self._lost = False
        self._scratch = self._into = memoryview(bytearray(_SCRATCH_BYTES))
        self._filled = 0

    def room(self) -> memoryview:
        return self._into[self._filled :]

    def filled(self, count: int) -> Iterator[SentPing]:
        """So many bytes have been put at the start of `room`."""
        if self._into is self._scratch:
            self._held += self._scratch[:count]
        else:
            self._filled += count
        while self._filled == len(self._into) or (self._into is self._scratch and len(self._held) >= PING.size):
            try:
                if self._into is self._scratch:
                    self._begin(claimed_bytes(self._held, self._max_bytes))
                else:
                    yield self._finish()
            except InputError as error:
                if self._held.startswith(MAGIC) or not self._lost:  # a run of stray bytes counts once
                    self._rejected[str(error)] += 1
                start = self._held.find(MAGIC, 1)
                del self._held[: start if start > 0 else len(self._held) - len(MAGIC) + 1]
                self._lost = True

    def close(self) -> None:
        if self._filled or (self._held and (self._held.startswith(MAGIC) or not self._lost)):
            self._rejected["ping was cut off"] += 1

    def _begin(self, size: int) -> None:
        self._into = np.empty(size, np.uint8).data
        self._filled = min(size, len(self._held))
        self._into[: self._filled] = self._held[: self._filled]
        del self._held[: self._filled]

    def _finish(self) -> SentPing:
        whole = self._into
        self._into = self._scratch
        self._filled = 0
        try:
            sent = decode_ping(whole, self._max_bytes)
        except InputError:
            self._held[:0] = whole  # the next ping may start inside it
            raise
        self._lost = False
        return sent
