"""What the jobs that finish one survey line share."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rtsas.campaign.dispatch import PROGRESS
from rtsas.campaign.files import stamp
from rtsas.campaign.record import LineRecord
from rtsas.errors import InputError, printable
from rtsas.formats.whole import write_whole
from rtsas.reporter import Advance, Reporter

_PROGRESS_S = 0.5


class JobReporter(Reporter):
    """Keeps the notes for the line's record, and writes the progress where the dispatcher reads it."""

    def __init__(self, folder: Path) -> None:
        self.notes: list[str] = []
        self._folder = folder

    def warn(self, note: object) -> None:
        self.notes.append(printable(note))

    @contextmanager
    def progress(self, label: str, total: int | None, unit: str = "pings") -> Iterator[Advance]:
        done = 0
        due_s = 0.0

        def advance() -> None:
            nonlocal done, due_s
            done += 1
            if time.monotonic() > due_s:
                write_whole(self._folder / PROGRESS, str(done / (total or 1)).encode(), lasting=False)
                due_s = time.monotonic() + _PROGRESS_S

        yield advance


@dataclass(frozen=True)
class LineTicket:
    """What ties a job to its line in the campaign's ledger."""

    key: str
    exports_key: str
    stamps: dict[str, str]  # of every input file, by its absolute path, when the campaign began
    staged: Path  # where the finished line is to go
    earlier: Path | None  # finished results of the same key, which need only be exported again

    def check_inputs(self) -> None:
        for path, expected in self.stamps.items():
            if stamp(Path(path)) != expected:
                raise InputError(f"{path}: has changed since the campaign began; run the command again")

    def record(self, files: dict[str, int | None], outcome: str, notes: list[str], facts: dict[str, Any]) -> LineRecord:
        """Of work that has just been done. It is an error if the inputs changed meanwhile."""
        self.check_inputs()
        return LineRecord(self.key, self.exports_key, files, outcome, notes, facts)
