"""DPCA yaw, from the slope of the phase along the redundant phase centres (Thomas 2020, 4.28-4.30)."""

from typing import NamedTuple

import numpy as np

from rtsas.arrays import Flags, Floats
from rtsas.kernels.scalars import squared
from rtsas.kernels.typed import (
    Complexes2D,
    Contiguous,
    Flags1D,
    Flags2D,
    Floats1D,
    Floats2D,
    Ints1D,
    Ints2D,
    typed_kernel,
)
from rtsas.messages import Estimate
from rtsas.navigation.delay.ping_pair import PingPair
from rtsas.navigation.delay.rpc_correlations import RpcCorrelations

_NEGLIGIBLE_WEIGHT = 0.05  # a diagonal with less need not have the two pairs that a slope takes
_TWO_PAIR_MOMENT = 0.5  # the least second moment of slots that gives a slope


class _PhaseSlopes(NamedTuple):
    slope_rad: Floats2D  # (P, Q) for each spacing along the overlap
    relative_variance: Floats1D  # (P,) over that of the pair of arrays' phase; zero if it gives no slope


def yaw_error(
    pair: PingPair, correlations: RpcCorrelations, surge_error: float, phase_sigma_rad: Floats, valid: Flags
) -> Estimate | None:
    """The yaw between the pings, less the attitude sensor's. Pitch is taken from that sensor.

    `surge_error`, in spacings, adds to the diagonals' offsets. `phase_sigma_rad` and `valid` are (P, Q).
    """
    head = pair.head
    overlap = correlations.overlap
    speed_m_s = pair.sound_speed_m_s
    slopes = _phase_slopes(
        correlations.element_values,
        correlations.element_norm,
        overlap.slot,
        overlap.counts,
        overlap.offset + surge_error,
        head.same_row,
    )
    rad_per_spacing = 2 * np.pi * head.carrier_hz / speed_m_s * head.spacing_m
    # Re-gridding assumed another surge, so the wavefront's curvature left a slope of its own.
    regrid_slope_rad = surge_error * head.spacing_m / speed_m_s * rad_per_spacing / pair.windows.travel_s
    slope_per_yaw = head.side * rad_per_spacing * np.cos(pair.geometry.depression_rad)
    error_rad, sigma_rad = _mean_yaw(slopes, regrid_slope_rad, slope_per_yaw, phase_sigma_rad, valid)
    return Estimate(np.array([error_rad]), np.array([sigma_rad])) if sigma_rad > 0 else None


@typed_kernel
def _phase_slopes(
    values: Contiguous[Complexes2D],
    norm: Contiguous[Floats2D],
    slot: Ints1D,
    counts: Ints2D,
    offset: Floats2D,
    pairs: Flags1D,
) -> _PhaseSlopes:
    """Regress the phase of (N, Q) correlations on their slots, along each diagonal of some of the (P,) `pairs`."""
    slope_rad = np.zeros((len(pairs), values.shape[1]))
    relative_variance = np.zeros(len(pairs))
    stop = 0
    for p in range(len(pairs)):
        element_pairs = 0.0
        slope_variance = 0.0
        usable = pairs[p]
        any_slope = False
        for d in range(3):
            start = stop
            stop = stop + counts[p, d]
            count = max(counts[p, d], 1)
            slot_sum = 0.0
            moment = 0.0
            for n in range(start, stop):
                slot_sum += slot[n]
            for n in range(start, stop):
                moment += (slot[n] - slot_sum / count) ** 2
            # An offset adds a slope through the wavefront's curvature. Interpolating to zero offset cancels it.
            weight = max(1 - abs(offset[p, d]), 0.0)
            usable = usable and (counts[p, d] > 1 or weight < _NEGLIGIBLE_WEIGHT)
            any_slope = any_slope or counts[p, d] > 1
            element_pairs += weight * count
            slope_variance += weight**2 / max(moment, _TWO_PAIR_MOMENT)
            if not (usable and weight):
                continue
            for q in range(values.shape[1]):
                mean = 0j
                first_moment = 0j
                for n in range(start, stop):
                    value = values[n, q] * (1 / max(norm[n, q], 1e-30))
                    mean += value * (1 / count)
                    first_moment += (slot[n] - slot_sum / count) * value
                slope_rad[p, q] += weight * (first_moment * mean.conjugate()).imag / max(squared(mean) * moment, 1e-30)
        if usable and any_slope:
            relative_variance[p] = element_pairs * slope_variance
        else:
            slope_rad[p] = 0
    return _PhaseSlopes(slope_rad, relative_variance)


@typed_kernel
def _mean_yaw(
    slopes: _PhaseSlopes, regrid_slope_rad: Floats1D, slope_per_yaw: Floats1D, phase_sigma_rad: Floats2D, valid: Flags2D
) -> tuple[float, float]:
    """The weighted mean and its sigma, which grows if the scatter exceeds the CRLB. Zeros if nothing is valid."""
    slope_rad, relative_variance = slopes
    count = 0
    total_weight = 0.0
    weighted_sum = 0.0
    weighted_squares = 0.0
    for p in range(len(relative_variance)):
        for q in range(len(slope_per_yaw)):
            if relative_variance[p] and valid[p, q]:
                weight = (slope_per_yaw[q] / phase_sigma_rad[p, q]) ** 2 / relative_variance[p]
                yaw_rad = (slope_rad[p, q] + regrid_slope_rad[q]) / slope_per_yaw[q]
                count += 1
                total_weight += weight
                weighted_sum += weight * yaw_rad
                weighted_squares += weight * yaw_rad**2
    if not count:
        return 0.0, 0.0
    reduced_chi_square = (weighted_squares - weighted_sum**2 / total_weight) / count
    return weighted_sum / total_weight, np.sqrt(max(reduced_chi_square, 1.0) / total_weight)
