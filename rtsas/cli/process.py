"""`rtsas process`: the whole chain in one process, then the grid and the report."""

import argparse
from pathlib import Path

from rtsas.cli.export import options_of
from rtsas.cli.notes import tell
from rtsas.cli.progress import counted, ping_progress
from rtsas.cli.sound_speed import cast_of
from rtsas.errors import InputError, printable
from rtsas.export.cautions import losses
from rtsas.export.job import Job
from rtsas.export.run import export_usual, keep_tide
from rtsas.formats.results import claim_folder
from rtsas.formats.sources import config_for, open_source
from rtsas.formats.stored import Stored
from rtsas.offline import process_messages


def main(args: argparse.Namespace) -> int:
    with open_source(args.survey, args.navigation_csv) as survey:
        config = config_for(survey, args.config)
        args.sound_speed = args.sound_speed or (config.ingest.cast and Path(config.ingest.cast))
        cast, options = cast_of(args, survey.span_s[0]), options_of(args, survey.span_s)
        notes = [f"{args.sound_speed.name}: {note}" for note in cast.notes] if cast else []
        if args.origin and survey.geographic:
            raise InputError(f"{args.survey}: already has latitude and longitude, so it takes no --origin")
        claim_folder(args.out, args.overwrite)
        with ping_progress("Processing", len(survey)) as advance:
            messages = counted(cast.applied(survey.messages()) if cast else survey.messages(), advance)
            about = {"survey": args.survey.name, "notes": notes}
            summary = process_messages(messages, config, args.out, args.overwrite, about=about)
    tell(survey.notes)
    if not summary["pings_navigated"]:
        raise InputError(f"{args.survey}: no ping could be used; {'; '.join(losses(summary)[:3])}")
    tell(losses(summary))
    if options.tide:
        keep_tide(args.out, options.tide)
    print(
        f"{summary['pings_navigated']} of {summary['pings_in']} pings navigated, {summary['pings_sonar']} from echoes; "
        f"{summary['soundings']} soundings. Results are in {printable(args.out)}",
        flush=True,
    )
    if not args.no_export:
        job = Job(Stored(args.out), options)
        print(printable(export_usual(job)))
        tell(job.notes if args.crs else ())
    return 0
