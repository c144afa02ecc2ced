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


def path(name: str, given: Any) -> Path:
    if not isinstance(given, str | PathLike):
        raise InputError(f"{name} is {given!r:.80}; it must be one path")
    return Path(given)


def optional_path(name: str, given: Any) -> Path | None:
    return None if given is None else path(name, given)


def paths_of(name: str, given: Any) -> tuple[Path, ...]:
    """One path, or several."""
    if isinstance(given, str) or not isinstance(given, Iterable):
        return (path(name, given),)
    paths = tuple(path(f"{name}[{n}]", each) for n, each in enumerate(given))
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


def switch(name: str, given: Any) -> bool:
    """Text is refused, since "no" would be true."""
    if isinstance(given, str):
        raise InputError(f"{name} is {given!r:.80}; it must be True or False")
    return bool(given)
