"""The kinds of value that flags take."""

from argparse import ArgumentTypeError
from collections.abc import Callable
from pathlib import Path

from rtsas.arguments import LENGTH_M, Bounds
from rtsas.errors import InputError


def flag_type(parse: Callable[[str], float]) -> Callable[[str], float]:
    """Gives argparse its complaints in the form that it takes."""

    def parsed(text: str) -> float:
        try:
            return parse(text)
        except InputError as error:
            raise ArgumentTypeError(str(error)) from None

    return parsed


def bounded(bounds: Bounds) -> Callable[[str], float]:
    return flag_type(bounds.parse)


def within(kind: type[float], low: float, high: float) -> Callable[[str], float]:
    return bounded(Bounds(low, high, whole=kind is int))


def cast_file(text: str) -> Path:
    if text.replace(".", "", 1).isdigit() and not Path(text).exists():
        raise ArgumentTypeError("takes a cast's file, not a speed; ingest.sound_speed_offset_m_s corrects the sonar's")
    return Path(text)


LENGTH = bounded(LENGTH_M)
PORT = within(int, 0, 65535)
