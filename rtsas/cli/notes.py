"""Remarks for the user, which stay out of a command's output."""

import sys
from collections.abc import Iterable

from rtsas.errors import printable


def tell(notes: Iterable[object]) -> None:
    for note in notes:
        print(f"rtsas: {printable(note)}", file=sys.stderr)
