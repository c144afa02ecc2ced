"""What one head's delays say about the motion between two pings (Thomas 2020, 6.3).

Each range window has two unknowns: the depression of its control point on the seafloor, and how far the sonar
moved towards that point. A weighted Gauss-Newton step solves each window's two and eliminates the first, so the
cost is linear in windows.
"""

from dataclasses import dataclass

import numpy as np

from rtsas.arrays import Flags, Floats, dot
from rtsas.geometry import Fan, Motion, View, path_terms
from rtsas.messages import HeadDelays, Surge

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
    head_m: Floats  # (N, 3) how far the head itself was assumed to move
    by_sound_speed_m: Floats  # (N,) the misfit that a true speed of 1 + x times the stated one gives, over x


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
    squint: Floats  # (Q,) left out of the direction
    fan: Fan
    points_m: Floats  # (Q, 3) control points, from the earlier ping's position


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

    baseline_m = centre_m[second] - centre_m[first]
    by_depression = fan.delay_slope(baseline_m, depression_rad, sound_speed_m_s)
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

    def solve(misfit_s: Floats) -> tuple[Floats, Floats]:
        """The distance and the turn of the control point that explain (P, Q) misfits."""
        pull = weights * misfit_s
        a = (pull * by_depression).sum(axis=0)
        distance_m = ((pull * by_distance).sum(axis=0) - ad / aa * a) / dd
        return distance_m, (a - ad * distance_m) / aa

    misfit_m, turn_rad = solve(delays.delay_s - model_s)
    # A delay goes as 1 / c. The part that comes from being near goes as 1 / c squared, as c also sets the range.
    far_s = -2 / sound_speed_m_s * dot(baseline_m, (beam_m[0] + beam_m[1]) / 2 - fan.origin_m) / fan.range_m
    by_sound_speed_m = solve(far_s - 2 * model_s)[0]
    depression_rad = np.clip(depression_rad + turn_rad, -_MAX_DEPRESSION_RAD, _MAX_DEPRESSION_RAD)
    direction = (fan.directions(depression_rad, squints[0]) + fan.directions(depression_rad, squints[1])) / 2
    direction -= delays.squint[:, None] * fan.axis
    terms, sigma_m = path_terms(head, delays.travel_s), dd**-0.5
    lever_m, head_m = _levers(centre_m, motions, terms), _head_displacement(views)
    return Sightlines(
        displacements=Displacements(misfit_m, sigma_m, direction, terms, lever_m, head_m, by_sound_speed_m),
        usable=timed & (angled | (not from_rows)) & (dd > 1e-12),
        half_wavelength_m=sound_speed_m_s / (2 * head.carrier_hz),
        coarse_misfit_m=solve(delays.coarse_s - model_s)[0],
        coarse_sigma_m=sigma_m * (delays.coarse_sigma_s / delays.sigma_s).max(axis=0),
        steeper=fan.steeper(depression_rad),
        depression_rad=depression_rad,
        depression_sigma_rad=aa**-0.5,
        from_rows=from_rows,
        squint=delays.squint,
        fan=fan,
        points_m=fan.points(depression_rad, delays.squint),
    )


def surge(delays: HeadDelays, measured: Surge, motions: tuple[Motion, Motion], sound_speed_m_s: float) -> Displacements:
    """The displacement along the rows (Thomas 6.8-6.11), with the turn between the pings allowed for."""
    head, travel_s = delays.head, np.array([measured.travel_s])
    views = [View(head, motion, sound_speed_m_s, travel_s) for motion in motions]
    per_ping = zip(views, np.split(delays.array_position_m, 2), strict=True)
    centre_m = np.stack([view.phase_centres(rows_m).mean(axis=0) for view, rows_m in per_ping])
    axis, terms, head_m = (views[0].axis + views[1].axis) / 2, path_terms(head, travel_s), _head_displacement(views)
    misfit_m = measured.distance_m - dot(head_m, axis) - dot(centre_m[1] - centre_m[0], measured.lean)
    sigma_m, lever_m = np.array([measured.sigma_m]), _levers(centre_m, motions, terms)
    return Displacements(misfit_m, sigma_m, axis + measured.lean, terms, lever_m, head_m, np.zeros(1))


def _head_displacement(views: list[View]) -> Floats:
    """(K, 3) of one and the same phase centre."""
    middle_m = views[0].head.rx_position_m.mean(axis=(0, 1))[None]
    return views[1].phase_centres(middle_m)[0] - views[0].phase_centres(middle_m)[0]


def _weights(delays: HeadDelays) -> Floats:
    """(P, Q) from the Cramér-Rao bound. An array's noise is in all of its pairs, so together they count for less."""
    arrays = (1 + np.sqrt(1 + 8 * delays.valid.sum(axis=0))) / 2
    shared = 2 * delays.coherence / (1 + delays.coherence)
    return delays.valid / (delays.sigma_s**2 * (1 + np.maximum(arrays / 2 - 1, 0) * shared))


def _levers(centre_m: Floats, motions: tuple[Motion, Motion], terms: Floats) -> Floats:
    pings_m = np.split(centre_m, 2)
    return np.stack([at_m.mean(axis=0) - terms @ m.kinematics for at_m, m in zip(pings_m, motions, strict=True)])
