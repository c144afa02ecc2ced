"""A survey on one HTML page."""

from pathlib import Path

import numpy as np

from rtsas import __version__, geodesy
from rtsas.export.cautions import cautions
from rtsas.export.charts import line_chart
from rtsas.export.job import ExportJob
from rtsas.export.maps import Maps
from rtsas.export.page import listing, picture, text, write_page
from rtsas.export.tally import Tally
from rtsas.formats.stored import north_east_m
from rtsas.iho import ORDERS
from rtsas.times import utc_text


def write(job: ExportJob, path: Path) -> None:
    stored = job.stored
    tally = Tally(job)
    maps = Maps(job)
    name = stored.summary.get("survey") or stored.folder.resolve().name
    warnings = cautions(job, tally)
    pictures = [picture(maps.depth(f"Depth below {job.datum}"), "Map of depth, with the track")]
    pictures += [picture(maps.coherence("Coherence"), "Map of coherence")] if tally.soundings else []
    figures = "".join(f"<div><dt>{key}</dt><dd>{text(value)}</dd></div>" for key, value in _figures(job, tally).items())
    settings = ", ".join(f"{key} = {value}" for key, value in stored.summary["settings"]["bathymetry"].items())
    method = [
        *stored.summary.get("notes", []),
        *(job.options.tide.notes if job.options.tide else ()),
        f"Bathymetry settings: {settings}",
        "IHO S-44 orders are judged on vertical uncertainty alone, not on position, coverage or feature detection.",
    ]
    body = f"""<h1>{text(name)}</h1>
<p class="quiet">{utc_text(stored.span_s[0])} to {utc_text(stored.span_s[1])}. rtsas {__version__}</p>
<dl>{figures}</dl>
<h2>Warnings</h2>{listing(warnings, "warnings") if warnings else "<p>None.</p>"}
<h2>Track, depth and coherence</h2>{"".join(pictures)}
<h2>Coverage and the water</h2><div class="charts">{"".join(_charts(job, tally))}</div>
<h2>Method</h2>{listing(method, "quiet")}"""
    write_page(path, f"{name}: survey report", body)


def _figures(job: ExportJob, tally: Tally) -> dict[str, str]:
    stored = job.stored
    summary = job.stored.summary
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


def _charts(job: ExportJob, tally: Tally) -> list[str]:
    stored = job.stored
    (pings, soundings) = tally.in_time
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
