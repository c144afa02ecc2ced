"""How long work tells its user what is going on, whether that user is at a terminal, in Python or on a cluster."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext

Advance = Callable[[], None]
#: Takes the count of lines that have ended, and the sum of the shares done of those under way.
ShowLines = Callable[[int, float], None]


class Reporter:
    """This one discards everything. Text may hold users' own words, so a subclass makes it printable."""

    def warn(self, note: object) -> None:
        """A caution about the input or the result, in one line."""

    def say(self, line: str) -> None:
        """What has been found or done so far."""

    def progress(self, label: str, total: int | None, unit: str = "pings") -> AbstractContextManager[Advance]:
        """Gives a function to call once for each unit that is done."""
        return nullcontext(lambda: None)

    def line_progress(self, label: str, lines: int) -> AbstractContextManager[ShowLines]:
        """For a campaign, in which several survey lines are under way at once."""
        return nullcontext(lambda ended, begun: None)

    def warn_all(self, notes: Iterable[object]) -> None:
        for note in notes:
            self.warn(note)


SILENT = Reporter()
