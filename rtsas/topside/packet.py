"""The status packet of 32 bytes, for an acoustic modem (docs/topside.md)."""

import binascii
import math
import re
import struct
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from rtsas.arrays import Floats
from rtsas.errors import InputError
from rtsas.geodesy import moved_deg, wrapped
from rtsas.names import NODES
from rtsas.topside.alarms import KINDS
from rtsas.topside.digests import Health

PACKET_BYTES = 32
MARK = 0xA1  # its low four bits are the version
_FIELDS = struct.Struct("<BBIiiHHBBBBHHHBB")
_PHASES = ("waiting", "surveying", "ended")
_BITS = 16
_PLACED = 4
_GEOGRAPHIC = 8
_FROM_ECHOES = 16
_FIRST_FINDING_BIT = 5  # of the flags, whose last three are kinds of alarm
_FINDING_KINDS = tuple(KINDS)[_BITS : _BITS + 3]
_UNKNOWN_ALTITUDE = 0xFFFF
_UNKNOWN_DISK = 0xFF
_HEX = re.compile(rb"(?:[0-9a-f]{2}[ :,-]?){32,}", re.IGNORECASE)


@dataclass(frozen=True)
class PacketContents:
    """What a packet says."""

    phase: str
    time_s: int  # of the last ping
    coordinates: Floats | None  # latitude and longitude, or north and east
    geographic: bool
    from_echoes: bool
    depth_m: float
    altitude_m: float | None
    heading_deg: float
    speed_m_s: float
    coherence: tuple[float, float]  # port, starboard
    alarms: tuple[str, ...]  # kinds
    nodes_down: tuple[str, ...]
    dropped: int
    sigma_m: float
    disk_room_gb: int | None


def packet_of(health: Health, kinds: Iterable[str], down: Iterable[str]) -> bytes:
    """The kinds of alarm, and the nodes that were down, since the last packet."""
    kinds = set(kinds)
    flags = _PHASES.index(health.phase) | _bits(_FINDING_KINDS, kinds) << _FIRST_FINDING_BIT
    place = [0] * 3
    motion = [0, _UNKNOWN_ALTITUDE, 0, 0]
    sigma = 0
    if pose := health.pose:
        level_m = pose.position_m[:2]
        flags |= _PLACED
        if pose.origin_deg is not None:
            flags |= _GEOGRAPHIC
        if pose.from_echoes:
            flags |= _FROM_ECHOES
        steps = 1e2 * level_m if pose.origin_deg is None else 1e7 * wrapped(moved_deg(pose.origin_deg, level_m))
        place = [_held(pose.time_s // 1, 2**32 - 1), *(_held(each, 2**31 - 1, -(2**31)) for each in steps)]
        altitude = _UNKNOWN_ALTITUDE if pose.altitude_m is None else _held(100 * pose.altitude_m, 0xFFFE)
        heading = _held(128 * pose.heading_rad / math.pi, 256) % 256
        motion = [
            _held(5 * pose.position_m[2], 0xFFFF),
            altitude,
            heading,
            _held(50 * math.hypot(*pose.velocity_m_s[:2])),
        ]
        sigma = _held(8 * math.log2(max(pose.sigma_m, 1e-3) / 1e-3))
    room_bytes = health.disk_room_bytes
    body = _FIELDS.pack(
        MARK,
        flags,
        *place,
        *motion,
        *(_held(255 * each) for each in health.coherence),
        _bits(KINDS, kinds),
        _bits(NODES, down),
        _held(max((each.dropped for each in health.nodes), default=0), 0xFFFF),
        sigma,
        _UNKNOWN_DISK if room_bytes < 0 else _held(math.floor(room_bytes / 1e9), 0xFE),
    )
    return body + _check(body)


def read_packet(packet: bytes) -> PacketContents:
    if len(packet) != PACKET_BYTES:
        raise InputError(f"a packet has {PACKET_BYTES} bytes, and this has {len(packet)}")
    if _check(packet[:-2]) != packet[-2:]:
        raise InputError("the packet's checksum is wrong")
    mark, flags, time_s, first, second, depth, altitude, heading, speed, *rest = _FIELDS.unpack(packet[:-2])
    port, starboard, alarms, down, dropped, sigma, disk = rest
    if mark != MARK or flags & 3 >= len(_PHASES):
        raise InputError("the packet is not of version 1")
    return PacketContents(
        phase=_PHASES[flags & 3],
        time_s=time_s,
        coordinates=np.array([first, second]) / (1e7 if flags & _GEOGRAPHIC else 1e2) if flags & _PLACED else None,
        geographic=bool(flags & _GEOGRAPHIC),
        from_echoes=bool(flags & _FROM_ECHOES),
        depth_m=depth / 5,
        altitude_m=None if altitude == _UNKNOWN_ALTITUDE else altitude / 100,
        heading_deg=heading * 360 / 256,
        speed_m_s=speed / 50,
        coherence=(port / 255, starboard / 255),
        alarms=_names(KINDS, alarms) + _names(_FINDING_KINDS, flags >> _FIRST_FINDING_BIT),
        nodes_down=_names(NODES, down),
        dropped=dropped,
        sigma_m=1e-3 * 2 ** (sigma / 8),
        disk_room_gb=None if disk == _UNKNOWN_DISK else disk,
    )


def read_hex(text: str) -> PacketContents:
    """As pasted from a modem's own program, with whatever it puts around the digits."""
    data = re.sub(r"0x|\\x|\s", "", text, flags=re.IGNORECASE).encode()
    if report := next((report for _, report in _found(data)), None):
        return report
    if not (digits := _HEX.search(data)):
        raise InputError(f"a packet is {2 * PACKET_BYTES} hexadecimal digits")
    return read_packet(_bytes(digits[0]))


class PacketStream:
    """Finds packets, binary or hexadecimal, among whatever else a modem says."""

    def __init__(self) -> None:
        self._tail = b""

    def feed(self, data: bytes) -> list[PacketContents]:
        data = self._tail + data
        found = sorted(_found(data), key=lambda each: each[0])
        self._tail = data[found[-1][0] if found else 0 :][-4 * PACKET_BYTES :]
        return [report for _, report in found]


def _found(data: bytes) -> Iterator[tuple[int, PacketContents]]:
    """Each with a place just inside it."""
    binary = ((at.start(), data[at.start() : at.start() + PACKET_BYTES]) for at in re.finditer(bytes([MARK]), data))
    marks = re.finditer(b"%x" % MARK, data, re.IGNORECASE)
    spelt = ((at.start(), _HEX.match(data, at.start(), at.start() + 3 * PACKET_BYTES)) for at in marks)
    for start, packet in [*binary, *((start, _bytes(digits[0])[:PACKET_BYTES]) for start, digits in spelt if digits)]:
        with suppress(InputError):
            yield start + 1, read_packet(packet)


def _bytes(digits: bytes) -> bytes:
    return bytes.fromhex(re.sub(rb"[ :,-]", b"", digits).decode())


def _check(body: bytes) -> bytes:
    return binascii.crc_hqx(body, 0xFFFF).to_bytes(2, "little")


def _held(value: float, high: int = 0xFF, low: int = 0) -> int:
    return round(min(max(float(np.nan_to_num(value)), low), high))


def _bits(names: Iterable[str], chosen: Iterable[str]) -> int:
    chosen = set(chosen)
    return sum(1 << n for n, name in enumerate(names) if n < _BITS and name in chosen)


def _names(names: Iterable[str], bits: int) -> tuple[str, ...]:
    return tuple(name for n, name in enumerate(names) if bits >> n & 1)
