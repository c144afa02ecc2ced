"""Surge, and the delay between every pair of redundant arrays, for one head (Thomas 2020, ch. 4 and 6.2)."""

from dataclasses import dataclass

import numpy as np

from rtsas.arrays import Complexes, Flags, Floats
from rtsas.messages import HeadDelays, Surge
from rtsas.navigation.overlap import Overlap, find_overlap, shared_centres
from rtsas.navigation.ping_pair import PingPair
from rtsas.navigation.surge import CoherencePeak, beam_curvature, coherence_peak, is_speckle, spread_to_curvature
from rtsas.signal.correlate import (
    HALF_LAGS,
    MAX_COHERENCE,
    amplitudes,
    coarse_sigma_s,
    correlate,
    find_peak,
    fine_delay_s,
    noise_coherence,
    phase_sigma_rad,
)

_SURGE_BIAS = 0.004  # spacings; a beam's coherence is not quite a Gaussian


@dataclass(frozen=True)
class _Correlations:
    """Of each pair of elements in an `Overlap`. Absent pairs are zero."""

    lags: Complexes  # (P, 3, M, Q, lags)
    norm: Floats  # (P, 3, M, Q)
    contained: Flags  # (Q,) False for a window that holds only the skirt of its neighbour's echo


def measure_delays(pair: PingPair, min_coherence: float) -> HeadDelays | None:
    """None if, with the motion that `pair` assumes, the pings do not overlap."""
    head, rate_hz, centres = pair.head, pair.windows.sample_rate_hz, pair.windows.centres
    overlap = find_overlap(head, np.vstack([echoes.live for echoes in pair.echoes]), pair.surge_m)
    if overlap is None or not overlap.present.any():
        return None
    found = _correlate(pair, overlap)
    diagonals, norm = found.lags.sum(axis=2), np.maximum(found.norm.sum(axis=2), 1e-300)
    counts = overlap.present.sum(axis=2)
    between_pings = (overlap.pairs[:, 0] < head.rows) & (overlap.pairs[:, 1] >= head.rows)
    same_row = overlap.pairs[:, 1] - overlap.pairs[:, 0] == head.rows

    # Read all diagonals at the lag where the nearest one peaks.
    nearest = np.where(counts > 0, np.abs(overlap.offset), np.inf).argmin(axis=1)
    each = np.arange(len(nearest))
    rough = find_peak(diagonals[each, nearest])
    values = np.einsum("pdmql,pql->pdmq", found.lags, rough.weights.astype(np.complex64))
    above_noise = np.abs(rough.value) / norm[each, nearest] > noise_coherence(pair.window_cells * counts[each, nearest, None])
    coherent = above_noise & rough.inside & found.contained

    expected_curvature = beam_curvature(head, pair.sound_speed_m_s)
    peak = _surge_peak(values, found.norm, overlap, coherent & same_row[:, None], pair.window_cells)
    curvature = min(peak.curvature, 2 * expected_curvature) if peak else expected_curvature
    surge, surge_error = None, 0.0
    if peak and is_speckle(peak, expected_curvature):
        # Coherence peaks where the phase centres truly meet, so its offset is the error of the assumed surge.
        surge_error = -(overlap.offset[same_row, 1].mean() + peak.place)
        surge = Surge(
            distance_m=pair.surge_m + surge_error * head.spacing_m / 2,
            sigma_m=peak.sigma * head.spacing_m / 2,
            bias_sigma_m=_SURGE_BIAS * head.spacing_m / 2 * max(1, expected_curvature / peak.curvature) ** 2,
            travel_s=float(peak.weights @ pair.knot_s[centres]),
        )
        surge_error = float(np.clip(surge_error, -1, 1))

    # The phase runs across the diagonals at a rate set by where the echoes come from. Reading it where the
    # phase centres meet frees the delay from that direction.
    offset = overlap.offset + surge_error * between_pings[:, None]
    per_diagonal = values.sum(axis=2) / norm * coherent[:, None]
    turn_rad = np.angle((per_diagonal[:, 1:] * per_diagonal[:, :-1].conj()).sum(axis=(0, 1)))
    weights = np.maximum(1 - np.abs(offset), 1e-6 / (1 + offset**2)) * (counts > 0)
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
    blend = weights[..., None] / norm * np.exp(-1j * offset[..., None] * turn_rad)
    fine = find_peak(np.einsum("pdq,pdql->pql", np.where(norm > 1e-300, blend, 0).astype(np.complex64), diagonals))
    kept = (weights * np.exp(-curvature * offset**2 / 2)).sum(axis=1, keepdims=True)
    coherence = np.minimum(np.abs(fine.value) / np.maximum(kept, 0.5), MAX_COHERENCE)
    cells = pair.window_cells * (weights * counts).sum(axis=1, keepdims=True)
    sigma_rad = phase_sigma_rad(coherence, cells)

    position_m = shared_centres(head, pair.surge_m + surge_error * head.spacing_m / 2)
    expected_s, slope_s_rad = _expected(pair, position_m, overlap)
    per_variance = spread_to_curvature(head, pair.sound_speed_m_s)
    squint, spread = np.clip(turn_rad / np.sqrt(per_variance), -0.5, 0.5), np.sqrt(curvature / per_variance)
    return HeadDelays(
        head=head,
        array_position_m=position_m,
        pairs=overlap.pairs,
        window=pair.windows.index,
        travel_s=pair.knot_s[centres],
        depression_rad=pair.depression_rad[centres],
        depression_sigma_rad=pair.depression_sigma_rad,
        # Where the phase centres are known to meet, the side from which an echo comes no longer matters. Its
        # noise, which the delay shares, would pass for surge.
        squint=0 * squint if surge else squint,
        spread=np.hypot(spread, squint * bool(surge)),
        expected_s=expected_s,
        slope_s_rad=slope_s_rad,
        coarse_s=expected_s + fine.lag / rate_hz,
        coarse_sigma_s=coarse_sigma_s(sigma_rad, head.bandwidth_hz, pair.window_cells),
        delay_s=expected_s + fine_delay_s(fine, rate_hz, head.carrier_hz),
        sigma_s=sigma_rad / (2 * np.pi * head.carrier_hz),
        coherence=coherence,
        valid=coherent & fine.inside & (coherence > min_coherence),
        surge=surge,
    )


def _correlate(pair: PingPair, overlap: Overlap) -> _Correlations:
    used, channel_pairs = np.unique(overlap.elements[overlap.present], return_inverse=True)
    channel_pairs, per_ping = channel_pairs.reshape(-1, 2), pair.head.rows * pair.head.elements
    channels = np.concatenate([pair.channels(n, used[used // per_ping == n] % per_ping) for n in (0, 1)])
    edges, contained = pair.windows.fitted_to(channels)
    starts, stops = edges[:-1], edges[1:]
    lags = np.zeros((*overlap.present.shape, len(starts), 2 * HALF_LAGS + 1), np.complex64)
    lags[overlap.present] = correlate(channels, channel_pairs, starts, stops, HALF_LAGS)
    norm = np.zeros(lags.shape[:-1])
    norm[overlap.present] = amplitudes(channels, starts, stops)[channel_pairs].prod(axis=1)
    return _Correlations(lags, norm, contained)


def _surge_peak(
    values: Complexes, norm: Floats, overlap: Overlap, usable: Flags, window_cells: float
) -> CoherencePeak | None:
    """From the (P, Q) windows that `usable` marks. Between different rows, a seafloor that slopes along track
    would move the peak, so only a row against itself may be marked."""
    rows = usable.any(axis=1)
    chosen = overlap.balanced if overlap.balanced[rows].any(axis=(0, 2)).all() else overlap.present
    chosen = chosen & rows[:, None, None]
    counts, windows = chosen.sum(axis=(0, 2)), usable.any(axis=0)
    if not counts.all():
        return None
    chosen = chosen[..., None]
    # The rows' residual delays agree, so their correlations add.
    coherence = np.abs((values * chosen).sum(axis=(0, 2))) / np.maximum((norm * chosen).sum(axis=(0, 2)), 1e-300)
    cells = window_cells * counts
    coherence = np.minimum(coherence, 1)
    coherence -= (1 - coherence**2) ** 2 / (4 * cells[:, None] * np.maximum(coherence, 0.1))  # a magnitude's bias
    squared = np.minimum(coherence[1], 0.9) ** 2
    return coherence_peak(coherence, windows * squared / (1 - squared) + 1e-300, cells)


def _expected(pair: PingPair, position_m: Floats, overlap: Overlap) -> tuple[Floats, Floats]:
    """(P, Q) delays that re-gridding took out, and their change with depression."""
    first, second, centres = *overlap.pairs.T, pair.windows.centres
    per_ping = list(zip(pair.views, np.split(position_m, 2), strict=True))
    travel_s = np.vstack([view.travel_times(rows_m, pair.points_m) for view, rows_m in per_ping])
    centre_m = np.vstack([view.phase_centres(rows_m) for view, rows_m in per_ping])
    slope_s_rad = pair.fan.delay_slope(centre_m[second] - centre_m[first], pair.depression_rad, pair.sound_speed_m_s)
    return (travel_s[second] - travel_s[first])[:, centres], slope_s_rad[:, centres]
