"""What one head's delays say about the motion between two pings (Thomas 2020, 6.3).

Each range window has two unknowns: the depression of its control point on the seafloor, and how far the sonar
moved towards that point. A weighted Gauss-Newton step solves each window's two and eliminates the first, so the
cost is linear in windows.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rtsas.arrays import Flags, Floats, Ints
from rtsas.geometry import (
    VIEW,
    Motion,
    View,
    delay_along_s,
    direction,
    fan_of,
    lateness_s,
    phase_centre,
    pose_at,
    slant_range_m,
    steeper,
    taylor_terms,
)
from rtsas.kernels.jit import kernel
from rtsas.kernels.scalars import clamp
from rtsas.kernels.vectors import Vector, put, row, vector
from rtsas.messages import HeadDelays, Surge
from rtsas.sonar import Head

_MAX_DEPRESSION_RAD = 1.4
_ROWS_SIGMA_RAD = 0.02  # a control point known this well was measured by the rows, not taken from the prior


class Displacements(NamedTuple):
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
    axis: Floats  # (Q, 3) along the rows
    origin_m: Floats  # (Q, 3) amid the phase centres, from the earlier ping's position
    range_m: Floats  # (Q,)
    points_m: Floats  # (Q, 3) control points, likewise


class Carried(NamedTuple):
    """Where an assumed motion puts one head's overlap, at N travel times."""

    terms: Floats  # these three as in `Displacements`
    lever_m: Floats
    head_m: Floats
    centre_m: Floats  # (2, N, 3) the middle of each ping's phase centres
    axis: Floats  # (N, 3) the mean of the two pings'


def sightlines(delays: HeadDelays, motions: tuple[Motion, Motion], sound_speed_m_s: float) -> Sightlines:
    """Linearise about the two pings' motions."""
    head = delays.head
    pairs = delays.head.array_pairs
    beam = (delays.squint, delays.spread)
    views, carried = _carried(head, motions, sound_speed_m_s, delays.travel_s, delays.array_position_m)
    origin_m = (carried.centre_m[0] + carried.centre_m[1]) / 2
    range_m = delays.travel_s * (sound_speed_m_s / 2)
    quality = (delays.valid, delays.coherence, delays.sigma_s)
    residual_s = delays.delay_s - delays.expected_s
    weights, start_rad = _start(*quality, head.between_pings, residual_s, delays.slope_s_rad, delays.depression_rad)
    model = _modelled(*views, delays.array_position_m, pairs, origin_m, start_rad, *beam)
    measured = delays.delay_s, delays.sigma_s, delays.coarse_s, delays.coarse_sigma_s
    found, usable, from_rows = _solved(
        weights, model, *measured, pairs, head.rows, start_rad, delays.depression_sigma_rad, sound_speed_m_s
    )
    misfit_m, sigma_m, coarse_misfit_m, coarse_sigma_m, by_sound_speed_m, depression_rad, depression_sigma_rad = found
    towards, slope, axis, points_m = _aimed(carried.axis, head.side, origin_m, range_m, depression_rad, *beam)
    return Sightlines(
        displacements=Displacements(misfit_m, sigma_m, towards, *carried[:3], by_sound_speed_m),
        usable=usable,
        half_wavelength_m=sound_speed_m_s / (2 * head.carrier_hz),
        coarse_misfit_m=coarse_misfit_m,
        coarse_sigma_m=coarse_sigma_m,
        steeper=slope,
        depression_rad=depression_rad,
        depression_sigma_rad=depression_sigma_rad,
        from_rows=from_rows,
        squint=delays.squint,
        axis=axis,
        origin_m=origin_m,
        range_m=range_m,
        points_m=points_m,
    )


def surge(delays: HeadDelays, measured: Surge, motions: tuple[Motion, Motion], sound_speed_m_s: float) -> Displacements:
    """The displacement along the rows (Thomas 6.8-6.11), with the turn between the pings allowed for."""
    _, at = _carried(delays.head, motions, sound_speed_m_s, np.array([measured.travel_s]), delays.array_position_m)
    misfit_m = measured.distance_m - at.head_m @ at.axis[0] - (at.centre_m[1] - at.centre_m[0]) @ measured.lean
    return Displacements(misfit_m, np.array([measured.sigma_m]), at.axis + measured.lean, *at[:3], np.zeros(1))


def _carried(
    head: Head, motions: tuple[Motion, Motion], sound_speed_m_s: float, travel_s: Floats, array_position_m: Floats
) -> tuple[tuple[View, View], Carried]:
    views = motions[0].view(head, sound_speed_m_s, travel_s), motions[1].view(head, sound_speed_m_s, travel_s)
    kinematics = motions[0].kinematics, motions[1].kinematics
    return views, Carried(*_carry(views, kinematics, array_position_m, head.middle_m, head.pulse_s / 2))


@kernel(f"(UniTuple({VIEW}, 2), UniTuple(f8[:, ::1], 2), f8[:, :], f8[:], f8)")
def _carry(
    views: tuple[View, View],
    kinematics: tuple[Floats, Floats],
    array_position_m: Floats,
    middle_m: Floats,
    sent_s: float,
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    count = len(views[0])
    rows = len(array_position_m) // 2
    terms = np.empty((count, 4))
    lever_m = np.empty((2, count, 3))
    centre_m = np.empty((2, count, 3))
    head_m = np.zeros((count, 3))
    axis = np.zeros((count, 3))
    for ping in range(2):
        view = views[ping]
        path = kinematics[ping]
        shared_m = Vector(0.0, 0.0, 0.0)
        for n in range(rows):
            shared_m += row(array_position_m, ping * rows + n) * (1 / rows)
        for k in range(count):
            pose = pose_at(view, k)
            reference_m = Vector(0.0, 0.0, 0.0)
            for i in range(4):  # the mean of the vehicle's positions at transmission and at reception
                terms[k, i] = (taylor_terms(sent_s)[i] + taylor_terms(sent_s + pose.travel_s)[i]) / 2
                reference_m += row(path, i) * terms[k, i]
            put(centre_m[ping], k, phase_centre(pose, shared_m))
            put(lever_m[ping], k, phase_centre(pose, shared_m) - reference_m)
            put(head_m, k, phase_centre(pose, vector(middle_m)) - row(head_m, k))
            put(axis, k, row(axis, k) + pose.axis * 0.5)
    return terms, lever_m, head_m, centre_m, axis


@kernel("(b1[:, :], f8[:, :], f8[:, :], b1[:], f8[:, :], f8[:, :], f8[:])")
def _start(
    valid: Flags,
    coherence: Floats,
    sigma_s: Floats,
    between_pings: Flags,
    residual_s: Floats,
    slope_s_rad: Floats,
    prior_rad: Floats,
) -> tuple[Floats, Floats]:
    """(P, Q) weights from the Cramér-Rao bound, and (Q,) depressions to start from.

    An array's noise is in all of its pairs, so together they count for less. The rows' delays within one ping do not
    depend on the motion. They start the control points so near their answer that one step reaches it.
    """
    weights = np.zeros(valid.shape)
    start_rad = np.empty(len(prior_rad))
    for q in range(len(prior_rad)):
        count = 0
        pull = 0.0
        information = 1.0
        for p in range(len(valid)):
            count += valid[p, q]
        others = max((1 + np.sqrt(1 + 8 * count)) / 4 - 1, 0.0)
        for p in range(len(valid)):
            if valid[p, q]:
                weights[p, q] = 1 / (sigma_s[p, q] ** 2 * (1 + others * 2 * coherence[p, q] / (1 + coherence[p, q])))
                lever = 0.0 if between_pings[p] else weights[p, q] * slope_s_rad[p, q]
                pull = pull + lever * residual_s[p, q]
                information = information + lever * slope_s_rad[p, q]
        start_rad[q] = clamp(prior_rad[q] + pull / information, -_MAX_DEPRESSION_RAD, _MAX_DEPRESSION_RAD)
    return weights, start_rad


@kernel(f"f8[:, :, ::1]({VIEW}, {VIEW}, f8[:, :], i8[:, :], f8[:, :], f8[:], f8[:], f8[:])")
def _modelled(
    earlier: View,
    later: View,
    array_position_m: Floats,
    pairs: Ints,
    origin_m: Floats,
    depression_rad: Floats,
    squint: Floats,
    spread: Floats,
) -> Floats:
    """(Q, P, 3) each delay, its slope by depression, and the delay that an echo from far off would have."""
    arrays = len(array_position_m)
    model = np.empty((len(earlier), len(pairs), 3))
    each = np.empty((arrays, 3))
    for q in range(len(earlier)):
        poses = pose_at(earlier, q), pose_at(later, q)
        fan = fan_of(poses[0].axis + poses[1].axis, poses[0].side)
        speed_m_s = poses[0].sound_speed_m_s
        # A wide beam's mean delay is not its broadside delay. Two points, one spread either side, give that mean.
        aft = direction(fan, depression_rad[q], squint[q] - spread[q])
        fore = direction(fan, depression_rad[q], squint[q] + spread[q])
        aft_m = row(origin_m, q) + aft * slant_range_m(poses[0])
        fore_m = row(origin_m, q) + fore * slant_range_m(poses[0])
        slope = steeper(fan, depression_rad[q])
        for n in range(arrays):
            pose = poses[2 * n // arrays]
            rx_m = row(array_position_m, n)
            late_s = (lateness_s(pose, rx_m, aft_m) + lateness_s(pose, rx_m, fore_m)) / 2
            centre_m = phase_centre(pose, rx_m)
            put(
                each,
                n,
                Vector(
                    late_s,
                    delay_along_s(centre_m, slope, speed_m_s),
                    delay_along_s(centre_m, (aft + fore) * 0.5, speed_m_s),
                ),
            )
        for p in range(len(pairs)):
            put(model[q], p, row(each, pairs[p, 1]) - row(each, pairs[p, 0]))
    return model


@kernel("(f8[:, ::1], f8[:, :, ::1], f8[:, :], f8[:, :], f8[:, :], f8[:, :], i8[:, :], i8, f8[:], f8, f8)")
def _solved(
    weights: Floats,
    model: Floats,
    delay_s: Floats,
    sigma_s: Floats,
    coarse_s: Floats,
    coarse_sigma_s: Floats,
    pairs: Ints,
    rows: int,
    start_rad: Floats,
    prior_sigma_rad: float,
    sound_speed_m_s: float,
) -> tuple[Floats, Flags, bool]:
    """The (7, Q) table that `sightlines` names, the usable windows, and whether the rows gave the depressions."""
    windows = len(model)
    by_distance = np.empty(len(pairs))
    between_rows = np.empty(len(pairs), np.bool_)
    for p in range(len(pairs)):
        by_distance[p] = -2 / sound_speed_m_s * (pairs[p, 0] < rows <= pairs[p, 1])
        between_rows[p] = pairs[p, 0] % rows != pairs[p, 1] % rows
    found = np.empty((7, windows))
    timed = np.zeros(windows, np.bool_)
    angled = np.empty(windows, np.bool_)
    times = 0
    both = 0
    for q in range(windows):
        information = 0.0
        for p in range(len(pairs)):
            information += weights[p, q] * between_rows[p] * model[q, p, 1] ** 2
            timed[q] |= weights[p, q] > 0 and by_distance[p] != 0
        angled[q] = information * _ROWS_SIGMA_RAD**2 > 1
        times = times + timed[q]
        both = both + (timed[q] and angled[q])
    from_rows = both > times / 4
    for q in range(windows):
        aa = 1 / prior_sigma_rad**2
        ad = 0.0
        dd = 0.0
        coarser = 0.0
        angle_pull = distance_pull = Vector(0.0, 0.0, 0.0)
        for p in range(len(pairs)):
            (model_s, by_angle, far_s) = row(model[q], p)
            weight = weights[p, q]
            if not from_rows:
                weight = weight * (not between_rows[p])
                by_angle = 0.0
            # A delay goes as 1 / c. The part from being near goes as 1 / c squared, as c also sets the range.
            pull = Vector(delay_s[p, q] - model_s, coarse_s[p, q] - model_s, far_s - 2 * model_s) * weight
            angle_pull = angle_pull + pull * by_angle
            distance_pull = distance_pull + pull * by_distance[p]
            aa = aa + weight * by_angle**2
            ad = ad + weight * by_angle * by_distance[p]
            dd = dd + weight * by_distance[p] ** 2
            coarser = max(coarser, coarse_sigma_s[p, q] / sigma_s[p, q])
        dd = max(dd - ad**2 / aa, 1e-12)
        found[0, q], found[2, q], found[4, q] = (distance_pull - angle_pull * (ad / aa)) * (1 / dd)
        found[1, q] = 1 / np.sqrt(dd)
        found[3, q] = coarser / np.sqrt(dd)
        found[6, q] = 1 / np.sqrt(aa)
        found[5, q] = clamp(
            start_rad[q] + (angle_pull.x - ad * found[0, q]) / aa, -_MAX_DEPRESSION_RAD, _MAX_DEPRESSION_RAD
        )
        timed[q] &= (angled[q] or not from_rows) and dd > 1e-12
    return found, timed, from_rows


@kernel("f8[:, :, ::1](f8[:, :], f8, f8[:, :], f8[:], f8[:], f8[:], f8[:])")
def _aimed(
    axis: Floats, side: float, origin_m: Floats, range_m: Floats, depression_rad: Floats, squint: Floats, spread: Floats
) -> Floats:
    """(4, Q, 3) the beam's mean direction without its squint, `steeper`, the unit axis, and the control points."""
    out = np.empty((4, len(axis), 3))
    for q, angle_rad in enumerate(depression_rad):
        fan = fan_of(row(axis, q), side)
        mean = (
            direction(fan, angle_rad, squint[q] - spread[q]) + direction(fan, angle_rad, squint[q] + spread[q])
        ) * 0.5
        put(out[0], q, mean - fan.axis * squint[q]), put(out[1], q, steeper(fan, angle_rad)), put(out[2], q, fan.axis)
        put(out[3], q, row(origin_m, q) + direction(fan, angle_rad, squint[q]) * range_m[q])
    return out
