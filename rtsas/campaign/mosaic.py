"""A campaign of `products.mosaic`: each line's tiles, and one mosaic of them all."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from rtsas.campaign.cluster import ClusterChoice
from rtsas.campaign.dispatch import HELP_ORDER
from rtsas.campaign.frames import Frame
from rtsas.campaign.inputs import shared_inputs
from rtsas.campaign.ledger import Ledger, SurveyLine
from rtsas.campaign.line_job import JobReporter, LineTicket
from rtsas.campaign.lines import JOB_BYTES, CampaignPlan, CampaignResult, run_lines
from rtsas.campaign.merge import MergeInput, Merger, record_of
from rtsas.campaign.orders import Job
from rtsas.campaign.sharing import Exchange, Method, read_tiles
from rtsas.export.projection import Projection
from rtsas.imaging.tiling import Tiler
from rtsas.products import mosaic
from rtsas.products.mosaic import MosaicRequest
from rtsas.products.navigated import navigated
from rtsas.products.source import open_survey
from rtsas.reporter import Reporter


@dataclass(frozen=True)
class MosaicJob(Job):
    """Forms a line's tiles. Under the name HELP_ORDER, it takes batches of them from the job that leads that line."""

    request: MosaicRequest
    ticket: LineTicket

    def carry_out(self, order: Path) -> None:
        exchange = Exchange(order.parent, self.ticket.staged)
        if order.name == HELP_ORDER:
            exchange.help()
            return
        self.ticket.check_inputs()
        request = self.request
        focusing = request.focusing
        reporter = JobReporter(order.parent)
        with open_survey(request.survey, request.inputs, reporter) as opened:
            request.frame.check(opened.source)
            positioned = opened.source.positioned
            with navigated(opened, focusing, reporter, "Imaging") as survey:
                pixel_m = mosaic.mosaic_pixel_m(request, survey)
                tiler = Tiler(survey.config, pixel_m)
                batches = exchange.lead(survey.pings, tiler, Method(survey.config, focusing.down_m, focusing.autofocus))
                survey.feed.mended.update(tiler.mended)
        if not any((tile.power >= 0).any() for batch in batches for tile in read_tiles(batch)):
            raise mosaic.no_seafloor(request.survey)
        origin_deg = survey.first.origin_deg
        facts = {
            "pixel_m": pixel_m,
            "start_m": survey.start_m.tolist(),
            "origin_deg": None if origin_deg is None else origin_deg.tolist(),
            "positioned": positioned,
        }
        sizes: dict[str, int | None] = {batch.name: batch.stat().st_size for batch in batches}
        record = self.ticket.record(sizes, f"imaged in pixels of {pixel_m:g} m", reporter.notes, facts)
        record.write(self.ticket.staged, order.parent)


def run(request: MosaicRequest, surveys: Sequence[Path], cluster: ClusterChoice, reporter: Reporter) -> CampaignResult:
    """Each line's job is `request`, with that line for its survey."""
    mosaic.need_extras()
    cluster.checked_address()
    shared = shared_inputs(request.inputs)

    def job(survey: Path, ticket: LineTicket) -> Job:
        return MosaicJob(replace(request, survey=survey, inputs=shared.inputs), ticket)

    def merge(ledger: Ledger, lines: Sequence[SurveyLine]) -> None:
        _merge_mosaic(Merger(request.out, request.overwrite, request.frame, ledger, reporter), request, lines)

    plan = CampaignPlan(
        command="image",
        label="Imaging",
        folder=request.out.with_name(request.out.name + ".campaign"),
        overwrite=request.overwrite,
        stamps=shared.stamps,
        fingerprint=[shared.fingerprint, asdict(shared.config.imaging), _tile_choices(request)],
        job=job,
        merge=merge,
        merged=request.out,
        job_bytes=JOB_BYTES + 1e6 * shared.config.imaging.memory_mb,  # with the echoes that it may hold
        shared=True,
    )
    return run_lines(plan, surveys, cluster, reporter)


def _tile_choices(request: MosaicRequest) -> list[Any]:
    """Those that change a tile. Finished lines' keys hold the digest of this list, so its order must stay."""
    focusing = request.focusing
    return [
        request.pixel_m,
        focusing.navigation,
        focusing.down_m,
        focusing.autofocus,
        focusing.head,
        focusing.method,
        focusing.stretch.start_s,
        focusing.stretch.stop_s,
    ]


def _merge_mosaic(merger: Merger, request: MosaicRequest, lines: Sequence[SurveyLine]) -> None:
    records = {line.name: record_of(line) for line in lines}
    places = {}
    candidates = []
    for line in lines:
        facts = records[line.name].facts
        origin_deg = None if facts["origin_deg"] is None else np.array(facts["origin_deg"])
        places[line.name] = request.frame.place(line.survey, origin_deg, np.array(facts["start_m"]))
        candidates.append(MergeInput(line, Frame(places[line.name], facts["positioned"]), records[line.name].key))

    def write(names: Sequence[str], names_shown: Iterator[str], projection: Projection, path: Path) -> str:
        tiles = (
            (places[name], tile)
            for name in names_shown
            for batch in sorted(records[name].files)
            for tile in read_tiles(merger.ledger.folder / name / batch)
        )
        pixel_m = max(records[name].facts["pixel_m"] for name in names)
        return str(mosaic.draw_mosaic(request, tiles, projection, pixel_m, path, merger.reporter))

    merger.merge(candidates, write)
