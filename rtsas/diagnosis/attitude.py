"""The attitude sensor's signs and unit, and the offset of the sonar's clock.

The echoes measure the vehicle's rotation from ping to ping, whatever the sensor says. Every reading of the sensor's
numbers is held against that, at every offset of the clock, and the one that leaves least unexplained is taken.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from statistics import fmean
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.optimize import minimize_scalar

from rtsas.arrays import Floats, interpolate_columns
from rtsas.diagnosis.excerpt import Excerpt
from rtsas.diagnosis.outcome import Mistake, Outcome
from rtsas.echo_rotation import HEADING, PITCH, pooled_rotation, sensor_rotation_rad
from rtsas.installation import MAX_CLOCK_OFFSET_S, Installation
from rtsas.messages import Delays

# These are empirical. A cost is the log of the product of the three angles' unexplained variances.
_MISTAKE_COST = math.log(4)  # so a mistake must explain three quarters of some angle's variance
_FAR_CLOCK_COST = math.log(4)  # more, for an offset beyond the next
NEAR_CLOCK_S = 2.0
_CLOCK_STEP_S = 0.04
_MIN_CLOCK_OFFSET_S = 0.004
_MIN_PINGS = 12
_KEPT_FRACTION = 0.9  # of the pings, by their residuals; echoes have outliers
_SMOOTHING_S = 0.08
_AVERAGING_S = 0.6  # of the residuals: the echoes' noise is white, and a mistake's effect is smooth
_MIN_RESIDUAL_DEG = 0.001
_MODEL_ERROR = 0.02  # of the rotation
_MAX_BIAS_DEG = 0.5  # of the echoes, in one ping
_RIDGE = 0.01  # spacings squared: a change of overlap much smaller than its root explains nothing
_PROMISING_CLOCKS = 6
_PASSES = 3

ANGLES = "roll", "pitch", "heading"
CLOCK_MISTAKE = "The sonar's clock"


class _EchoRotations(NamedTuple):
    """Of P pairs of pings."""

    stamps_s: Floats  # (2, P) the middle of each one's listening, on the sonar's clock
    rotation_deg: Floats  # (P, 3) NaN where it was not measured
    heading_per_pitch: Floats  # (P,) as in `RotationErrors`
    overlap: Floats  # (P,) the surge in spacings, with which the bias of mismatched channels changes


class _Fit:
    def __init__(self, excerpt: Excerpt, echoes: _EchoRotations) -> None:
        self._echoes = echoes
        self.measured = np.isfinite(echoes.rotation_deg).sum(axis=0) >= _MIN_PINGS
        period_s = float(np.median(np.diff(echoes.stamps_s, axis=0)))
        self._pings_averaged = max(round(_AVERAGING_S / max(period_s, _SMOOTHING_S / 2)), 1)
        self._time_s, reported = excerpt.attitude
        self._reported = {}
        for unit, turn in ("degrees", 360), ("radians", math.tau):
            self._reported[unit] = np.unwrap(reported, axis=0, period=turn)
        self.may_be_radians = bool(np.abs(reported).max(initial=0) <= math.tau + 0.01)

    def reported_changes(self, unit: str, clock_ahead_s: float) -> Floats:
        """(P, 3) in the sensor's own numbers; NaN where it has no samples."""
        at_s = self._echoes.stamps_s - clock_ahead_s
        taps_s = at_s[..., None] + np.linspace(-_SMOOTHING_S, _SMOOTHING_S, 5) / 2
        values = interpolate_columns(taps_s.ravel(), self._time_s, self._reported[unit]).reshape(*taps_s.shape, 3)
        covered = (at_s[0] >= self._time_s[0]) & (at_s[1] <= self._time_s[-1])
        return np.where(covered[:, None], np.diff(values.mean(axis=2), axis=0)[0], np.nan)

    def promising_clocks(self, unit: str, clocks_ahead_s: Floats) -> list[float]:
        """Those at which the sensor's three columns, with any order, sign and scale, best follow the echoes."""
        rotation_deg = self._echoes.rotation_deg[:, self.measured]
        whole = np.isfinite(rotation_deg).all(axis=1)
        stamps_s = self._echoes.stamps_s
        middle_s = float(np.median(stamps_s))
        within = (middle_s - clocks_ahead_s > self._time_s[0]) & (middle_s - clocks_ahead_s < self._time_s[-1])
        clocks_ahead_s = clocks_ahead_s[within]
        costs = np.full(len(clocks_ahead_s) + 2, np.inf)
        for n, clock_ahead_s in enumerate(clocks_ahead_s.tolist(), 1):
            reported = self.reported_changes(unit, clock_ahead_s)
            used = whole & np.isfinite(reported[:, 0])
            if used.sum() >= _MIN_PINGS:
                echoes, sensor = (each[used] - each[used].mean(axis=0) for each in (rotation_deg, reported))
                squares = np.outer((echoes**2).sum(axis=0), (sensor**2).sum(axis=0)) + 1e-300
                explained = ((echoes.T @ sensor) ** 2 / squares).max(axis=1)
                costs[n] = np.log(1.001 - explained).sum()
        dips = np.flatnonzero((costs[1:-1] <= costs[:-2]) & (costs[1:-1] < costs[2:]))
        return clocks_ahead_s[dips[np.argsort(costs[dips + 1])[:_PROMISING_CLOCKS]]].tolist()

    def residuals_deg(self, installation: Installation, reported: Floats | None = None) -> Floats:
        """(3,) the rms difference from the echoes in each angle, less the echoes' bias. NaN if there are too few."""
        echoes = self._echoes
        if reported is None:
            reported = self.reported_changes(installation.attitude_unit, installation.sonar_clock_ahead_s)
        sensor_deg = installation.true_angles_deg(reported) - installation.true_angles_deg(np.zeros(3))
        sensor_deg[:, HEADING] += echoes.heading_per_pitch * sensor_deg[:, PITCH]
        residuals = np.full(3, np.nan)
        for axis in np.flatnonzero(self.measured):
            difference = echoes.rotation_deg[:, axis] - sensor_deg[:, axis]
            used = np.isfinite(difference)
            if 2 * used.sum() >= np.isfinite(echoes.rotation_deg[:, axis]).sum():
                floor_deg = _MIN_RESIDUAL_DEG + _MODEL_ERROR * echoes.rotation_deg[used, axis].std()
                unexplained_deg = _unexplained(difference[used], echoes.overlap[used], self._pings_averaged)
                residuals[axis] = math.hypot(unexplained_deg, floor_deg)
        return residuals

    def cost(self, installation: Installation, reported: Floats | None = None) -> float:
        cost = 2 * float(np.log(self.residuals_deg(installation, reported)[self.measured]).sum())
        return math.inf if math.isnan(cost) else cost


def _unexplained(difference_deg: Floats, overlap: Floats, pings_averaged: int) -> float:
    """The rms about a line in the overlap. Mismatched channels explain a steady difference, but not a large one."""
    centred = overlap - overlap.mean()
    mean_deg = float(difference_deg.mean())
    slope = centred @ difference_deg / (centred @ centred + _RIDGE * len(centred))
    residual = uniform_filter1d(difference_deg - mean_deg - slope * centred, pings_averaged)
    squares = np.sort(residual**2)[: math.ceil(_KEPT_FRACTION * len(residual))]
    return math.hypot(math.sqrt(squares.mean()), max(abs(mean_deg) - _MAX_BIAS_DEG, 0.0))


def diagnose_attitude(excerpt: Excerpt, installation: Installation) -> tuple[Outcome, bool]:
    """Also returns whether the sense of the heading was shown.

    The echoes are measured again with each new reading, since a wrong one costs them some accuracy.
    """
    best = installation
    fit = None
    for _ in range(_PASSES):
        tried = best
        latest = _Fit(excerpt, _echo_rotations(excerpt, tried))
        if not latest.measured.any():
            break
        fit = latest
        best = _likeliest(fit, installation, far=tried == installation or _is_far(tried, installation))
        same_clock = abs(best.sonar_clock_ahead_s - tried.sonar_clock_ahead_s) < _MIN_CLOCK_OFFSET_S / 2
        if same_clock and replace(best, sonar_clock_ahead_s=tried.sonar_clock_ahead_s) == tried:
            break
    if fit is None:
        unshown = f"the attitude's signs and unit, or the sonar's clock. They need over {_MIN_PINGS} pings that overlap"
        return Outcome(installation, unshown=(unshown,)), False
    undecided = [name for name in ANGLES if fit.cost(_negated(best, name)) - fit.cost(best) < _MISTAKE_COST]
    has_rows = any(echoes.head.rows > 1 for echoes in excerpt.pings[0].heads)
    cures = {name: f"the vehicle must change its {name} more" for name in ANGLES}
    cures |= {} if has_rows else {"roll": "echoes measure that only with two rows"}
    unshown_signs = [f"the sign of {name}: {cures[name]}" for name in undecided]
    outcome = Outcome(best, _mistakes(fit, installation, best), (*unshown_signs, _unshown_clock(fit, best)))
    return outcome, "heading" not in undecided


def _echo_rotations(excerpt: Excerpt, installation: Installation) -> _EchoRotations:
    rows = []
    for delays in excerpt.run(installation, "delay"):
        if not (isinstance(delays, Delays) and delays.earlier):
            continue
        surges = [2 * each.surge.distance_m / each.head.spacing_m for each in delays.heads if each.surge]
        if surges:
            errors = pooled_rotation(delays.heads)
            rotation_rad = sensor_rotation_rad(delays.earlier, delays.context)
            rotation_rad[HEADING] += errors.heading_per_pitch * rotation_rad[PITCH]
            stamps_s = [each.time_s + each.attitude.offset_s[-1] / 2 for each in (delays.earlier, delays.context)]
            rotation_deg = np.degrees(rotation_rad + errors.error_rad)
            rows.append([*stamps_s, *rotation_deg, errors.heading_per_pitch, fmean(surges)])
    table = np.array(rows or [[0.0] * 7])
    return _EchoRotations(table[:, :2].T + installation.sonar_clock_ahead_s, table[:, 2:5], table[:, 5], table[:, 6])


def _negated(installation: Installation, angle: str) -> Installation:
    changes: dict[str, bool] = {f"negate_{angle}": not getattr(installation, f"negate_{angle}")}
    return replace(installation, **changes)  # type: ignore[arg-type]


def _readings(present: Installation, unit: str) -> Iterator[tuple[Installation, int]]:
    """Each way to read the sensor in that unit, with its count of changes from the present one."""
    for swap, *negations in product((False, True), repeat=4):
        reading = replace(present, attitude_unit=unit, swap_roll_and_pitch=present.swap_roll_and_pitch != swap)
        for name in (name for name, negated in zip(ANGLES, negations, strict=True) if negated):
            reading = _negated(reading, name)
        yield reading, (unit != present.attitude_unit) + swap + sum(negations)


def _is_far(tried: Installation, present: Installation) -> bool:
    return abs(tried.sonar_clock_ahead_s - present.sonar_clock_ahead_s) > NEAR_CLOCK_S


def _likeliest(fit: _Fit, present: Installation, far: bool) -> Installation:
    """Offsets of the clock beyond the near ones are tried only if `far`."""
    units = ("degrees", "radians") if fit.may_be_radians else ("degrees",)
    reach_s = MAX_CLOCK_OFFSET_S if far else NEAR_CLOCK_S
    shifts_s = np.arange(-reach_s, reach_s, _CLOCK_STEP_S) + present.sonar_clock_ahead_s
    shifts_s = shifts_s[np.abs(shifts_s) < MAX_CLOCK_OFFSET_S - _CLOCK_STEP_S]
    candidates = []
    for unit in {*units, present.attitude_unit}:
        readings = list(_readings(present, unit))
        candidates += [(fit.cost(reading) + _MISTAKE_COST * changes, reading) for reading, changes in readings]
        for clock_ahead_s in fit.promising_clocks(unit, shifts_s):
            reported = fit.reported_changes(unit, clock_ahead_s)
            reading, changes = min(readings, key=lambda each: fit.cost(each[0], reported) + _MISTAKE_COST * each[1])
            shifted = _with_refined_clock(fit, replace(reading, sonar_clock_ahead_s=clock_ahead_s))
            if abs(shifted.sonar_clock_ahead_s - present.sonar_clock_ahead_s) >= _MIN_CLOCK_OFFSET_S:
                cost = fit.cost(shifted) + _MISTAKE_COST * (changes + 1) + _FAR_CLOCK_COST * _is_far(shifted, present)
                candidates.append((cost, shifted))
    cost, best = min(candidates, key=lambda each: each[0])
    return best if cost < math.inf else present


def _with_refined_clock(fit: _Fit, installation: Installation) -> Installation:
    start_s = installation.sonar_clock_ahead_s

    def cost(change_s: float) -> float:
        return min(fit.cost(replace(installation, sonar_clock_ahead_s=start_s + change_s)), 1e3)

    bounds_s = -_CLOCK_STEP_S, _CLOCK_STEP_S
    change_s = minimize_scalar(cost, bounds=bounds_s, method="bounded", options={"xatol": 1e-4}).x
    return replace(installation, sonar_clock_ahead_s=round(float(start_s + change_s), 4))


def clock_mistake(ahead_s: float) -> str:
    return f"{CLOCK_MISTAKE} is {abs(ahead_s):.3f} s {'ahead of' if ahead_s > 0 else 'behind'} the sensors'"


def _mistakes(fit: _Fit, present: Installation, best: Installation) -> tuple[Mistake, ...]:
    wording = {
        "sonar_clock_ahead_s": clock_mistake(best.sonar_clock_ahead_s),
        "attitude_unit": f"Attitude is in {best.attitude_unit}",
        "swap_roll_and_pitch": "Roll and pitch are swapped",
        **{f"negate_{name}": f"{name.capitalize()} has the wrong sign" for name in ANGLES},
    }
    mended_deg = fit.residuals_deg(best)
    mistakes = []
    for setting in (name for name in wording if getattr(present, name) != getattr(best, name)):
        unmended_deg = fit.residuals_deg(replace(best, **{setting: getattr(present, setting)}))
        axis = int(np.nan_to_num(unmended_deg / mended_deg).argmax())
        evidence = (
            f"from ping to ping, the sensor's {ANGLES[axis]} differs from the echoes' by {unmended_deg[axis]:.3f} "
            f"degrees rms, and by {mended_deg[axis]:.3f} when mended"
        )
        evidence = evidence if np.isfinite(unmended_deg[axis]) else "only then does the attitude fit the echoes"
        mistakes.append(Mistake(wording[setting], evidence))
    return tuple(mistakes)


def _unshown_clock(fit: _Fit, best: Installation) -> str:
    """By the least of some offsets that would have been found."""
    for offset_s in (0.01, 0.02, 0.05, 0.1, 0.2, 0.5):
        shifted = (replace(best, sonar_clock_ahead_s=best.sonar_clock_ahead_s + sign * offset_s) for sign in (-1, 1))
        if min(map(fit.cost, shifted)) - fit.cost(best) >= _MISTAKE_COST:
            return f"an error of the sonar's clock under about {offset_s:g} s"
    return "an error of the sonar's clock: the vehicle must roll, pitch or turn more"
