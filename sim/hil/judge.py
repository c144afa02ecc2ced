"""Holds what the chain publishes against the truth, as it comes. Memory does not grow with the length of a run."""

import math
from collections import Counter, deque

import numpy as np

from rtsas.arrays import Floats, Floats32
from rtsas.bus.status import Latencies
from rtsas.messages import Navigation, Soundings

from ..scene.floor import Seafloor
from .player import Truth

COLUMNS = "time_s", "north_m", "east_m", "along_mm", "across_mm", "down_mm", "position_m", "coasting", "latency_s"
_MOST_WAITING = 1000
_MOST_ROWS = 1000
_WATERFALL_PINGS = 1200
_WATERFALL_PIXELS = 512


class PlotHistory:
    """Rows for a plot. When there are too many, pairs merge, and each column keeps its more extreme value."""

    def __init__(self) -> None:
        self._rows: list[Floats] = []
        self._merged = 1
        self._count = 0

    def add(self, *values: float) -> None:
        row = np.array(values, float)
        self._rows.append(_extreme(self._rows.pop(), row) if self._count % self._merged else row)
        self._count += 1
        if self._count == self._merged * _MOST_ROWS:
            self._rows = list(map(_extreme, self._rows[::2], self._rows[1::2]))
            self._merged = 2 * self._merged

    def columns(self) -> Floats:
        return np.array(self._rows).T


def _extreme(a: Floats, b: Floats) -> Floats:
    return np.where(np.isnan(a) | (np.abs(b) > np.abs(a)), b, a)


class Judge:
    def __init__(self, floor: Seafloor) -> None:
        self._floor = floor
        self.counts: Counter[str] = Counter()
        self._waiting: deque[Truth] = deque(maxlen=_MOST_WAITING)
        self._last: Truth | None = None  # navigated
        self._first_m = self._out_m = np.zeros(3)  # the estimate less the truth, at the first ping and the latest
        self._step_mm2 = np.zeros(3)
        self._velocity_mm2_s2 = 0.0
        self._sigmas = self._position_m = math.nan
        self._coast_s = self._valid_s = 0.0
        self.sent_s = 0.0
        self._latency = Latencies()
        self._depth = Latencies()
        self.navigation = PlotHistory()
        self.depths = PlotHistory()
        self.waterfall: deque[Floats32] = deque(maxlen=_WATERFALL_PINGS)

    def sent(self, truth: Truth) -> None:
        self.counts["sent"] = self.counts["sent"] + 1
        self.sent_s = truth.time_s
        self._waiting.append(truth)

    def navigated(self, found: Navigation, heard_s: float) -> None:
        """Steps are judged as first published, before later pings improve them."""
        # The chain may renumber pings, and a clock that steps back may give two of them one stamp.
        if not (alike := [truth for truth in self._waiting if abs(truth.stamp_s - found.time_s) < 1e-6]):
            return
        truth = min(alike, key=lambda each: abs(each.number - found.number))
        while self._waiting and self._waiting[0].number <= truth.number:
            self._waiting.popleft()
        last = self._last
        self._last = truth
        self._out_m = found.position_m - truth.position_m
        self._first_m = self._first_m if last else self._out_m
        error_mm = np.full(3, np.nan)
        if last and found.steps and truth.number == last.number + 1:
            north_m, east_m, down_m = found.steps[0].displacement_m - truth.position_m + last.position_m
            level_m = complex(north_m, east_m) * np.exp(-1j * found.angles_rad[2])
            error_m = np.array([level_m.real, level_m.imag, down_m])
            self._sigmas = float(np.fmax(self._sigmas, np.abs(error_m / found.steps[0].sigma_m).max()))
            if found.body.valid:
                self._step_mm2 += (error_mm := 1e3 * error_m) ** 2
                self.counts["steps"] += 1
        if found.body.valid:
            self._velocity_mm2_s2 += 1e6 * float(np.sum((found.body.velocity_m_s - truth.body_m_s) ** 2))
            self._coast_s = max(self._coast_s, truth.time_s - self._valid_s)
            self._valid_s = truth.time_s
        position_m = float(np.linalg.norm(self._out_m - self._first_m))
        latency_s = heard_s - truth.sent_s
        self._position_m = float(np.fmax(self._position_m, position_m)) if last else math.nan
        self._latency.add(latency_s)
        self.counts.update(navigated=1, valid=found.body.valid)
        self.navigation.add(truth.time_s, *truth.position_m[:2], *error_mm, position_m, not found.body.valid, latency_s)

    def sounded(self, found: Soundings) -> None:
        """A sounding is held against the seafloor that it came from, however far the track has drifted."""
        if not self._last:
            return
        position_m = np.concatenate([np.empty((0, 3)), *(head.position_m for head in found.heads)])
        position_m -= self._out_m * [1, 1, not found.from_surface]
        errors_m = np.abs(position_m[:, 2] - self._floor.down_m(position_m[:, :2]))
        for error_m in errors_m.tolist():
            self._depth.add(error_m)
        self.counts["soundings"] += len(errors_m)
        self.depths.add(self._last.time_s, 1e3 * float(np.median(errors_m)) if len(errors_m) else math.nan)
        row = np.full((2, _WATERFALL_PIXELS), np.nan, np.float32)
        for trace in (trace for trace in found.traces if len(trace.level_db) >= _WATERFALL_PIXELS):
            edges = np.arange(_WATERFALL_PIXELS) * len(trace.level_db) // _WATERFALL_PIXELS
            row[int(trace.side > 0)] = np.add.reduceat(10 ** (trace.level_db / 10), edges)
        self.waterfall.append(np.concatenate([row[0, ::-1], row[1]]))

    def figures(self) -> dict[str, float]:
        """By the keys of their limits. NaN where there was nothing to measure."""
        counts = self.counts

        def mean(total: float, count: str) -> float:
            return total / counts[count] if counts[count] else math.nan

        axes = zip(("along", "across", "down"), self._step_mm2, strict=True)
        return {f"max_step_{axis}_mm": math.sqrt(mean(total, "steps")) for axis, total in axes} | {
            "max_step_sigmas": self._sigmas,
            "max_velocity_mm_s": math.sqrt(mean(self._velocity_mm2_s2, "valid")),
            "max_position_m": self._position_m,
            "max_depth_mm": 1e3 * self._depth.quantile_s(0.5) or math.nan,
            "min_soundings": mean(counts["soundings"], "sent"),
            "min_valid_share": mean(counts["valid"], "sent"),
            "max_coast_s": max(self._coast_s, self.sent_s - self._valid_s) if counts["sent"] else math.nan,
            "max_missed_pings": counts["sent"] - counts["navigated"] if counts["sent"] else math.nan,
            "max_latency_s": self._latency.quantile_s(0.99) or math.nan,
        }
