"""The two ways in which DVLs speak, read and written: PD6, and Water Linked's JSON (docs/interfaces.md)."""

import json
import math
import re
from datetime import UTC, datetime

import numpy as np

from rtsas.arrays import Floats
from rtsas.errors import InputError, naming
from rtsas.vehicle.readings import SensorReading, decimal, time_of_day_s

_NO_LOCK = (math.nan,) * 3
_PD6_BAD = -32768
_PD6_FIELDS = {"TS": 6, "BS": 4, "BD": 5}


class Pd6:
    """An ensemble's time comes in its first lines, and its velocity and altitude in later ones."""

    def __init__(self, z_down: bool) -> None:
        self._down = 1 if z_down else -1
        self._time_s: float | None = None
        self._began_s = -math.inf
        self._given: set[str] = set()

    def read(self, line: str, now_s: float) -> list[SensorReading]:
        name, *fields = line[1:].split(",")
        if name not in _PD6_FIELDS:
            return []
        with naming(f"PD6 {name}: "):
            if len(fields) != _PD6_FIELDS[name]:
                raise InputError("has the wrong number of fields")
            if name == "TS":
                self._time_s = _pd6_time_s(fields[0].strip())
                self._began_s = now_s
                self._given = set()
                return []
            if name in self._given or self._time_s is None:
                raise InputError("came without its TS line")
            self._given.add(name)
            stamp = self._time_s, min(max(now_s - self._began_s, 0), 1)
            if name == "BD":
                return [SensorReading("altitude", (decimal(fields[3]),), *stamp)]
            starboard, forward, normal = map(decimal, fields[:3])
            if (status := fields[3].strip()) not in ("A", "V"):
                raise InputError("its status is neither A nor V")
            if status == "V" or _PD6_BAD in (starboard, forward, normal):
                return [SensorReading("velocity", _NO_LOCK, *stamp)]
            return [SensorReading("velocity", (forward / 1000, starboard / 1000, self._down * normal / 1000), *stamp)]


def _pd6_time_s(digits: str) -> float:
    try:
        if not re.fullmatch(r"\d{14}", digits, re.ASCII):
            raise ValueError
        day = datetime(2000 + int(digits[:2]), int(digits[2:4]), int(digits[4:6]), tzinfo=UTC)
    except ValueError:
        raise InputError("its time is not YYMMDDHHmmsshh") from None
    return day.timestamp() + time_of_day_s(f"{digits[6:12]}.{digits[12:]}")


def pd6_text(
    time_s: float, velocity_m_s: Floats | None, altitude_m: float | None, sound_speed_m_s: float, z_down: bool
) -> str:
    """One ensemble, with None for a velocity that is not valid. Only TS, BI, BS and BD say anything."""
    seconds, hundredths = divmod(round(min(max(time_s, 0), 4e9) * 100), 100)
    stamp = f"{datetime.fromtimestamp(seconds, UTC):%y%m%d%H%M%S}{hundredths:02d}"
    if velocity_m_s is None or np.abs(velocity_m_s).max() > 32:
        instrument = ship = f"{_PD6_BAD},{_PD6_BAD},{_PD6_BAD}"
        error = _PD6_BAD
        status = "V"
    else:
        forward, starboard, down = (round(1000 * each) for each in velocity_m_s.tolist())
        ship = f"{starboard:+6d},{forward:+6d},{down if z_down else -down:+6d}"
        instrument = f"{forward:+6d},{starboard:+6d},{down:+6d}" if z_down else ship
        error = 0
        status = "A"
    bad = ",".join([str(_PD6_BAD)] * 3)
    zeros = ",".join([f"{0:+12.2f}"] * 3)
    lines = (
        ":SA, +0.00, +0.00,  0.00",
        f":TS,{stamp}, 0.0, +0.0,   0.0,{sound_speed_m_s:6.1f},  0",
        f":WI,{bad},{_PD6_BAD},V",
        f":BI,{instrument},{error:+6d},{status}",
        f":WS,{bad},V",
        f":BS,{ship},{status}",
        f":WE,{bad},V",
        f":BE,{bad},V",
        f":WD,{zeros},   0.00,  0.00",
        f":BD,{zeros},{min(altitude_m or 0, 9999):7.2f},  0.00",
    )
    return "".join(line + "\r\n" for line in lines)


def read_water_linked(line: str) -> list[SensorReading]:
    """Reports other than velocity over the bottom give nothing."""
    try:
        report = json.loads(line)
        if report.get("type", "velocity") != "velocity" or ("type" not in report and "vx" not in report):
            return []
        if not isinstance(valid := report["velocity_valid"], bool):
            raise TypeError
        time_s = None
        age_s = 0.0
        if "time_of_validity" in report:
            time_s = _finite(report["time_of_validity"]) / 1e6
            age_s = min(max(_finite(report.get("time_of_transmission", time_s * 1e6)) / 1e6 - time_s, 0), 5)
        if not valid:
            return [SensorReading("velocity", _NO_LOCK, time_s, age_s)]
        return [
            SensorReading("velocity", tuple(_finite(report[key]) for key in ("vx", "vy", "vz")), time_s, age_s),
            SensorReading("altitude", (_finite(report.get("altitude", -1)),), time_s, age_s),
        ]
    except (ValueError, TypeError, KeyError, OverflowError, RecursionError):
        raise InputError("JSON is cut off, or is no velocity report") from None


def _finite(value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e18:
        raise TypeError
    return float(value)


def water_linked_text(
    times_s: tuple[float, float],
    interval_s: float,
    velocity_m_s: Floats,
    covariance: Floats,
    altitude_m: float | None,
    valid: bool,
) -> str:
    """`times_s` are those of validity and of transmission."""
    report = {
        "time": round(1000 * interval_s, 3),
        **dict(zip(("vx", "vy", "vz"), np.round(velocity_m_s, 7).tolist(), strict=True)),
        "fom": float(np.sqrt(np.abs(np.linalg.eigvalsh(covariance)).max())),
        "covariance": covariance.tolist(),
        "altitude": -1.0 if altitude_m is None else altitude_m,
        "transducers": [],
        "velocity_valid": valid,
        "status": 0,
        "time_of_validity": round(times_s[0] * 1e6),
        "time_of_transmission": round(times_s[1] * 1e6),
        "format": "json_v3.1",
        "type": "velocity",
    }
    return json.dumps(report, allow_nan=False) + "\n"
