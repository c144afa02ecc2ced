"""The progress bar that long commands share."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from rtsas.messages import AnyPing, Input

_PLAIN_S = 60.0  # between a campaign's lines of progress in a log
#: Takes a label and a count of pings, as `ping_progress` does.
Meter = Callable[[str, int], AbstractContextManager[Callable[[], None]]]


@contextmanager
def ping_progress(
    label: str, pings: int | None, shown: bool = True, unit: str = "pings"
) -> Iterator[Callable[[], None]]:
    """Gives a function to call once for each ping, or other unit. Draws on standard error, and only on a terminal."""
    console = Console(stderr=True)
    columns = TextColumn(label), BarColumn(), MofNCompleteColumn(), TextColumn(unit), TimeRemainingColumn()
    with Progress(
        *columns, console=console, disable=not (shown and console.is_terminal), refresh_per_second=4
    ) as progress:
        task = progress.add_task(label, total=pings)
        yield lambda: progress.advance(task)


@contextmanager
def line_progress(label: str, lines: int) -> Iterator[Callable[[int, float], None]]:
    """Gives a function that takes the count of lines that have ended, and the sum of the shares done of the rest."""
    console = Console(stderr=True, soft_wrap=True)
    columns = (
        TextColumn(label),
        BarColumn(),
        TextColumn("{task.fields[ended]}/{task.total} lines"),
        TimeRemainingColumn(),
    )
    with Progress(
        *columns,
        console=console,
        disable=not console.is_terminal,
        refresh_per_second=4,
        speed_estimate_period=600,
        redirect_stdout=sys.stdout.isatty(),
    ) as progress:
        task = progress.add_task(label, total=lines, ended=0)
        due_s = time.monotonic() + _PLAIN_S

        def show(ended: int, begun: float) -> None:
            nonlocal due_s
            progress.update(task, completed=ended + begun, ended=ended)
            if not console.is_terminal and time.monotonic() > due_s:
                print(f"{label}: {(ended + begun) / lines:.0%}", flush=True)
                due_s = time.monotonic() + _PLAIN_S

        yield show


def counted(messages: Iterator[Input], advance: Callable[[], None]) -> Iterator[Input]:
    """Calls `advance` as each ping is done with."""
    for message in messages:
        yield message
        if isinstance(message, AnyPing):
            advance()
