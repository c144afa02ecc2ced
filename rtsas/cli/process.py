"""`rtsas process`: the whole chain in one process."""

import argparse
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from rtsas.chain import Chain
from rtsas.cli.progress import ping_progress
from rtsas.config import Config, load_config
from rtsas.errors import InputError, printable
from rtsas.formats.results import Results, claim_folder
from rtsas.formats.survey import Survey
from rtsas.messages import RawPing


def main(args: argparse.Namespace) -> int:
    config = load_config(args.config)
    with Survey(args.survey) as survey:
        claim_folder(args.out, args.overwrite)
        with ping_progress("Processing", len(survey)) as advance:
            summary = process_survey(survey, config, args.out, args.overwrite, advance)
    losses = [
        f"{count} {what} by {stage}: {cause}"
        for key, what in (("dropped", "pings dropped"), ("rejected", "inputs rejected"))
        for stage, causes in summary[key].items()
        for cause, count in causes.items()
    ]
    if not summary["pings_navigated"]:
        raise InputError(f"{args.survey}: no ping could be used; {losses[0]}")
    for loss in losses:
        print(f"rtsas: {printable(loss)}", file=sys.stderr)
    print(
        f"{summary['pings_navigated']} of {summary['pings_in']} pings navigated, {summary['pings_sonar']} from echoes; "
        f"{summary['soundings']} soundings. Results are in {printable(args.out)}"
    )
    return 0


def process_survey(
    survey: Survey, config: Config, folder: Path, overwrite: bool = False, advance: Callable[[], None] = lambda: None
) -> dict[str, Any]:
    """Returns the summary. If the file turns out to be damaged, what was done before that is kept."""
    chain, pings_in, complete = Chain(config), 0, False
    with Results(folder, overwrite) as results:
        try:
            for message in survey.messages():
                if isinstance(message, RawPing):
                    pings_in += 1
                    advance()
                for _, output in chain.feed(message):
                    results.add(output)
            for _, output in chain.finish():
                results.add(output)
            complete = True
        finally:
            losses = {
                kind: {name: dict(causes) for name, stage in chain.stages.items() if (causes := getattr(stage, kind))}
                for kind in ("dropped", "rejected")
            }
            summary = results.finish(pings_in, complete, losses)
    return summary
