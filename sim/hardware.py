"""The simulator's messages as a sonar's driver, an INS and a DVL would send them (docs/interfaces.md)."""

import json
import math
import struct
from collections.abc import Iterator
from datetime import UTC, datetime
from functools import reduce
from operator import xor

import numpy as np

from rtsas.messages import Attitude, Depth, Dvl, Echoes, Fix, Input, Position, RawPing, SoundSpeed

_SAMPLE_KINDS = {("<i2", 4): 1, ("<i4", 4): 2, ("<c8", 3): 3, ("<i2", 3): 4, ("<f4", 3): 5}  # by type and dimensions
_MEASURED = 1  # this and the next are GGA's qualities
_RECKONED = 6


def ping_bytes(ping: RawPing, sound_speed_m_s: float = 0.0, last: bool = False) -> bytes:
    parts = [part for echoes in ping.heads for part in _head_parts(echoes)]
    sizes = len(ping.heads), 40 + sum(map(len, parts))
    start = struct.pack("<4sHHIIqdd", b"RTSP", 1, *sizes, last, ping.number, ping.time_s, sound_speed_m_s)
    return b"".join([start, *parts])


def _head_parts(echoes: Echoes) -> list[bytes]:
    head = echoes.head
    samples = echoes.samples
    timing = head.carrier_hz, head.bandwidth_hz, head.sample_rate_hz, head.first_sample_s
    shape = head.tx_length_m, head.rx_length_m, *head.tx_position_m, *head.boresight
    counts = *samples.shape[:3], len(head.replica), _SAMPLE_KINDS[samples.dtype.str, samples.ndim]
    return [
        struct.pack("<16s12dHHIII", head.name.encode(), *timing, *shape, *counts),
        head.rx_position_m.astype("<f8").tobytes(),
        head.replica.astype("<c8").tobytes(),
        samples.tobytes(),
    ]


def sentence(body: str) -> bytes:
    return f"${body}*{reduce(xor, body.encode(), 0):02X}\r\n".encode()


class Instruments:
    """An INS that sends ZDA, PASHR, and GGA with its depth as a height; and a DVL that sends Water Linked's JSON."""

    def __init__(self) -> None:
        self.sound_speed_m_s = 0.0  # for the sonar to send
        self._depth_m = math.nan
        self._dated_s = math.inf

    def lines(self, message: Input) -> Iterator[bytes]:
        match message:
            case SoundSpeed():
                self.sound_speed_m_s = message.at_sonar_m_s
            case Depth():
                self._depth_m = float(message.depth_m[-1])
            case Attitude():
                yield from self._attitude(message)
            case Position():
                height = f"{-self._depth_m:.4f}" if math.isfinite(self._depth_m) else ""
                yield from self._gga(message, _RECKONED, height)
            case Fix():
                yield from self._gga(message, _MEASURED, "")
            case Dvl():
                yield from map(_dvl_report, message.time_s, message.velocity_m_s, message.altitude_m)

    def _gga(self, message: Position | Fix, quality: int, height: str) -> Iterator[bytes]:
        for time_s, (latitude, longitude) in zip(message.time_s, message.coordinates, strict=True):
            yield from self._date(time_s)
            place = f"{_minutes(latitude, 2, 'NS')},{_minutes(longitude, 3, 'EW')}"
            yield sentence(f"INGGA,{_utc(time_s):%H%M%S.%f},{place},{quality},00,,{height},M,,M,,")

    def _attitude(self, message: Attitude) -> Iterator[bytes]:
        sigmas = f"{message.roll_pitch_sigma_deg:.4f}," * 2 + f"{message.heading_sigma_deg:.4f}"
        for time_s, (roll, pitch, heading) in zip(message.time_s.tolist(), message.angles_deg.tolist(), strict=True):
            yield from self._date(time_s)
            angles = f"{heading:.5f},T,{roll:+.5f},{pitch:+.5f}"
            yield sentence(f"PASHR,{_utc(time_s):%H%M%S.%f},{angles},+0.00,{sigmas},1,1")

    def _date(self, time_s: float) -> Iterator[bytes]:
        if abs(time_s - self._dated_s) >= 1:
            self._dated_s = time_s
            yield sentence(f"INZDA,{_utc(time_s):%H%M%S.%f,%d,%m,%Y},00,00")


def _utc(time_s: float) -> datetime:
    return datetime.fromtimestamp(time_s, UTC)


def _minutes(degrees: float, digits: int, hemispheres: str) -> str:
    whole, minutes = divmod(round(abs(degrees) * 60, 8), 60)
    return f"{whole:0{digits}.0f}{minutes:011.8f},{hemispheres[int(degrees < 0)]}"


def _dvl_report(time_s: float, velocity_m_s: np.ndarray, altitude_m: float) -> bytes:
    report = {
        "type": "velocity",
        **dict(zip(("vx", "vy", "vz"), np.nan_to_num(velocity_m_s).tolist(), strict=True)),
        "altitude": float(np.nan_to_num(altitude_m, nan=-1)),
        "velocity_valid": bool(np.isfinite(velocity_m_s).all()),
        "time_of_validity": round(time_s * 1e6),
    }
    return json.dumps(report).encode() + b"\n"
