"""Bounded histories of sensor samples, and the attitude that a ping takes from its history."""

import math
from operator import lt

import numpy as np
from numpy.polynomial import legendre

from rtsas.arrays import Flags, Floats, interpolate_columns
from rtsas.messages import AttitudeTrack

HISTORY_SAMPLES = 1 << 17  # only a pause in the pings fills it
MAX_ATTITUDE_GAP_S = 0.5
STEP_S = 0.5  # a stamp that falls back by more than this is wild, or its clock was stepped
_STEP_SAMPLES, _STRAY_GAP_S = 3, 10.0  # so many in a row, no further apart than this, mean the latter
_LEAD_IN_S = 0.15
_LEAD_IN_SAMPLES = 3
_MAX_ORDER = 7
_KNOTS = 33
_FEW = 32
_TURNING_RAD_S2 = 0.04  # how far the attitude may curve away between samples


class SensorHistory:
    """The latest samples of one sensor, in rising time."""

    def __init__(self, columns: int) -> None:
        self.time_s: Floats = np.empty(0)
        self.values: Floats = np.empty((0, columns))
        self._room = np.empty(0), np.empty((0, columns))  # those are views of these, up to `_used`
        self._used = 0
        self._taken_to_s = -np.inf
        self._strays = np.empty((0, columns + 1))  # samples from well before the latest, which may start a new clock
        self.steps_back = 0
        self.added = 0  # since `forget`

    def add(self, time_s: Floats, values: Floats) -> int:
        """Keep the samples that are finite and later than all before them. Returns how many were not."""
        samples = np.concatenate([time_s[:, None], values], axis=1)
        # The usual few samples, all in order, are quicker to look at one by one.
        times_s = [self.latest_s, *time_s.tolist()] if 0 < len(time_s) <= _FEW else []
        if times_s and all(map(lt, times_s, times_s[1:])) and all(map(math.isfinite, samples.ravel().tolist())):
            self._append(samples)
            return 0
        finite = np.isfinite(samples).all(axis=1)
        samples = samples[finite]
        runs = np.split(samples, np.flatnonzero(np.diff(samples[:, 0]) <= 0) + 1) if len(samples) else []
        return int((~finite).sum()) + sum(self._add_rising(run) for run in runs)

    def _add_rising(self, run: Floats) -> int:
        refused = 0
        first_s = run[0, 0]
        if first_s < self.latest_s - STEP_S and first_s not in self.time_s:
            if len(self.time_s) > 1 and first_s > self.time_s[-2]:
                refused = self._back_to(first_s)  # the latest stamp was a wild one, from the future
            else:
                follows = len(self._strays) and 0 < first_s - self._strays[-1, 0] < _STRAY_GAP_S
                strays = np.vstack([self._strays, run]) if follows else run
                if np.count_nonzero(strays[:, 0] < self.latest_s - STEP_S) >= _STEP_SAMPLES:
                    self._back_to(strays[0, 0])
                    self.steps_back = self.steps_back + 1
                    run = strays
                self._strays = strays[-_STEP_SAMPLES:]
        new = run[run[:, 0] > self.latest_s]
        if len(new):
            self._append(new)
        return refused + len(run) - len(new)

    def _append(self, new: Floats) -> None:
        """A long history is not copied for each sample. Samples that were handed out are never written over."""
        count = len(self.time_s)
        self._strays = self._strays[:0]
        self.added = self.added + len(new)
        if self._used + len(new) > len(self._room[0]):
            size = count + len(new) + max(count // 4, 256)
            self._room = (np.empty(size), np.empty((size, self.values.shape[1])))
            self._used = count
            self._room[0][:count] = self.time_s
            self._room[1][:count] = self.values
        stop = self._used + len(new)
        self._room[0][self._used : stop], self._room[1][self._used : stop] = new[:, 0], new[:, 1:]
        kept = slice(stop - min(count + len(new), HISTORY_SAMPLES), stop)
        self._used = stop
        self.time_s = self._room[0][kept]
        self.values = self._room[1][kept]

    def _keep(self, which: slice | Flags) -> None:
        self.time_s = self.time_s[which]
        self.values = self.values[which]
        self._used = len(self._room[0])

    def refuse_added(self, start_s: float, end_s: float) -> int:
        """Forget those of the samples just added that lie outside these times. Returns how many."""
        first = max(len(self.time_s) - self.added, 0)
        outside = (self.time_s[first:] < start_s) | (self.time_s[first:] > end_s)
        if outside.any():
            self._keep(np.concatenate([np.ones(first, bool), ~outside]))
        return int(outside.sum())

    def _back_to(self, time_s: float) -> int:
        """Forget the samples from then on. Returns how many."""
        count = len(self.time_s)
        kept = int(np.searchsorted(self.time_s, time_s))
        self._keep(slice(kept))
        self._taken_to_s = min(self._taken_to_s, self.latest_s)
        return count - kept

    def forget(self, before_s: float) -> None:
        self.added = 0
        first = min(int(np.searchsorted(self.time_s, before_s)), max(len(self.time_s) - 1, 0))
        self.time_s = self.time_s[first:]
        self.values = self.values[first:]

    @property
    def latest_s(self) -> float:
        return float(self.time_s[-1]) if len(self.time_s) else -np.inf

    def between(self, start_s: float, end_s: float) -> tuple[Floats, Floats]:
        """Times and values of the samples after `start_s`, up to and including `end_s`."""
        first, last = np.searchsorted(self.time_s, [start_s, end_s], side="right")
        return self.time_s[first:last], self.values[first:last]

    def take_again(self) -> None:
        self._taken_to_s = -np.inf

    def take(self, start_s: float, end_s: float, most: int) -> tuple[Floats, Floats]:
        """As `between`, but each sample is given once; one that came late is given at the next call.

        They are thinned to `most`, so that the ping after a long pause is not held up.
        """
        time_s, values = self.between(max(start_s, self._taken_to_s), end_s)
        if len(time_s):
            self._taken_to_s = float(time_s[-1])
        if len(time_s) <= most:
            return time_s, values
        kept = np.linspace(0, len(time_s) - 1, most).round().astype(int)
        return time_s[kept], values[kept]


def attitude_track(history: SensorHistory, start_s: float, end_s: float, sigma_rad: Floats) -> AttitudeTrack | None:
    """The attitude from `start_s` to `end_s`, or None if the history (roll, pitch, heading) does not cover that.

    A metre of lever arm turns a millidegree of sensor noise into more than the echoes' own error, so the
    samples are smoothed by a polynomial whose order they choose themselves.
    """
    first, lead, last = np.searchsorted(history.time_s, [start_s, start_s - _LEAD_IN_S, end_s])
    span = slice(max(0, min(lead, first - _LEAD_IN_SAMPLES)), last + 1)
    offset_s = history.time_s[span] - start_s
    angles_rad = history.values[span]
    knots_s = np.linspace(0, end_s - start_s, _KNOTS)
    near = (offset_s >= -2 * MAX_ATTITUDE_GAP_S) & (offset_s <= knots_s[-1] + 2 * MAX_ATTITUDE_GAP_S)
    offset_s = offset_s[near]
    angles_rad = np.unwrap(angles_rad[near], axis=0)
    if not len(offset_s) or np.abs(knots_s[:, None] - offset_s).min(axis=1).max() > MAX_ATTITUDE_GAP_S:
        return None
    held_s = np.clip(knots_s, offset_s[0], offset_s[-1])
    spacing_s = np.diff(offset_s)
    span_s = offset_s[-1] - offset_s[0]
    smooth_rad = interpolate_columns(held_s, offset_s, angles_rad)
    jitter_rad = None
    # A polynomial would swing freely across a hole.
    if len(spacing_s) and spacing_s.max() < 4 * np.median(spacing_s):
        scaled = [2 * (at_s - offset_s[0]) / span_s - 1 for at_s in (offset_s, held_s)]
        smooth_rad, jitter_rad = _smooth(scaled[0], angles_rad, scaled[1])
    # Between samples the vehicle may have turned unseen. Beyond them the attitude is held, though it was turning.
    after = np.minimum(np.searchsorted(offset_s, held_s), len(offset_s) - 1)
    between_s2 = ((offset_s[after] - held_s) * (held_s - offset_s[np.maximum(after - 1, 0)])).max()
    beyond_s = np.abs(knots_s - held_s).max()
    rate_rad_s = np.ptp(angles_rad, axis=0) / span_s if span_s else _TURNING_RAD_S2 * np.ones(3)
    unseen_rad = rate_rad_s * beyond_s + _TURNING_RAD_S2 * (between_s2 + beyond_s**2) / 2
    jitter_rad = np.hypot(sigma_rad / 10 if jitter_rad is None else jitter_rad, unseen_rad)
    return AttitudeTrack(knots_s, smooth_rad, jitter_rad, sigma_rad)


def _smooth(x: Floats, y: Floats, at: Floats) -> tuple[Floats, Floats | None]:
    """Fit each column of y (K, 3) over x in [-1, 1]. Gives the fit at `at`, and its worst error if K allows."""
    count = len(x)
    interpolating = count < 7
    order = min(count - 1, 3) if interpolating else min(_MAX_ORDER, count - 4)
    basis, triangle = np.linalg.qr(legendre.legvander(x, order))
    projection = basis.T @ (y - y[0])
    at_basis = np.linalg.solve(triangle.T, legendre.legvander(at, order).T).T
    jitter = None
    if not interpolating:
        variance = ((y - y[0] - basis @ projection) ** 2).sum(axis=0) / (count - order - 1)
        # Mallows' Cp: a term earns its place by explaining more than twice the noise.
        best = np.cumsum(projection**2 - 2 * variance, axis=0)[1:].argmax(axis=0) + 1
        projection = projection * (np.arange(order + 1)[:, None] <= best)
        jitter = np.sqrt(variance * np.cumsum(at_basis**2, axis=1).max(axis=0)[best])
    return y[0] + at_basis @ projection, jitter
