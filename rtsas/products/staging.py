"""Output that appears whole or not at all."""

import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from rtsas.arguments import flag
from rtsas.errors import InputError
from rtsas.formats.whole import scratch_for


def check_folder(path: Path) -> None:
    if path.is_file():
        raise InputError(f"{path}: is a file, not a folder")


def check_output(path: Path, inputs: Sequence[Path | None], overwrite: bool) -> None:
    if path.is_dir():
        raise InputError(f"{path}: is a folder, not a file")
    if path.exists() and any(each and each.exists() and path.samefile(each) for each in inputs):
        raise InputError(f"{path}: is the input itself; choose another {flag('--out')}")
    if path.exists() and not overwrite:
        raise InputError(f"{path}: already exists; choose another {flag('--out')}, or pass {flag('--overwrite')}")


@contextmanager
def staged(
    outputs: Sequence[Path], inputs: Sequence[Path | None], overwrite: bool, within: Path | None = None
) -> Iterator[list[Path]]:
    """Files in a scratch folder, beside the outputs or `within` another, which become them if all goes well."""
    if not outputs:
        yield []
        return
    for path in outputs:
        check_output(path, inputs, overwrite)
    folder = outputs[0].parent
    new_folders = [each for each in (folder, *folder.parents) if not each.exists()]
    try:
        with scratch_for(outputs[0], within) as scratch:
            yield (made := [scratch / str(n) for n in range(len(outputs))])
            for new, path in zip(made, outputs, strict=True):
                shutil.move(new, path)
    finally:
        with suppress(OSError):  # as when the output is in them
            for each in new_folders:
                each.rmdir()
