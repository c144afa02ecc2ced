"""A run on one page, with its plots."""

import json
import math
from pathlib import Path

import numpy as np
from PIL import Image

from rtsas import __version__
from rtsas.arrays import Floats, Samples, interpolate_columns
from rtsas.export.charts import line_chart
from rtsas.export.page import listing, picture, text, write_page
from rtsas.formats.findings import as_json, finding_line
from rtsas.times import utc_text

from ..flaws.faults import FAULTS, Fault
from ..flaws.flaw import Flaw
from ..flaws.kinds import FLAWS
from ..flaws.mistakes import Mistakes
from .bench import BenchOutcome
from .judge import COLUMNS, Judge
from .limits import FIGURES

_SEPIA = np.array([[8, 5, 3], [95, 50, 18], [200, 135, 55], [255, 245, 215]], float)
_SHOWN_DB = -14, 10
_PLOTS = {
    "along_mm": "step error along, mm",
    "across_mm": "step error across, mm",
    "down_mm": "step error down, mm",
    "position_m": "position error, m",
    "coasting": "coasting",
    "latency_s": "latency, s",
}


def write_report(outcome: BenchOutcome, path: Path) -> None:
    plan = outcome.plan
    counts = outcome.judge.counts
    rig = outcome.plan.scenario.rig
    rows = "".join(
        f'<tr class="{check.verdict.lower()}"><td>{FIGURES[check.key]}<td><code>{check.name}</code>'
        f"<td>{check.measured}<td>{check.wanted}<td>{check.verdict}"
        for check in outcome.checks
    )
    lasting = [*map(_flaw_words, plan.file.flaw), *_mistake_words(plan.file.mistakes)]
    body = [
        f"<h1>{text(plan.name)}: {'passed' if outcome.passed else 'FAILED'}</h1><p>{text(plan.file.about)}</p>",
        f'<p class="quiet">Simulated {plan.file.sonar.preset} sonar, {plan.scenario.engine} engine, seed '
        f"{plan.scenario.seed}. {counts['sent']} pings from {utc_text(outcome.started_s)}. rtsas {__version__}</p>",
        listing([f"The run did not reach its end: {outcome.trouble}"], "warnings") if outcome.trouble else "",
        f"<table><tr><th>Against the simulator's truth<th><th>Measured<th>Limit<th>{rows}</table>",
        "<h2>Flaws and mistakes</h2>" + listing(lasting, "") if lasting else "",
        "<h2>Faults, shaded below</h2>" + listing(list(map(_words, plan.file.fault)), "") if plan.file.fault else "",
        f'<h2>Through the run</h2><div class="charts">{"".join(_charts(outcome))}</div>',
        "<h2>What the chain counted</h2>" + listing(counted(outcome) or ["Nothing dropped, rejected or mended."], ""),
    ]
    if image := waterfall(outcome.judge):
        words = f"The last {len(outcome.judge.waterfall)} pings, newest at the top, to {rig.range_m:g} m each side"
        body += [f'<h2>Sidescan</h2><p class="quiet">{words}</p>', picture(image, "Sidescan waterfall")]
    write_page(path, f"{plan.name}: bench report", "\n".join(body))


def counted(outcome: BenchOutcome) -> list[str]:
    lines = [
        f"{name} {kind} {count}: {cause}"
        for name, status in outcome.status.items()
        for kind in ("dropped", "rejected", "mended")
        for cause, count in getattr(status, kind).items()
    ]
    lines += [
        f"{name} {finding_line(as_json(each))}" for name, status in outcome.status.items() for each in status.findings
    ]
    return lines + [f"the simulator rejected {count}: {cause}" for cause, count in outcome.refused.items()]


def waterfall(judge: Judge) -> Image.Image | None:
    """Port is on the left. Levels are against the median of the far half of the swath."""
    power = np.nan_to_num(np.array(judge.waterfall))[::-1]
    if not power.any():
        return None
    far = np.roll(power, power.shape[1] // 4, axis=1)[:, : power.shape[1] // 2]
    return sepia(power / np.median(far[far > 0] if far.any() else 1))


def sepia(power: Samples) -> Image.Image:
    """Of power over the usual."""
    level_db = 10 * np.log10(np.maximum(power, 1e-9))
    colours = interpolate_columns(level_db.ravel(), np.linspace(*_SHOWN_DB, len(_SEPIA)), _SEPIA)
    return Image.fromarray(colours.reshape(*power.shape, 3).astype(np.uint8))


def _flaw_words(flaw: Flaw) -> str:
    kind = next(name for name, each in FLAWS.items() if type(flaw) is each)
    return ", ".join(
        [kind, *(f"{key} = {json.dumps(value)}" for key, value in vars(flaw).items() if value is not None)]
    )


def _mistake_words(mistakes: Mistakes) -> list[str]:
    right = vars(Mistakes())
    return [f"{key} = {json.dumps(value)}" for key, value in vars(mistakes).items() if value != right[key]]


def _words(fault: Fault) -> str:
    kind = next(name for name, each in FAULTS.items() if type(fault) is each)
    details = [f"{key} = {json.dumps(value)}" for key, value in list(vars(fault).items())[2:] if value != ()]
    return ", ".join(
        [f"{kind} at {fault.at_s:g} s" + (f" for {fault.for_s:g} s" if math.isfinite(fault.for_s) else ""), *details]
    )


def _charts(outcome: BenchOutcome) -> list[str]:
    judge = outcome.judge
    if not judge.counts["navigated"]:
        return ["<p>No ping was navigated.</p>"]
    # A fault that never ends is marked where it starts.
    bands = [
        (each.at_s, each.at_s + (each.for_s if math.isfinite(each.for_s) else 0)) for each in outcome.plan.file.fault
    ]
    found = dict(zip(COLUMNS, judge.navigation.columns(), strict=True))
    plots = [(found["time_s"], found[name], label) for name, label in _PLOTS.items()]
    if judge.counts["soundings"]:
        time_s, error_mm = judge.depths.columns()
        plots.append((time_s, error_mm, "median depth error, mm"))
    charts = [line_chart(time_s, y, "time, s", label, _span(y), bands) for time_s, y, label in plots]
    north_m, east_m = found["north_m"], found["east_m"]
    half_m = 0.55 * max(np.ptp(north_m), np.ptp(east_m) / 1.73, 1)  # the chart's shape, so that the scales are equal
    middle_m = (north_m.min() + north_m.max()) / 2, (east_m.min() + east_m.max()) / 2
    frame_m = np.append(east_m, middle_m[1] + 1.73 * half_m * np.array([-1, 1]))
    span_m = middle_m[0] - half_m, middle_m[0] + half_m
    return [*charts, line_chart(frame_m, np.append(north_m, [np.nan] * 2), "east, m", "true track: north, m", span_m)]


def _span(values: Floats) -> tuple[float, float]:
    top = 1.1 * float(np.abs(np.nan_to_num(values)).max()) or 1.0
    return -top if (values < 0).any() else -0.05 * top, top
