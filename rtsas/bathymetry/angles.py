"""Converts between delays across the rows, angles of arrival and points on the seafloor (Sæbø 2010, 3.1.1)."""

from typing import NamedTuple

import numpy as np

from rtsas.arrays import Floats, Ints
from rtsas.bathymetry.patches import MAX_DEPRESSION_RAD
from rtsas.geometry import (
    PoseTable,
    beam_frame,
    far_field_delay_s,
    line_of_sight,
    line_of_sight_derivative,
    phase_centre,
    pose_at,
    slant_range_m,
)
from rtsas.kernels.jit import inlined
from rtsas.kernels.scalars import clamp, interpolated, sin_cos
from rtsas.kernels.typed import Flags1D, Floats1D, Floats2D, Ints2D, typed_kernel
from rtsas.kernels.vectors import put, row
from rtsas.signal.row_unwrap import PairDelayCycles

_MAX_SINE = 0.95  # of a prior's depression, for ranges that fall short of it
_CHORD_ITERATIONS = 3
# These are empirical.
_CONTRADICTION_SIGMAS = 4.0  # between an unwrapped delay and its own coarse delay
_MIN_CONTRADICTION_CYCLES = 0.6
_STEEPEST_RAD = MAX_DEPRESSION_RAD + 0.1  # a sounding may lie a little beyond its patch's prior


class PriorRays(NamedTuple):
    """Straight rays to a prior seafloor, at K travel times."""

    origin_m: Floats2D  # (K, 3) the phase centre midway between the outer rows
    range_m: Floats1D  # (K,)
    depression_rad: Floats1D  # (K,)


class DelaySlopes(NamedTuple):
    """(P, K) the derivative with respect to depression of each pair of rows' delay, in cycles per radian."""

    at_prior: Floats2D
    in_quadrature: Floats2D  # a quarter turn steeper. The slope at any other angle follows from the two


class ArrivalAngles(NamedTuple):
    """Each is (S,)."""

    depression_rad: Floats1D
    sigma_rad: Floats1D
    plausible: Flags1D  # neither too steep, nor contradicted by its own coarse delay


@typed_kernel
def rays_to_profile(
    poses: PoseTable, rows_m: Floats2D, profile_range_m: Floats1D, profile_down_m: Floats1D
) -> PriorRays:
    """`rows_m` is (rows, 3) in the body frame. The profile is a `DepthProfile`'s two arrays."""
    origin_m = np.empty((len(poses), 3))
    range_m = np.empty(len(poses))
    depression_rad = np.empty(len(poses))
    for k in range(len(poses)):
        pose = pose_at(poses, k)
        put(origin_m, k, phase_centre(pose, (row(rows_m, 0) + row(rows_m, -1)) * 0.5))
        range_m[k] = slant_range_m(pose)
        height_m = interpolated(range_m[k], profile_range_m, profile_down_m) - origin_m[k, 2]
        depression_rad[k] = np.arcsin(clamp(height_m / range_m[k], -_MAX_SINE, _MAX_SINE))
    return PriorRays(origin_m, range_m, depression_rad)


@typed_kernel
def points(poses: PoseTable, origin_m: Floats2D, depression_rad: Floats1D) -> Floats2D:
    """(K, 3) the ends of straight broadside rays, at the poses' ranges."""
    points_m = np.empty((len(poses), 3))
    for k in range(len(poses)):
        pose = pose_at(poses, k)
        direction = line_of_sight(beam_frame(pose.axis, pose.side), depression_rad[k], 0.0)
        put(points_m, k, row(origin_m, k) + direction * slant_range_m(pose))
    return points_m


@typed_kernel
def delay_slopes(
    poses: PoseTable, rows_m: Floats2D, pairs: Ints2D, depression_rad: Floats1D, carrier_hz: float
) -> DelaySlopes:
    out = np.empty((2, len(pairs), len(poses)))
    for k in range(len(poses)):
        pose = pose_at(poses, k)
        for quarter_turns in range(2):
            derivative = line_of_sight_derivative(
                beam_frame(pose.axis, pose.side), depression_rad[k] + quarter_turns * np.pi / 2
            )
            for p in range(len(pairs)):
                baseline_m = phase_centre(pose, row(rows_m, pairs[p, 1])) - phase_centre(pose, row(rows_m, pairs[p, 0]))
                out[quarter_turns, p, k] = far_field_delay_s(baseline_m, derivative, pose.sound_speed_m_s) * carrier_hz
    return DelaySlopes(at_prior=out[0], in_quadrature=out[1])


@inlined
def _arc_rad(chord: float) -> float:
    """The angle that a chord of the unit circle subtends."""
    return 2 * np.arcsin(clamp(chord / 2, -1.0, 1.0))


@inlined
def combine_pairs(pairs: Ints, cycles: Floats, sigma: Floats, cycles_per_rad: Floats) -> tuple[float, float]:
    """The least-squares angle of (P,) delays, and its sigma. Pairs that share a row share that row's noise."""
    rows = pairs[0, 1] + 1
    information = 0.0
    weighted_sum = 0.0
    variance = 0.0
    for p in range(len(pairs)):
        information += (cycles_per_rad[p] / sigma[p]) ** 2
        weighted_sum += cycles_per_rad[p] * cycles[p] / sigma[p] ** 2
    for receiver_row in range(rows):
        weight = 0.0
        noise = 0.0
        for p in range(len(pairs)):
            sign = int(pairs[p, 1] == receiver_row) - int(pairs[p, 0] == receiver_row)
            weight += sign * cycles_per_rad[p] / sigma[p] ** 2
            noise += abs(sign) * sigma[p] ** 2
        variance += (weight / information) ** 2 * noise / (2 * (rows - 1))
    return weighted_sum / information, np.sqrt(variance)


@typed_kernel
def arrival_angles(
    pairs: Ints2D,
    slopes: DelaySlopes,
    prior_rad: Floats1D,
    unwrapped: Floats1D,
    measured: PairDelayCycles,
    scatter_rad: Floats1D,
) -> ArrivalAngles:
    """From the (S,) `unwrapped` cycles of the first pair of rows, the outermost, which unwrap the other pairs'."""
    count = len(unwrapped)
    out = ArrivalAngles(np.empty(count), np.empty(count), np.empty(count, np.bool_))
    slope = np.empty(len(pairs))
    cycles = np.empty(len(pairs))
    for n in range(count):
        # The delay goes as the sine of the angle from the baseline's normal, so a chord has the slope of its middle.
        slope[0] = slopes.at_prior[0, n]
        for _ in range(_CHORD_ITERATIONS):
            sin, cos = sin_cos(_arc_rad(unwrapped[n] / slope[0]) / 2)
            for p in range(len(pairs)):
                slope[p] = slopes.at_prior[p, n] * cos + slopes.in_quadrature[p, n] * sin
        for p in range(len(pairs)):
            cycles[p] = measured.fine[p, n] + np.rint(unwrapped[n] * slope[p] / slope[0] - measured.fine[p, n])
        chord, sigma = combine_pairs(pairs, cycles, measured.fine_sigma[:, n], slope)
        out.depression_rad[n] = prior_rad[n] + _arc_rad(chord)
        out.sigma_rad[n] = np.sqrt(sigma**2 + (scatter_rad[n] / (2 * np.pi * slope[0])) ** 2)
        limit_cycles = max(_MIN_CONTRADICTION_CYCLES, _CONTRADICTION_SIGMAS * measured.coarse_sigma[0, n])
        consistent = abs(unwrapped[n] - measured.coarse[0, n]) < limit_cycles
        out.plausible[n] = consistent and abs(out.depression_rad[n]) < _STEEPEST_RAD
    return out
