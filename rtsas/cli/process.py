"""`rtsas process`: the whole chain in one process, then the grid and the report."""

import argparse
from importlib import import_module
from pathlib import Path
from typing import Any

from rtsas.cli.export import options_of
from rtsas.cli.notes import tell
from rtsas.cli.progress import Meter, ping_progress
from rtsas.cli.survey import survey_of
from rtsas.errors import printable
from rtsas.export.job import ExportJob, ExportOptions
from rtsas.export.run import export_usual, keep_tide
from rtsas.formats.results import losses
from rtsas.formats.stored import Stored


def is_campaign(args: argparse.Namespace) -> bool:
    return bool(len(args.surveys) > 1 or args.workers or args.scheduler is not None)


def main(args: argparse.Namespace) -> int:
    if is_campaign(args):
        return int(import_module("rtsas.cli.campaign").process(args))
    process_survey(args, args.surveys[0], args.out)
    return 0


def process_survey(args: argparse.Namespace, path: Path, out: Path, meter: Meter = ping_progress) -> None:
    with survey_of(args, path) as survey:
        options = options_of(args, survey.source.span_s)
        with meter("Processing", len(survey.source)) as advance:
            summary = survey.process(out, args.overwrite, lambda topic, _: advance() if topic == "raw" else None)
    tell(losses(summary))
    print(f"{outcome(summary)}. Results are in {printable(out)}", flush=True)
    add_exports(args, out, options)


def add_exports(args: argparse.Namespace, out: Path, options: ExportOptions) -> None:
    if options.tide:
        keep_tide(out, options.tide)
    if not args.no_export:
        job = ExportJob(Stored(out), options)
        print(printable(export_usual(job)))
        tell(job.notes if args.crs else ())


def outcome(summary: dict[str, Any]) -> str:
    return (
        f"{summary['pings_navigated']} of {summary['pings_in']} pings navigated, {summary['pings_sonar']} from echoes; "
        f"{summary['soundings']} soundings"
    )
