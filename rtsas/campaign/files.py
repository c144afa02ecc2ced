"""Tells whether a file has changed, and clears scratch folders away."""

import hashlib
import os
import shutil
import stat
import uuid
from contextlib import suppress
from pathlib import Path

from rtsas.errors import InputError
from rtsas.formats.digest import digest

_SAMPLE_BYTES = 64 << 10


def content_mark(path: Path) -> str:
    """From a file's size and both its ends, since a survey is too long to read twice."""
    with path.open("rb") as file:
        start = file.read(_SAMPLE_BYTES)
        size = file.seek(0, os.SEEK_END)
        file.seek(max(size - _SAMPLE_BYTES, 0))
        return digest([size, hashlib.sha256(start + file.read()).hexdigest()])


def stamp(path: Path) -> str:
    """Of a file, or a folder of recordings. It changes when they are written, but not when they are moved."""
    try:
        files = sorted(path.glob("*.mcap")) if path.is_dir() else [path]
        if not all(stat.S_ISREG(each.stat().st_mode) for each in files):
            raise InputError(f"{path}: is not an ordinary file")
        return digest([(each.name, each.stat().st_mtime_ns, content_mark(each)) for each in files])
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None


def discard(folder: Path) -> None:
    """One of the campaign's scratch folders. It is renamed first, so that a job that lives on can add nothing."""
    with suppress(OSError):
        shutil.rmtree(folder.rename(folder.with_name(f"gone-{uuid.uuid4().hex}")), ignore_errors=True)
