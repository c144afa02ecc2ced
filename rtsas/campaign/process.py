"""A campaign of `products.process`: each line's results in a folder of its own, and one depth grid of them all."""

import json
import math
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from rtsas.campaign.cluster import ClusterChoice
from rtsas.campaign.files import stamp
from rtsas.campaign.frames import Frame
from rtsas.campaign.inputs import content_hash, shared_inputs
from rtsas.campaign.ledger import Ledger, SurveyLine
from rtsas.campaign.line_job import JobReporter, LineTicket
from rtsas.campaign.lines import CampaignPlan, CampaignResult, run_lines
from rtsas.campaign.merge import MergeInput, Merger, record_of
from rtsas.campaign.orders import Job
from rtsas.errors import InputError
from rtsas.export.job import ExportJob
from rtsas.export.projection import Projection
from rtsas.export.run import kept_tide
from rtsas.extras import advice, installed
from rtsas.formats.digest import digest
from rtsas.formats.exports import FORMATS
from rtsas.formats.results import OWN_FILES, SOUNDINGS, SUMMARY, TIDE
from rtsas.formats.sources import open_source
from rtsas.formats.stored import Stored
from rtsas.formats.whole import fsync
from rtsas.products import process
from rtsas.products.mapping import DepthMap, reported_tide
from rtsas.products.process import ProcessRequest
from rtsas.reporter import SILENT, Reporter
from rtsas.water.tide import is_height

_GRID = FORMATS["geotiff"]
_NO_SPAN_S = math.inf, -math.inf  # which every table of tides covers
_RESULTS = "results"  # in the folder of a job's order, until they are whole


@dataclass(frozen=True)
class ProcessJob(Job):
    request: ProcessRequest  # its `out` is the campaign's folder
    ticket: LineTicket

    def carry_out(self, order: Path) -> None:
        self.ticket.check_inputs()
        request = replace(self.request, out=order.parent / _RESULTS)
        reporter = JobReporter(order.parent)
        with open_source(request.survey, request.inputs.navigation_csv) as source:
            positioned = source.positioned
            span_s = source.span_s
        request.out.mkdir()
        try:
            if self.ticket.earlier:
                for name in set(OWN_FILES) - {TIDE}:
                    shutil.copyfile(self.ticket.earlier / name, request.out / name)
                process.add_exports(request, reported_tide(request.depth_map.tide, span_s, reporter), reporter)
            else:
                process.run(request, reporter)
        except InputError as error:  # the scratch folder's name would mean nothing to the user
            raise InputError(str(error).removeprefix(f"{request.out}: ")) from None
        for path in request.out.iterdir():
            fsync(path)
        outcome = process.outcome(json.loads((request.out / SUMMARY).read_bytes()))
        record = self.ticket.record(_sizes(request), outcome, reporter.notes, {"positioned": positioned})
        record.write(request.out, order.parent)
        request.out.rename(self.ticket.staged)


def _sizes(request: ProcessRequest) -> dict[str, int | None]:
    """The soundings have none, since a user may edit them."""
    names = [name for name in OWN_FILES if name != TIDE or request.depth_map.tide is not None]
    return {name: None if name == SOUNDINGS else (request.out / name).stat().st_size for name in names}


def run(request: ProcessRequest, surveys: Sequence[Path], cluster: ClusterChoice, reporter: Reporter) -> CampaignResult:
    """Each line's job is `request`, with that line for its survey."""
    cluster.checked_address()
    shared = shared_inputs(request.inputs)
    depth_map = request.depth_map
    stamps = shared.stamps
    tide_mark = depth_map.tide
    if depth_map.tide is not None and not is_height(depth_map.tide):
        table = Path(depth_map.tide).absolute()
        stamps = stamps | {str(table): stamp(table)}
        tide_mark = content_hash(table)
        depth_map = replace(depth_map, tide=str(table))
    reported_tide(request.depth_map.tide, _NO_SPAN_S, SILENT)  # only a check: the lines give its notes
    frame = depth_map.frame
    exports = [frame.crs, frame.origin_deg, depth_map.cell_m, depth_map.surface, not request.export]
    gridded = request.export and installed(*_GRID.needs)
    grid = request.out / _GRID.file

    def job(survey: Path, ticket: LineTicket) -> Job:
        return ProcessJob(replace(request, survey=survey, inputs=shared.inputs, depth_map=depth_map), ticket)

    def merge(ledger: Ledger, lines: Sequence[SurveyLine]) -> None:
        _merge_grid(Merger(grid, request.overwrite, frame, ledger, reporter), depth_map, lines)

    plan = CampaignPlan(
        command="process",
        label="Processing",
        folder=request.out,
        overwrite=request.overwrite,
        stamps=stamps,
        fingerprint=shared.fingerprint,
        job=job,
        merge=merge,
        merged=grid if gridded else None,
        exports_key=digest([tide_mark, exports]),
        modules=_GRID.needs if gridded else (),
    )
    result = run_lines(plan, surveys, cluster, reporter)
    if request.export and not gridded:
        reporter.say(f"To merge the lines into a GeoTIFF, {advice()}")
    return result


def _merge_grid(merger: Merger, depth_map: DepthMap, lines: Sequence[SurveyLine]) -> None:
    jobs = {}
    candidates = []
    for line in lines:
        folder = merger.ledger.place(line)
        record = record_of(line)
        try:
            job = ExportJob(Stored(folder), depth_map.options(kept_tide(folder)))
            if not job.stored.summary["soundings"]:
                merger.reporter.warn(f"{line.survey}: has no soundings to merge")
                continue
            next(job.sounded_batches())  # they may all have been deleted
            mark = record.key, record.exports_key, stamp(folder / SOUNDINGS)
        except InputError as error:
            merger.leave_out(line, str(error))
            continue
        if kinds := sorted({each["kind"] for each in job.stored.findings if each["withholds_order"]}):
            merger.reporter.warn(f"{line.survey}: is merged, though findings put it in doubt: {', '.join(kinds)}")
        jobs[line.name] = job
        frame = Frame(job, record.facts["positioned"], job.stored.summary["from_surface"])
        candidates.append(MergeInput(line, frame, mark))

    def write(names: Sequence[str], names_shown: Iterator[str], projection: Projection, path: Path) -> str:
        from rtsas.export.geotiff import write_merged  # which needs the export extra

        cell_m = depth_map.cell_m or max(jobs[name].stored.spacing_m for name in names)
        write_merged((jobs[name] for name in names_shown), cell_m, path)
        return f"cells of {cell_m:g} m, in {projection.name}, depths below {jobs[names[0]].datum}"

    merger.merge(candidates, write)
