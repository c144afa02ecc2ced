"""What one head's delays say about the motion between two pings (Thomas 2020, 6.3).

Each range window has two unknowns: the depression of its control point on the seafloor, and how far the sonar
moved towards that point. A weighted Gauss-Newton step solves each window's two and eliminates the first, so the
cost is linear in windows.
"""

from dataclasses import dataclass

import numpy as np

from rtsas.arrays import Flags, Floats, dot
from rtsas.geometry import Fan, Motion, View, path_terms
from rtsas.messages import HeadDelays

_MAX_DEPRESSION_RAD = 1.4
_ROWS_SIGMA_RAD = 0.02  # a control point known this well was measured by the rows, not taken from the prior


@dataclass(frozen=True)
class Displacements:
    """N measurements of the phase centres' displacement between two pings, less that of an assumed motion."""

    misfit_m: Floats  # (N,)
    sigma_m: Floats  # (N,)
    direction: Floats  # (N, 3) along which it was measured
    terms: Floats  # (N, 4) weights of the change in position, velocity, acceleration and jerk
    lever_m: Floats  # (2, N, 3) from the reference point to the phase centre, on each ping


@dataclass(frozen=True)
class Sightlines:
    """One displacement towards the seafloor in each of the Q windows; those not `usable` hold no measurement."""

    displacements: Displacements
    usable: Flags  # (Q,)
    half_wavelength_m: float
    coarse_misfit_m: Floats  # (Q,) the same from the envelope, which cannot wrap
    coarse_sigma_m: Floats  # (Q,)
    steeper: Floats  # (Q, 3) change of direction with depression
    depression_rad: Floats  # (Q,)
    depression_sigma_rad: Floats  # (Q,)
    from_rows: bool  # False if the depressions are the prior's
    points_m: Floats  # (Q, 3) control points


def sightlines(delays: HeadDelays, motions: tuple[Motion, Motion], sound_speed_m_s: float) -> Sightlines:
    """Linearise about the two pings' motions."""
    head, (first, second) = delays.head, delays.head.array_pairs.T
    weights = _weights(delays)
    between_rows = (first % head.rows != second % head.rows)[:, None]
    # The rows' delays within one ping do not depend on the motion. They start the control points so near their
    # answer that one step reaches it.
    pull = weights * ~head.between_pings[:, None] * delays.slope_s_rad
    start_rad = (pull * (delays.delay_s - delays.expected_s)).sum(axis=0) / (
        (pull * delays.slope_s_rad).sum(axis=0) + 1
    )
    depression_rad = np.clip(delays.depression_rad + start_rad, -_MAX_DEPRESSION_RAD, _MAX_DEPRESSION_RAD)
    views = [View(head, motion, sound_speed_m_s, delays.travel_s) for motion in motions]
    per_ping = list(zip(views, np.split(delays.array_position_m, 2), strict=True))
    centre_m = np.vstack([view.phase_centres(rows_m) for view, rows_m in per_ping])
    fan = Fan(centre_m.mean(axis=0), views[0].axis + views[1].axis, head.side, delays.travel_s * sound_speed_m_s / 2)

    # A wide beam's mean delay is not its broadside delay. Two points, one spread either side, give that mean.
    squints = delays.squint - delays.spread, delays.squint + delays.spread
    beam_m = [fan.points(depression_rad, squint) for squint in squints]
    travel_s = np.mean([np.vstack([view.travel_times(at_m, p) for view, at_m in per_ping]) for p in beam_m], axis=0)
    model_s = travel_s[second] - travel_s[first]

    by_depression = fan.delay_slope(centre_m[second] - centre_m[first], depression_rad, sound_speed_m_s)
    by_distance = -2 / sound_speed_m_s * delays.head.between_pings[:, None]
    angle_information = (weights * between_rows * by_depression**2).sum(axis=0)
    timed = (weights * by_distance**2).sum(axis=0) > 0
    angled = angle_information > _ROWS_SIGMA_RAD**-2
    from_rows = bool((angled & timed).sum() > timed.sum() / 4)
    if not from_rows:
        weights, by_depression = weights * ~between_rows, by_depression * between_rows

    prior = delays.depression_sigma_rad**-2
    aa = (weights * by_depression**2).sum(axis=0) + prior
    ad = (weights * by_depression * by_distance).sum(axis=0)
    dd = np.maximum((weights * by_distance**2).sum(axis=0) - ad**2 / aa, 1e-12)

    def solve(measured_s: Floats) -> tuple[Floats, Floats]:
        pull = weights * (measured_s - model_s)
        a = (pull * by_depression).sum(axis=0) + prior * (delays.depression_rad - depression_rad)
        distance_m = ((pull * by_distance).sum(axis=0) - ad / aa * a) / dd
        return distance_m, (a - ad * distance_m) / aa

    misfit_m, turn_rad = solve(delays.delay_s)
    depression_rad = np.clip(depression_rad + turn_rad, -_MAX_DEPRESSION_RAD, _MAX_DEPRESSION_RAD)
    direction = np.mean([fan.directions(depression_rad, squint) for squint in squints], axis=0)
    terms = path_terms(head, delays.travel_s)
    sigma_m = dd**-0.5
    return Sightlines(
        displacements=Displacements(misfit_m, sigma_m, direction, terms, _levers(centre_m, motions, terms)),
        usable=timed & (angled | (not from_rows)) & (dd > 1e-12),
        half_wavelength_m=sound_speed_m_s / (2 * head.carrier_hz),
        coarse_misfit_m=solve(delays.coarse_s)[0],
        coarse_sigma_m=sigma_m * (delays.coarse_sigma_s / delays.sigma_s).max(axis=0),
        steeper=fan.steeper(depression_rad),
        depression_rad=depression_rad,
        depression_sigma_rad=aa**-0.5,
        from_rows=from_rows,
        points_m=fan.points(depression_rad, delays.squint),
    )


def surge(delays: HeadDelays, motions: tuple[Motion, Motion], sound_speed_m_s: float) -> Displacements | None:
    """The displacement along the rows (Thomas 6.8-6.11), with the turn between the pings allowed for."""
    if delays.surge is None:
        return None
    head, travel_s = delays.head, np.array([delays.surge.travel_s])
    views = [View(head, motion, sound_speed_m_s, travel_s) for motion in motions]
    middle_m = head.rx_position_m.mean(axis=(0, 1))[None]
    centre_m = np.vstack([view.phase_centres(middle_m) for view in views])
    per_ping = zip(views, np.split(delays.array_position_m, 2), strict=True)
    earlier_m, later_m = (view.phase_centres(rows_m).mean(axis=0) for view, rows_m in per_ping)
    axis, lean, terms = (views[0].axis + views[1].axis) / 2, delays.surge.lean, path_terms(head, travel_s)
    misfit_m = delays.surge.distance_m - dot(centre_m[1] - centre_m[0], axis) - dot(later_m - earlier_m, lean)
    return Displacements(
        misfit_m, np.array([delays.surge.sigma_m]), axis + lean, terms, _levers(centre_m, motions, terms)
    )


def _weights(delays: HeadDelays) -> Floats:
    """(P, Q) from the Cramér-Rao bound. An array's noise is in all of its pairs, so together they count for less."""
    arrays = (1 + np.sqrt(1 + 8 * delays.valid.sum(axis=0))) / 2
    shared = 2 * delays.coherence / (1 + delays.coherence)
    return delays.valid / (delays.sigma_s**2 * (1 + np.maximum(arrays / 2 - 1, 0) * shared))


def _levers(centre_m: Floats, motions: tuple[Motion, Motion], terms: Floats) -> Floats:
    pings_m = np.split(centre_m, 2)
    return np.stack([at_m.mean(axis=0) - terms @ m.kinematics for at_m, m in zip(pings_m, motions, strict=True)])
