"""Writes a survey file and its truth file (docs/formats.md)."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from rtsas.arrays import Ints
from rtsas.formats.survey import FORMAT, FORMAT_VERSION, HEAD_ATTRIBUTES
from rtsas.messages import Attitude, Depth, Dvl, Fix, Input, Position, RawPing, SoundSpeed

from .scenario import Simulation

TRUTH_FORMAT = "rtsas-truth"
TRUTH_VERSION = 1
_MAX_GRID = 2048


def truth_path(survey: Path) -> Path:
    return survey.with_name(survey.name.removesuffix(".h5") + ".truth.h5")


def write_survey(path: Path, messages: Iterable[Input]) -> Ints:
    """Returns the numbers of its pings."""
    with h5py.File(path, "w") as file:
        file.attrs.update(format=FORMAT, version=FORMAT_VERSION)
        for message in messages:
            _write(file, message)
        return file["pings/number"][:] if "pings" in file else np.empty(0, int)


def _write(file: h5py.File, message: Input) -> None:
    match message:
        case SoundSpeed():
            file.attrs.update(sound_speed_m_s=message.at_sonar_m_s, sound_speed_sigma_m_s=message.sigma_m_s)
            if len(message.profile_depth_m) and "sound_speed" not in file:
                _append(file, "sound_speed", depth_m=message.profile_depth_m, speed_m_s=message.profile_speed_m_s)
        case Attitude():
            roll, pitch, heading = message.angles_deg.T
            _append(
                file, "attitude", time_s=message.time_s, roll_deg=roll, pitch_deg=pitch, heading_deg=heading
            ).update(roll_pitch_sigma_deg=message.roll_pitch_sigma_deg, heading_sigma_deg=message.heading_sigma_deg)
        case Dvl():
            _append(
                file, "dvl", time_s=message.time_s, velocity_m_s=message.velocity_m_s, altitude_m=message.altitude_m
            ).update(sigma_m_s=message.sigma_m_s)
        case Depth():
            _append(file, "depth", time_s=message.time_s, depth_m=message.depth_m).update(sigma_m=message.sigma_m)
        case Position() | Fix():
            names = ("latitude_deg", "longitude_deg") if message.geographic else ("north_m", "east_m")
            columns = dict(zip(names, message.coordinates.T, strict=True), time_s=message.time_s)
            if isinstance(message, Fix):
                _append(file, "fixes", sigma_m=message.sigma_m, **columns)
            else:
                _append(file, "position", **columns)
        case RawPing():
            _append(file, "pings", number=np.array([message.number]), time_s=np.array([message.time_s]))
            for echoes in message.heads:
                head = echoes.head
                name = f"heads/{echoes.head.name}"
                if name not in file:
                    group = file.create_group(name)
                    group.attrs.update({field: getattr(head, field) for field in HEAD_ATTRIBUTES})
                    for field in ("replica", "tx_position_m", "rx_position_m", "boresight"):
                        group[field] = getattr(head, field)
                _append(file, name, samples=echoes.samples[None])


def _append(file: h5py.File, name: str, **columns: Any) -> Any:
    """Returns the group's attributes."""
    group = file.require_group(name)
    for field, values in columns.items():
        if field not in group:
            row = values.shape[1:]
            chunks = (1 if field == "samples" else 1024, *row)
            group.create_dataset(field, (0, *row), values.dtype, maxshape=(None, *row), chunks=chunks)
        data = group[field]
        data.resize(len(data) + len(values), axis=0)
        data[-len(values) :] = values
    return group.attrs


def write_truth(path: Path, simulation: Simulation, numbers: Ints | None = None) -> None:
    """Of the pings with those numbers, or else of all."""
    rig = simulation.scenario.rig
    numbers = np.arange(len(simulation.ping_s)) if numbers is None else numbers
    position_m = simulation.path.position_m(simulation.ping_s[numbers])
    low_m = position_m.min(axis=0) - 1.1 * rig.range_m
    high_m = position_m.max(axis=0) + 1.1 * rig.range_m
    counts = np.minimum((high_m - low_m) / (rig.altitude_m / 10), _MAX_GRID).astype(int)
    north_m, east_m = (np.linspace(low_m[n], high_m[n], counts[n]) for n in range(2))
    with h5py.File(path, "w") as file:
        file.attrs.update(
            format=TRUTH_FORMAT, version=TRUTH_VERSION, altitude_m=rig.altitude_m, max_range_m=rig.range_m, dark_m=0.0
        )
        file["pings/number"] = numbers
        file["pings/position_m"] = position_m
        file["seafloor/north_m"] = north_m
        file["seafloor/east_m"] = east_m
        rows = (np.column_stack([np.full_like(east_m, north), east_m]) for north in north_m)
        file["seafloor/down_m"] = np.stack([simulation.floor.down_m(row) for row in rows])
        file["targets/position_m"] = simulation.targets_m
