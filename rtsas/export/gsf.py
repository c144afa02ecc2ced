"""Soundings in the Generic Sensor Format, ping by ping, with the sound-speed profiles that bent them."""

from collections import deque
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
from GSFU import gsfu

from rtsas import __version__, geodesy
from rtsas.errors import InputError
from rtsas.export.job import ExportJob
from rtsas.export.swaths import PingSoundings, swaths
from rtsas.iho import SIGMAS_95

# Multiplier, offset, bytes and sign. The library's own are too coarse, or hold no depth above the datum.
_SCALES = {
    "Depth_m": (1000, 1000, 4, False),
    "AcrossTrack_m": (1000, 0, 4, True),
    "AlongTrack_m": (1000, 0, 4, True),
    "TravelTime_s": (1e7, 0, 4, False),
    "BeamAngle_deg": (100, 0, 2, True),
    "BeamAngleForward_deg": (100, 0, 2, False),
    "MeanRelAmplitude_dB": (100, 200, 2, False),
    "QualityFactor": (1, 0, 1, False),
    "VerticalError_m": (1000, 0, 2, False),
}


def write(job: ExportJob, path: Path) -> None:
    job.need_location("GSF")
    if not 0 <= job.stored.span_s[0] <= job.stored.span_s[1] < 2**31:
        raise InputError(f"{job.stored.folder}: GSF holds only times from 1970 to 2038")
    scales = {gsfu.BEAM_ARRAY_SUBRECORD_IDS[name]: scale for name, scale in _SCALES.items()}
    profiles = deque(job.stored.profiles())
    writer = gsfu.gsf(str(path))
    start_s = job.stored.span_s[0]
    writer.write_header()
    with closing(writer.FID):
        writer.write_swath_bathy_summary(_summary(job))
        writer.write_comment({"CommentTime": start_s, "Comment": f"rtsas {__version__}. Depths are below {job.datum}."})
        writer.write_processing_parameters({"ParamTime": start_s, "Parameters": _parameters(job)})
        for swath in swaths(job):
            time_s = float(swath.row["time_s"])
            (latitude_deg, longitude_deg) = swath.coordinates.tolist()
            place = {"Latitude_deg": latitude_deg, "Longitude_deg": longitude_deg}
            while profiles and profiles[0]["ping"][0] <= swath.row["ping"]:
                profile = profiles.popleft()
                profile = profile[profile["depth_m"] >= 0]
                points = {"Depth_m": profile["depth_m"], "SoundSpeed_mPerSec": profile["speed_m_s"]}
                times = {"ObservationTime": time_s, "ApplicationTime": time_s}
                writer.write_sound_velocity_profile(place | points | times | {"NumberPoints": len(profile)})
            if len(swath.depth_m):  # the reference library refuses a ping with no beams
                writer.write_swath_bathymetry_ping(place | _ping(swath), scales)


def _summary(job: ExportJob) -> dict[str, float]:
    low = np.full(3, np.inf)
    high = np.full(3, -np.inf)
    for batch in job.sounded_batches():
        points = np.column_stack([job.soundings_deg(batch), batch.depth_m])
        low = np.minimum(low, points.min(axis=0))
        high = np.maximum(high, points.max(axis=0))
    summary = {"StartTime": job.stored.span_s[0], "EndTime": job.stored.span_s[1]}
    for end, values in (("Min", low), ("Max", high)):
        summary[f"{end}Latitude_deg"], summary[f"{end}Longitude_deg"] = geodesy.wrapped(values[:2]).tolist()
        summary[f"{end}Depth_m"] = values[2]
    return summary


def _parameters(job: ExportJob) -> dict[str, str]:
    return {
        "REFERENCE TIME": "1970/001 00:00:00",
        **{f"{motion}_COMPENSATED": "YES" for motion in ("ROLL", "PITCH", "HEAVE")},
        "TIDE_COMPENSATED": "YES" if job.options.tide else "NO ",
        "DEPTH_CALCULATION": "CORRECTED",
        "RAY_TRACING": "YES",
        "GEOID": "WGS-84",
        "TIDAL_DATUM": "UNKNOWN",
    }


def _ping(swath: PingSoundings) -> dict[str, Any]:
    row = swath.row
    soundings = swath.soundings
    level_m = swath.starboard_m + 1j * swath.ahead_m
    beams = {
        "Depth_m": swath.depth_m,
        "AcrossTrack_m": swath.starboard_m,
        "AlongTrack_m": swath.ahead_m,
        "TravelTime_s": soundings["travel_s"],
        # From the vertical, and then round from starboard through ahead.
        "BeamAngle_deg": np.degrees(np.arctan2(np.abs(level_m), soundings["down_m"] - row["down_m"])),
        "BeamAngleForward_deg": np.angle(level_m, deg=True).round(2) % 360,
        "MeanRelAmplitude_dB": np.clip(soundings["backscatter_db"], -200, 450),
        "QualityFactor": np.clip(100 * soundings["coherence"], 0, 100),
        "VerticalError_m": np.clip(SIGMAS_95 * soundings["sigma_down_m"], 0.001, 65),
        "BeamFlags": np.zeros(len(soundings), np.uint8),
    }
    return {
        "PingTime": float(row["time_s"]),
        "NumberBeams": len(soundings),
        "CenterBeam": int(np.abs(swath.starboard_m).argmin()),
        "TideCorrector_m": -swath.tide_m,
        "DepthCorrector_m": row["down_m"],
        "Heading_deg": round(row["heading_deg"], 2) % 360,
        "Pitch_deg": row["pitch_deg"],
        "Roll_deg": (row["roll_deg"] + 180) % 360 - 180,
        "Heave_m": 0.0,
        "Course_deg": round(swath.course_deg, 2) % 360,
        "Speed_kn": min(swath.speed_knots, 98),
        "Beams": beams,
    }
