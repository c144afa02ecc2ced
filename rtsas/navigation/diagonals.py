"""Correlates the elements that two pings share, on three neighbouring diagonals (Thomas 2020, 4.15-4.18)."""

import numpy as np

from rtsas.arrays import Complexes, Flags, Floats, Floats32, kernel
from rtsas.navigation import surge
from rtsas.navigation.overlap import Overlap
from rtsas.navigation.ping_pair import PingPair
from rtsas.signal.correlate import (
    HALF_LAGS,
    MAX_COHERENCE,
    Peak,
    amplitudes,
    correlate,
    find_peak,
    noise_coherence,
)


class Diagonals:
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

        self._element_lags = lags
        self.counts = overlap.present.sum(axis=2)  # (P, 3)
        norm = self.element_norm.sum(axis=2)
        scale = np.divide(1, norm, out=np.zeros_like(norm), where=norm > 1e-30).astype(np.float32)
        self.lags: Complexes = lags.sum(axis=2) * scale[..., None]  # (P, 3, Q, lags) normalised
        # All diagonals are read at the lag where the nearest one peaks.
        nearest = np.arange(len(norm)), np.where(self.counts > 0, np.abs(overlap.offset), np.inf).argmin(axis=1)
        peak = find_peak(self.lags[nearest])
        self.element_values: Complexes = _read_at(lags, peak.weights)
        self.values: Complexes = self.element_values.sum(axis=2) * scale  # (P, 3, Q)
        above_noise = np.abs(peak.value) > noise_coherence(self.window_cells * self.counts[nearest])[:, None]
        self.coherent: Flags = above_noise & peak.inside & contained  # (P, Q)

    def coherence(self, pairs: Flags) -> tuple[Floats, Floats]:
        """As `surge.diagonal_coherence`, over some of the (P,) pairs of arrays."""
        chosen = self._chosen(pairs)
        return surge.diagonal_coherence(self.element_values[pairs], self.element_norm[pairs], chosen, self.window_cells)

    def in_phase(self, pairs: Flags, usable: Flags) -> Floats:
        """(3, Q) as `coherence`, but read at the lag and phase that a window's `usable` neighbours give.

        At its own they follow its speckle, which favours the far diagonal and pulls the peak in by some 2%.
        """
        chosen = self._chosen(pairs)[..., None]
        norm = np.maximum((self.element_norm[pairs] * chosen).sum(axis=(0, 2)), 1e-30).astype(np.float32)
        lags = (self._element_lags[pairs] * chosen[..., None]).sum(axis=(0, 2)) / norm[..., None]
        middle = np.zeros((len(usable) + 2, lags.shape[2]), np.complex64)
        middle[1:-1] = lags[1] * usable[:, None]
        beside = find_peak(middle[:-2] + middle[2:])
        values = (lags * beside.weights).sum(axis=2) * np.exp(-1j * np.angle(beside.value))
        turn_rad = np.angle((values[2] + values[0].conj()) @ usable)
        return (values * np.exp(-1j * turn_rad * np.array([[-1], [0], [1]]))).real

    def _chosen(self, pairs: Flags) -> Flags:
        balanced = self.overlap.balanced[pairs]
        return balanced if balanced.any(axis=(0, 2)).all() else self.overlap.present[pairs]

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


@kernel("c8[:, :, :, ::1](c8[:, :, :, :, ::1], f4[:, :, ::1])")
def _read_at(lags: Complexes, weights: Floats32) -> Complexes:
    """(P, 3, M, Q, L) correlations, each at the lag that its pair's and window's (P, Q, L) weights read."""
    values = np.zeros(lags.shape[:4], np.complex64)
    for p, d, m in np.ndindex(lags.shape[:3]):
        for q in range(lags.shape[3]):
            real, imag = np.float32(0), np.float32(0)
            for lag in range(lags.shape[4]):
                real += lags[p, d, m, q, lag].real * weights[p, q, lag]
                imag += lags[p, d, m, q, lag].imag * weights[p, q, lag]
            values[p, d, m, q] = complex(real, imag)
    return values
