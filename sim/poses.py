"""Paths through given poses: a recorded track, or an outside vehicle simulator's as they come."""

import json
import math
import pathlib
import select
import socket
import time
from collections import Counter
from contextlib import suppress

import numpy as np

from rtsas import geodesy
from rtsas.addresses import Address
from rtsas.arrays import Floats, Ints, interpolate_columns
from rtsas.cli.notes import tell
from rtsas.errors import InputError, RunError, naming
from rtsas.formats.navigation_table import Series, read_navigation

from .path import Path, smoothed
from .sensors import LEAD_S

POSE_KEYS = "time_s", "north_m", "east_m", "depth_m", "roll_deg", "pitch_deg", "heading_deg"
FASTEST_M_S, FURTHEST_M = 10.0, 1e7
LIVE_KNOT_S = 0.05
_KEPT_S, _MOST_POSES = 5.0, 100_000
_SPARSEST_S = 10.0
_UNIX_S = 1e9  # a clock that reads less is taken to have started at zero


class PosedPath(Path):
    """A smooth path near its poses: their corners would be jolts that no vehicle gives."""

    knot_s: float

    def position_m(self, time_s: Floats) -> Floats:
        return smoothed(time_s / self.knot_s, self._knots)[:, :3]

    def angles_rad(self, time_s: Floats) -> Floats:
        return np.radians(smoothed(time_s / self.knot_s, self._knots)[:, 3:])

    def _knots(self, numbers: Ints) -> Floats:
        """(K, 6) north, east, depth, and angles in degrees that do not wrap."""
        raise NotImplementedError


class RecordedPath(PosedPath):
    def __init__(self, file: pathlib.Path, smoothing_s: float, start_deg: tuple[float, ...] | None) -> None:
        """Latitude and longitude count from `start_deg`, or else from the first."""
        table = read_navigation(file)
        series, self.notes = table.series, [f"{file}: {note}" for note in table.notes]
        with naming(f"{file}: "):
            if "position" not in series:
                raise InputError("names no position: north_m and east_m, or latitude_deg and longitude_deg")
            time_s, level = _once_each(series["position"])
            self.start_deg = start_deg
            if "latitude_deg" in series["position"].names:
                self.start_deg = start_deg or tuple(level[0].tolist())
                level = geodesy.local_m(level, np.array(self.start_deg))
            self.knot_s = max(smoothing_s, float(np.median(np.diff(time_s))) if len(time_s) > 1 else 0)
            if time_s[-1] > 2**32 or np.ptp(time_s) > _SPARSEST_S * len(time_s):
                raise InputError(f"its times must be in seconds, with a position at least every {_SPARSEST_S:g} s")
            self._start_s = time_s[0] + LEAD_S + 2 * self.knot_s
            self.seconds = float(time_s[-1] - self._start_s - 2 * self.knot_s)
            if self.seconds < 1:
                raise InputError(f"lasts {np.ptp(time_s):g} s, and must last {np.ptp(time_s) - self.seconds + 1:g} s")
            self.has_depth = "depth" in series
            depth = _once_each(series["depth"]) if self.has_depth else (time_s[:1], np.zeros((1, 1)))
            self._series = [(time_s, level), depth]
            _check_track(time_s, np.column_stack([level, interpolate_columns(time_s, *depth)]), self.knot_s)
        at_s, angles_deg = _once_each(series["attitude"]) if "attitude" in series else self._along_track(time_s)
        self._series.append((at_s, np.unwrap(angles_deg, period=360, axis=0)))

    def hold_depth(self, depth_m: float) -> None:
        """For a track that has none."""
        self._series[1] = np.zeros(1), np.array([[depth_m]])

    def _knots(self, numbers: Ints) -> Floats:
        time_s = self._start_s + self.knot_s * numbers.astype(float)
        near = (
            slice(max(np.searchsorted(at_s, time_s[0]) - 1, 0), np.searchsorted(at_s, time_s[-1]) + 1)
            for at_s, _ in self._series
        )
        return np.hstack(
            [interpolate_columns(time_s, t[n], v[n]) for (t, v), n in zip(self._series, near, strict=True)]
        )

    def _along_track(self, time_s: Floats) -> tuple[Floats, Floats]:
        """Level, with the bow on the track."""
        ahead, astern = (interpolate_columns(time_s + by * self.knot_s, *self._series[0]) for by in (2, -2))
        return time_s, np.angle((ahead - astern) @ [1, 1j], deg=True)[:, None] * np.array([0.0, 0.0, 1.0])


def _once_each(series: Series) -> tuple[Floats, Floats]:
    time_s, first = np.unique(series.time_s, return_index=True)
    return time_s, series.values[first]


def _check_track(time_s: Floats, position_m: Floats, knot_s: float) -> None:
    """Speeds are taken over a knot or more, so that rounding and noise do not count."""
    if np.abs(position_m).max() > FURTHEST_M:
        raise InputError(f"has a position over {FURTHEST_M:g} m from the origin")
    speed_m_s = np.linalg.norm(interpolate_columns(time_s + knot_s, time_s, position_m) - position_m, axis=1) / knot_s
    if speed_m_s.max() > FASTEST_M_S:
        after_s = time_s[speed_m_s.argmax()] - time_s[0]
        raise InputError(f"moves at {speed_m_s.max():.0f} m/s after {after_s:g} s; the limit is {FASTEST_M_S:g} m/s")


class Silence(RunError):
    """The poses have stopped."""


class LivePath(PosedPath):
    """Takes poses as lines of JSON over UDP. Asked for a time that they have not reached, it waits for them."""

    knot_s = LIVE_KNOT_S

    def __init__(self, address: Address, patience_s: float) -> None:
        self.address, self._patience_s = address, patience_s
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._poses = np.empty((0, len(POSE_KEYS)))
        self._start_s = 0.0
        self.refused: Counter[str] = Counter()
        self.stopping = False
        try:
            self._socket.bind((address.host, address.port))
        except OSError as error:
            self._socket.close()
            raise InputError(f"path.address {address} cannot be opened: {error.strerror}") from None
        self._socket.setblocking(False)

    def close(self) -> None:
        self._socket.close()

    def begin(self, patience_s: float) -> float:
        """Waits for a fresh pose. Gives the UNIX time of the first ping."""
        with suppress(BlockingIOError):
            while self._socket.recv(1) is not None:  # those that piled up while the bench got ready
                pass
        self._wait_for(-math.inf, patience_s)
        self._start_s = math.ceil(self._poses[0, 0] + LEAD_S + 2 * self.knot_s)
        return self._start_s if self._start_s > _UNIX_S else math.ceil(time.time() + self._start_s - self._poses[0, 0])

    def behind_s(self, time_s: float) -> float:
        """How much further the poses have got than a time on the path needs."""
        return float(self._poses[-1, 0] - self._start_s - time_s - 2 * self.knot_s)

    def _knots(self, numbers: Ints) -> Floats:
        time_s = self._start_s + self.knot_s * numbers.astype(float)
        self._wait_for(time_s[-1], self._patience_s)
        self._poses = self._poses[max(np.searchsorted(self._poses[:, 0], time_s[0] - _KEPT_S) - 1, 0) :]
        return interpolate_columns(time_s, self._poses[:, 0], self._poses[:, 1:])

    def _wait_for(self, time_s: float, patience_s: float) -> None:
        heard_s = time.monotonic()
        while True:
            heard_s = time.monotonic() if self._take() else heard_s
            if len(self._poses) and self._poses[-1, 0] >= time_s:
                return
            if self.stopping or time.monotonic() - heard_s > patience_s:
                refused = "".join(f"; {n} refused: {cause}" for cause, n in self.refused.most_common(1))
                raise Silence(f"no good pose came to {self.address} for {time.monotonic() - heard_s:.0f} s{refused}")
            select.select([self._socket], [], [], 0.1)

    def _take(self) -> bool:
        poses, before = self._poses[-1:].tolist(), min(len(self._poses), 1)
        with suppress(BlockingIOError):
            while len(self._poses) + len(poses) < _MOST_POSES:
                for line in filter(bytes.strip, self._socket.recv(65536).splitlines()):
                    try:
                        poses.append(_pose(line, poses[-1] if poses else None))
                    except InputError as error:
                        tell([f"refused: {error}"] * (str(error) not in self.refused))
                        self.refused[str(error)] += 1
        if len(poses) > before:
            self._poses = np.concatenate([self._poses, poses[before:]])
        return len(poses) > before


def _pose(line: bytes, last: list[float] | None) -> list[float]:
    try:
        fields = json.loads(line)
    except (ValueError, RecursionError):
        fields = None
    if not isinstance(fields, dict):
        raise InputError("a pose is not a JSON object")
    for key in POSE_KEYS:
        if type(fields.get(key)) not in (int, float) or not abs(fields[key]) < (
            2**32 if key == "time_s" else FURTHEST_M
        ):
            raise InputError(f"a pose's {key} is missing, or is not a number of a likely size")
    pose = [float(fields[key]) for key in POSE_KEYS]
    if not last:
        return pose
    if not 0 < pose[0] - last[0] <= _KEPT_S:
        raise InputError(f"a pose's time_s is not within {_KEPT_S:g} s after the last one's")
    if math.dist(pose[1:4], last[1:4]) > FASTEST_M_S * max(pose[0] - last[0], LIVE_KNOT_S):
        raise InputError(f"a pose has moved at over {FASTEST_M_S:g} m/s")
    return [*pose[:4], *(old + (new - old + 180) % 360 - 180 for new, old in zip(pose[4:], last[4:], strict=True))]
