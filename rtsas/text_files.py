"""Reads a text file as people save it, in whatever encoding and with whatever line ends."""

import codecs
import tomllib
from pathlib import Path
from typing import Any

from rtsas.errors import InputError

MAX_TOML_MIB = 1


def read_text(path: Path, max_mib: int, legacy: bool = False) -> str:
    """With `legacy`, text that is not Unicode is read as Windows-1252, which leaves its digits right."""
    try:
        with path.open("rb") as file:
            data = file.read((max_mib << 20) + 1)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    if len(data) > max_mib << 20:
        raise InputError(f"is over the limit of {max_mib} MiB")
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if not (legacy and encoding == "utf-8-sig"):
            line = data.count(b"\n", 0, error.start) + 1
            raise InputError(f"line {line} is not UTF-8 text; save the file as UTF-8") from None
        text = data.decode("cp1252", "replace")
    text = text.rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(
            "is not a text file" + ("; save the sheet as CSV" if data.startswith((b"PK", b"\xd0\xcf")) else "")
        )
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_toml(path: Path, version: int) -> dict[str, Any]:
    """Without its `version`, which must be that one if it is given."""
    try:
        written = tomllib.loads(read_text(path, MAX_TOML_MIB))
    except (ValueError, RecursionError) as error:
        raise InputError(f"not valid TOML: {error}") from None
    if (given := written.pop("version", version)) != version:
        raise InputError(f"version is {given!r:.80}; this rtsas reads only version = {version}")
    return written


def _encoding(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    even, odd = (data[start:200:2].count(0) for start in (0, 1))
    if max(even, odd) > len(data[:200]) / 3 and not min(even, odd):
        return "utf-16-be" if even else "utf-16-le"
    return "utf-8-sig"
