"""A path along a recorded track."""

import pathlib

import numpy as np

from rtsas import geodesy
from rtsas.arrays import Floats, Ints, interpolate_columns
from rtsas.errors import InputError, naming
from rtsas.formats.navigation_table import Series, read_navigation

from .path import FASTEST_M_S, FURTHEST_M, PosedPath
from .sensors import LEAD_S

_SPARSEST_S = 10.0


class RecordedPath(PosedPath):
    def __init__(self, file: pathlib.Path, smoothing_s: float, start_deg: tuple[float, ...] | None) -> None:
        """Latitude and longitude count from `start_deg`, or else from the first."""
        table = read_navigation(file)
        series = table.series
        self.notes = [f"{file}: {note}" for note in table.notes]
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
