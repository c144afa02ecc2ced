"""`rtsas demo`: the simulator and the chain as separate processes, at the true ping rate."""

import json
import math
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from rtsas.errors import RunError, printable
from rtsas.export.job import ExportJob, ExportOptions
from rtsas.export.maps import Maps
from rtsas.export.run import export_usual
from rtsas.formats.results import IMAGE_PICTURE, PICTURE, SIDESCAN_PICTURE, SUMMARY, claim_folder, held_results
from rtsas.formats.stored import Stored
from rtsas.imaging.stage import COARSENED, SKIPPED
from rtsas.reporter import Reporter

from .demo_page import demo_page, page_port
from .hil.bench import BenchOutcome
from .hil.command import new_folder, perform
from .hil.limits import Limits
from .hil.plan import make_plan
from .hil.report import waterfall
from .hil.scenario_file import SHIPPED, read_scenario
from .quick_look import QuickLook

_SCENE = SHIPPED / "wreck.toml"


@dataclass(frozen=True)
class DemoRequest:
    preset: str
    seed: int
    port: int | None
    seconds: float | None
    headless: bool
    out: Path | None
    overwrite: bool


def run(request: DemoRequest, reporter: Reporter) -> int:
    port = page_port(request.port, reporter)
    out = request.out or new_folder("rtsas-demo")
    claim_folder(out, request.overwrite)
    file = read_scenario(_SCENE)
    sonar = replace(file.sonar, preset=request.preset)
    plan = make_plan(
        _SCENE, replace(file, seconds=request.seconds or math.inf, seed=request.seed, sonar=sonar, limits=Limits())
    )
    print(printable(file.about) + (" Ctrl-C ends the survey and reports." if plan.endless else ""), flush=True)
    tiles = QuickLook()
    page = partial(demo_page, port=port, headless=request.headless) if port else None
    outcome = perform(plan, None, out, request.overwrite, request.headless, reporter, tiles.take, page)
    if not (outcome.judge.counts["navigated"] and SUMMARY in held_results(out)):
        raise RunError(f"the demo has no results: {outcome.trouble or 'it was ended before its first ping'}")
    print(_report(outcome, json.loads((out / SUMMARY).read_text()), tiles.tiles))
    job = ExportJob(Stored(out), ExportOptions())
    Maps(job).depth(f"Simulated {request.preset} survey, {outcome.judge.counts['sent']} pings").save(out / PICTURE)
    pictures = {SIDESCAN_PICTURE: waterfall(outcome.judge), IMAGE_PICTURE: tiles.picture()}
    for name, image in pictures.items():
        if image:
            image.save(out / name)
    print(printable(f"Results are in {out}; the pictures are {', '.join([PICTURE, *filter(pictures.get, pictures)])}"))
    print(printable(export_usual(job)))
    if outcome.trouble and not outcome.interrupted:
        raise RunError(f"the demo stopped early: {outcome.trouble}")
    return 0


def _report(outcome: BenchOutcome, summary: dict[str, Any], tiles: int) -> str:
    found = {check.name: check.value for check in outcome.checks}
    judge = outcome.judge
    steps_mm = (found[f"step_{axis}_mm"] for axis in ("along", "across", "down"))
    times_ms = (1e3 * summary[key] for key in ("navigation_latency_p99_s", "latency_p99_s", "ping_period_s"))
    imaging = outcome.status["imaging"]
    coarser = imaging.mended.get(COARSENED, 0)
    skipped = imaging.rejected.get(SKIPPED, 0)
    run_m = judge.sent_s * outcome.plan.scenario.rig.speed_m_s
    lines = {
        "pings": "{pings_in} in, {pings_sonar} measured from echoes, {pings_dropped} dropped".format(**summary),
        "step error": "{:.3f} mm along, {:.3f} across, {:.3f} down (rms)".format(*steps_mm),
        "position error": f"{1e3 * found['position_m']:.1f} mm at worst, in {run_m:.1f} m",
        "depth error": f"{found['depth_mm']:.1f} mm (median of {judge.counts['soundings']} soundings)",
        "99% latency": "{:.0f} ms to navigation, {:.0f} ms to soundings; a ping period is {:.0f} ms".format(*times_ms),
        "imaging": f"{tiles} tiles; {coarser} at a lower resolution, {skipped} skipped",
        "memory": f"{max(summary['peak_memory_mb'].values())} MB in the largest node",
    }
    return "\nAgainst the simulator's truth:\n" + "".join(f"  {name:16}{text}\n" for name, text in lines.items())
