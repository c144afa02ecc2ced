"""Every stored format carries a version. This is where a file of another is refused."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rtsas.errors import InputError, naming
from rtsas.text_files import read_text


def check_version(found: object, ours: int) -> None:
    if found not in (ours, str(ours)):
        raise InputError(f"is of version {found!s:.20}, and this rtsas reads {ours}")


@contextmanager
def own_json(path: Path, kind: str, version: int, stranger: str, max_mib: int = 16) -> Iterator[dict[str, Any]]:
    """Its fields. One that the block finds missing is named, and any other fault of form is put as `stranger`."""
    with naming(f"{path}: "):
        try:
            fields = json.loads(read_text(path, max_mib))
            if fields["format"] != kind:
                raise ValueError
            check_version(fields["version"], version)
            yield fields
        except KeyError as error:
            raise InputError(f"has no {error}, so it {stranger}") from None
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            raise InputError(stranger) from None
