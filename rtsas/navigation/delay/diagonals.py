"""Correlates the elements that two pings share, on three neighbouring diagonals (Thomas 2020, 4.15-4.18)."""

import numpy as np

from rtsas.arrays import Complexes, Flags, Floats, Floats32, Ints
from rtsas.kernels.jit import inlined, kernel
from rtsas.kernels.scalars import exp_j, magnitude, phase_rad
from rtsas.navigation.delay.overlap import Overlap
from rtsas.navigation.delay.ping_pair import PingPair
from rtsas.signal.correlate import HALF_LAGS, LAGS, Peak, correlate, energies, find_peak, noise_coherence, read_at


class Diagonals:
    """The correlations of an `Overlap`'s N pairs of elements, in Q windows."""

    def __init__(self, pair: PingPair, overlap: Overlap) -> None:
        self.overlap = overlap
        self.window_cells = pair.window_cells
        channels = pair.channels(overlap.earlier, overlap.later)
        edges, contained = pair.windows.fitted_to(channels)
        spans = (edges[:-1], edges[1:])
        where = (overlap.array_pair, overlap.diagonal)
        self._element_lags = lags = correlate(channels, overlap.channels, *spans, HALF_LAGS)
        pooled = _pooled(lags, energies(channels, *spans), overlap.channels, *where, overlap.counts, overlap.offset)
        self.element_norm, self._lags, nearest_lags, nearest_counts = pooled
        # All diagonals are read at the lag where the nearest one peaks.
        peak = find_peak(nearest_lags)
        #: (P, Q)
        self.coherent = _coherent(peak.value, peak.inside, contained, nearest_counts, self.window_cells)
        #: (N, Q), and (Q,) the phase from one diagonal to the next, which is set by where the echoes come from
        self.element_values, self.turn_rad = _read(lags, self._lags, peak.weights, overlap.array_pair, self.coherent)

    def coherence(self, pairs: Flags) -> tuple[Floats, Floats]:
        """Pool some of the (P,) pairs of arrays, whose delays must agree.

        Gives (3, Q) coherences, less the bias that a magnitude has, and (3,) independent samples behind each.
        """
        chosen = self._chosen(pairs)
        rows = sum(pairs.tolist())
        return _coherence(self.element_values, self.element_norm, chosen, rows, self.window_cells)

    def in_phase(self, pairs: Flags, usable: Flags) -> Floats:
        """(3, Q) as `coherence`, but read at the lag and phase that a window's `usable` neighbours give.

        At its own they follow its speckle, which favours the far diagonal and pulls the peak in by some 2%.
        """
        lags, beside_lags = _beside(self._element_lags, self.element_norm, self._chosen(pairs), usable)
        beside = find_peak(beside_lags)
        return _in_phase(lags, beside.weights, beside.value, usable)

    def where_centres_meet(
        self, moved: Flags, shift: float, turn_rad: Floats, curvature: float
    ) -> tuple[Peak, Floats, Floats]:
        """Interpolate between the diagonals, to no offset at all. Those of the (P,) `moved` pairs lie `shift` further.

        That frees the delay from the echoes' direction. Gives the peak, and (P,) the share of its coherence that
        the offsets leave, and the pairs of elements behind it.
        """
        offset = (self.overlap.offset.T + shift * moved).T
        lags, kept, counts = _blended(self._lags, self.overlap.counts, offset, turn_rad, curvature)
        return find_peak(lags), kept, counts

    def _chosen(self, pairs: Flags) -> Ints:
        return _chosen(pairs, self.overlap.array_pair, self.overlap.diagonal, self.overlap.balanced)


@inlined
def _sums(lags: Complexes, norm: Floats, group: Ints, groups: int) -> Complexes:
    """(groups, Q, LAGS) normalised sums of the (N, Q, LAGS) correlations in each; group -1 is left out."""
    windows = lags.shape[1]
    sums = np.zeros((groups, windows, LAGS), np.complex64)
    total = np.zeros((groups, windows))
    floats = sums.reshape(groups, -1).view(np.float32)
    parts = lags.reshape(len(lags), -1).view(np.float32)
    for n, g in enumerate(group):
        if g >= 0:
            for i in range(floats.shape[1]):
                floats[g, i] += parts[n, i]
            for q in range(windows):
                total[g, q] += norm[n, q]
    for g in range(groups):
        for q in range(windows):
            scale = np.float32(1 / total[g, q] if total[g, q] > 1e-30 else 0)
            for i in range(2 * LAGS):
                floats[g, np.uint64(2 * LAGS * q + i)] *= scale
    return sums


@kernel("(c8[:, :, ::1], f8[:, ::1], i8[:, :], i8[:], i8[:], i8[:, :], f8[:, :])")
def _pooled(
    lags: Complexes, energy: Floats, channels: Ints, array_pair: Ints, diagonal: Ints, counts: Ints, offset: Floats
) -> tuple[Floats, Complexes, Complexes, Ints]:
    """(N, Q) norms, (3 P, Q, LAGS) diagonals, and of each pair of arrays the nearest diagonal with its count."""
    norm = np.empty(lags.shape[:2])
    group = np.empty(len(lags), np.int64)
    for n in range(len(lags)):
        group[n] = 3 * array_pair[n] + diagonal[n]
        a = np.uint64(channels[n, 0])
        b = np.uint64(channels[n, 1])
        for q in range(lags.shape[1]):
            norm[n, q] = np.sqrt(energy[a, q] * energy[b, q])
    sums = _sums(lags, norm, group, counts.size)
    nearest_counts = np.empty(len(counts), np.int64)
    nearest = np.empty((len(counts), lags.shape[1], LAGS), np.complex64)
    for p in range(len(counts)):
        best = 0
        for d in range(1, 3):
            best = d if counts[p, d] and (not counts[p, best] or abs(offset[p, d]) < abs(offset[p, best])) else best
        nearest_counts[p] = counts[p, best]
        for q in range(lags.shape[1]):
            for lag in range(LAGS):
                nearest[p, q, lag] = sums[3 * p + best, q, lag]
    return norm, sums, nearest, nearest_counts


@kernel("b1[:, ::1](c8[:, :], b1[:, :], b1[:], i8[:], f8)")
def _coherent(value: Complexes, inside: Flags, contained: Flags, counts: Ints, window_cells: float) -> Flags:
    coherent = np.empty(value.shape, np.bool_)
    for p in range(len(value)):
        least = noise_coherence(window_cells * counts[p])
        for q in range(len(contained)):
            coherent[p, q] = magnitude(value[p, q]) > least and inside[p, q] and contained[q]
    return coherent


@kernel("(c8[:, :, ::1], c8[:, :, ::1], f4[:, :, ::1], i8[:], b1[:, :])")
def _read(
    element_lags: Complexes, lags: Complexes, weights: Floats32, array_pair: Ints, coherent: Flags
) -> tuple[Complexes, Floats]:
    values = np.empty(element_lags.shape[:2], np.complex64)
    turn_rad = np.empty(lags.shape[1])
    for n, p in enumerate(array_pair):
        for q in range(len(turn_rad)):
            values[n, q] = read_at(element_lags, n, q, weights, p)
    for q in range(len(turn_rad)):
        turn = 0j
        last = 0j
        for n in range(len(lags)):
            value = read_at(lags, n, q, weights, n // 3)
            turn = turn + (value * last.conjugate() if n % 3 and coherent[n // 3, q] else 0j)
            last = value
        turn_rad[q] = phase_rad(turn)
    return values, turn_rad


@kernel("i8[::1](b1[:], i8[:], i8[:], b1[:])")
def _chosen(pairs: Flags, array_pair: Ints, diagonal: Ints, balanced: Flags) -> Ints:
    """(N,) each pair's diagonal if it counts, or else -1. If all three have balanced pairs, only those count."""
    chosen = np.empty(len(diagonal), np.int64)
    seen = 0
    for n, d in enumerate(diagonal):
        seen |= (pairs[array_pair[n]] and balanced[n]) << d
    for n, d in enumerate(diagonal):
        chosen[n] = d if pairs[array_pair[n]] and (balanced[n] or seen != 0b111) else -1
    return chosen


@kernel("(c8[:, ::1], f8[:, ::1], i8[:], i8, f8)")
def _coherence(values: Complexes, norm: Floats, chosen: Ints, rows: int, window_cells: float) -> tuple[Floats, Floats]:
    windows = values.shape[1]
    sums = np.zeros((3, windows), np.complex128)
    coherence = np.zeros((3, windows))
    cells = np.zeros(3)
    for n, d in enumerate(chosen):
        if d >= 0:
            cells[d] += window_cells
            for q in range(windows):
                sums[d, q] += values[n, q]
                coherence[d, q] += norm[n, q]
    for q in range(windows):
        for d in range(3):
            coherence[d, q] = min(magnitude(sums[d, q]) / max(coherence[d, q], 1e-300), 1.0)
        # Rows hear the same speckle, and neighbouring pairs some of it, so they count for less than their number.
        shared = 1 + (rows - 0.7) * max(coherence[0, q], coherence[1, q], coherence[2, q]) ** 2
        for d in range(3):
            found = coherence[d, q]
            coherence[d, q] -= (1 - found**2) ** 2 / (4 * max(cells[d] / shared, 1.0) * max(found, 0.1))
    return coherence, cells


@kernel("(c8[:, :, ::1], f8[:, ::1], i8[::1], b1[:])")
def _beside(element_lags: Complexes, norm: Floats, chosen: Ints, usable: Flags) -> tuple[Complexes, Complexes]:
    """The (3, Q, LAGS) diagonals, and (1, Q, LAGS) the sum of the middle one in the windows either side."""
    lags = _sums(element_lags, norm, chosen, 3)
    beside = np.zeros((1, len(usable), LAGS), np.complex64)
    for q in range(len(usable)):
        for other in (q - 1, q + 1):
            if 0 <= other < len(usable) and usable[other]:
                for lag in range(LAGS):
                    beside[0, q, lag] += lags[1, other, lag]
    return lags, beside


@kernel("f8[:, ::1](c8[:, :, ::1], f4[:, :, ::1], c8[:, :], b1[:])")
def _in_phase(lags: Complexes, weights: Floats32, beside: Complexes, usable: Flags) -> Floats:
    values = np.empty(lags.shape[:2], np.complex128)
    coherence = np.empty(lags.shape[:2])
    turn = 0j
    for q in range(len(usable)):
        back = exp_j(-phase_rad(beside[0, q]))
        for d in range(3):
            values[d, q] = read_at(lags, d, q, weights, 0) * back
        turn += values[2, q] + values[0, q].conjugate() if usable[q] else 0j
    for d in range(3):
        back = exp_j(phase_rad(turn) * (1 - d))
        for q in range(len(usable)):
            coherence[d, q] = (values[d, q] * back).real
    return coherence


@kernel("(c8[:, :, ::1], i8[:, :], f8[:, :], f8[:], f8)")
def _blended(
    lags: Complexes, counts: Ints, offset: Floats, turn_rad: Floats, curvature: float
) -> tuple[Complexes, Floats, Floats]:
    blend = np.zeros((len(counts), len(turn_rad), LAGS), np.complex64)
    weights = np.empty(3)
    kept = np.zeros(len(counts))
    pairs = np.zeros(len(counts))
    factor = np.complex64(0)
    for p in range(len(counts)):
        for d in range(3):
            weights[d] = max(1 - abs(offset[p, d]), 1e-6 / (1 + offset[p, d] ** 2)) if counts[p, d] else 0.0
        for d in range(3):
            share = weights[d] / max(weights[0] + weights[1] + weights[2], 1e-300)
            kept[p] += share * np.exp(-curvature * offset[p, d] ** 2 / 2)
            pairs[p] += share * counts[p, d]
            for q in range(len(turn_rad)):
                if q == 0 or turn_rad[q] != turn_rad[q - 1]:
                    factor = np.complex64(share * exp_j(-offset[p, d] * turn_rad[q]))
                for lag in range(LAGS):
                    blend[p, q, lag] += factor * lags[3 * p + d, q, lag]
    return blend, kept, pairs
