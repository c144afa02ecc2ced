"""What a sensor's line says, in our own signs and units but at the sensor's own place."""

import math
import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace

from rtsas.errors import InputError

DAY_S = 86_400.0
_SLOWEST_S = 0.2  # between lines that are taken to have been held up together
_DECIMAL = re.compile(r" *[+-]?(\d+\.?\d*|\.\d+) *", re.ASCII)


@dataclass(frozen=True)
class SensorReading:
    """`values` by quantity:

    attitude: roll, pitch. heading: degrees. position: latitude, longitude. depth, gga-depth, altitude: metres.
    velocity: forward, starboard, down; world-velocity: north, east, down. Both are NaN without bottom lock.
    """

    quantity: str
    values: tuple[float, ...]
    time_s: float | None = None  # by the sensor's clock
    age_s: float = 0.0  # how long before its line arrived it was true, where that is known
    sigma: float | None = None
    reckoned: bool = False  # a position that is no fix


def spread_out(readings: list[SensorReading], now_s: float, last_s: dict[str, float]) -> list[SensorReading]:
    """Ages for readings that came in one read. `last_s` holds when each quantity last came, and is updated."""
    places = defaultdict(list)
    for n, reading in enumerate(readings):
        places[reading.quantity].append(n)
    spread = list(readings)
    for quantity, members in places.items():
        step_s = min(max(now_s - last_s.get(quantity, now_s - 0.01), 1e-4) / len(members), _SLOWEST_S)
        last_s[quantity] = now_s
        newest = readings[members[-1]]
        for before, n in enumerate(reversed(members)):
            older_s = newest.time_s - each_s if newest.time_s and (each_s := readings[n].time_s) else before * step_s
            spread[n] = replace(readings[n], age_s=newest.age_s + older_s)
    return spread


def decimal(text: str, limit: float = 1e9) -> float:
    if not _DECIMAL.fullmatch(text) or abs(value := float(text)) > limit:
        raise InputError("a field is no number, or out of range")
    return value


class Calendar:
    """Puts a date to times of day: the one that brings them nearest to the last time that was known.

    That is this host's clock until a sentence gives a date. `steady_s` reads a clock that is never stepped.
    """

    def __init__(self, steady_s: Callable[[], float]) -> None:
        self._steady_s = steady_s
        self.ahead_s: float | None = None  # of that clock

    def set(self, time_s: float) -> None:
        self.ahead_s = time_s - self._steady_s()

    def dated_s(self, hhmmss: str, now_s: float) -> float:
        of_day_s = time_of_day_s(hhmmss)
        near_s = now_s if self.ahead_s is None else self._steady_s() + self.ahead_s
        return of_day_s + DAY_S * math.floor((near_s - of_day_s) / DAY_S + 0.5)


def time_of_day_s(hhmmss: str) -> float:
    found = re.fullmatch(r"([01]\d|2[0-3])([0-5]\d)((?:[0-5]\d|60)(?:\.\d*)?)", hhmmss, re.ASCII)
    if not found:
        raise InputError("a time is not hhmmss")
    return int(found[1]) * 3600 + int(found[2]) * 60 + float(found[3])
