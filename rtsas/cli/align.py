"""`rtsas align`: the navigation of several passes, all in the first one's frame."""

import argparse
from pathlib import Path
from typing import Any

from rtsas.cli.passes import Passes, corrections
from rtsas.cli.staging import check_folder, check_output, staged
from rtsas.errors import PARTLY_DONE, InputError, printable
from rtsas.formats import results
from rtsas.formats.aligned import SUMMARY, navigation_csv, summary_json
from rtsas.formats.whole import write_whole
from rtsas.multipass.align import PassAlignment
from rtsas.multipass.survey_pass import SurveyPass


def main(args: argparse.Namespace) -> int:
    check_folder(args.out)
    with staged([args.out / SUMMARY], [], args.overwrite) as (summary,):
        passes = Passes(args, summary.parent)
        check_places(passes, args.out, args.overwrite)
        outcomes = passes.align(first := passes.first())
        summary.write_bytes(write_navigation(passes, first, outcomes, args.out))
    done = sum(bool(each.refined) for each in outcomes)
    print(printable(f"Aligned {done} of {len(outcomes)} to {first.name}. Their navigation is in {args.out}"))
    return 0 if done == len(outcomes) else PARTLY_DONE


def check_places(passes: Passes, out: Path, overwrite: bool) -> None:
    for folder in (out / name for name in passes.paths):
        check_folder(folder)
        if (folder / results.SUMMARY).exists():
            raise InputError(f"{folder}: holds the results of rtsas process; choose another --out")
        check_output(folder / results.NAVIGATION, [], overwrite)


def write_navigation(passes: Passes, first: SurveyPass, outcomes: list[PassAlignment], out: Path) -> bytes:
    """Gives the summary, which is to be written last."""
    (out / SUMMARY).unlink(missing_ok=True)
    by_name = {each.before.name: each for each in outcomes}
    entries = []
    for (name, path), start_s in zip(passes.paths.items(), passes.start_s, strict=True):
        entry: dict[str, Any] = {"name": name, "survey": path.name, "start_s": start_s, "refused": None}
        scan: SurveyPass | None = first
        if outcome := by_name.get(name):
            scan = outcome.scan if outcome.refined else None
            entry |= {"refused": outcome.refusal or None, "against": outcome.against}
        if outcome and (found := outcome.refined):
            entry |= {
                "added": corrections(outcome),
                "coherence": found.coherence,
                "coherent_share": found.share,
                "misfit_m": found.misfit_m,
            }
        entries.append(entry)
        (table := out / name / results.NAVIGATION).unlink(missing_ok=True)
        if scan:
            table.parent.mkdir(parents=True, exist_ok=True)
            write_whole(table, navigation_csv(scan.track))
    return summary_json(passes.origin_deg, entries)
