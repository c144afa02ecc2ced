"""An order is a job written as JSON, in a folder that the workers share. A job is a request, and where it is to go."""

import json
from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass
from pathlib import Path
from pkgutil import resolve_name

from rtsas.bus.wire import from_plain


@dataclass(frozen=True)
class Job(ABC):
    """Its fields are numbers, text, paths, and tuples, dicts and frozen dataclasses of those."""

    @abstractmethod
    def carry_out(self, order: Path) -> None:
        """In a process of its own, on a worker. It may write in the folder of its `order`."""


def write_order(path: Path, job: Job) -> None:
    """A worker has another working folder, so every path is made absolute."""
    kind = f"{type(job).__module__}:{type(job).__qualname__}"
    path.write_text(json.dumps({"kind": kind, **asdict(job)}, default=lambda each: str(each.absolute())))


def read_order(path: Path) -> Job:
    fields = json.loads(path.read_text())
    return from_plain(resolve_name(fields["kind"]), fields)
