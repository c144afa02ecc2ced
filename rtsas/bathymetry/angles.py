"""Between delays across the rows, angles of arrival and points on the seafloor (Sæbø 2010, 3.1.1)."""

import numpy as np

from rtsas.arrays import Flags, Floats, Ints
from rtsas.bathymetry.patches import MAX_DEPRESSION_RAD
from rtsas.geometry import VIEW, View, delay_along_s, direction, fan_of, phase_centre, pose_at, slant_range_m, steeper
from rtsas.kernels.jit import inlined, kernel
from rtsas.kernels.scalars import clamp, interpolated, sin_cos
from rtsas.kernels.vectors import put, row
from rtsas.signal.correlate import COARSE, COARSE_SIGMA, FINE, FINE_SIGMA

_MAX_SINE = 0.95
_CONTRADICTION_SIGMAS = 4.0


@kernel(f"({VIEW}, f8[:, :], f8[:], f8[:])")
def on_profile(view: View, rows_m: Floats, known_m: Floats, down_m: Floats) -> tuple[Floats, Floats, Floats]:
    """(K, 3) the phase centre midway between the outer rows, (K,) ranges, and the depressions of a `Profile` there."""
    origin_m = np.empty((len(view), 3))
    range_m = np.empty(len(view))
    depression_rad = np.empty(len(view))
    for k in range(len(view)):
        pose = pose_at(view, k)
        put(origin_m, k, phase_centre(pose, (row(rows_m, 0) + row(rows_m, -1)) * 0.5))
        range_m[k] = slant_range_m(pose)
        height_m = interpolated(range_m[k], known_m, down_m) - origin_m[k, 2]
        depression_rad[k] = np.arcsin(clamp(height_m / range_m[k], -_MAX_SINE, _MAX_SINE))
    return origin_m, range_m, depression_rad


@kernel(f"f8[:, ::1]({VIEW}, f8[:, :], f8[:])")
def points(view: View, origin_m: Floats, depression_rad: Floats) -> Floats:
    """(K, 3) at broadside."""
    points_m = np.empty((len(view), 3))
    for k in range(len(view)):
        pose = pose_at(view, k)
        put(
            points_m,
            k,
            row(origin_m, k) + direction(fan_of(pose.axis, pose.side), depression_rad[k], 0.0) * slant_range_m(pose),
        )
    return points_m


@kernel(f"f8[:, :, ::1]({VIEW}, f8[:, :], i8[:, :], f8[:], f8)")
def slopes(view: View, rows_m: Floats, pairs: Ints, depression_rad: Floats, carrier_hz: float) -> Floats:
    """(2, P, K) cycles of delay between each pair of rows for a radian of depression: there, and a quarter turn on."""
    out = np.empty((2, len(pairs), len(view)))
    for k in range(len(view)):
        pose = pose_at(view, k)
        for turns in range(2):
            slope = steeper(fan_of(pose.axis, pose.side), depression_rad[k] + turns * np.pi / 2)
            for p in range(len(pairs)):
                baseline_m = phase_centre(pose, row(rows_m, pairs[p, 1])) - phase_centre(pose, row(rows_m, pairs[p, 0]))
                out[turns, p, k] = delay_along_s(baseline_m, slope, pose.sound_speed_m_s) * carrier_hz
    return out


@inlined
def _arc_rad(chord: float) -> float:
    return 2 * np.arcsin(clamp(chord / 2, -1.0, 1.0))


@inlined
def combine_pairs(pairs: Ints, cycles: Floats, sigma: Floats, cycles_per_rad: Floats) -> tuple[float, float]:
    """The least-squares angle of (P,) delays, and its sigma. Pairs that share a row share that row's noise."""
    rows = pairs[0, 1] + 1
    total = 0.0
    angle = 0.0
    variance = 0.0
    for p in range(len(pairs)):
        total = total + (cycles_per_rad[p] / sigma[p]) ** 2
        angle = angle + cycles_per_rad[p] * cycles[p] / sigma[p] ** 2
    for each in range(rows):
        weight = noise = 0.0
        for p in range(len(pairs)):
            sign = int(pairs[p, 1] == each) - int(pairs[p, 0] == each)
            weight = weight + sign * cycles_per_rad[p] / sigma[p] ** 2
            noise = noise + abs(sign) * sigma[p] ** 2
        variance += (weight / total) ** 2 * noise / (2 * (rows - 1))
    return angle / total, np.sqrt(variance)


@kernel("(i8[:, :], f8[:, :, :], f8[:], f8[:], f8[:, :, :], f8[:])")
def arrived(
    pairs: Ints, per_rad: Floats, prior_rad: Floats, cycles: Floats, measured: Floats, scatter_rad: Floats
) -> tuple[Floats, Floats, Flags]:
    """(S,) depressions and their sigmas, from `slopes` and the unwrapped cycles of the first pair, the outermost.

    Also whether each is sound: not too steep, and not contradicted by its own coarse delay.
    """
    sound = np.empty(len(cycles), np.bool_)
    depression_rad = np.empty(len(cycles))
    sigma_rad = np.empty(len(cycles))
    slope = np.empty(len(pairs))
    every = np.empty(len(pairs))
    for n in range(len(cycles)):
        # The delay goes as the sine of the angle from the baseline's normal, so a chord has the slope of its middle.
        slope[0] = per_rad[0, 0, n]
        for _ in range(3):
            sin, cos = sin_cos(_arc_rad(cycles[n] / slope[0]) / 2)
            for p in range(len(pairs)):
                slope[p] = per_rad[0, p, n] * cos + per_rad[1, p, n] * sin
        for p in range(len(pairs)):
            every[p] = measured[FINE, p, n] + np.rint(cycles[n] * slope[p] / slope[0] - measured[FINE, p, n])
        chord, sigma = combine_pairs(pairs, every, measured[FINE_SIGMA, :, n], slope)
        depression_rad[n] = prior_rad[n] + _arc_rad(chord)
        sigma_rad[n] = np.sqrt(sigma**2 + (scatter_rad[n] / (2 * np.pi * slope[0])) ** 2)
        allowed = max(0.6, _CONTRADICTION_SIGMAS * measured[COARSE_SIGMA, 0, n])
        sound[n] = (
            abs(cycles[n] - measured[COARSE, 0, n]) < allowed and abs(depression_rad[n]) < MAX_DEPRESSION_RAD + 0.1
        )
    return depression_rad, sigma_rad, sound
