"""The folder that `rtsas align` writes: a summary, and each pass's navigation (docs/formats.md)."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rtsas import __version__
from rtsas.arrays import Floats
from rtsas.errors import InputError
from rtsas.formats.results import NAVIGATION
from rtsas.formats.stored import read_table
from rtsas.formats.versions import own_json
from rtsas.multipass.survey_pass import PassTrack

FORMAT = "rtsas-alignment"
FORMAT_VERSION = 1
SUMMARY = "alignment.json"
_POSITION = ("north_m", "east_m", "down_m")
_ANGLES = ("roll_deg", "pitch_deg", "heading_deg")
_SIGMAS = "sigma_along_m", "sigma_across_m", "sigma_down_m"
_COLUMNS = {
    "ping": "%d",
    "time_s": "%.6f",
    **dict.fromkeys(_POSITION, "%.7f"),
    **dict.fromkeys((f"step_{name}" for name in _POSITION), "%.7f"),
    **dict.fromkeys(_SIGMAS, "%.3e"),
    "source": "%s",
    **dict.fromkeys(_ANGLES, "%.6f"),
    "sound_speed_m_s": "%.5f",
    **dict.fromkeys((f"aligned_{name}" for name in _SIGMAS), "%.3e"),
    "coherence": "%.3f",
}
_HEADER = ",".join(_COLUMNS)
_SAME_S = 1e-3
_MOST_FASTER = 0.1


def navigation_csv(track: PassTrack) -> bytes:
    angles_deg = np.degrees(track.angles_rad)
    angles_deg[:, 2] = angles_deg[:, 2].round(6) % 360
    steps_m = np.diff(track.position_m, axis=0, prepend=track.position_m[:1])
    columns = track.number, track.time_s, *track.position_m.T, *steps_m.T, *track.step_sigma_m.T, track.source
    more = *angles_deg.T, track.sound_speed_m_s, *track.aligned_sigma_m.T, track.coherence
    line = ",".join(_COLUMNS.values()) + "\n"
    return (_HEADER + "\n" + "".join(line % row for row in zip(*columns, *more, strict=True))).encode()


def summary_json(origin_deg: Floats | None, passes: Sequence[Mapping[str, Any]]) -> bytes:
    latitude, longitude = (None, None) if origin_deg is None else origin_deg.tolist()
    head = {"format": FORMAT, "version": FORMAT_VERSION, "rtsas_version": __version__}
    whole = head | {"origin_latitude_deg": latitude, "origin_longitude_deg": longitude, "passes": passes}
    return (json.dumps(whole, indent=2) + "\n").encode()


class Aligned:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        path = folder / SUMMARY
        if not path.is_file():
            raise InputError(f"{folder}: has no {SUMMARY}; name the folder that rtsas align wrote")
        with own_json(path, FORMAT, FORMAT_VERSION, "is not a summary that rtsas align wrote") as summary:
            origin = summary["origin_latitude_deg"], summary["origin_longitude_deg"]
            self.origin_deg = None if origin[0] is None else np.array([float(each) for each in origin])
            if self.origin_deg is not None and not (np.abs(self.origin_deg) <= [90, 360]).all():
                raise InputError("origin_latitude_deg and origin_longitude_deg are no place on Earth")
            self._passes = [
                (Path(each["name"]).name, float(each["start_s"]), each["refused"]) for each in summary["passes"]
            ]

    def name_of(self, survey: Path, start_s: float) -> str:
        """A survey is known by when it starts, so it may have been moved or renamed."""
        found = {name: refused for name, each_s, refused in self._passes if abs(each_s - start_s) < _SAME_S}
        # A name is the file's stem, after any folders that tell it from others.
        spelt = "-".join([*survey.absolute().parent.parts, survey.name if survey.is_dir() else survey.stem])
        names = sorted((name for name in found if len(found) == 1 or spelt.endswith(f"-{name}")), key=len, reverse=True)
        if not names:
            why = (
                "cannot be told from the other passes that start at the same time"
                if found
                else "is not one of the passes"
            )
            raise InputError(f"{survey}: {why} in {self.folder / SUMMARY}")
        if found[names[0]]:
            raise InputError(f"{survey}: was refused by rtsas align: it {found[names[0]]}")
        return names[0]

    def track(self, name: str, own: PassTrack) -> PassTrack:
        """A pass's own, as it was aligned."""
        path = self.folder / name / NAVIGATION
        rows = read_table(path, _HEADER)
        if len(missing := np.setdiff1d(own.number, rows["ping"])):
            raise InputError(f"{path}: has no row for ping {missing[0]}; align again with the same settings")
        rows = rows[np.searchsorted(rows["ping"], own.number)]
        if (late := np.abs(rows["time_s"] - own.time_s) > _SAME_S).any():
            raise InputError(f"{path}: time_s of ping {own.number[late][0]} is not the survey's, so it is another's")
        if (wild := np.abs(rows["sound_speed_m_s"] / own.sound_speed_m_s - 1) > _MOST_FASTER).any():
            raise InputError(f"{path}: sound_speed_m_s of ping {own.number[wild][0]} is far from the survey's")

        def columns(names: Sequence[str]) -> Floats:
            return np.column_stack([rows[name] for name in names])

        angles_rad = np.radians(columns(_ANGLES))
        return replace(
            own, position_m=columns(_POSITION), angles_rad=angles_rad, sound_speed_m_s=rows["sound_speed_m_s"]
        )
