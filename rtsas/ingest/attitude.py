"""The smoothed attitude across one ping."""

import numpy as np
from numpy.polynomial import legendre

from rtsas.arrays import Floats, interpolate_columns
from rtsas.ingest.history import SensorHistory
from rtsas.messages import AttitudeTrack

# These are empirical.
MAX_ATTITUDE_GAP_S = 0.5  # from any moment of a ping to the nearest sample
_LEAD_IN_S = 0.15  # before the ping, whose samples steady the fit
_LEAD_IN_SAMPLES = 3
_KNOTS = 33
_MAX_ORDER = 7
_MIN_SMOOTHING_SAMPLES = 7  # with fewer, the noise cannot be told from the motion
_MAX_UNSMOOTHED_ORDER = 3
_MIN_DEGREES_OF_FREEDOM = 3  # left to estimate the noise
_HOLE_SPACINGS = 4  # a gap of this many usual spacings is a hole, across which a polynomial would swing freely
_ANGULAR_ACCELERATION_RAD_S2 = 0.04  # that may go unseen between samples
_SIGMA_OVER_JITTER = 10  # of a sensor whose jitter cannot be estimated


def attitude_track(history: SensorHistory, start_s: float, end_s: float, sigma_rad: Floats) -> AttitudeTrack | None:
    """The attitude from `start_s` to `end_s`, or None if the history (roll, pitch, heading) does not cover that.

    A metre of lever arm turns a millidegree of sensor noise into more than the echoes' own error, so the
    samples are smoothed by a polynomial whose order is chosen from the data.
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
    if len(spacing_s) and spacing_s.max() < _HOLE_SPACINGS * np.median(spacing_s):
        scaled = [2 * (at_s - offset_s[0]) / span_s - 1 for at_s in (offset_s, held_s)]
        smooth_rad, jitter_rad = _smooth(scaled[0], angles_rad, scaled[1])
    if jitter_rad is None:
        jitter_rad = sigma_rad / _SIGMA_OVER_JITTER
    jitter_rad = np.hypot(jitter_rad, _sampling_error_rad(offset_s, angles_rad, knots_s, held_s))
    return AttitudeTrack(knots_s, smooth_rad, jitter_rad, sigma_rad)


def _sampling_error_rad(offset_s: Floats, angles_rad: Floats, knots_s: Floats, held_s: Floats) -> Floats:
    """(3,) from turning unseen between samples, and from holding the attitude at knots beyond them."""
    span_s = offset_s[-1] - offset_s[0]
    after = np.minimum(np.searchsorted(offset_s, held_s), len(offset_s) - 1)
    between_s2 = ((offset_s[after] - held_s) * (held_s - offset_s[np.maximum(after - 1, 0)])).max()
    beyond_s = np.abs(knots_s - held_s).max()
    rate_rad_s = np.ptp(angles_rad, axis=0) / span_s if span_s else _ANGULAR_ACCELERATION_RAD_S2 * np.ones(3)
    return rate_rad_s * beyond_s + _ANGULAR_ACCELERATION_RAD_S2 * (between_s2 + beyond_s**2) / 2


def _smooth(x: Floats, y: Floats, at: Floats) -> tuple[Floats, Floats | None]:
    """Fit each column of y (K, 3) over x in [-1, 1]. Gives the fit at `at`, and its worst error if K allows."""
    count = len(x)
    smoothing = count >= _MIN_SMOOTHING_SAMPLES
    order = min(_MAX_ORDER, count - 1 - _MIN_DEGREES_OF_FREEDOM) if smoothing else min(count - 1, _MAX_UNSMOOTHED_ORDER)
    basis, triangle = np.linalg.qr(legendre.legvander(x, order))
    projection = basis.T @ (y - y[0])
    at_basis = np.linalg.solve(triangle.T, legendre.legvander(at, order).T).T
    jitter = None
    if smoothing:
        variance = ((y - y[0] - basis @ projection) ** 2).sum(axis=0) / (count - order - 1)
        # Mallows' Cp: a term is kept if it explains more than twice the noise.
        best = np.cumsum(projection**2 - 2 * variance, axis=0)[1:].argmax(axis=0) + 1
        projection = projection * (np.arange(order + 1)[:, None] <= best)
        jitter = np.sqrt(variance * np.cumsum(at_basis**2, axis=1).max(axis=0)[best])
    return y[0] + at_basis @ projection, jitter
