"""Writes files that appear whole or not at all."""

import os
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from rtsas.errors import RunError


@contextmanager
def scratch_for(path: Path, within: Path | None = None) -> Iterator[Path]:
    """A folder beside that file, or `within` another, to make it in. A failure to write is put down to the file."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        # GDAL takes only names that are UTF-8.
        beside = near if str(near := (within or path.parent).resolve()).isprintable() else None
        with tempfile.TemporaryDirectory(prefix=".rtsas-", dir=beside) as scratch:
            yield Path(scratch)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise RunError(f"{path}: cannot be written: {error.strerror or error}") from None


def write_whole(path: Path, data: bytes, scratch: Path | None = None, lasting: bool = True) -> None:
    """By way of `scratch`, or its own folder. A `lasting` file outlasts a loss of power."""
    partial = (scratch or path.parent) / f".{uuid.uuid4().hex}.partial"
    try:
        partial.write_bytes(data)
        if lasting:
            fsync(partial)
        partial.replace(path)
    except OSError as error:
        with suppress(OSError):
            partial.unlink()
        error.filename = path
        raise


def fsync(path: Path) -> None:
    with path.open("rb") as file:
        os.fsync(file.fileno())
