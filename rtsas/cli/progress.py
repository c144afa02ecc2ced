"""The progress bar that long commands share."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from rtsas.messages import AnyPing, Input


@contextmanager
def ping_progress(label: str, pings: int | None, shown: bool = True) -> Iterator[Callable[[], None]]:
    """Gives a function to call once for each ping. Draws on standard error, and only on a terminal."""
    console = Console(stderr=True)
    columns = TextColumn(label), BarColumn(), MofNCompleteColumn(), TextColumn("pings"), TimeRemainingColumn()
    with Progress(
        *columns, console=console, disable=not (shown and console.is_terminal), refresh_per_second=4
    ) as progress:
        task = progress.add_task(label, total=pings)
        yield lambda: progress.advance(task)


def counted(messages: Iterator[Input], advance: Callable[[], None]) -> Iterator[Input]:
    """Calls `advance` as each ping is done with."""
    for message in messages:
        yield message
        if isinstance(message, AnyPing):
            advance()
