"""Navigation and soundings from one survey, with the whole chain in one process; then the grid and the report."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rtsas.chain import Chain
from rtsas.config import Config
from rtsas.export.job import ExportJob
from rtsas.export.run import export_usual, keep_tide
from rtsas.formats.results import Results, claim_folder, warnings_of
from rtsas.formats.sources import counted
from rtsas.formats.stored import Stored
from rtsas.messages import Input
from rtsas.products.mapping import DepthMap, reported_tide
from rtsas.products.source import SurveyInputs, open_survey
from rtsas.reporter import Reporter
from rtsas.water.tide import Tide


@dataclass(frozen=True)
class ProcessRequest:
    survey: Path
    out: Path  # a folder
    overwrite: bool = False
    inputs: SurveyInputs = field(default_factory=SurveyInputs)
    export: bool = True  # the GeoTIFF and the report
    depth_map: DepthMap = field(default_factory=DepthMap)


def run(request: ProcessRequest, reporter: Reporter) -> dict[str, Any]:
    """Returns what summary.json holds."""
    with open_survey(request.survey, request.inputs, reporter) as survey:
        request.depth_map.frame.check(survey.source)
        tide = reported_tide(request.depth_map.tide, survey.source.span_s, reporter)
        claim_folder(request.out, request.overwrite)
        about = {"survey": survey.source.path.name, "notes": survey.cast_notes}
        with reporter.progress("Processing", len(survey.source)) as advance:
            messages = counted(survey.messages(), advance)
            summary = process_messages(messages, survey.config, request.out, request.overwrite, about)
        if not summary["pings_navigated"]:
            raise survey.unusable(summary)
    reporter.warn_all(warnings_of(summary))
    reporter.say(f"{outcome(summary)}. Results are in {request.out}")
    add_exports(request, tide, reporter)
    return summary


def process_messages(
    messages: Iterable[Input],
    config: Config,
    folder: Path,
    overwrite: bool = False,
    about: Mapping[str, Any] | None = None,
    listen: Callable[[str, Any], None] = lambda topic, message: None,
) -> dict[str, Any]:
    """Returns the summary, with `about` in it. `listen` hears every message with its topic.

    If the input fails, what was done is kept.
    """
    chain = Chain(config)
    pings_in = 0
    complete = False
    with Results(folder, config, overwrite) as results:
        try:
            for topic, message in chain.run(messages):
                if topic == "raw":
                    pings_in += 1
                results.add(message)
                listen(topic, message)
            complete = True
        finally:
            summary = results.finish(pings_in, complete, {**chain.losses(), **(about or {})})
    return summary


def add_exports(request: ProcessRequest, tide: Tide | None, reporter: Reporter) -> None:
    """To the results that are in the request's folder."""
    if tide:
        keep_tide(request.out, tide)
    if not request.export:
        return
    job = ExportJob(Stored(request.out), request.depth_map.options(tide))
    reporter.say(export_usual(job))
    if request.depth_map.frame.crs:
        reporter.warn_all(job.notes)


def outcome(summary: dict[str, Any]) -> str:
    return (
        f"{summary['pings_navigated']} of {summary['pings_in']} pings navigated, {summary['pings_sonar']} from echoes; "
        f"{summary['soundings']} soundings"
    )
