"""The DPCA measurement model: from one head's delays to displacements between two pings (Thomas 2020, 6.3).

Each range window has two unknowns: the depression of its control point on the seafloor, and the sonar's displacement
along the line of sight to that point. A weighted Gauss-Newton step solves each window's two and eliminates the first,
so the cost is linear in windows. RPC stands for redundant phase centre.
"""

from typing import NamedTuple

import numpy as np

from rtsas.arrays import Flags, Floats
from rtsas.geometry import (
    Motion,
    PoseTable,
    beam_frame,
    far_field_delay_s,
    line_of_sight,
    line_of_sight_derivative,
    phase_centre,
    pose_at,
    slant_range_m,
    taylor_terms,
    travel_time_residual_s,
)
from rtsas.kernels.jit import inlined
from rtsas.kernels.scalars import clamp
from rtsas.kernels.typed import Contiguous, Flags1D, Floats1D, Floats2D, Floats3D, Ints2D, typed_kernel
from rtsas.kernels.vectors import Vector, put, row, vector
from rtsas.messages import HeadDelays, Surge
from rtsas.navigation.rpc_delays import RpcDelays, rpc_delays

_MAX_DEPRESSION_RAD = 1.4  # 80°: keeps a control point away from nadir
_INTERFEROMETRIC_SIGMA_RAD = 0.02  # a depression known this well was measured by the rows, not taken from the prior
_INTERFEROMETRIC_FRACTION = 0.25  # of the windows, for the rows' depressions to be used; empirical
_MIN_INFORMATION = 1e-12  # per square metre; a window with no more measures nothing


class RpcDisplacements(NamedTuple):
    """N measurements of the RPCs' displacement between two pings, less that of the assumed motion."""

    residual_m: Floats1D  # (N,)
    sigma_m: Floats1D  # (N,)
    direction: Floats2D  # (N, 3) along which it was measured
    taylor_terms: Floats2D  # (N, 4) weights of the change in position, velocity, acceleration and jerk
    lever_arm_m: Floats3D  # (2, N, 3) from the reference point to the phase centre, on each ping
    head_step_m: Floats2D  # (N, 3) the assumed displacement of the head's own centre
    sound_speed_jacobian_m: Floats1D  # (N,) of the misfit, with respect to the fractional error in sound speed


class ControlPoints(NamedTuple):
    """Where each of Q windows meets the seafloor."""

    position_m: Floats2D  # (Q, 3) from the earlier ping's position
    line_of_sight: Floats2D  # (Q, 3) the beam's mean direction, without its squint
    line_of_sight_derivative: Floats2D  # (Q, 3) with respect to depression
    row_axis: Floats2D  # (Q, 3)


class LineOfSightDisplacements(NamedTuple):
    """One displacement towards the seafloor in each of the Q windows; those not `usable` hold no measurement."""

    displacements: RpcDisplacements
    usable: Flags  # (Q,)
    half_wavelength_m: float  # the displacement of one cycle
    coarse_residual_m: Floats  # (Q,) the same from the envelope, which cannot wrap
    coarse_sigma_m: Floats  # (Q,)
    depression_rad: Floats  # (Q,)
    depression_sigma_rad: Floats  # (Q,)
    interferometric: bool  # False if the depressions are the prior's
    squint: Floats  # (Q,) left out of the direction
    origin_m: Floats  # (Q, 3) the centre of the RPCs, from the earlier ping's position
    range_m: Floats  # (Q,)
    control_points: ControlPoints


class _OverlapGeometry(NamedTuple):
    """Where the assumed motion puts one head's RPCs, at N travel times."""

    taylor_terms: Floats2D  # these three as in `RpcDisplacements`
    lever_arm_m: Floats3D
    head_step_m: Floats2D
    centre_m: Floats3D  # (2, N, 3) the centre of each ping's RPCs
    row_axis: Floats2D  # (N, 3) the mean of the two pings'


class _EchoAzimuth(NamedTuple):
    """(Q,) the mean and standard deviation of the sine of the echoes' angle ahead of broadside."""

    squint: Floats1D
    spread: Floats1D


class _ModelledDelays(NamedTuple):
    """Each is (P, Q)."""

    delay_s: Floats2D
    slope_s_rad: Floats2D  # with respect to depression
    far_field_s: Floats2D  # of a plane wave from the same direction


class _DepressionPrior(NamedTuple):
    mean_rad: Floats1D  # (Q,)
    sigma_rad: float


class _WindowSolutions(NamedTuple):
    """Each array is (Q,), and as in `LineOfSightDisplacements` or `RpcDisplacements`."""

    residual_m: Floats1D
    sigma_m: Floats1D
    coarse_residual_m: Floats1D
    coarse_sigma_m: Floats1D
    sound_speed_jacobian_m: Floats1D
    depression_rad: Floats1D
    depression_sigma_rad: Floats1D
    usable: Flags1D
    interferometric: bool


def line_of_sight_displacements(
    delays: HeadDelays, motions: tuple[Motion, Motion], sound_speed_m_s: float
) -> LineOfSightDisplacements:
    """Linearise about the earlier and the later ping's motions."""
    head = delays.head
    measured = rpc_delays(delays)
    azimuth = _EchoAzimuth(delays.squint, delays.spread)
    poses, overlap = _place_overlap(delays, motions, sound_speed_m_s, delays.travel_s)
    origin_m = (overlap.centre_m[0] + overlap.centre_m[1]) / 2
    range_m = delays.travel_s * (sound_speed_m_s / 2)

    weights, start_rad = _weights_and_start(measured, head.between_pings, delays.depression_rad)
    model = _model_delays(poses, delays.array_position_m, head.array_pairs, origin_m, start_rad, azimuth)
    prior = _DepressionPrior(start_rad, delays.depression_sigma_rad)
    solved = _solve_windows(measured, weights, model, head.array_pairs, head.rows, prior, sound_speed_m_s)
    points = _control_points(overlap.row_axis, head.side, origin_m, range_m, solved.depression_rad, azimuth)
    displacements = RpcDisplacements(
        solved.residual_m,
        solved.sigma_m,
        points.line_of_sight,
        overlap.taylor_terms,
        overlap.lever_arm_m,
        overlap.head_step_m,
        solved.sound_speed_jacobian_m,
    )
    return LineOfSightDisplacements(
        displacements=displacements,
        usable=solved.usable,
        half_wavelength_m=sound_speed_m_s / (2 * head.carrier_hz),
        coarse_residual_m=solved.coarse_residual_m,
        coarse_sigma_m=solved.coarse_sigma_m,
        depression_rad=solved.depression_rad,
        depression_sigma_rad=solved.depression_sigma_rad,
        interferometric=solved.interferometric,
        squint=delays.squint,
        origin_m=origin_m,
        range_m=range_m,
        control_points=points,
    )


def surge_displacement(
    delays: HeadDelays, surge: Surge, motions: tuple[Motion, Motion], sound_speed_m_s: float
) -> RpcDisplacements:
    """The displacement along the rows (Thomas 6.8-6.11), with the rotation between the pings allowed for."""
    _, overlap = _place_overlap(delays, motions, sound_speed_m_s, np.array([surge.travel_s]))
    # The mean of the two pings' axes is short by the cosine of half the turn, and so is the elements' separation.
    mean_axis = overlap.row_axis[0]
    along_rows_m = overlap.head_step_m @ mean_axis / (mean_axis @ mean_axis)
    cross_coupled_m = (overlap.centre_m[1] - overlap.centre_m[0]) @ surge.cross_coupling
    return RpcDisplacements(
        residual_m=surge.distance_m - along_rows_m - cross_coupled_m,
        sigma_m=np.array([surge.sigma_m]),
        direction=overlap.row_axis + surge.cross_coupling,
        taylor_terms=overlap.taylor_terms,
        lever_arm_m=overlap.lever_arm_m,
        head_step_m=overlap.head_step_m,
        sound_speed_jacobian_m=np.zeros(1),
    )


def _place_overlap(
    delays: HeadDelays, motions: tuple[Motion, Motion], sound_speed_m_s: float, travel_s: Floats
) -> tuple[tuple[PoseTable, PoseTable], _OverlapGeometry]:
    head = delays.head
    earlier, later = motions
    poses = earlier.poses(head, sound_speed_m_s, travel_s), later.poses(head, sound_speed_m_s, travel_s)
    kinematics = earlier.kinematics, later.kinematics
    return poses, _overlap_geometry(poses, kinematics, delays.array_position_m, head.middle_m, head.pulse_s / 2)


@typed_kernel
def _overlap_geometry(
    poses: tuple[PoseTable, PoseTable],
    kinematics: tuple[Contiguous[Floats2D], Contiguous[Floats2D]],
    array_position_m: Floats2D,
    head_centre_body_m: Floats1D,
    mid_pulse_s: float,
) -> _OverlapGeometry:
    count = len(poses[0])
    rows = len(array_position_m) // 2
    terms = np.empty((count, 4))
    lever_arm_m = np.empty((2, count, 3))
    centre_m = np.empty((2, count, 3))
    head_step_m = np.zeros((count, 3))
    row_axis = np.zeros((count, 3))
    for ping in range(2):
        ping_poses = poses[ping]
        path = kinematics[ping]
        centre_body_m = Vector(0.0, 0.0, 0.0)
        for n in range(rows):
            centre_body_m += row(array_position_m, ping * rows + n) * (1 / rows)
        for k in range(count):
            pose = pose_at(ping_poses, k)
            reference_m = Vector(0.0, 0.0, 0.0)
            for i in range(4):  # the mean of the vehicle's positions at transmission and at reception
                terms[k, i] = (taylor_terms(mid_pulse_s)[i] + taylor_terms(mid_pulse_s + pose.travel_s)[i]) / 2
                reference_m += row(path, i) * terms[k, i]
            put(centre_m[ping], k, phase_centre(pose, centre_body_m))
            put(lever_arm_m[ping], k, phase_centre(pose, centre_body_m) - reference_m)
            # After both pings this is the later position less the earlier.
            put(head_step_m, k, phase_centre(pose, vector(head_centre_body_m)) - row(head_step_m, k))
            put(row_axis, k, row(row_axis, k) + pose.axis * 0.5)
    return _OverlapGeometry(terms, lever_arm_m, head_step_m, centre_m, row_axis)


@typed_kernel
def _weights_and_start(measured: RpcDelays, between_pings: Flags1D, prior_rad: Floats1D) -> tuple[Floats2D, Floats1D]:
    """(P, Q) weights from the CRLB, and (Q,) depressions to linearise about.

    Only pairs that span the two pings have weight. Multipath by way of the surface is coherent between the rows of
    one ping, but not from ping to ping. An array's noise is in all of its pairs, so weights are reduced for that.
    The depressions are so near the solution that one step reaches it.
    """
    valid = measured.valid
    weights = np.zeros(valid.shape)
    start_rad = np.empty(len(prior_rad))
    for q in range(len(prior_rad)):
        valid_pairs = 0
        for p in range(len(valid)):
            valid_pairs += valid[p, q] and between_pings[p]
        redundancy = max(np.sqrt(valid_pairs) - 1, 0.0)  # the rows, less one
        total_weight = 1e-300
        slope_sum = 0.0
        for p in range(len(valid)):
            if valid[p, q] and between_pings[p]:
                coherence = measured.coherence[p, q]
                weights[p, q] = 1 / (measured.sigma_s[p, q] ** 2 * (1 + redundancy * 2 * coherence / (1 + coherence)))
                total_weight += weights[p, q]
                slope_sum += weights[p, q] * measured.slope_s_rad[p, q]
        weighted_residual = 0.0
        information = 1.0
        for p in range(len(valid)):
            if weights[p, q]:
                slope_s_rad = measured.slope_s_rad[p, q] - slope_sum / total_weight  # which leaves out the motion
                weighted_residual += weights[p, q] * slope_s_rad * (measured.delay_s[p, q] - measured.expected_s[p, q])
                information += weights[p, q] * slope_s_rad**2
        start_rad[q] = clamp(prior_rad[q] + weighted_residual / information, -_MAX_DEPRESSION_RAD, _MAX_DEPRESSION_RAD)
    return weights, start_rad


@typed_kernel
def _model_delays(
    poses: tuple[PoseTable, PoseTable],
    array_position_m: Floats2D,
    pairs: Ints2D,
    origin_m: Floats2D,
    depression_rad: Floats1D,
    azimuth: _EchoAzimuth,
) -> _ModelledDelays:
    earlier, later = poses
    squint, spread = azimuth
    arrays = len(array_position_m)
    shape = len(pairs), len(earlier)
    model = _ModelledDelays(np.empty(shape), np.empty(shape), np.empty(shape))
    delay_s = np.empty(arrays)
    slope_s_rad = np.empty(arrays)
    far_field_s = np.empty(arrays)
    for q in range(len(earlier)):
        both = pose_at(earlier, q), pose_at(later, q)
        frame = beam_frame(both[0].axis + both[1].axis, both[0].side)
        speed_m_s = both[0].sound_speed_m_s
        # A wide beam's mean delay is not its broadside delay. Two sigma points, one either side, give that mean.
        aft = line_of_sight(frame, depression_rad[q], squint[q] - spread[q])
        fore = line_of_sight(frame, depression_rad[q], squint[q] + spread[q])
        aft_m = row(origin_m, q) + aft * slant_range_m(both[0])
        fore_m = row(origin_m, q) + fore * slant_range_m(both[0])
        derivative = line_of_sight_derivative(frame, depression_rad[q])
        for n in range(arrays):
            pose = both[2 * n // arrays]
            rx_m = row(array_position_m, n)
            mean_s = (travel_time_residual_s(pose, rx_m, aft_m) + travel_time_residual_s(pose, rx_m, fore_m)) / 2
            centre_m = phase_centre(pose, rx_m)
            delay_s[n] = mean_s
            slope_s_rad[n] = far_field_delay_s(centre_m, derivative, speed_m_s)
            far_field_s[n] = far_field_delay_s(centre_m, (aft + fore) * 0.5, speed_m_s)
        for p in range(len(pairs)):
            a = pairs[p, 0]
            b = pairs[p, 1]
            model.delay_s[p, q] = delay_s[b] - delay_s[a]
            model.slope_s_rad[p, q] = slope_s_rad[b] - slope_s_rad[a]
            model.far_field_s[p, q] = far_field_s[b] - far_field_s[a]
    return model


@inlined
def _observability(weights: Floats, slope_s_rad: Floats, slope_s_m: Floats, between_rows: Flags) -> tuple[Flags, bool]:
    """(Q,) the windows that can be solved, and whether enough of them have depressions from the rows."""
    pairs, windows = weights.shape
    has_displacement = np.zeros(windows, np.bool_)
    has_both = np.empty(windows, np.bool_)
    with_displacement = 0
    with_both = 0
    for q in range(windows):
        information = 0.0
        for p in range(pairs):
            if between_rows[p]:
                information += weights[p, q] * slope_s_rad[p, q] ** 2
            has_displacement[q] |= weights[p, q] > 0 and slope_s_m[p] != 0
        has_both[q] = has_displacement[q] and information * _INTERFEROMETRIC_SIGMA_RAD**2 > 1
        with_displacement += has_displacement[q]
        with_both += has_both[q]
    if with_both > _INTERFEROMETRIC_FRACTION * with_displacement:
        return has_both, True
    return has_displacement, False


@typed_kernel
def _solve_windows(
    measured: RpcDelays,
    weights: Contiguous[Floats2D],
    model: _ModelledDelays,
    pairs: Ints2D,
    rows: int,
    prior: _DepressionPrior,
    sound_speed_m_s: float,
) -> _WindowSolutions:
    """Solve each window's 2 by 2 normal equations in depression angle and displacement."""
    windows = len(prior.mean_rad)
    slope_s_m = np.empty(len(pairs))  # of the delay with respect to displacement
    between_rows = np.empty(len(pairs), np.bool_)
    for p in range(len(pairs)):
        slope_s_m[p] = -2 / sound_speed_m_s if pairs[p, 0] < rows <= pairs[p, 1] else 0.0
        between_rows[p] = pairs[p, 0] % rows != pairs[p, 1] % rows
    usable, interferometric = _observability(weights, model.slope_s_rad, slope_s_m, between_rows)
    out = _WindowSolutions(
        np.empty(windows),
        np.empty(windows),
        np.empty(windows),
        np.empty(windows),
        np.empty(windows),
        np.empty(windows),
        np.empty(windows),
        usable,
        interferometric,
    )
    for q in range(windows):
        angle_information = 1 / prior.sigma_rad**2
        cross_information = 0.0
        distance_information = 0.0
        coarse_over_fine = 0.0
        # Three right-hand sides are solved at once: the fine delays, the coarse delays, and an error in sound speed.
        angle_rhs = Vector(0.0, 0.0, 0.0)
        distance_rhs = Vector(0.0, 0.0, 0.0)
        for p in range(len(pairs)):
            model_s = model.delay_s[p, q]
            slope_s_rad = model.slope_s_rad[p, q]
            weight = weights[p, q]
            if not interferometric:
                weight = 0.0 if between_rows[p] else weight
                slope_s_rad = 0.0
            # A delay goes as 1 / c. Its near-field part goes as 1 / c squared, since c also sets the range.
            sound_speed_s = model.far_field_s[p, q] - 2 * model_s
            weighted = (
                Vector(measured.delay_s[p, q] - model_s, measured.coarse_s[p, q] - model_s, sound_speed_s) * weight
            )
            angle_rhs += weighted * slope_s_rad
            distance_rhs += weighted * slope_s_m[p]
            angle_information += weight * slope_s_rad**2
            cross_information += weight * slope_s_rad * slope_s_m[p]
            distance_information += weight * slope_s_m[p] ** 2
            coarse_over_fine = max(coarse_over_fine, measured.coarse_sigma_s[p, q] / measured.sigma_s[p, q])
        # The Schur complement eliminates the angle.
        information = max(distance_information - cross_information**2 / angle_information, _MIN_INFORMATION)
        solution = (distance_rhs - angle_rhs * (cross_information / angle_information)) * (1 / information)
        out.residual_m[q], out.coarse_residual_m[q], out.sound_speed_jacobian_m[q] = solution
        out.sigma_m[q] = 1 / np.sqrt(information)
        out.coarse_sigma_m[q] = coarse_over_fine / np.sqrt(information)
        out.depression_sigma_rad[q] = 1 / np.sqrt(angle_information)
        correction_rad = (angle_rhs.x - cross_information * out.residual_m[q]) / angle_information
        out.depression_rad[q] = clamp(prior.mean_rad[q] + correction_rad, -_MAX_DEPRESSION_RAD, _MAX_DEPRESSION_RAD)
        usable[q] &= information > _MIN_INFORMATION
    return out


@typed_kernel
def _control_points(
    row_axis: Floats2D,
    side: float,
    origin_m: Floats2D,
    range_m: Floats1D,
    depression_rad: Floats1D,
    azimuth: _EchoAzimuth,
) -> ControlPoints:
    squint, spread = azimuth
    shape = len(row_axis), 3
    out = ControlPoints(np.empty(shape), np.empty(shape), np.empty(shape), np.empty(shape))
    for q, angle_rad in enumerate(depression_rad):
        frame = beam_frame(row(row_axis, q), side)
        aft = line_of_sight(frame, angle_rad, squint[q] - spread[q])
        fore = line_of_sight(frame, angle_rad, squint[q] + spread[q])
        put(out.line_of_sight, q, (aft + fore) * 0.5 - frame.axis * squint[q])
        put(out.line_of_sight_derivative, q, line_of_sight_derivative(frame, angle_rad))
        put(out.row_axis, q, frame.axis)
        put(out.position_m, q, row(origin_m, q) + line_of_sight(frame, angle_rad, squint[q]) * range_m[q])
    return out
