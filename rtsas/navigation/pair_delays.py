"""Surge, and the delay between every pair of redundant arrays, for one head (Thomas 2020, ch. 4 and 6.2)."""

import numpy as np

from rtsas.arrays import median
from rtsas.messages import HeadDelays
from rtsas.navigation import surge
from rtsas.navigation.diagonals import Diagonals
from rtsas.navigation.overlap import find_overlap, overlaps, shared_centres
from rtsas.navigation.pair_surge import measured_surge, surge_peak
from rtsas.navigation.ping_pair import PingPair
from rtsas.navigation.yaw import yaw_error
from rtsas.signal.correlate import (
    coarse_sigma_s,
    fine_delay_s,
    phase_sigma_rad,
)

_MAX_SQUINT = 0.5


def measure_delays(pair: PingPair, min_coherence: float) -> HeadDelays | None:
    """None if, with the motion that `pair` assumes or with that which is found, the pings do not overlap."""
    head, rate_hz, centres = pair.head, pair.windows.sample_rate_hz, pair.windows.centres
    overlap = find_overlap(head, np.vstack([echoes.live for echoes in pair.echoes]), pair.surge_m)
    if overlap is None or not overlap.present.any():
        return None
    found, step_m = Diagonals(pair, overlap), head.spacing_m / 2
    between_pings, same_row = head.between_pings, head.same_row

    beam_curvature = surge.beam_curvature(head, pair.sound_speed_m_s)
    peak, trusted = surge_peak(found, same_row, beam_curvature)
    if peak and not peak.doubt:
        peak = surge.shape_corrected(peak, head, pair.sound_speed_m_s)
    # Without a peak, the echoes come from lone targets.
    curvature = min(peak.curvature, 2 * beam_curvature) if peak else 0.0
    # Coherence peaks where the phase centres truly meet, so its place gives the error of the assumed surge.
    surge_error = -(overlap.offset[same_row, 1].mean() + peak.place) if peak else 0.0
    shift = float(np.clip(surge_error, -1, 1))
    if not overlaps(head, pair.surge_m + shift * step_m):
        return None
    turn_rad = found.turn_rad()
    offset = overlap.offset + shift * between_pings[:, None]
    # In speckle only the beam's own direction is steady across the diagonals. Following each window's would add noise.
    steady_rad = np.full_like(turn_rad, median(turn_rad[trusted])) if peak else turn_rad
    fine, coherence, cells = found.where_centres_meet(offset, steady_rad, curvature)
    sigma_rad = phase_sigma_rad(coherence, cells)
    valid = found.coherent & trusted & fine.inside & (coherence > min_coherence)

    position_m = shared_centres(head, pair.surge_m + shift * step_m)
    expected_s, slope_s_rad = pair.expected_delays(position_m)
    per_variance = surge.curvature_per_variance(head, pair.sound_speed_m_s)
    squint = np.clip(turn_rad / np.sqrt(per_variance), -_MAX_SQUINT, _MAX_SQUINT)
    spread = np.full_like(squint, np.sqrt(curvature / per_variance))
    if peak:
        # Where the phase centres are known to meet, the side from which an echo comes no longer matters. Its
        # noise, which the delay shares, would pass for surge.
        squint, spread = 0 * squint, np.hypot(spread, squint)
    return HeadDelays(
        head=head,
        array_position_m=position_m,
        window=pair.windows.index,
        travel_s=pair.knot_s[centres],
        depression_rad=pair.depression_rad[centres],
        depression_sigma_rad=pair.depression_sigma_rad,
        squint=squint,
        spread=spread,
        expected_s=expected_s,
        motion_s=pair.motion_s[centres],
        slope_s_rad=slope_s_rad,
        coarse_s=expected_s + fine.lag / rate_hz,
        coarse_sigma_s=coarse_sigma_s(sigma_rad, head.bandwidth_hz, pair.window_cells),
        delay_s=expected_s + fine_delay_s(fine, rate_hz, head.carrier_hz),
        sigma_s=sigma_rad / (2 * np.pi * head.carrier_hz),
        coherence=coherence,
        valid=valid,
        surge=measured_surge(pair, found, peak, surge_error, slope_s_rad) if peak else None,
        yaw_error_rad=yaw_error(pair, found, offset, sigma_rad, valid) if peak else None,
    )
