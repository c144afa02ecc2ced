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
from rtsas.messages import EchoRotation
from rtsas.navigation.delay.ping_pair import PingPair
from rtsas.navigation.delay.rpc_correlations import RpcCorrelations

_NEGLIGIBLE_WEIGHT = 0.05  # a diagonal with less need not have the two pairs that a slope takes
_TWO_PAIR_MOMENT = 0.5  # the least second moment of slots that gives a slope


class _PhaseSlopes(NamedTuple):
    slope_rad: Floats2D  # (P, Q) for each spacing along the overlap
    relative_variance: Floats1D  # (P,) over that of the pair of arrays' phase; zero if it gives no slope
    bias_variance: float  # of the mean slope, over that of one pair of elements' phase


class _MeanYaw(NamedTuple):
    error_rad: float
    sigma_rad: float
    tan_depression: float  # with the same weights


def yaw_error(
    pair: PingPair,
    correlations: RpcCorrelations,
    surge_error: float,
    phase_sigma_rad: Floats,
    valid: Flags,
    channel_sigma_rad: float,
) -> EchoRotation | None:
    """The yaw between the pings, less the attitude sensor's. One head cannot tell it from an error in pitch.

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
    depression_rad = pair.geometry.depression_rad
    slope_per_yaw = head.side * rad_per_spacing * np.cos(depression_rad)
    mean = _mean_yaw(slopes, regrid_slope_rad, slope_per_yaw, phase_sigma_rad, valid, depression_rad)
    if not mean.sigma_rad > 0:
        return None
    # Each pair of elements has the phase errors of two channels, and each row its own.
    slope_bias_rad = channel_sigma_rad * (2 * slopes.bias_variance) ** 0.5
    return EchoRotation(
        mean.error_rad, mean.sigma_rad, slope_bias_rad / rad_per_spacing, -head.side * mean.tan_depression
    )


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
    slope_information = 1e-300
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
            slope_information += 1 / max(slope_variance, 1e-30)
        else:
            slope_rad[p] = 0
    return _PhaseSlopes(slope_rad, relative_variance, 1 / slope_information)


@typed_kernel
def _mean_yaw(
    slopes: _PhaseSlopes,
    regrid_slope_rad: Floats1D,
    slope_per_yaw: Floats1D,
    phase_sigma_rad: Floats2D,
    valid: Flags2D,
    depression_rad: Floats1D,
) -> _MeanYaw:
    """The weighted mean and its sigma, which grows if the scatter exceeds the CRLB. Zeros if nothing is valid."""
    slope_rad, relative_variance, _ = slopes
    count = 0
    total_weight = 0.0
    weighted_sum = 0.0
    weighted_squares = 0.0
    weighted_depression = 0.0
    for p in range(len(relative_variance)):
        for q in range(len(slope_per_yaw)):
            if relative_variance[p] and valid[p, q]:
                weight = (slope_per_yaw[q] / phase_sigma_rad[p, q]) ** 2 / relative_variance[p]
                yaw_rad = (slope_rad[p, q] + regrid_slope_rad[q]) / slope_per_yaw[q]
                count += 1
                total_weight += weight
                weighted_sum += weight * yaw_rad
                weighted_squares += weight * yaw_rad**2
                weighted_depression += weight * depression_rad[q]
    if not count:
        return _MeanYaw(0.0, 0.0, 0.0)
    reduced_chi_square = (weighted_squares - weighted_sum**2 / total_weight) / count
    sigma_rad = np.sqrt(max(reduced_chi_square, 1.0) / total_weight)
    return _MeanYaw(weighted_sum / total_weight, sigma_rad, np.tan(weighted_depression / total_weight))
