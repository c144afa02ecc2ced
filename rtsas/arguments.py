"""The arguments that the command line and the Python interface share: their names in messages, and their bounds.

It imports nothing heavy, since the command line's help reads it.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from rtsas.errors import InputError

#: A Python argument is its flag with underscores, except for these.
_PYTHON_NAMES = {
    "--cell": "cell_m",
    "--centre": "centre_m",
    "--down": "down_m",
    "--origin": "origin_deg",
    "--overwrite": "overwrite=True",
    "--pixel": "pixel_m",
    "--search": "search_m",
    "--size": "size_m",
    "--start": "start_s",
    "--stop": "stop_s",
}
_in_python = ContextVar("in_python", default=False)


def flag(name: str) -> str:
    """For a message: a flag such as `--pixel`, spelt as the caller knows it."""
    if not _in_python.get():
        return name
    return _PYTHON_NAMES.get(name, name.removeprefix("--").replace("-", "_"))


@contextmanager
def python_names() -> Iterator[None]:
    """Within this, and in this thread alone, messages name Python's arguments in place of flags."""
    token = _in_python.set(True)
    try:
        yield
    finally:
        _in_python.reset(token)


@dataclass(frozen=True)
class Bounds:
    low: float
    high: float
    whole: bool = False
    odd: bool = False

    def check(self, value: float) -> None:
        """The complaint is to follow the argument's name."""
        if not self.low <= value <= self.high or (self.whole and value != int(value)):
            kind = "whole number" if self.whole else "number"
            raise InputError(f"must be a {kind} from {self.low:g} to {self.high:.10g}")
        if self.odd and value % 2 == 0:
            raise InputError("must be odd")

    def parse(self, text: str) -> float:
        try:
            value = int(text) if self.whole else float(text)
        except ValueError:
            value = math.nan
        self.check(value)
        return value


CAST_NUMBER = Bounds(1, 10**6, whole=True)
CELL_M = Bounds(1e-4, 10_000)
COORDINATE_M = Bounds(-1e8, 1e8)
DEGREES = Bounds(-180, 360)
DEPTH_M = Bounds(-12_000, 12_000)
LENGTH_M = Bounds(1e-6, 10_000)
MIN_COHERENCE = Bounds(0.05, 0.99)
OFFSET_S = Bounds(0, 1e9)
SEARCH_M = Bounds(0.01, 100)
WINDOW_PIXELS = Bounds(3, 51, whole=True, odd=True)
NAVIGATIONS = "sonar", "vehicle"
USUAL_SEARCH_M = 10.0
TOPSIDE_PORT = 7580


def parse_speed(text: str) -> float:
    """Of a replay, in times the true pace."""
    return math.inf if text == "max" else Bounds(0.01, 1000).parse(text)
