"""Merges a campaign's finished lines into one file. Lines go in order of name, whichever was finished first."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rtsas import __version__
from rtsas.campaign.frames import Frame, left_out
from rtsas.campaign.ledger import Ledger, SurveyLine
from rtsas.campaign.record import LineRecord
from rtsas.export.place import Place
from rtsas.export.projection import Projection
from rtsas.formats.digest import digest
from rtsas.products.mapping import MapFrame
from rtsas.products.staging import staged
from rtsas.reporter import Reporter

#: Takes the lines' names, the same as an iterator that shows progress, their projection and a file. Says what it wrote.
Write = Callable[[Sequence[str], Iterator[str], Projection, Path], str]


@dataclass(frozen=True)
class MergeInput:
    line: SurveyLine
    frame: Frame
    mark: Any  # changes with what the line holds


@dataclass(frozen=True)
class Merger:
    out: Path
    overwrite: bool
    map_frame: MapFrame
    ledger: Ledger
    reporter: Reporter

    def leave_out(self, line: SurveyLine, why: str) -> None:
        line.cause = f"{line.survey}: is not merged: {why}"
        self.reporter.warn(line.cause)

    def merge(self, candidates: Sequence[MergeInput], write: Write) -> None:
        """Leaves out those that share no frame with the rest. Writes nothing if the file is up to date."""
        causes = left_out({each.line.name: each.frame for each in candidates})
        for each in candidates:
            if each.line.name in causes:
                self.leave_out(each.line, causes[each.line.name])
        kept = [each for each in candidates if each.line.name not in causes]
        if not kept:
            fate = "is left as it was" if self.out.exists() else "is not written"
            self.reporter.warn(f"no line could be merged, so {self.out} {fate}")
            return
        marks = {each.line.name: each.mark for each in kept}
        key = digest([__version__, self.map_frame.crs, self.map_frame.origin_deg, marks])
        if not self.overwrite and self.ledger.merged_key(self.out) == key:
            self.reporter.say(f"{self.out} is up to date")
        else:
            self._write(kept, key, write)
        for each in kept:
            each.line.merged = True

    def _write(self, kept: Sequence[MergeInput], key: str, write: Write) -> None:
        names = [each.line.name for each in kept]
        places = [each.frame.place for each in kept]
        notes: list[str] = []
        projection = Place.share_projection(places, notes)
        with (
            staged([self.out], [], True, self.ledger.scratch) as (new,),
            self.reporter.line_progress("Merging", len(names)) as show,
        ):

            def names_shown() -> Iterator[str]:
                for count, name in enumerate(names, 1):
                    yield name
                    show(count, 0)

            about = write(names, names_shown(), projection, new)
            self.ledger.note_merge(new, self.out, key)
        self.reporter.warn_all(dict.fromkeys([*notes, *(note for place in places for note in place.notes)]))
        lines = "1 line" if len(names) == 1 else f"{len(names)} lines"
        self.reporter.say(f"Wrote {self.out} from {lines}: {about}")


def record_of(line: SurveyLine) -> LineRecord:
    """Of a finished line."""
    assert line.record
    return line.record
