"""Yaw from the echoes."""

import numpy as np

from rtsas.arrays import Complexes, Flags, Floats, Ints
from rtsas.kernels.jit import kernel
from rtsas.kernels.scalars import squared
from rtsas.messages import Estimate
from rtsas.navigation.delay.diagonals import Diagonals
from rtsas.navigation.delay.ping_pair import PingPair


def yaw_error(pair: PingPair, found: Diagonals, shift: float, phase_sigma_rad: Floats, valid: Flags) -> Estimate | None:
    """The turn between the pings that attitude missed, from how the phase runs along the overlap (Thomas 4.28-4.30).

    The diagonals' true offsets are `shift` more than was assumed. Pitch is taken from the attitude sensor.
    """
    head = pair.head
    overlap = found.overlap
    speed_m_s = pair.sound_speed_m_s
    pairing = overlap.place, overlap.counts, overlap.offset + shift
    slope_rad, variance = _phase_slopes(found.element_values, found.element_norm, *pairing, head.same_row)
    per_spacing = 2 * np.pi * head.carrier_hz / speed_m_s * head.spacing_m
    # Re-gridding assumed another surge, and so left a curve of its own.
    curve_rad = shift * head.spacing_m / speed_m_s * per_spacing / pair.windows.travel_s
    per_yaw = head.side * per_spacing * np.cos(pair.depression_rad)
    error_rad, sigma_rad = _mean_turn(slope_rad, variance, curve_rad, per_yaw, phase_sigma_rad, valid)
    return Estimate(np.array([error_rad]), np.array([sigma_rad])) if sigma_rad > 0 else None


@kernel("(c8[:, ::1], f8[:, ::1], i8[:], i8[:, :], f8[:, :], b1[:])")
def _phase_slopes(
    values: Complexes, norm: Floats, place: Ints, counts: Ints, offset: Floats, rows: Flags
) -> tuple[Floats, Floats]:
    """(P, Q) radians for each spacing, and (P,) their variance over that of the pair's phase; zero if it has none."""
    slope_rad = np.zeros((len(rows), values.shape[1]))
    variance = np.zeros(len(rows))
    stop = 0
    for p in range(len(rows)):
        pairs = 0.0
        spread = 0.0
        fit = rows[p]
        sloped = False
        for d in range(3):
            start = stop
            stop = stop + counts[p, d]
            count = max(counts[p, d], 1)
            middle = 0.0
            moment = 0.0
            for n in range(start, stop):
                middle += place[n]
            for n in range(start, stop):
                moment += (place[n] - middle / count) ** 2
            # An offset curves the wavefront along the overlap. The two nearest diagonals' offsets cancel.
            share = max(1 - abs(offset[p, d]), 0.0)
            fit = fit and (counts[p, d] > 1 or share < 0.05)
            sloped = sloped or counts[p, d] > 1
            pairs = pairs + share * count
            spread = spread + share**2 / max(moment, 0.5)
            for q in range(values.shape[1] if fit and share else 0):
                mean = tilt = 0j
                for n in range(start, stop):
                    value = values[n, q] * (1 / max(norm[n, q], 1e-30))
                    mean = mean + value * (1 / count)
                    tilt = tilt + (place[n] - middle / count) * value
                slope_rad[p, q] += share * (tilt * mean.conjugate()).imag / max(squared(mean) * moment, 1e-30)
        if fit and sloped:
            variance[p] = pairs * spread
        else:
            slope_rad[p] = 0
    return slope_rad, variance


@kernel("(f8[:, :], f8[:], f8[:], f8[:], f8[:, :], b1[:, :])")
def _mean_turn(
    slope_rad: Floats, variance: Floats, curve_rad: Floats, per_yaw: Floats, sigma_rad: Floats, valid: Flags
) -> tuple[float, float]:
    """With its sigma, which is zero if there is none."""
    count = 0
    total = 0.0
    first = 0.0
    second = 0.0
    for p in range(len(variance)):
        for q in range(len(per_yaw)):
            if variance[p] and valid[p, q]:
                weight = (per_yaw[q] / sigma_rad[p, q]) ** 2 / variance[p]
                turn_rad = (slope_rad[p, q] + curve_rad[q]) / per_yaw[q]
                count = count + 1
                total = total + weight
                first = first + weight * turn_rad
                second = second + weight * turn_rad**2
    if not count:
        return 0.0, 0.0
    return first / total, np.sqrt(max((second - first**2 / total) / count, 1.0) / total)
