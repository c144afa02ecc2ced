"""The one way to report a fault that the user can mend."""

from collections.abc import Iterator
from contextlib import contextmanager

#: Exit statuses (docs/commands.md).
FAILED = 1
BAD_INPUT = 2
PARTLY_DONE = 3
INTERRUPTED = 130


class InputError(Exception):
    """Bad input or set-up. The text is one line that names the file, the field and the cause."""


class RunError(Exception):
    """A run that started well could not go on. The text is one line."""


@contextmanager
def naming(prefix: object) -> Iterator[None]:
    """Put a file's or a field's name in front of any complaint."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{prefix}{error}") from None


def reason(error: Exception) -> str:
    """One line for the user."""
    return printable(f"{error.filename}: {error.strerror}" if isinstance(error, OSError) and error.filename else error)


def printable(text: object) -> str:
    """Text from outside, made safe for one line of a terminal or a log."""
    if (whole := str(text)).isprintable():
        return whole
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in whole)
