"""Surge, and the delay between every pair of redundant arrays, for one head (Thomas 2020, ch. 4 and 6.2)."""

import numpy as np

from rtsas.arrays import Complexes, Flags, Floats, median
from rtsas.messages import Estimate, HeadDelays, Surge
from rtsas.navigation import surge
from rtsas.navigation.overlap import Overlap, find_overlap, overlaps, shared_centres
from rtsas.navigation.ping_pair import PingPair
from rtsas.signal.correlate import (
    HALF_LAGS,
    MAX_COHERENCE,
    Peak,
    amplitudes,
    coarse_sigma_s,
    correlate,
    find_peak,
    fine_delay_s,
    noise_coherence,
    phase_sigma_rad,
)

_SURGE_GAIN_SIGMA = 0.022  # a beam's coherence is not quite a Gaussian, so small offsets are scaled wrongly
_SURGE_FLOOR = 0.001  # spacings
_SURGE_EDGE = 0.03  # away from a diagonal, the far one sinks towards the noise
_SPECKLE_SHARE = 0.25
_MIN_SPECKLE_WINDOWS = 4
_MAX_SQUINT = 0.5


class _Diagonals:
    """The correlations of the element pairs in an `Overlap`, in Q windows. Absent pairs are zero."""

    def __init__(self, pair: PingPair, overlap: Overlap) -> None:
        self.overlap, self.window_cells = overlap, pair.window_cells
        used, channel_pairs = np.unique(overlap.elements[overlap.present], return_inverse=True)
        channel_pairs, per_ping = channel_pairs.reshape(-1, 2), pair.head.rows * pair.head.elements
        channels = np.concatenate([pair.channels(n, used[used // per_ping == n] % per_ping) for n in (0, 1)])
        edges, contained = pair.windows.fitted_to(channels)
        lags = np.zeros((*overlap.present.shape, len(contained), 2 * HALF_LAGS + 1), np.complex64)
        lags[overlap.present] = correlate(channels, channel_pairs, edges[:-1], edges[1:], HALF_LAGS)
        self.element_norm: Floats = np.zeros(lags.shape[:-1])  # (P, 3, M, Q)
        self.element_norm[overlap.present] = amplitudes(channels, edges[:-1], edges[1:])[channel_pairs].prod(axis=1)

        self.counts = overlap.present.sum(axis=2)  # (P, 3)
        norm = self.element_norm.sum(axis=2)
        scale = np.divide(1, norm, out=np.zeros_like(norm), where=norm > 1e-30).astype(np.float32)
        self.lags: Complexes = lags.sum(axis=2) * scale[..., None]  # (P, 3, Q, lags) normalised
        # All diagonals are read at the lag where the nearest one peaks.
        nearest = np.arange(len(norm)), np.where(self.counts > 0, np.abs(overlap.offset), np.inf).argmin(axis=1)
        peak = find_peak(self.lags[nearest])
        self.element_values: Complexes = np.einsum("pdmql,pql->pdmq", lags, peak.weights.astype(np.complex64))
        self.values: Complexes = self.element_values.sum(axis=2) * scale  # (P, 3, Q)
        above_noise = np.abs(peak.value) > noise_coherence(self.window_cells * self.counts[nearest])[:, None]
        self.coherent: Flags = above_noise & peak.inside & contained  # (P, Q)

    def coherence(self, pairs: Flags) -> tuple[Floats, Floats]:
        """As `surge.diagonal_coherence`, over some of the (P,) pairs of arrays."""
        balanced, present = self.overlap.balanced[pairs], self.overlap.present[pairs]
        chosen = balanced if balanced.any(axis=(0, 2)).all() else present
        return surge.diagonal_coherence(self.element_values[pairs], self.element_norm[pairs], chosen, self.window_cells)

    def turn_rad(self) -> Floats:
        """(Q,) the phase from one diagonal to the next, which is set by where the echoes come from."""
        values = self.values * self.coherent[:, None]
        return np.angle((values[:, 1:] * values[:, :-1].conj()).sum(axis=(0, 1))).astype(np.float64)

    def where_centres_meet(self, offset: Floats, turn_rad: Floats, curvature: float) -> tuple[Peak, Floats, Floats]:
        """Interpolate between the diagonals, whose true offsets are (P, 3), to no offset at all.

        That frees the delay from the echoes' direction. Gives the peak, its coherence and its independent samples.
        """
        weights = np.maximum(1 - np.abs(offset), 1e-6 / (1 + offset**2)) * (self.counts > 0)
        weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
        blend = (weights[..., None] * np.exp(-1j * offset[..., None] * turn_rad)).astype(np.complex64)
        peak = find_peak(np.einsum("pdq,pdql->pql", blend, self.lags))
        kept = (weights * np.exp(-curvature * offset**2 / 2)).sum(axis=1, keepdims=True)
        coherence = np.minimum(np.abs(peak.value) / np.maximum(kept, 0.5), MAX_COHERENCE)
        return peak, coherence, self.window_cells * (weights * self.counts).sum(axis=1, keepdims=True)


def measure_delays(pair: PingPair, min_coherence: float) -> HeadDelays | None:
    """None if, with the motion that `pair` assumes or with that which is found, the pings do not overlap."""
    head, rate_hz, centres = pair.head, pair.windows.sample_rate_hz, pair.windows.centres
    overlap = find_overlap(head, np.vstack([echoes.live for echoes in pair.echoes]), pair.surge_m)
    if overlap is None or not overlap.present.any():
        return None
    found, step_m = _Diagonals(pair, overlap), head.spacing_m / 2
    between_pings, same_row = head.between_pings, head.same_row

    beam_curvature = surge.beam_curvature(head, pair.sound_speed_m_s)
    peak, trusted = _surge_peak(found, same_row, beam_curvature)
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
    sigma_rad, valid = (
        phase_sigma_rad(coherence, cells),
        found.coherent & trusted & fine.inside & (coherence > min_coherence),
    )

    position_m = shared_centres(head, pair.surge_m + shift * step_m)
    expected_s, slope_s_rad = pair.expected_delays(position_m)
    per_variance = surge.curvature_per_variance(head, pair.sound_speed_m_s)
    squint, spread = (
        np.clip(turn_rad / np.sqrt(per_variance), -_MAX_SQUINT, _MAX_SQUINT),
        np.sqrt(curvature / per_variance),
    )
    measured_surge = None
    if peak:
        measured_surge = Surge(
            distance_m=float(pair.surge_m + surge_error * step_m),
            lean=_lean(pair, found, slope_s_rad, peak),
            sigma_m=peak.sigma * step_m,
            bias_m=_surge_bias(peak, beam_curvature) * step_m,
            travel_s=float(peak.weights @ pair.knot_s[centres]),
        )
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
        spread=spread + 0 * squint,
        expected_s=expected_s,
        motion_s=pair.motion_s[centres],
        slope_s_rad=slope_s_rad,
        coarse_s=expected_s + fine.lag / rate_hz,
        coarse_sigma_s=coarse_sigma_s(sigma_rad, head.bandwidth_hz, pair.window_cells),
        delay_s=expected_s + fine_delay_s(fine, rate_hz, head.carrier_hz),
        sigma_s=sigma_rad / (2 * np.pi * head.carrier_hz),
        coherence=coherence,
        valid=valid,
        surge=measured_surge,
        yaw_error_rad=_yaw_error(pair, found, offset, sigma_rad, valid) if peak else None,
    )


def _surge_peak(found: _Diagonals, same_row: Flags, beam_curvature: float) -> tuple[surge.CoherencePeak | None, Flags]:
    """The peak, if there is speckle to give one, and (Q,) the windows to trust.

    Another sonar's pulse looks like a lone target. Such windows are used only when there is little else.
    """
    coherence, cells = found.coherence(same_row)
    usable, flat = np.logical_or.reduce(found.coherent[same_row]), surge.flat_windows(coherence, cells, beam_curvature)
    if (usable & ~flat).sum() < max(_MIN_SPECKLE_WINDOWS, _SPECKLE_SHARE * usable.sum()):
        return None, usable
    # Speckle also looks flat now and then. Leaving those windows out would sharpen the peak, so only the
    # ones that are also more coherent than the rest go.
    usable &= ~(flat & (coherence[[0, 2]].min(axis=0) > 0.9 * median(coherence[1, usable & ~flat])))
    if not cells.all():
        return surge.one_sided_peak(coherence, cells, usable, beam_curvature), usable
    peak = surge.coherence_peak(coherence, cells, usable)
    return peak if peak and peak.curvature > surge.MIN_SHARPNESS * beam_curvature else None, usable


def _surge_bias(peak: surge.CoherencePeak, beam_curvature: float) -> Floats:
    """As `Surge.bias_m`, in spacings. By symmetry the shape matters neither on a diagonal nor midway between two."""
    lasting = peak.doubt or -_SURGE_GAIN_SIGMA * peak.place * (1 - 4 * peak.place**2)
    passing = np.hypot(_SURGE_FLOOR, _SURGE_EDGE * peak.place**2) * max(1, beam_curvature / peak.curvature) ** 4
    return np.array([lasting, passing])


def _yaw_error(
    pair: PingPair, found: _Diagonals, offset: Floats, phase_sigma_rad: Floats, valid: Flags
) -> Estimate | None:
    """The turn between the pings that attitude missed, from how the phase runs along the overlap (Thomas 4.28-4.30).

    `offset` (P, 3) is each diagonal's true one. Pitch is taken from the attitude sensor.
    """
    head, centres = pair.head, pair.windows.centres
    rows, present = head.same_row, found.overlap.present[head.same_row]
    counts = np.maximum(present.sum(axis=2, keepdims=True), 1)
    place = found.overlap.place[rows]
    place = (place - (place * present).sum(axis=2, keepdims=True) / counts) * present
    moment = (place**2).sum(axis=2)
    # An offset curves the wavefront along the overlap. The two nearest diagonals' offsets cancel.
    share = np.maximum(1 - np.abs(offset[rows]), 0)
    usable = valid[rows] & (share * (moment == 0) < 0.05).all(axis=1)[:, None] & moment.any(axis=1)[:, None]
    if not usable.any():
        return None
    values = found.element_values[rows] / np.maximum(found.element_norm[rows], 1e-30)
    mean = values.sum(axis=2) / counts
    slope_rad = ((place[..., None] * values).sum(axis=2) * mean.conj()).imag
    slope_rad /= np.maximum(np.abs(mean) ** 2 * moment[..., None], 1e-30)
    per_spacing = 2 * np.pi * head.carrier_hz / pair.sound_speed_m_s * head.spacing_m
    # Re-gridding assumed another surge, and so left a curve of its own.
    assumed_m = (found.overlap.offset[rows] - offset[rows])[:, 1:2] * head.spacing_m / 2
    turn_rad = (share[..., None] * slope_rad).sum(axis=1) / per_spacing - assumed_m / pair.fan.range_m[centres]
    element_variance = (share * counts[..., 0]).sum(axis=1) * (share**2 / np.maximum(moment, 0.5)).sum(axis=1)
    reach = head.side * np.cos(pair.depression_rad[centres])
    weights = usable * (reach * per_spacing / phase_sigma_rad[rows]) ** 2 / element_variance[:, None]
    error_rad = (weights * turn_rad / reach).sum() / weights.sum()
    scatter = (weights * (turn_rad / reach - error_rad) ** 2).sum() / usable.sum()
    return Estimate(np.array([error_rad]), np.sqrt([max(scatter, 1) / weights.sum()]))


def _lean(pair: PingPair, found: _Diagonals, slope_s_rad: Floats, peak: surge.CoherencePeak) -> Floats:
    """(3,) as `Surge.lean`.

    Over a seafloor that slopes along track, depression changes across the beam, and a baseline across the line
    of sight moves the peak of coherence. The baseline between two rows is long and known, so it gives that slope.
    """
    head = pair.head
    first, second = head.array_pairs.T
    rows = (first % head.rows == 0) & (second == first + 1) & ~head.between_pings
    if not rows.any():
        return np.zeros(3)
    coherence, cells = found.coherence(rows)
    across_m = -pair.sound_speed_m_s / 2 * slope_s_rad[rows].mean(axis=0)
    along_m = (found.overlap.offset[rows, 1].mean() + surge.peak_places(coherence, peak.curvature)) * head.spacing_m / 2
    usable = found.coherent[rows].any(axis=0) & (np.abs(across_m) > head.spacing_m / 2) & cells.all()
    slope = np.divide(-along_m, across_m, out=np.zeros_like(along_m), where=usable)
    return (peak.weights * slope) @ pair.fan.steeper(pair.depression_rad)[pair.windows.centres]
