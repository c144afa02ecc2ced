"""The navigation of several passes, all in the first one's frame."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from rtsas.arguments import flag
from rtsas.errors import InputError
from rtsas.formats import results
from rtsas.formats.aligned import SUMMARY, navigation_csv, summary_json
from rtsas.formats.whole import write_whole
from rtsas.multipass.align import PassAlignment
from rtsas.multipass.survey_pass import SurveyPass
from rtsas.multipass.track_corrections import MeanCorrection
from rtsas.products.passes import PassReader, PassSelection
from rtsas.products.staging import check_folder, check_output, staged
from rtsas.reporter import Reporter


@dataclass(frozen=True)
class AlignRequest:
    passes: PassSelection
    out: Path  # a folder
    overwrite: bool = False


def run(request: AlignRequest, reporter: Reporter) -> dict[str, Any]:
    """Returns what alignment.json holds."""
    check_folder(request.out)
    with staged([request.out / SUMMARY], [], request.overwrite) as (file,):
        passes = PassReader(request.passes, file.parent, reporter)
        check_outputs(passes, request.out, request.overwrite)
        first = passes.first()
        summary = write_navigation(passes, first, passes.align(first), request.out)
        file.write_bytes(summary)
    return json.loads(summary)


def check_outputs(passes: PassReader, out: Path, overwrite: bool) -> None:
    for name in passes.paths:
        folder = out / name
        check_folder(folder)
        if (folder / results.SUMMARY).exists():
            raise InputError(f"{folder}: holds the results of rtsas process; choose another {flag('--out')}")
        check_output(folder / results.NAVIGATION, [], overwrite)


def write_navigation(passes: PassReader, first: SurveyPass, alignments: list[PassAlignment], out: Path) -> bytes:
    """Of each pass that was aligned. Gives the summary, which is to be written last."""
    (out / SUMMARY).unlink(missing_ok=True)
    by_name = {each.original.name: each for each in alignments}
    placed = {first.name: first} | {name: each.survey_pass for name, each in by_name.items() if each.fine}
    entries = []
    for (name, path), start_s in zip(passes.paths.items(), passes.start_s, strict=True):
        entry = {"name": name, "survey": path.name, "start_s": start_s, "refused": None}
        entries.append(entry | _summary_fields(by_name[name]) if name in by_name else entry)
        table = out / name / results.NAVIGATION
        table.unlink(missing_ok=True)
        if name in placed:
            table.parent.mkdir(parents=True, exist_ok=True)
            write_whole(table, navigation_csv(placed[name].track))
    return summary_json(passes.origin_deg, entries)


def _summary_fields(alignment: PassAlignment) -> dict[str, Any]:
    fields: dict[str, Any] = {"refused": alignment.refusal or None, "against": alignment.against}
    if fine := alignment.fine:
        fields |= {
            "added": asdict(MeanCorrection.between(alignment.original.track, fine.survey_pass.track)),
            "coherence": fine.coherence,
            "coherent_share": fine.coherent_fraction,
            "misfit_m": fine.misfit_m,
        }
    return fields
