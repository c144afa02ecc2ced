"""The kinds of value that flags take."""

import math
from argparse import ArgumentTypeError
from collections.abc import Callable
from pathlib import Path


def within(kind: Callable[[str], float], low: float, high: float) -> Callable[[str], float]:
    def parse(text: str) -> float:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not low <= value <= high:
            raise ArgumentTypeError(f"must be a {'whole ' * (kind is int)}number from {low:g} to {high:.10g}")
        return value

    return parse


def odd(low: int, high: int) -> Callable[[str], float]:
    def parse(text: str) -> float:
        if (value := within(int, low, high)(text)) % 2 == 0:
            raise ArgumentTypeError("must be odd")
        return value

    return parse


def parse_speed(text: str) -> float:
    return math.inf if text == "max" else within(float, 0.01, 1000)(text)


def cast_file(text: str) -> Path:
    if text.replace(".", "", 1).isdigit() and not Path(text).exists():
        raise ArgumentTypeError("takes a cast's file, not a speed; ingest.sound_speed_offset_m_s corrects the sonar's")
    return Path(text)


LENGTH = within(float, 1e-6, 10_000)
DEPTH = within(float, -12_000, 12_000)
PORT = within(int, 0, 65535)
