"""Surge, and the delay between every pair of redundant arrays, for one head (Thomas 2020, ch. 4 and 6.2)."""

import numpy as np

from rtsas.arrays import Complexes, Flags, Floats
from rtsas.kernels.jit import kernel
from rtsas.kernels.scalars import clamp, magnitude, median
from rtsas.messages import HeadDelays
from rtsas.navigation.delay import surge
from rtsas.navigation.delay.diagonals import Diagonals
from rtsas.navigation.delay.overlap import find_overlap, overlaps, shared_centres
from rtsas.navigation.delay.pair_surge import measured_surge, middle_offset, surge_peak
from rtsas.navigation.delay.ping_pair import PingPair
from rtsas.navigation.delay.yaw import yaw_error
from rtsas.signal.correlate import MAX_COHERENCE, coarse_sigma_s, fine_cycles, phase_sigma_rad

_MAX_SQUINT = 0.5


def measure_delays(pair: PingPair, min_coherence: float) -> HeadDelays | None:
    """None if, with the motion that `pair` assumes or with that which is found, the pings do not overlap."""
    head = pair.head
    windows = pair.windows
    overlap = find_overlap(head, np.concatenate([echoes.live for echoes in pair.echoes]), pair.surge_m)
    if overlap is None or not len(overlap.channels):
        return None
    found = Diagonals(pair, overlap)
    step_m = head.spacing_m / 2

    beam_curvature = surge.beam_curvature(head, pair.sound_speed_m_s)
    peak, trusted = surge_peak(found, head.same_row, beam_curvature)
    if peak and not peak.doubt:
        peak = surge.shape_corrected(peak, head, pair.sound_speed_m_s)
    # Without a peak, the echoes come from lone targets.
    curvature = min(peak.curvature, 2 * beam_curvature) if peak else 0.0
    # Coherence peaks where the phase centres truly meet, so its place gives the error of the assumed surge.
    surge_error = -(middle_offset(found, head.same_row) + peak.place) if peak else 0.0
    shift = clamp(surge_error, -1.0, 1.0)
    if not overlaps(head, pair.surge_m + shift * step_m):
        return None
    per_variance = surge.curvature_per_variance(head, pair.sound_speed_m_s)
    steady_rad, squint, spread = _beam(found.turn_rad, trusted, peak is not None, curvature, per_variance)
    fine, kept, counts = found.where_centres_meet(head.between_pings, shift, steady_rad, curvature)

    position_m = shared_centres(head, pair.surge_m + shift * step_m)
    expected_s, slope_s_rad = pair.expected_delays(position_m)
    band = pair.window_cells, windows.sample_rate_hz, head.carrier_hz, head.bandwidth_hz
    coarse_s, coarse_sigma, delay_s, sigma_rad, coherence = _timed(
        fine.lag, fine.value, kept, counts, expected_s, *band
    )
    valid = found.coherent & fine.inside & (coherence > min_coherence) & trusted
    return HeadDelays(
        head=head,
        array_position_m=position_m,
        window=windows.index,
        travel_s=windows.travel_s,
        depression_rad=pair.depression_rad,
        depression_sigma_rad=pair.depression_sigma_rad,
        squint=squint,
        spread=spread,
        expected_s=expected_s,
        motion_s=pair.motion_s,
        slope_s_rad=slope_s_rad,
        coarse_s=coarse_s,
        coarse_sigma_s=coarse_sigma,
        delay_s=delay_s,
        sigma_s=sigma_rad / (2 * np.pi * head.carrier_hz),
        coherence=coherence,
        valid=valid,
        surge=measured_surge(pair, found, peak, surge_error, slope_s_rad) if peak else None,
        yaw_error_rad=yaw_error(pair, found, shift, sigma_rad, valid) if peak else None,
    )


@kernel("f8[:, ::1](f8[:], b1[:], b1, f8, f8)")
def _beam(turn_rad: Floats, trusted: Flags, speckled: bool, curvature: float, per_variance: float) -> Floats:
    """(3, Q) the phase between diagonals to allow for, and the squint and spread of the echoes.

    In speckle only the beam's own direction is steady across the diagonals: following each window's would add noise.
    The phase centres are then known to meet, so the side from which an echo comes no longer matters, and its noise,
    which the delay shares, would pass for surge.
    """
    out = np.empty((3, len(turn_rad)))
    count = 0
    for q in range(len(turn_rad)):
        out[0, count] = turn_rad[q]
        count = count + trusted[q]
    steady_rad = median(out[0, :count])
    variance = curvature / per_variance
    for q in range(len(turn_rad)):
        squint = clamp(turn_rad[q] / np.sqrt(per_variance), -_MAX_SQUINT, _MAX_SQUINT)
        out[0, q], out[1, q] = (steady_rad, 0.0) if speckled else (turn_rad[q], squint)
        out[2, q] = np.sqrt(variance + speckled * squint**2)
    return out


@kernel("f8[:, :, ::1](f8[:, :], c8[:, :], f8[:], f8[:], f8[:, :], f8, f8, f8, f8)")
def _timed(
    lag: Floats,
    value: Complexes,
    kept: Floats,
    counts: Floats,
    expected_s: Floats,
    window_cells: float,
    rate_hz: float,
    carrier_hz: float,
    bandwidth_hz: float,
) -> Floats:
    """(5, P, Q) from the peaks: coarse delay and its sigma, fine delay, the phase's sigma, and coherence."""
    out = np.empty((5, *lag.shape))
    for p in range(len(lag)):
        for q in range(lag.shape[1]):
            coherence = min(magnitude(value[p, q]) / max(kept[p], 0.5), MAX_COHERENCE)
            coarse_s = lag[p, q] / rate_hz
            sigma_rad = phase_sigma_rad(coherence, window_cells * counts[p])
            out[0, p, q] = expected_s[p, q] + coarse_s
            out[1, p, q] = coarse_sigma_s(sigma_rad, bandwidth_hz, window_cells)
            out[2, p, q] = expected_s[p, q] + fine_cycles(value[p, q], coarse_s * carrier_hz) / carrier_hz
            out[3, p, q] = sigma_rad
            out[4, p, q] = coherence
    return out
