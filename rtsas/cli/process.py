"""`rtsas process`: the whole chain in one process, then the grid and the report."""

import argparse
from importlib import import_module
from pathlib import Path
from typing import Any

from rtsas.cli.export import options_of
from rtsas.cli.notes import tell
from rtsas.cli.progress import Meter, counted, ping_progress
from rtsas.cli.sound_speed import cast_of
from rtsas.errors import InputError, printable
from rtsas.export.cautions import losses
from rtsas.export.job import Job, Options
from rtsas.export.run import export_usual, keep_tide
from rtsas.formats.results import claim_folder
from rtsas.formats.sources import config_for, open_source
from rtsas.formats.stored import Stored
from rtsas.offline import process_messages


def is_campaign(args: argparse.Namespace) -> bool:
    return bool(len(args.surveys) > 1 or args.workers or args.scheduler is not None)


def main(args: argparse.Namespace) -> int:
    if is_campaign(args):
        return int(import_module("rtsas.cli.campaign").process(args))
    process_survey(args, args.surveys[0], args.out)
    return 0


def process_survey(args: argparse.Namespace, path: Path, out: Path, meter: Meter = ping_progress) -> None:
    with open_source(path, args.navigation_csv) as survey:
        config = config_for(survey, args.config)
        args.sound_speed = args.sound_speed or (config.ingest.cast and Path(config.ingest.cast))
        cast, options = cast_of(args, survey.span_s[0]), options_of(args, survey.span_s)
        notes = [f"{args.sound_speed.name}: {note}" for note in cast.notes] if cast else []
        if args.origin and survey.geographic:
            raise InputError(f"{path}: already has latitude and longitude, so it takes no --origin")
        claim_folder(out, args.overwrite)
        with meter("Processing", len(survey)) as advance:
            messages = counted(cast.applied(survey.messages()) if cast else survey.messages(), advance)
            about = {"survey": path.name, "notes": notes}
            summary = process_messages(messages, config, out, args.overwrite, about=about)
    tell(survey.notes)
    if not summary["pings_navigated"]:
        raise InputError(f"{path}: no ping could be used; {'; '.join(losses(summary)[:3])}")
    tell(losses(summary))
    print(f"{outcome(summary)}. Results are in {printable(out)}", flush=True)
    add_exports(args, out, options)


def add_exports(args: argparse.Namespace, out: Path, options: Options) -> None:
    if options.tide:
        keep_tide(out, options.tide)
    if not args.no_export:
        job = Job(Stored(out), options)
        print(printable(export_usual(job)))
        tell(job.notes if args.crs else ())


def outcome(summary: dict[str, Any]) -> str:
    return (
        f"{summary['pings_navigated']} of {summary['pings_in']} pings navigated, {summary['pings_sonar']} from echoes; "
        f"{summary['soundings']} soundings"
    )
