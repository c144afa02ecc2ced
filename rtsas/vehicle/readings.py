"""What a sensor's line says, in our own signs and units but at the sensor's own place."""

import math
import re
from dataclasses import dataclass

from rtsas.errors import InputError

DAY_S = 86_400.0
_DECIMAL = re.compile(r" *[+-]?(\d+\.?\d*|\.\d+) *", re.ASCII)


@dataclass(frozen=True)
class Reading:
    """`values` by quantity:

    attitude: roll, pitch. heading: degrees. position: latitude, longitude. depth, gga-depth, altitude: metres.
    velocity: forward, starboard, down; world-velocity: north, east, down. Both are NaN without bottom lock.
    """

    quantity: str
    values: tuple[float, ...]
    time_s: float | None = None  # by the sensor's clock
    age_s: float = 0.0  # how long before its line arrived it was true, where that is known
    sigma: float | None = None


def decimal(text: str, limit: float = 1e9) -> float:
    if not _DECIMAL.fullmatch(text) or abs(value := float(text)) > limit:
        raise InputError("a field is no number, or out of range")
    return value


class Calendar:
    """Puts a date to times of day: the one that brings them nearest to the last time that was known.

    That is this host's clock until a sentence gives a date. All inputs share one calendar.
    """

    def __init__(self) -> None:
        self._ahead_s = 0.0  # of this host's clock

    def set(self, time_s: float, now_s: float) -> None:
        self._ahead_s = time_s - now_s

    def dated_s(self, hhmmss: str, now_s: float) -> float:
        of_day_s = time_of_day_s(hhmmss)
        return of_day_s + DAY_S * math.floor((now_s + self._ahead_s - of_day_s) / DAY_S + 0.5)


def time_of_day_s(hhmmss: str) -> float:
    found = re.fullmatch(r"([01]\d|2[0-3])([0-5]\d)((?:[0-5]\d|60)(?:\.\d*)?)", hhmmss, re.ASCII)
    if not found:
        raise InputError("a time is not hhmmss")
    return int(found[1]) * 3600 + int(found[2]) * 60 + float(found[3])
