"""Digests as the JSON that the page's scripts read."""

import base64
import json
import math
from typing import Any

import numpy as np

from rtsas.arrays import Floats
from rtsas.geodesy import local_m
from rtsas.topside.alarms import worded
from rtsas.topside.chart import Chart
from rtsas.topside.digests import Alarm, Detail, Line, VehiclePose
from rtsas.topside.packet import PacketContents
from rtsas.topside.pyramid import LEVELS


def as_json(value: Any, digits: int = 9) -> str:
    return json.dumps(_plain(value, digits), separators=(",", ":"))


def _plain(value: Any, digits: int) -> Any:
    """JSON has no NaN."""
    if isinstance(value, float):
        return round(value, digits) if math.isfinite(value) else None
    if isinstance(value, dict):
        return {name: _plain(each, digits) for name, each in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist(), digits)
    return [_plain(each, digits) for each in value] if isinstance(value, list | tuple) else value


def line_view(line: Line) -> str:
    pose = line.pose
    sides = [
        {"side": side.side, "range_m": side.range_m}
        | {name: base64.b64encode(getattr(side, name).tobytes()).decode() for name in ("sidescan", "coherence")}
        for side in line.sides
    ]
    names = "number", "time_s", "from_echoes", "velocity_m_s", "velocity_sigma_m_s", "dvl_m_s"
    return as_json({name: getattr(pose, name) for name in names} | {"sides": sides}, 5)


def profile_view(line: Line) -> str:
    sides = [side.soundings_m.astype(float) + np.array([0, side.floor_down_m, 0]) for side in line.sides]
    range_m = max((side.range_m for side in line.sides), default=0.0)
    return as_json({"soundings_m": np.concatenate([np.empty((0, 3)), *sides]), "range_m": range_m}, 4)


def detail_view(detail: Detail) -> str:
    if not all(
        head.states.ndim == head.cycles.ndim == 2 and head.states.shape == head.level_db.shape for head in detail.heads
    ):
        raise ValueError("shapes disagree")
    return as_json([vars(head) for head in detail.heads], 3)


def pose_view(pose: VehiclePose, chart: Chart) -> dict[str, Any]:
    return {
        "number": pose.number,
        "time_s": pose.time_s,
        "place_m": chart.to_map(pose.origin_deg, pose.position_m[:2]).round(3),
        "depth_m": round(float(pose.position_m[2]), 3),
        "altitude_m": pose.altitude_m,
        "heading_deg": round(math.degrees(pose.heading_rad), 2),
        "speed_m_s": round(math.hypot(*pose.velocity_m_s[:2]), 3),
        "sigma_m": round(pose.sigma_m, 4),
        "from_echoes": pose.from_echoes,
    }


def chart_view(chart: Chart) -> dict[str, Any]:
    rasters = {name: raster for name, raster in chart.layers.rasters.items() if raster.filled}
    layers = {
        name: {
            "levels": [raster.finest, raster.finest + LEVELS - 1],
            "bounds_m": [raster.low_m, raster.high_m],
            "span": chart.layers.span(name),
            "area_m2": raster.filled * raster.cell_m**2,
        }
        for name, raster in rasters.items()
    }
    return {"origin_deg": chart.origin_deg, "frame": chart.frame, "layers": layers}


def report_view(report: PacketContents, origin_deg: Floats | None) -> dict[str, Any]:
    """`origin_deg` is the map's."""
    place_m = report.coordinates if origin_deg is None and not report.geographic else None
    if report.coordinates is not None and report.geographic and origin_deg is not None:
        place_m = local_m(report.coordinates, origin_deg)
    subjects = {"node-down": ", ".join(report.nodes_down)}
    alarms = [worded(Alarm(kind, subjects.get(kind, ""))) for kind in report.alarms]
    return vars(report) | {"place_m": place_m, "alarms": alarms}
