"""Surge, and the delay between every pair of redundant arrays, for one head (Thomas 2020, ch. 4 and 6.2)."""

import math
from typing import NamedTuple

import numpy as np

from rtsas.kernels.scalars import clamp, magnitude, median
from rtsas.kernels.typed import Flags1D, Floats1D, Floats2D, typed_kernel
from rtsas.messages import HeadDelays
from rtsas.navigation.delay.coherence_peak import beam_curvature, curvature_per_variance, shape_corrected
from rtsas.navigation.delay.overlap import find_overlap, overlap_centres, overlaps
from rtsas.navigation.delay.ping_pair import PingPair
from rtsas.navigation.delay.roll import roll_error
from rtsas.navigation.delay.rpc_correlations import RpcCorrelations, ZeroOffsetPeak
from rtsas.navigation.delay.surge import measured_surge, middle_offset, surge_peak
from rtsas.navigation.delay.yaw import yaw_error
from rtsas.navigation.rpc_delays import RpcDelays
from rtsas.signal.correlate import MAX_COHERENCE, envelope_crlb_s, fine_delay_cycles, phase_crlb_rad

# These are empirical.
_MAX_SQUINT = 0.5  # a sine
_BEAM_VARIANCE_SIGMA = 0.15  # as a fraction of it
_CYCLES_PER_SLOPE = 0.08  # of bias, for each unit of doubt in the slope along track, as at a cliff
_MAX_CURVATURE_RATIO = 2  # of the measured peak over the beam's
_MIN_COHERENCE_FACTOR = 0.5  # a coherence is corrected for no more loss than this


class _AzimuthEstimate(NamedTuple):
    """Each is (Q,)."""

    phase_step_rad: Floats1D  # between diagonals, to be removed
    squint: Floats1D  # these two as in `HeadDelays`
    spread: Floats1D


class _Band(NamedTuple):
    sample_rate_hz: float
    carrier_hz: float
    bandwidth_hz: float


class _DelayEstimates(NamedTuple):
    """Each is (P, Q), and as in `HeadDelays`."""

    coarse_s: Floats2D
    coarse_sigma_s: Floats2D
    delay_s: Floats2D
    phase_sigma_rad: Floats2D
    coherence: Floats2D


def measure_delays(pair: PingPair, min_coherence: float, channel_sigma_rad: float) -> HeadDelays | None:
    """None if the pings do not overlap, with the surge that `pair` assumes or with that which is measured."""
    head = pair.head
    windows = pair.windows
    speed_m_s = pair.sound_speed_m_s
    overlap = find_overlap(head, np.concatenate([echoes.live for echoes in pair.echoes]), pair.surge_m)
    if overlap is None or not len(overlap.channels):
        return None
    correlations = RpcCorrelations(pair, overlap)

    nominal_curvature = beam_curvature(head, speed_m_s)
    peak, usable = surge_peak(correlations, head.same_row, nominal_curvature)
    # Without a peak the echoes come from point targets, which are as coherent on every diagonal.
    curvature = 0.0
    surge_error = 0.0  # of the assumed surge, in spacings
    if peak:
        if not peak.curvature_bias:
            peak = shape_corrected(peak, head, speed_m_s)
        curvature = min(peak.curvature, _MAX_CURVATURE_RATIO * nominal_curvature)
        surge_error = -(middle_offset(correlations, head.same_row) + peak.position)
    correction = clamp(surge_error, -1.0, 1.0)  # the diagonals reach no further
    surge_m = pair.surge_m + correction * (head.spacing_m / 2)
    if not overlaps(head, surge_m):
        return None

    per_variance = curvature_per_variance(head, speed_m_s)
    azimuth = _estimate_azimuth(correlations.phase_step_rad, usable, peak is not None, curvature, per_variance)
    rpc_peak = correlations.zero_offset_peak(head.between_pings, correction, azimuth.phase_step_rad, curvature)
    position_m = overlap_centres(head, surge_m)
    expected = pair.expected_delays(position_m)
    band = _Band(windows.sample_rate_hz, head.carrier_hz, head.bandwidth_hz)
    estimates = _estimate_delays(rpc_peak, expected.delay_s, pair.window_cells, band)
    valid = correlations.coherent & rpc_peak.inside & (estimates.coherence > min_coherence) & usable
    measured = RpcDelays(
        valid=valid,
        expected_s=expected.delay_s,
        slope_s_rad=expected.slope_s_rad,
        delay_s=estimates.delay_s,
        sigma_s=estimates.phase_sigma_rad / (2 * np.pi * head.carrier_hz),
        coarse_s=estimates.coarse_s,
        coarse_sigma_s=estimates.coarse_sigma_s,
        coherence=estimates.coherence,
    )
    # A row's delay is the mean over its pairs of elements, each with the phase errors of two channels.
    pairs_in_row = max(float(rpc_peak.element_pairs @ head.same_row) / head.rows, 1.0)
    row_bias_rad = channel_sigma_rad * (2 / pairs_in_row) ** 0.5
    # The beam's width shortens the delay by half its variance, which a real beam's side lobes leave in doubt.
    delay_cycles = float(np.abs(head.same_row @ expected.delay_s).mean()) * head.carrier_hz / head.rows
    beam_bias_cycles = _BEAM_VARIANCE_SIGMA * delay_cycles * curvature / per_variance / 2
    surge = measured_surge(pair, correlations, peak, surge_error, expected.slope_s_rad) if peak else None
    cliff_cycles = _CYCLES_PER_SLOPE * math.hypot(*surge.cross_coupling_sigma) if surge and head.rows > 1 else 0.0
    yaw = yaw_error(pair, correlations, correction, estimates.phase_sigma_rad, valid, channel_sigma_rad)
    return HeadDelays(
        head=head,
        array_position_m=position_m,
        window=windows.index,
        travel_s=windows.travel_s,
        depression_rad=pair.geometry.depression_rad,
        depression_sigma_rad=pair.depression_sigma_rad,
        squint=azimuth.squint,
        spread=azimuth.spread,
        motion_s=pair.motion_s,
        **measured._asdict(),
        surge=surge,
        yaw=yaw if peak else None,
        roll=roll_error(pair, measured, row_bias_rad) if peak else None,
        bias_cycles=math.hypot(row_bias_rad / (2 * np.pi * head.rows**0.5), beam_bias_cycles, cliff_cycles),
    )


@typed_kernel
def _estimate_azimuth(
    phase_step_rad: Floats1D, usable: Flags1D, speckle: bool, curvature: float, curvature_per_variance: float
) -> _AzimuthEstimate:
    """From each window's phase between diagonals, and the curvature of the coherence peak.

    In speckle the median phase is used for all windows, since each one's own is mostly noise. The phase centres are
    then known to coincide, so squint no longer affects the delay. It is set to zero, because its noise is correlated
    with the delay's and would be read as surge.
    """
    windows = len(phase_step_rad)
    usable_rad = np.empty(windows)
    count = 0
    for q in range(windows):
        if usable[q]:
            usable_rad[count] = phase_step_rad[q]
            count += 1
    median_rad = median(usable_rad[:count])
    variance = curvature / curvature_per_variance
    out = _AzimuthEstimate(np.empty(windows), np.empty(windows), np.empty(windows))
    for q in range(windows):
        squint = clamp(phase_step_rad[q] / np.sqrt(curvature_per_variance), -_MAX_SQUINT, _MAX_SQUINT)
        out.phase_step_rad[q] = median_rad if speckle else phase_step_rad[q]
        out.squint[q] = 0.0 if speckle else squint
        out.spread[q] = np.sqrt(variance + speckle * squint**2)  # in speckle, the squint counts as spread
    return out


@typed_kernel
def _estimate_delays(peak: ZeroOffsetPeak, expected_s: Floats2D, window_cells: float, band: _Band) -> _DelayEstimates:
    """The coarse and fine delays with their CRLBs, and with the `expected_s` that re-gridding removed put back."""
    shape = peak.lag.shape
    out = _DelayEstimates(np.empty(shape), np.empty(shape), np.empty(shape), np.empty(shape), np.empty(shape))
    for p in range(shape[0]):
        for q in range(shape[1]):
            value = peak.value[p, q]
            coherence = min(magnitude(value) / max(peak.coherence_factor[p], _MIN_COHERENCE_FACTOR), MAX_COHERENCE)
            coarse_s = peak.lag[p, q] / band.sample_rate_hz
            sigma_rad = phase_crlb_rad(coherence, window_cells * peak.element_pairs[p])
            out.coarse_s[p, q] = expected_s[p, q] + coarse_s
            out.coarse_sigma_s[p, q] = envelope_crlb_s(sigma_rad, band.bandwidth_hz, window_cells)
            out.delay_s[p, q] = (
                expected_s[p, q] + fine_delay_cycles(value, coarse_s * band.carrier_hz) / band.carrier_hz
            )
            out.phase_sigma_rad[p, q] = sigma_rad
            out.coherence[p, q] = coherence
    return out
