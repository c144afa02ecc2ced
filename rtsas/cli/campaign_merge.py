"""Merges a campaign's finished lines into one grid, or one mosaic. Lines go in order of name, whichever was first."""

import argparse
from collections.abc import Callable, Iterator, Mapping, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from rtsas import __version__
from rtsas.campaign.files import digest, stamp
from rtsas.campaign.frames import Frame, left_out
from rtsas.campaign.ledger import Ledger, SurveyLine
from rtsas.campaign.record import LineRecord
from rtsas.cli.notes import tell
from rtsas.cli.progress import line_progress
from rtsas.cli.staging import staged
from rtsas.errors import InputError, printable
from rtsas.export.job import ExportJob, ExportOptions
from rtsas.export.place import Place
from rtsas.export.projection import Projection
from rtsas.export.run import kept_tide
from rtsas.formats.results import SOUNDINGS
from rtsas.formats.stored import Stored

#: Takes the names of the lines, as an iterator that shows progress, and says what it wrote.
_Write = Callable[[Iterator[str], Projection, Path], str]


def merge_grid(args: argparse.Namespace, ledger: Ledger, lines: Sequence[SurveyLine], out: Path) -> None:
    origin_deg = tuple(args.origin) if args.origin else None
    jobs = {}
    frames = {}
    marks = {}
    for line in lines:
        folder = ledger.place(line)
        try:
            job = ExportJob(
                Stored(folder), ExportOptions(args.crs, origin_deg, kept_tide(folder), args.cell, args.surface)
            )
            if not job.stored.summary["soundings"]:
                tell([f"{line.survey}: has no soundings to merge"])
                continue
            next(job.sounded_batches())  # they may all have been deleted
            marks[line.name] = _record(line).key, _record(line).exports_key, stamp(folder / SOUNDINGS)
        except InputError as error:
            _leave_out(line, str(error))
            continue
        jobs[line.name] = job
        frames[line.name] = Frame(job, _record(line).facts["positioned"], job.stored.summary["from_surface"])

    def write(names: Iterator[str], projection: Projection, path: Path) -> str:
        merged = [jobs[name] for name in frames]
        cell_m = args.cell or max(job.stored.spacing_m for job in merged)
        import_module("rtsas.export.geotiff").write_merged((jobs[name] for name in names), cell_m, path)
        return f"cells of {cell_m:g} m, in {projection.name}, depths below {merged[0].datum}"

    _merge(args, ledger, lines, frames, marks, out, write)


def merge_mosaic(args: argparse.Namespace, ledger: Ledger, lines: Sequence[SurveyLine], out: Path) -> None:
    origin_deg = tuple(args.origin) if args.origin else None
    records = {}
    frames = {}
    for line in lines:
        records[line.name] = record = _record(line)
        own_deg = record.facts["origin_deg"] and np.array(record.facts["origin_deg"])
        place = Place.of_start(line.survey, own_deg, np.array(record.facts["start_m"]), args.crs, origin_deg)
        frames[line.name] = Frame(place, record.facts["positioned"])

    def write(names: Iterator[str], projection: Projection, path: Path) -> str:
        from rtsas.campaign.sharing import read_tiles
        from rtsas.cli.image import draw_mosaic

        tiles = (
            (frames[name].place, tile)
            for name in names
            for batch in sorted(records[name].files)
            for tile in read_tiles(ledger.folder / name / batch)
        )
        pixel_m = max(records[name].facts["pixel_m"] for name in frames)
        return draw_mosaic(args, tiles, projection, pixel_m, path, [])

    _merge(args, ledger, lines, frames, {name: each.key for name, each in records.items()}, out, write)


def _record(line: SurveyLine) -> LineRecord:
    assert line.record
    return line.record


def _leave_out(line: SurveyLine, why: str) -> None:
    line.cause = f"{line.survey}: is not merged: {why}"
    tell([line.cause])


def _merge(
    args: argparse.Namespace,
    ledger: Ledger,
    lines: Sequence[SurveyLine],
    frames: dict[str, Frame],
    marks: Mapping[str, Any],
    out: Path,
    write: _Write,
) -> None:
    """Takes from `frames` those that cannot be merged. `marks` changes with what each line holds."""
    causes = left_out(frames)
    for line in lines:
        if line.name in causes:
            _leave_out(line, causes[line.name])
            del frames[line.name]
    if not frames:
        tell([f"no line could be merged, so {out} " + ("is left as it was" if out.exists() else "is not written")])
        return
    key = digest([__version__, args.crs, args.origin, {name: marks[name] for name in frames}])
    if not args.overwrite and ledger.merged_key(out) == key:
        print(printable(f"{out} is up to date"))
    else:
        _write_anew(ledger, frames, key, out, write)
    for line in lines:
        line.merged = line.name in frames


def _write_anew(ledger: Ledger, frames: Mapping[str, Frame], key: str, out: Path, write: _Write) -> None:
    notes: list[str] = []
    projection = Place.share_projection([frame.place for frame in frames.values()], notes)
    with staged([out], [], True, ledger.scratch) as (new,), line_progress("Merging", len(frames)) as show:

        def names() -> Iterator[str]:
            for n, name in enumerate(frames, 1):
                yield name
                show(n, 0)

        said = write(names(), projection, new)
        ledger.note_merge(new, out, key)
    tell(dict.fromkeys([*notes, *(note for frame in frames.values() for note in frame.place.notes)]))
    print(printable(f"Wrote {out} from {len(frames)} line{'s' * (len(frames) > 1)}: {said}"))
