"""The one way to report a fault that the user can mend."""


class InputError(Exception):
    """Bad input or set-up. The text is one line that names the file, the field and the cause."""


class RunError(Exception):
    """A run that started well could not go on. The text is one line."""


def printable(text: object) -> str:
    """Text from outside, made safe for one line of a terminal or a log."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in str(text))
