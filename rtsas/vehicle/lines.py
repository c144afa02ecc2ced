"""Cuts a sensor's bytes into lines."""

import re
from collections import Counter

MAX_LINE_BYTES = 8192
# Some loggers pad with NULs. A dollar starts a sentence, even where the one before was cut off.
_BREAK = re.compile(rb"[\r\n\0]+|(?=\$)")
_WHOLE = re.compile(rb"\$.*\*[0-9A-Fa-f]{2}|\{.*\}|:[0-9A-Fa-f]{6} .{17}|:B[SI],.*,[AV]")


class Lines:
    def __init__(self, rejected: Counter[str]) -> None:
        self._rejected = rejected
        self._held = b""
        self._skipping = False

    def feed(self, data: bytes, datagram: bool = False) -> list[bytes]:
        """A datagram that ends in a whole sentence needs no line end."""
        *lines, self._held = _BREAK.split(self._held + data)
        if lines and self._skipping:
            lines = lines[1:]
            self._skipping = False
        if datagram and not self._skipping and len(self._held) <= MAX_LINE_BYTES and _WHOLE.fullmatch(self._held):
            lines = [*lines, self._held]
            self._held = b""
        kept = [line for line in lines if len(line) <= MAX_LINE_BYTES]
        too_long = len(lines) - len(kept)
        if len(self._held) > MAX_LINE_BYTES:
            too_long = too_long + (not self._skipping)
            self._held = b""
            self._skipping = True
        if too_long:
            self._rejected["line is too long"] += too_long
        return [line for line in kept if line.strip()]

    def close(self) -> None:
        if self._held.strip():
            self._rejected["sentence was cut off"] += 1
