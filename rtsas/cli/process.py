"""`rtsas process`: the whole chain in one process."""

import argparse
import sys

from rtsas.cli.progress import counted, ping_progress
from rtsas.config import load_config
from rtsas.errors import InputError, printable
from rtsas.formats.results import claim_folder
from rtsas.formats.survey import Survey
from rtsas.offline import process_messages


def main(args: argparse.Namespace) -> int:
    config = load_config(args.config)
    with Survey(args.survey) as survey:
        claim_folder(args.out, args.overwrite)
        with ping_progress("Processing", len(survey)) as advance:
            summary = process_messages(counted(survey.messages(), advance), config, args.out, args.overwrite)
    losses = [
        f"{count} {what} by {stage}: {cause}"
        for key, what in (("dropped", "pings dropped"), ("rejected", "inputs rejected"))
        for stage, causes in summary[key].items()
        for cause, count in causes.items()
    ]
    if not summary["pings_navigated"]:
        raise InputError(f"{args.survey}: no ping could be used; {'; '.join(losses[:3])}")
    for loss in losses:
        print(f"rtsas: {printable(loss)}", file=sys.stderr)
    print(
        f"{summary['pings_navigated']} of {summary['pings_in']} pings navigated, {summary['pings_sonar']} from echoes; "
        f"{summary['soundings']} soundings. Results are in {printable(args.out)}"
    )
    return 0
