"""NMEA 0183 sentences, and the PHINS's own that are written like them (docs/interfaces.md)."""

import re
from dataclasses import replace
from datetime import UTC, datetime
from functools import reduce
from operator import xor

from rtsas.errors import InputError, naming
from rtsas.vehicle.readings import Calendar, SensorReading, decimal, time_of_day_s

_FIELDS = {"GGA": 14, "RMC": 11, "ZDA": 4, "HDT": 2, "PASHR": 6}  # at least, after the name
_PHINS_FIELDS = {"ATITUD": 2, "POSITI": 3, "SPEED_": 3, "TIME__": 1, "STDHRP": 3, "LOGDVL": 3}
# GGA's qualities and RMC's modes for positions that are reckoned, typed in or simulated.
_QUALITIES = "6", "7", "8"
_MODES = "E", "M", "S"
NOT_ALIGNED = "the IMU status says that the sensor is not aligned"
_BLOCK_S = 1.0  # the longest that a PHINS's sentences for one moment take to arrive


class Nmea:
    """One port's sentences. Those that we have no use for give nothing, and are no fault."""

    def __init__(self, calendar: Calendar, pashr_good_status: int) -> None:
        self._calendar = calendar
        self._good_status = pashr_good_status
        # A PHINS sends a block of sentences for each moment, and says its time near the end.
        self._block: dict[str, SensorReading] = {}
        self._block_s = self._phins_s = -float("inf")
        self._time_s: float | None = None  # of the last block
        self._phins_sigmas: dict[str, float] = {}

    def read(self, line: str, now_s: float) -> list[SensorReading]:
        if not (found := re.fullmatch(r"\$([^*]*)\*([0-9A-Fa-f]{2}) *", line)):
            raise InputError("sentence was cut off, or has no checksum")
        if reduce(xor, found[1].encode(), 0) != int(found[2], 16):
            raise InputError("sentence has a wrong checksum")
        name, *fields = found[1].split(",")
        if name == "PIXSE" and fields and fields[0] in _PHINS_FIELDS:
            name, *fields = fields
        elif name == "PASHR" and fields and fields[0].isalpha():
            return []  # other makers' sentences share its name
        name = name[2:] if len(name) == 5 and not name.startswith("P") else name
        if not (needed := (_FIELDS | _PHINS_FIELDS).get(name)):
            return []
        with naming(f"{name}: "):
            if len(fields) < needed:
                raise InputError("has too few fields")
            return self._phins(name, fields, now_s) if name in _PHINS_FIELDS else self._standard(name, fields, now_s)

    def _standard(self, name: str, fields: list[str], now_s: float) -> list[SensorReading]:
        if name == "HDT":
            heading = SensorReading("heading", (decimal(fields[0], 360),))
            self._block = {"heading": heading}
            self._block_s = now_s
            return [] if abs(now_s - self._phins_s) < 2 * _BLOCK_S else [heading]
        if name == "ZDA":
            self._calendar.set(_day_s("".join(fields[1:4]), "%d%m%Y") + time_of_day_s(fields[0]))
            return []
        if name == "RMC":
            mode = "".join(fields[11:12])
            # The status is V for any position that is not measured, and then the mode says what it is.
            if mode == "N" or (fields[1] != "A" and mode not in _MODES):
                raise InputError("has no fix")
            self._calendar.set(time_s := _day_s(fields[8], "%d%m%y") + time_of_day_s(fields[0]))
            return [SensorReading("position", _coordinates(fields[2:6]), time_s, reckoned=mode in _MODES)]
        if name == "GGA":
            if fields[5] in ("", "0"):
                raise InputError("has no fix")
            time_s = self._calendar.dated_s(fields[0], now_s)
            position = SensorReading("position", _coordinates(fields[1:5]), time_s, reckoned=fields[5] in _QUALITIES)
            return [position, *([SensorReading("gga-depth", (-decimal(fields[8]),), time_s)] if fields[8] else [])]
        if (status := "".join(fields[10:11])) and (status == "0") != (self._good_status == 0):
            raise InputError(f"{NOT_ALIGNED}; if its maker means the opposite, set pashr_good_status")
        time_s = self._calendar.dated_s(fields[0], now_s)
        roll_sigma, pitch_sigma, heading_sigma = (
            decimal(each, 180) if each else 0.0 for each in [*fields, "", "", ""][6:9]
        )
        roll_pitch_deg = decimal(fields[3], 180), decimal(fields[4], 90)
        attitude = SensorReading("attitude", roll_pitch_deg, time_s, sigma=max(roll_sigma, pitch_sigma, 0) or None)
        if not fields[1]:  # a motion sensor with no compass
            return [attitude]
        return [
            SensorReading("heading", (decimal(fields[1], 360),), time_s, sigma=max(heading_sigma, 0) or None),
            attitude,
        ]

    def _phins(self, name: str, fields: list[str], now_s: float) -> list[SensorReading]:
        self._phins_s = now_s
        if not 0 <= now_s - self._block_s < _BLOCK_S or (name == "ATITUD" and "attitude" in self._block):
            self._block = {}
            self._block_s = now_s
        if name == "TIME__":
            block = self._block
            self._block = {}
            self._time_s = self._calendar.dated_s(fields[0], now_s)
            age_s = now_s - self._block_s
            sigmas = self._phins_sigmas
            return [
                replace(each, time_s=self._time_s, age_s=age_s, sigma=sigmas.get(key)) for key, each in block.items()
            ]
        if not self._block:
            self._block_s = now_s
        a, b, c = (decimal(each) for each in [*fields[: _PHINS_FIELDS[name]], "0"][:3])
        if name == "STDHRP":
            self._phins_sigmas = {
                key: value for key, value in {"heading": a, "attitude": max(b, c)}.items() if value > 0
            }
        # Its axes are forward, port and up. So its pitch is positive bow down.
        readings = {
            "ATITUD": [SensorReading("attitude", (a, -b))],
            "POSITI": [SensorReading("position", (a, b)), SensorReading("depth", (-c,))],
            "SPEED_": [SensorReading("world-velocity", (b, a, -c))],
        }.get(name, [])
        if name == "LOGDVL" and self._time_s:  # it follows the time, and not in every block
            return [SensorReading("altitude", (c,), self._time_s)]
        self._block |= {each.quantity: each for each in readings}
        return []


def _day_s(digits: str, layout: str) -> float:
    try:
        return datetime.strptime(digits, layout).replace(tzinfo=UTC).timestamp()
    except ValueError:
        raise InputError("the date is missing or impossible") from None


def _coordinates(fields: list[str]) -> tuple[float, float]:
    def degrees(text: str, hemisphere: str, signs: tuple[str, str], limit: float) -> float:
        whole, minutes = divmod(decimal(text, 100 * limit), 100)
        if hemisphere not in signs or minutes >= 60 or whole < 0:
            raise InputError("a coordinate is not degrees and minutes with its hemisphere")
        return (whole + minutes / 60) * (1 if hemisphere == signs[0] else -1)

    return degrees(fields[0], fields[1], ("N", "S"), 90), degrees(fields[2], fields[3], ("E", "W"), 180)
