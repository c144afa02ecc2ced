"""Bounded histories of sensor samples, and the attitude that a ping takes from its history."""

import numpy as np
from numpy.polynomial import legendre

from rtsas.arrays import Floats, interpolate_columns
from rtsas.messages import AttitudeTrack

HISTORY_SAMPLES = 1 << 17  # only a pause in the pings fills it
MAX_ATTITUDE_GAP_S = 0.5
_LEAD_IN_S = 0.15
_LEAD_IN_SAMPLES = 3
_MAX_ORDER = 7
_KNOTS = 33
_TURNING_RAD_S2 = 0.04  # how far the attitude may curve away between samples


class History:
    """The latest samples of one sensor, in rising time."""

    def __init__(self, columns: int) -> None:
        self.time_s: Floats = np.empty(0)
        self.values: Floats = np.empty((0, columns))
        self._taken_to_s = -np.inf

    def add(self, time_s: Floats, values: Floats) -> int:
        """Keep the samples that are finite and later than all before them. Returns how many were not."""
        finite = np.isfinite(time_s) & np.isfinite(values).all(axis=1)
        before_s = np.maximum.accumulate(np.concatenate([[self.latest_s], np.where(finite, time_s, -np.inf)]))[:-1]
        keep = finite & (time_s > before_s)
        self.time_s = np.concatenate([self.time_s, time_s[keep]])[-HISTORY_SAMPLES:]
        self.values = np.concatenate([self.values, values[keep]])[-HISTORY_SAMPLES:]
        return int((~keep).sum())

    def forget(self, before_s: float) -> None:
        first = min(int(np.searchsorted(self.time_s, before_s)), max(len(self.time_s) - 1, 0))
        self.time_s, self.values = self.time_s[first:], self.values[first:]

    @property
    def latest_s(self) -> float:
        return float(self.time_s[-1]) if len(self.time_s) else -np.inf

    def between(self, start_s: float, end_s: float) -> tuple[Floats, Floats]:
        """Times and values of the samples after `start_s`, up to and including `end_s`."""
        first, last = np.searchsorted(self.time_s, [start_s, end_s], side="right")
        return self.time_s[first:last], self.values[first:last]

    def take(self, start_s: float, end_s: float) -> tuple[Floats, Floats]:
        """As `between`, but each sample is given once; one that came late is given at the next call."""
        time_s, values = self.between(max(start_s, self._taken_to_s), end_s)
        if len(time_s):
            self._taken_to_s = float(time_s[-1])
        return time_s, values


def attitude_track(history: History, start_s: float, end_s: float, sigma_rad: Floats) -> AttitudeTrack | None:
    """The attitude from `start_s` to `end_s`, or None if the history (roll, pitch, heading) does not cover that.

    A metre of lever arm turns a millidegree of sensor noise into more than the echoes' own error, so the
    samples are smoothed by a polynomial whose order they choose themselves.
    """
    first, lead, last = np.searchsorted(history.time_s, [start_s, start_s - _LEAD_IN_S, end_s])
    span = slice(max(0, min(lead, first - _LEAD_IN_SAMPLES)), last + 1)
    offset_s, angles_rad = history.time_s[span] - start_s, history.values[span]
    knots_s = np.linspace(0, end_s - start_s, _KNOTS)
    near = (offset_s >= -2 * MAX_ATTITUDE_GAP_S) & (offset_s <= knots_s[-1] + 2 * MAX_ATTITUDE_GAP_S)
    offset_s, angles_rad = offset_s[near], np.unwrap(angles_rad[near], axis=0)
    if not len(offset_s) or np.abs(knots_s[:, None] - offset_s).min(axis=1).max() > MAX_ATTITUDE_GAP_S:
        return None
    held_s = np.clip(knots_s, offset_s[0], offset_s[-1])
    spacing_s, span_s = np.diff(offset_s), offset_s[-1] - offset_s[0]
    smooth_rad, jitter_rad = interpolate_columns(held_s, offset_s, angles_rad), None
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
    at_basis, jitter = np.linalg.solve(triangle.T, legendre.legvander(at, order).T).T, None
    if not interpolating:
        variance = ((y - y[0] - basis @ projection) ** 2).sum(axis=0) / (count - order - 1)
        # Mallows' Cp: a term earns its place by explaining more than twice the noise.
        best = np.cumsum(projection**2 - 2 * variance, axis=0)[1:].argmax(axis=0) + 1
        projection = projection * (np.arange(order + 1)[:, None] <= best)
        jitter = np.sqrt(variance * np.cumsum(at_basis**2, axis=1).max(axis=0)[best])
    return y[0] + at_basis @ projection, jitter
