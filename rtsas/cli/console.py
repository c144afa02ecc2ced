"""Reports to a terminal. Notes and progress go to standard error, and stay out of a command's output."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from rtsas.errors import printable
from rtsas.reporter import Advance, Reporter, ShowLines

_PLAIN_S = 60.0  # between a campaign's lines of progress in a log


class ConsoleReporter(Reporter):
    def warn(self, note: object) -> None:
        print(f"rtsas: {printable(note)}", file=sys.stderr)

    def say(self, line: str) -> None:
        print(printable(line), flush=True)

    @contextmanager
    def progress(self, label: str, total: int | None, unit: str = "pings") -> Iterator[Advance]:
        with _bar(label, f"{{task.completed:.0f}}/{'?' if total is None else total} {unit}") as bar:
            task = bar.add_task(label, total=total)
            yield lambda: bar.advance(task)

    @contextmanager
    def line_progress(self, label: str, lines: int) -> Iterator[ShowLines]:
        count = "{task.fields[ended]}/{task.total} lines"
        with _bar(label, count, speed_estimate_period=600, redirect_stdout=sys.stdout.isatty()) as bar:
            task = bar.add_task(label, total=lines, ended=0)
            due_s = time.monotonic() + _PLAIN_S

            def show(ended: int, begun: float) -> None:
                nonlocal due_s
                bar.update(task, completed=ended + begun, ended=ended)
                if bar.disable and time.monotonic() > due_s:
                    self.say(f"{label}: {(ended + begun) / lines:.0%}")
                    due_s = time.monotonic() + _PLAIN_S

            yield show


def _bar(label: str, count: str, **options: Any) -> Any:
    """It is drawn only on a terminal. `count` is a format for rich's task."""
    from rich.console import Console  # which help has no need of
    from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn

    console = Console(stderr=True, soft_wrap=True)
    # A label may hold a file's name, which is neither markup nor a format.
    plain_label = TextColumn(printable(label).replace("{", "{{").replace("}", "}}"), markup=False)
    columns = plain_label, BarColumn(), TextColumn(count), TimeRemainingColumn()
    return Progress(*columns, console=console, disable=not console.is_terminal, refresh_per_second=4, **options)
