"""Sidescan and soundings in the eXtended Triton Format."""

import ctypes
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import pyxtf

from rtsas import __version__
from rtsas.errors import InputError
from rtsas.export.job import ExportJob
from rtsas.export.swaths import PingSoundings, swaths
from rtsas.formats.results import SIDESCAN
from rtsas.formats.sidescan import SidescanLine, read_lines
from rtsas.messages import Trace

_TYPICAL_COUNTS = 2000.0  # the seafloor's amplitude in the 16-bit samples, which leaves 30 dB for targets
_BLOCK_BYTES = 64  # a packet is a whole number of these
_BEAM = np.dtype(
    [
        ("north_m", "<f8"),
        ("east_m", "<f8"),
        ("depth_m", "<f4"),
        ("travel_s", "<f8"),
        ("level", "<i2"),
        ("quality", "u1"),
    ]
)
_PORT, _STARBOARD, _BATHYMETRY = 1, 2, 3  # the library's own constants for these are stored as zero
_RMS = 4
_SLANT_RANGE = 1
_UNSIGNED_16 = 3


def write(job: ExportJob, path: Path) -> None:
    channels, typical_db = _survey_sidescan(job)
    with path.open("wb") as file:
        file.write(bytes(_file_header(job, channels)))
        for swath, line in _with_lines(job):
            if line and line.traces:
                heard = {trace.name: trace for trace in line.traces}
                period_s = job.stored.summary["ping_period_s"]
                # Readers take every ping to hold every channel.
                body = b"".join(
                    _channel(n, heard.get(each.name, each), each.name in heard, line, typical_db, period_s)
                    for n, each in enumerate(channels)
                )
                body += bytes(-len(body) % _BLOCK_BYTES)
                file.write(_ping_header(swath, line, pyxtf.XTFHeaderType.sonar, len(channels), len(body)) + body)
            if len(swath.depth_m):
                # Not padded: the record's length is all that gives the number of beams.
                body = _beams(swath)
                file.write(_ping_header(swath, line, pyxtf.XTFHeaderType.bathy_xyza, 0, len(body)) + body)


def _survey_sidescan(job: ExportJob) -> tuple[list[Trace], float]:
    """One trace of each head, port first, and the level that the seafloor typically has."""
    heads: dict[str, Trace] = {}
    total_db = 0.0
    count = 0
    for line in read_lines(job.stored.folder / SIDESCAN):
        for trace in line.traces:
            heads.setdefault(trace.name, trace)
            if len(heard_db := trace.level_db[np.isfinite(trace.level_db)]):
                total_db = total_db + float(np.sort(heard_db)[len(heard_db) * 3 // 4])
                count = count + 1
    if len(heads) > 5:
        raise InputError(f"{job.stored.folder}: has sidescan from {len(heads)} heads; XTF export takes 5")
    return sorted(heads.values(), key=lambda trace: (trace.carrier_hz, trace.side)), round(total_db / max(count, 1))


def _with_lines(job: ExportJob) -> Iterator[tuple[PingSoundings, SidescanLine | None]]:
    lines = read_lines(job.stored.folder / SIDESCAN)
    line = next(lines, None)
    for swath in swaths(job):
        while line and line.ping < swath.row["ping"]:
            line = next(lines, None)
        yield swath, line if line and line.ping == swath.row["ping"] else None


def _file_header(job: ExportJob, channels: list[Trace]) -> Any:
    header = pyxtf.XTFFileHeader()
    header.RecordingProgramName = b"rtsas"
    header.RecordingProgramVersion = __version__.encode()[:7]
    header.SonarName = b"rtsas"
    header.NoteString = f"Depths are below {job.datum}".encode()[:63]
    header.NavUnits = pyxtf.XTFNavUnits.latlon if job.located else pyxtf.XTFNavUnits.meters
    header.NumberOfSonarChannels = len(channels)
    header.NumberOfBathymetryChannels = int(job.stored.summary["soundings"] > 0)
    for n, trace in enumerate(channels):
        info = header.ChanInfo[n]
        info.TypeOfChannel = _STARBOARD if trace.side > 0 else _PORT
        info.SubChannelNumber = n
        info.ChannelName = trace.name.encode("ascii", "replace").replace(b"\0", b"")[:15]
        info.CorrectionFlags = _SLANT_RANGE
        info.UniPolar = 1
        info.BytesPerSample = 2
        info.SampleFormat = _UNSIGNED_16
        info.VoltScale = 5.0
        info.Frequency = trace.carrier_hz / 1000
        info.BeamsPerArray = 1
        info.OffsetY, info.OffsetX, info.OffsetZ = trace.tx_position_m
    if header.NumberOfBathymetryChannels:
        info = header.ChanInfo[len(channels)]
        info.TypeOfChannel = _BATHYMETRY
        info.ChannelName = b"bathymetry"
    return header


def _ping_header(swath: PingSoundings, line: SidescanLine | None, kind: int, channels: int, body_bytes: int) -> bytes:
    header = pyxtf.XTFPingHeader()
    row = swath.row
    header.HeaderType = kind
    header.NumChansToFollow = channels
    header.NumBytesThisRecord = ctypes.sizeof(header) + body_bytes
    header.PingNumber = int(row["ping"]) % 2**32
    seconds, header.HSeconds = divmod(round(float(np.clip(row["time_s"], 0, 1e11)) * 100), 100)
    stamp = datetime.fromtimestamp(seconds, UTC).timetuple()
    header.Year, header.Month, header.Day, header.Hour, header.Minute, header.Second = stamp[:6]
    header.JulianDay = stamp.tm_yday
    header.FixTimeHsecond = header.HSeconds
    header.FixTimeHour, header.FixTimeMinute, header.FixTimeSecond = stamp[3:6]
    header.AttitudeTimeTag = header.NavFixMilliseconds = round(row["time_s"] * 1000) % 2**32
    header.SensorYcoordinate, header.SensorXcoordinate = swath.coordinates
    header.ShipYcoordinate, header.ShipXcoordinate = swath.coordinates
    header.SensorSpeed = header.ShipSpeed = swath.speed_knots
    header.SensorHeading = header.ShipGyro = row["heading_deg"]
    header.SensorPitch, header.SensorRoll = row["pitch_deg"], row["roll_deg"]
    header.SensorDepth = row["down_m"]
    header.OceanTide = swath.tide_m
    if line:
        header.SoundVelocity = line.sound_speed_m_s / 2  # one way, as the format has it
    # Viewers need an altitude to take the water column out.
    if line and line.altitude_m:
        header.SensorPrimaryAltitude = line.altitude_m
    elif len(swath.depth_m):
        header.SensorPrimaryAltitude = swath.soundings["down_m"][np.abs(swath.starboard_m).argmin()] - row["down_m"]
    return bytes(header)


def _channel(number: int, trace: Trace, heard: bool, line: SidescanLine, typical_db: float, period_s: float) -> bytes:
    header = pyxtf.XTFPingChanHeader()
    header.ChannelNumber = number
    header.DownsampleMethod = _RMS
    header.NumSamples = len(trace.level_db)
    header.SlantRange = trace.last_travel_s * line.sound_speed_m_s / 2
    header.TimeDuration = trace.last_travel_s
    header.SecondsPerPing = period_s
    header.Frequency = min(round(trace.carrier_hz / 1000), 65535)
    counts = heard * _TYPICAL_COUNTS * 10 ** (np.minimum(trace.level_db - typical_db, 60) / 20)
    # Port samples run from far to near.
    return bytes(header) + np.minimum(np.round(counts), 65535).astype("<u2")[:: 1 if trace.side > 0 else -1].tobytes()


def _beams(swath: PingSoundings) -> bytes:
    beams = np.zeros(len(swath.depth_m), _BEAM)
    soundings = swath.soundings
    (beams["north_m"], beams["east_m"]) = swath.offset_m.T
    beams["depth_m"] = swath.depth_m
    beams["travel_s"] = soundings["travel_s"]
    beams["quality"] = np.clip(np.round(100 * soundings["coherence"]), 0, 100)
    beams["level"] = np.clip(np.round(10 * soundings["backscatter_db"]), -32767, 32767)
    return beams.tobytes()
