"""A survey on one HTML page, which needs no other file and runs no script."""

import base64
import io
from html import escape
from pathlib import Path

import numpy as np
from PIL import Image

from rtsas import __version__, geodesy
from rtsas.errors import printable
from rtsas.export.cautions import cautions
from rtsas.export.charts import line_chart
from rtsas.export.job import Job
from rtsas.export.maps import Maps
from rtsas.export.tally import Tally
from rtsas.formats.stored import north_east_m
from rtsas.iho import ORDERS
from rtsas.times import utc_text

_STYLE = """
body{font:15px/1.45 system-ui,sans-serif;color:#1c232b;background:#fff;max-width:1060px;margin:24px auto;padding:0 16px}
h1{font-size:24px;margin:0;overflow-wrap:anywhere}h2{font-size:16px;margin:20px 0 6px}p,ul{margin:4px 0}
.quiet,dt{color:#5b6673}img{width:100%;display:block;margin:10px 0;border-radius:6px}
dl,.charts{display:grid;grid-template-columns:repeat(auto-fit,minmax(240px,1fr));gap:10px 20px;margin:16px 0}
dt{font-size:13px}dd{margin:0;font-weight:600}
.warnings{background:#fff6e0;border-left:4px solid #d99100;padding:8px 12px 8px 30px}
svg{max-width:420px}svg text{font-size:11px;fill:#5b6673}.rule{stroke:#e1e5ea}
.line{fill:none;stroke:#1f6fa8;stroke-width:1.8;stroke-linecap:round}
"""


def write(job: Job, path: Path) -> None:
    stored, tally, maps = job.stored, Tally(job), Maps(job)
    name, warnings = _text(stored.summary.get("survey") or stored.folder.resolve().name), cautions(job, tally)
    pictures = [_picture(maps.depth(f"Depth below {job.datum}"), "Map of depth, with the track")]
    pictures += [_picture(maps.coherence("Coherence"), "Map of coherence")] if tally.soundings else []
    figures = "".join(
        f"<div><dt>{key}</dt><dd>{_text(value)}</dd></div>" for key, value in _figures(job, tally).items()
    )
    settings = ", ".join(f"{key} = {value}" for key, value in stored.summary["settings"]["bathymetry"].items())
    method = [
        *stored.summary.get("notes", []),
        *(job.options.tide.notes if job.options.tide else ()),
        f"Bathymetry settings: {settings}",
        "IHO S-44 orders are judged on vertical uncertainty alone, not on position, coverage or feature detection.",
    ]
    path.write_text(
        f"""<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{name}: survey report</title><style>{_STYLE}</style>
<h1>{name}</h1><p class="quiet">{utc_text(stored.span_s[0])} to {utc_text(stored.span_s[1])}. rtsas {__version__}</p>
<dl>{figures}</dl>
<h2>Warnings</h2>{_list(warnings, "warnings") if warnings else "<p>None.</p>"}
<h2>Track, depth and coherence</h2>{"".join(pictures)}
<h2>Coverage and the water</h2><div class="charts">{"".join(_charts(job, tally))}</div>
<h2>Method</h2>{_list(method, "quiet")}
</html>
""",
        encoding="utf-8",
    )


def _figures(job: Job, tally: Tally) -> dict[str, str]:
    stored, summary = job.stored, job.stored.summary
    figures = {
        "Pings": f"{stored.pings} of {summary['pings_in']}; {summary['pings_sonar']} navigated by echoes",
        "Track": f"{tally.distance_m:,.1f} m in {stored.span_s[1] - stored.span_s[0]:,.1f} s",
    }
    if job.located:
        start_deg = geodesy.wrapped(job.degrees(north_east_m(np.array([stored.first]))))[0]
        figures["Start, on WGS 84"] = "{:.6f}°, {:.6f}°".format(*start_deg)
    if tally.soundings:
        share = min(tally.soundings / max(summary["patches"], 1), 1)
        figures |= {
            "Soundings": f"{tally.soundings:,}",
            "Coverage": f"{tally.area_m2:,.0f} m²; {share:.0%} of the swath",
            f"Depth below {job.datum}": f"{tally.shoalest_m:.2f} to {tally.deepest_m:.2f} m",
            "Depth sigma, median and 95%": f"{tally.sigma_m(0.5):.3f} m and {tally.sigma_m(0.95):.3f} m",
        }
    if met := [f"{order} {tally.orders[order] / tally.soundings:.1%}" for order in ORDERS if tally.orders[order]]:
        figures["IHO S-44 order met"] = ", ".join(met)
    return figures


def _charts(job: Job, tally: Tally) -> list[str]:
    stored, (pings, soundings) = job.stored, tally.in_time
    each_ping = soundings / np.where(pings > 0, pings, np.nan)
    time_s = np.linspace(0, stored.span_s[1] - stored.span_s[0], len(pings))
    charts = [line_chart(time_s, each_ping, "time, s", "soundings in a ping", (0, 1.1 * np.nanmax(each_ping) + 1))]
    if tally.in_range:
        places = sorted({place + step for place in tally.in_range for step in (-1, 0, 1)})
        count, total = np.array([tally.in_range.get(place, (np.nan, 0)) for place in places]).T
        range_m = np.array(places) * stored.spacing_m
        charts.append(line_chart(range_m, total / count, "to starboard, m", "mean coherence", (0, 1)))
    if (profile := next(stored.profiles(), None)) is not None:
        deepest_m = max(tally.deepest_m, float(stored.first["down_m"]), 1.0) * 1.1
        shown = profile[: np.searchsorted(profile["depth_m"], deepest_m) + 1]
        depth_m = np.clip(shown["depth_m"], 0, deepest_m)
        speed_m_s = np.interp(depth_m, shown["depth_m"], shown["speed_m_s"])
        charts.append(line_chart(speed_m_s, depth_m, "sound speed, m/s", "depth, m", (deepest_m, 0)))
    if job.options.tide:
        tide_m = job.options.tide.at(stored.span_s[0] + time_s)
        charts.append(line_chart(time_s, tide_m, "time, s", "tide, m", (tide_m.min() - 0.1, tide_m.max() + 0.1)))
    return charts


def _picture(image: Image.Image, words: str) -> str:
    image.save(data := io.BytesIO(), "PNG", compress_level=3)
    return f'<img alt="{words}" src="data:image/png;base64,{base64.b64encode(data.getvalue()).decode()}">'


def _list(items: list[str], style: str) -> str:
    return f'<ul class="{style}">{"".join(f"<li>{_text(item)}</li>" for item in items)}</ul>'


def _text(words: object) -> str:
    return escape(printable(words))
