"""Paths as callers give them. Apart from the file readers, which a subscriber need not load."""

from os import PathLike
from pathlib import Path

Place = str | PathLike[str]


def path_of(given: Place | None) -> Path | None:
    return None if given is None else Path(given)
