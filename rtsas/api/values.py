"""Checks the arguments of the public functions, as the command line checks its flags.

It loads no file reader, since a subscriber uses it too.
"""

from collections.abc import Iterable, Sequence
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

from rtsas.arguments import Bounds
from rtsas.errors import InputError, naming

FilePath = str | PathLike[str]


def path_of(given: FilePath | None) -> Path | None:
    return None if given is None else Path(given)


def paths_of(name: str, given: FilePath | Iterable[FilePath]) -> tuple[Path, ...]:
    """One path, or several."""
    paths = (Path(given),) if isinstance(given, str | PathLike) else tuple(map(Path, given))
    if not paths:
        raise InputError(f"{name} is empty; it must name at least one file")
    return paths


def number(name: str, given: Any, bounds: Bounds) -> Any:
    """As a Python int or float, whichever kind of number it was."""
    with naming(f"{name} is {given!r:.80}; it "):
        bounds.check(float(given) if isinstance(given, Real) and not isinstance(given, bool) else float("nan"))
    return int(given) if bounds.whole else float(given)


def optional_number(name: str, given: Any, bounds: Bounds) -> Any:
    return None if given is None else number(name, given, bounds)


def pair(name: str, given: Any, bounds: Bounds) -> tuple[float, float]:
    try:
        first, second = given
    except (TypeError, ValueError):
        raise InputError(f"{name} is {given!r:.80}; it must be two numbers") from None
    return number(f"{name}[0]", first, bounds), number(f"{name}[1]", second, bounds)


def optional_pair(name: str, given: Any, bounds: Bounds) -> tuple[float, float] | None:
    return None if given is None else pair(name, given, bounds)


def choice(name: str, given: Any, choices: Sequence[str]) -> str:
    if not isinstance(given, str) or given not in choices:
        raise InputError(f"{name} is {given!r:.80}; it must be {' or '.join(map(repr, choices))}")
    return given
