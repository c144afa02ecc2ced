"""`rtsas process` and `rtsas image` on many surveys, or on a cluster."""

import argparse
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from rtsas.campaign.cluster import WorkerRequirements, crew, need_dask, scheduler_address, usual_workers
from rtsas.campaign.dispatch import Dispatcher, DispatchListener
from rtsas.campaign.ledger import Ledger, SurveyLine, open_ledger
from rtsas.campaign.names import distinct
from rtsas.campaign.record import LineRecord
from rtsas.cli.campaign_inputs import Inputs, shared_inputs
from rtsas.cli.campaign_merge import merge_grid, merge_mosaic
from rtsas.cli.notes import tell
from rtsas.cli.progress import line_progress
from rtsas.cli.staging import check_output
from rtsas.errors import PARTLY_DONE, InputError, RunError, printable
from rtsas.extras import advice, installed
from rtsas.formats.exports import FORMATS
from rtsas.formats.results import CAMPAIGN

_JOB_BYTES = 600e6  # and for imaging, the echoes that it may hold
_GRID = FORMATS["geotiff"]

#: Writes the lines that it can to one file, and gives the others their cause.
Merge = Callable[[argparse.Namespace, Ledger, Sequence[SurveyLine], Path], None]


def process(args: argparse.Namespace) -> int:
    gridded = not args.no_export and installed(*_GRID.needs)
    status = _run(args, "process", args.out, args.out / _GRID.file if gridded else None, merge_grid)
    if not (gridded or args.no_export):
        print(f"To merge the lines into a GeoTIFF, {advice()}")
    return status


def image(args: argparse.Namespace) -> int:
    return _run(args, "image", args.out.with_name(args.out.name + ".campaign"), args.out, merge_mosaic)


def _run(args: argparse.Namespace, command: str, folder: Path, merged: Path | None, merge: Merge) -> int:
    if not installed("distributed"):
        need_dask()
    args.scheduler = None if args.scheduler is None else scheduler_address(args.scheduler)
    inputs = shared_inputs(args, command)
    notes = list[str]()
    surveys = distinct(args.surveys, notes)
    if merged:
        check_output(merged, [*surveys, *map(Path, inputs.stamps)], args.overwrite or (folder / CAMPAIGN).exists())
    with open_ledger(folder, command) as ledger:
        if merged and ledger.merged_key(merged) is None:
            check_output(merged, [], args.overwrite)
        lines = ledger.lines(surveys, inputs.settings)
        readable = [line for line in lines if not line.cause]
        for line in readable:
            ledger.claim(line, args.overwrite)
        tell([*notes, *_name_notes(lines, ledger.others(lines)), *(line.cause for line in lines if line.cause)])
        ledger.note_lines(lines)
        for line in readable:
            ledger.resume(line, inputs.exports_key, args.overwrite)
        if finished := sum(line.record is not None for line in lines):
            print(f"{finished} of {len(lines)} lines were finished before", flush=True)
        try:
            if any(not line.record for line in readable):
                _work(args, command, inputs, ledger, lines, command == "process" and merged is not None)
        finally:
            with suppress(OSError):
                ledger.note_lines(lines)
        if not (done := [line for line in lines if line.record]):
            raise (InputError if all(line.bad_input for line in lines) else RunError)("no line could be finished")
        if command == "process":
            print(printable(f"The results of {len(done)} of {len(lines)} lines are in {folder}"), flush=True)
        if merged:
            merge(args, ledger, done, merged)
            ledger.note_lines(lines)
    if out := [line.name for line in lines if line.cause]:
        tell([f"left out {len(out)} of {len(lines)} lines: {_listed(out)}. The causes are in {folder / CAMPAIGN}"])
    return PARTLY_DONE if out else 0


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:10]) + (f" and {len(names) - 10} more" if len(names) > 10 else "")


def _name_notes(lines: Sequence[SurveyLine], others: Sequence[str]) -> list[str]:
    renamed = [line for line in lines if line.name not in (line.survey.stem, line.survey.name)]
    notes = [f"{line.survey}: is the line {line.name}, since its own name is taken or unfit" for line in renamed]
    if others:
        notes.append(f"lines of earlier runs are kept, but merged only when they are named: {_listed(others)}")
    return notes


def _work(
    args: argparse.Namespace, command: str, inputs: Inputs, ledger: Ledger, lines: Sequence[SurveyLine], exporting: bool
) -> None:
    imaging = command == "image"
    told = set()
    # The longest go first, so that none is left to run alone at the end.
    waiting = sorted((line for line in lines if not (line.record or line.cause)), key=_bytes, reverse=True)
    job_bytes = _JOB_BYTES + 1e6 * inputs.config.imaging.memory_mb * imaging
    files = [*(line.survey for line in waiting), *map(Path, inputs.stamps)]
    needs = WorkerRequirements(ledger.scratch, files, _GRID.needs if exporting else (), job_bytes)

    def order(line: SurveyLine) -> dict[str, Any]:
        if imaging:
            ledger.staged(line).mkdir(exist_ok=True)
        earlier = not args.overwrite and LineRecord.finished(ledger.place(line), line.key)
        return {
            "command": command,
            "survey": str(line.survey),
            "flags": inputs.flags,
            "stamps": inputs.stamps | {str(line.survey): line.stamp},
            "key": line.key,
            "exports_key": inputs.exports_key,
            "staged": str(ledger.staged(line)),
            "earlier": str(ledger.place(line)) if earlier else None,
        }

    def count() -> int:
        return sum(bool(line.record or line.cause) for line in lines)

    def ended(line: SurveyLine) -> None:
        if not line.record:
            return tell([line.cause])
        for note in line.record.notes:  # one about a cast or a tide comes from many lines
            named = note.startswith((str(line.survey), *inputs.stamps))
            tell([note if named else f"{line.name}: {note}"] if note not in told else [])
            told.update([note] if named else [])
        print(printable(f"[{count()}/{len(lines)}] {line.name}: {line.record.outcome}"), flush=True)

    with (
        crew(args.scheduler, args.workers or usual_workers(job_bytes), needs, tell) as workers,
        line_progress("Imaging" if imaging else "Processing", len(lines)) as show,
    ):
        slots = sum(workers.slots.values())
        print(f"Lines to do: {len(waiting)}. Workers: {slots}, on {workers.name}", flush=True)
        watcher = DispatchListener(tell, ended, lambda begun: show(count(), begun))
        Dispatcher(workers, ledger, order, imaging, watcher).run(waiting)
        show(count(), 0)


def _bytes(line: SurveyLine) -> int:
    try:
        return sum(path.stat().st_size for path in (line.survey, *line.survey.glob("*")))
    except OSError:
        return 0
