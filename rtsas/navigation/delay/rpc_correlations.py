"""Correlates the redundant phase centres of two pings, on three neighbouring diagonals (Thomas 2020, 4.15-4.18)."""

from typing import NamedTuple

import numpy as np

from rtsas.arrays import Complexes, Flags, Floats, Ints
from rtsas.kernels.jit import inlined
from rtsas.kernels.scalars import exp_j, magnitude, phase_rad
from rtsas.kernels.typed import (
    Complexes2D,
    Complexes3D,
    Contiguous,
    Flags1D,
    Flags2D,
    Floats1D,
    Floats2D,
    Ints1D,
    Ints2D,
    Singles3D,
    typed_kernel,
)
from rtsas.navigation.delay.overlap import RpcOverlap
from rtsas.navigation.delay.ping_pair import PingPair
from rtsas.signal.correlate import (
    HALF_LAGS,
    LAGS,
    coherence_threshold,
    correlate,
    correlation_at_peak,
    energies,
    find_peak,
)

_EXCLUDED = -1  # in place of a diagonal
_ALL_DIAGONALS = 0b111
_SHARED_SPECKLE_ROWS = 0.7  # rows less this, times coherence squared, is the excess variance of their sum; empirical
_MIN_BIAS_COHERENCE = 0.1  # the bias's first-order formula grows without limit below this


class DiagonalCoherence(NamedTuple):
    magnitude: Floats2D  # (3, Q) less the bias of a sample coherence
    cells: Floats1D  # (3,) independent samples behind each diagonal


class ZeroOffsetPeak(NamedTuple):
    """The correlations of P pairs of arrays in Q windows, interpolated to where their phase centres coincide."""

    lag: Floats2D  # (P, Q) samples
    value: Complexes2D  # (P, Q)
    inside: Flags2D  # (P, Q) as in `CorrelationPeak`
    coherence_factor: Floats1D  # (P,) the fraction of the coherence that the diagonals' offsets leave
    element_pairs: Floats1D  # (P,) the effective number


class _DiagonalSums(NamedTuple):
    element_norm: Floats2D  # (N, Q) the geometric mean of each pair's energies
    lags: Complexes3D  # (3 P, Q, LAGS) normalised
    nearest_lags: Complexes3D  # (P, Q, LAGS) of the diagonal with the least offset
    nearest_counts: Ints1D  # (P,) its pairs of elements


class _InterpolatedDiagonals(NamedTuple):
    lags: Complexes3D  # (P, Q, LAGS) at zero offset
    coherence_factor: Floats1D  # these two as in `ZeroOffsetPeak`
    element_pairs: Floats1D


class _ValuesAtPeak(NamedTuple):
    element_values: Complexes2D  # (N, Q)
    phase_step_rad: Floats1D  # (Q,)


class RpcCorrelations:
    """The correlations of an `RpcOverlap`'s N pairs of elements, in Q windows."""

    def __init__(self, pair: PingPair, overlap: RpcOverlap) -> None:
        self.overlap = overlap
        self.window_cells = pair.window_cells
        channels = pair.channels(overlap.earlier, overlap.later)
        edges, contained = pair.windows.edges_for(channels)
        starts = edges[:-1]
        stops = edges[1:]
        self._element_lags = correlate(channels, overlap.channels, starts, stops, HALF_LAGS)
        sums = _sum_diagonals(self._element_lags, energies(channels, starts, stops), overlap)
        self._lags = sums.lags
        #: (N, Q)
        self.element_norm = sums.element_norm
        # All diagonals are read at the lag where the nearest one peaks.
        peak = find_peak(sums.nearest_lags)
        #: (P, Q)
        self.coherent = _detect(peak.value, peak.inside, contained, sums.nearest_counts, self.window_cells)
        #: (N, Q) at that lag, and (Q,) the phase from one diagonal to the next, which the echoes' azimuth sets
        self.element_values, self.phase_step_rad = _values_at_peak(
            self._element_lags, sums.lags, peak.weights, overlap.array_pair, self.coherent
        )
        self._aligned_values = _align_pairs(
            self._element_lags, self.element_values, self.element_norm, peak.value, overlap.array_pair, self.coherent
        )

    def coherence(self, pairs: Flags) -> DiagonalCoherence:
        """Pooled over some of the (P,) pairs of arrays, whose delays must agree."""
        rows = sum(pairs.tolist())
        return _pooled_coherence(
            self._aligned_values, self.element_norm, self._diagonals_of(pairs), rows, self.window_cells
        )

    def in_phase_coherence(self, pairs: Flags, usable: Flags) -> Floats:
        """(3, Q) the coherence's real part, at the lag and phase that a window's `usable` neighbours give.

        A window's own lag and phase follow its speckle, which favours the far diagonal and pulls the peak in by 2%.
        """
        lags, neighbour_lags = _sum_neighbours(self._element_lags, self.element_norm, self._diagonals_of(pairs), usable)
        reference = find_peak(neighbour_lags)
        return _in_phase(lags, reference.weights, reference.value, usable)

    def zero_offset_peak(
        self, between_pings: Flags, surge_error: float, phase_step_rad: Floats, curvature: float
    ) -> ZeroOffsetPeak:
        """Interpolate between the diagonals, which makes the delay independent of the echoes' azimuth.

        `surge_error`, in spacings, adds to the offsets of the (P,) pairs that lie `between_pings`.
        """
        offset = self.overlap.offset + (surge_error * between_pings)[:, None]
        lags, coherence_factor, element_pairs = _interpolate_diagonals(
            self._lags, self.overlap.counts, offset, phase_step_rad, curvature
        )
        peak = find_peak(lags)
        return ZeroOffsetPeak(peak.lag, peak.value, peak.inside, coherence_factor, element_pairs)

    def _diagonals_of(self, pairs: Flags) -> Ints:
        return _select_diagonals(pairs, self.overlap.array_pair, self.overlap.diagonal, self.overlap.balanced)


@inlined
def _normalised_sums(lags: Complexes, norm: Floats, group: Ints, groups: int) -> Complexes:
    """(groups, Q, LAGS) of the (N, Q, LAGS) correlations in each group."""
    windows = lags.shape[1]
    sums = np.zeros((groups, windows, LAGS), np.complex64)
    total_norm = np.zeros((groups, windows))
    sum_floats = sums.reshape(groups, -1).view(np.float32)
    lag_floats = lags.reshape(len(lags), -1).view(np.float32)
    for n, g in enumerate(group):
        if g > _EXCLUDED:
            for i in range(sum_floats.shape[1]):
                sum_floats[g, i] += lag_floats[n, i]
            for q in range(windows):
                total_norm[g, q] += norm[n, q]
    for g in range(groups):
        for q in range(windows):
            scale = np.float32(1 / total_norm[g, q] if total_norm[g, q] > 1e-30 else 0)
            for i in range(2 * LAGS):
                sum_floats[g, np.uint64(2 * LAGS * q + i)] *= scale
    return sums


@typed_kernel
def _sum_diagonals(lags: Contiguous[Complexes3D], energy: Contiguous[Floats2D], overlap: RpcOverlap) -> _DiagonalSums:
    counts = overlap.counts
    offset = overlap.offset
    norm = np.empty(lags.shape[:2])
    group = np.empty(len(lags), np.int64)
    for n in range(len(lags)):
        group[n] = 3 * overlap.array_pair[n] + overlap.diagonal[n]
        a = np.uint64(overlap.channels[n, 0])
        b = np.uint64(overlap.channels[n, 1])
        for q in range(lags.shape[1]):
            norm[n, q] = np.sqrt(energy[a, q] * energy[b, q])
    sums = _normalised_sums(lags, norm, group, counts.size)
    nearest_counts = np.empty(len(counts), np.int64)
    nearest_lags = np.empty((len(counts), lags.shape[1], LAGS), np.complex64)
    for p in range(len(counts)):
        nearest = 0
        for d in range(1, 3):
            if counts[p, d] and (not counts[p, nearest] or abs(offset[p, d]) < abs(offset[p, nearest])):
                nearest = d
        nearest_counts[p] = counts[p, nearest]
        for q in range(lags.shape[1]):
            for lag in range(LAGS):
                nearest_lags[p, q, lag] = sums[3 * p + nearest, q, lag]
    return _DiagonalSums(norm, sums, nearest_lags, nearest_counts)


@typed_kernel
def _detect(value: Complexes2D, inside: Flags2D, contained: Flags1D, counts: Ints1D, window_cells: float) -> Flags2D:
    """(P, Q) the peaks that stand above noise, within the search, in windows that contain their echoes."""
    coherent = np.empty(value.shape, np.bool_)
    for p in range(len(value)):
        threshold = coherence_threshold(window_cells * counts[p])
        for q in range(len(contained)):
            coherent[p, q] = magnitude(value[p, q]) > threshold and inside[p, q] and contained[q]
    return coherent


@typed_kernel
def _values_at_peak(
    element_lags: Contiguous[Complexes3D],
    lags: Contiguous[Complexes3D],
    weights: Contiguous[Singles3D],
    array_pair: Ints1D,
    coherent: Flags2D,
) -> _ValuesAtPeak:
    values = np.empty(element_lags.shape[:2], np.complex64)
    phase_step_rad = np.empty(lags.shape[1])
    for n, p in enumerate(array_pair):
        for q in range(len(phase_step_rad)):
            values[n, q] = correlation_at_peak(element_lags, n, q, weights, p)
    for q in range(len(phase_step_rad)):
        phase_step = 0j
        previous = 0j
        for n in range(len(lags)):  # three diagonals for each pair of arrays
            value = correlation_at_peak(lags, n, q, weights, n // 3)
            phase_step += value * previous.conjugate() if n % 3 and coherent[n // 3, q] else 0j
            previous = value
        phase_step_rad[q] = phase_rad(phase_step)
    return _ValuesAtPeak(values, phase_step_rad)


@typed_kernel
def _align_pairs(
    element_lags: Contiguous[Complexes3D],
    values: Contiguous[Complexes2D],
    norm: Contiguous[Floats2D],
    reference: Complexes2D,
    array_pair: Ints1D,
    coherent: Flags2D,
) -> Complexes2D:
    """(N, Q) `values` less each pair of elements' mean phase against the (P, Q) `reference`. The lags too, in place.

    Channels that differ in phase would otherwise cost each diagonal a different share of its coherence.
    """
    aligned = np.empty(values.shape, np.complex64)
    flat_lags = element_lags.reshape(len(values), -1)
    for n, p in enumerate(array_pair):
        total = 0j
        for q in range(values.shape[1]):
            if coherent[p, q]:
                total += values[n, q] * reference[p, q].conjugate() * (1 / max(norm[n, q], 1e-30))
        derotation = np.complex64(exp_j(-phase_rad(total)))
        for q in range(values.shape[1]):
            aligned[n, q] = values[n, q] * derotation
        for i in range(flat_lags.shape[1]):
            flat_lags[n, i] *= derotation
    return aligned


@typed_kernel
def _select_diagonals(pairs: Flags1D, array_pair: Ints1D, diagonal: Ints1D, balanced: Flags1D) -> Ints1D:
    """(N,) each pair of elements' diagonal, or `_EXCLUDED`. If all three have balanced pairs, only those are used."""
    with_balanced = 0  # a bit for each diagonal
    for n, d in enumerate(diagonal):
        if pairs[array_pair[n]] and balanced[n]:
            with_balanced |= 1 << d
    selected = np.empty(len(diagonal), np.int64)
    for n, d in enumerate(diagonal):
        used = pairs[array_pair[n]] and (balanced[n] or with_balanced != _ALL_DIAGONALS)
        selected[n] = d if used else _EXCLUDED
    return selected


@typed_kernel
def _pooled_coherence(
    values: Contiguous[Complexes2D], norm: Contiguous[Floats2D], diagonal: Ints1D, rows: int, window_cells: float
) -> DiagonalCoherence:
    windows = values.shape[1]
    sums = np.zeros((3, windows), np.complex128)
    total_norm = np.zeros((3, windows))
    cells = np.zeros(3)
    for n, d in enumerate(diagonal):
        if d > _EXCLUDED:
            cells[d] += window_cells
            for q in range(windows):
                sums[d, q] += values[n, q]
                total_norm[d, q] += norm[n, q]
    coherence = np.empty((3, windows))
    for q in range(windows):
        for d in range(3):
            coherence[d, q] = min(magnitude(sums[d, q]) / max(total_norm[d, q], 1e-300), 1.0)
        # Rows receive the same speckle, and neighbouring pairs some of it, so their samples are not independent.
        redundancy = 1 + (rows - _SHARED_SPECKLE_ROWS) * max(coherence[0, q], coherence[1, q], coherence[2, q]) ** 2
        for d in range(3):
            biased = coherence[d, q]
            independent_cells = max(cells[d] / redundancy, 1.0)
            coherence[d, q] -= (1 - biased**2) ** 2 / (4 * independent_cells * max(biased, _MIN_BIAS_COHERENCE))
    return DiagonalCoherence(coherence, cells)


@typed_kernel
def _sum_neighbours(
    element_lags: Contiguous[Complexes3D], norm: Contiguous[Floats2D], diagonal: Contiguous[Ints1D], usable: Flags1D
) -> tuple[Complexes3D, Complexes3D]:
    """The (3, Q, LAGS) diagonals, and (1, Q, LAGS) the sum of the middle one in the windows either side."""
    lags = _normalised_sums(element_lags, norm, diagonal, 3)
    neighbours = np.zeros((1, len(usable), LAGS), np.complex64)
    for q in range(len(usable)):
        for other in (q - 1, q + 1):
            if 0 <= other < len(usable) and usable[other]:
                for lag in range(LAGS):
                    neighbours[0, q, lag] += lags[1, other, lag]
    return lags, neighbours


@typed_kernel
def _in_phase(
    lags: Contiguous[Complexes3D], weights: Contiguous[Singles3D], reference: Complexes2D, usable: Flags1D
) -> Floats2D:
    """(3, Q) real parts, after removing each window's (1, Q) `reference` phase and the mean phase between diagonals."""
    values = np.empty(lags.shape[:2], np.complex128)
    coherence = np.empty(lags.shape[:2])
    phase_step = 0j
    for q in range(len(usable)):
        derotation = exp_j(-phase_rad(reference[0, q]))
        for d in range(3):
            values[d, q] = correlation_at_peak(lags, d, q, weights, 0) * derotation
        phase_step += values[2, q] + values[0, q].conjugate() if usable[q] else 0j
    for d in range(3):
        derotation = exp_j(phase_rad(phase_step) * (1 - d))
        for q in range(len(usable)):
            coherence[d, q] = (values[d, q] * derotation).real
    return coherence


@typed_kernel
def _interpolate_diagonals(
    lags: Contiguous[Complexes3D], counts: Ints2D, offset: Floats2D, phase_step_rad: Floats1D, curvature: float
) -> _InterpolatedDiagonals:
    interpolated = np.zeros((len(counts), len(phase_step_rad), LAGS), np.complex64)
    weights = np.empty(3)
    coherence_factor = np.zeros(len(counts))
    element_pairs = np.zeros(len(counts))
    factor = np.complex64(0)
    for p in range(len(counts)):
        for d in range(3):
            # Linear interpolation, with a tiny tail so that a far diagonal is used if there is no other.
            weights[d] = max(1 - abs(offset[p, d]), 1e-6 / (1 + offset[p, d] ** 2)) if counts[p, d] else 0.0
            # The farther diagonal is less coherent. Unless that is made up, the sum leans towards the nearer.
            weights[d] *= np.exp(curvature * min(offset[p, d] ** 2, 1.0) / 2)
        for d in range(3):
            weight = weights[d] / max(weights[0] + weights[1] + weights[2], 1e-300)
            coherence_factor[p] += weight * np.exp(-curvature * offset[p, d] ** 2 / 2)
            element_pairs[p] += weight * counts[p, d]
            for q in range(len(phase_step_rad)):
                if q == 0 or phase_step_rad[q] != phase_step_rad[q - 1]:
                    factor = np.complex64(weight * exp_j(-offset[p, d] * phase_step_rad[q]))
                for lag in range(LAGS):
                    interpolated[p, q, lag] += factor * lags[3 * p + d, q, lag]
    return _InterpolatedDiagonals(interpolated, coherence_factor, element_pairs)
