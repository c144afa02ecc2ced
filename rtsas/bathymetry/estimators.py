"""The delays between rows in each patch, by correlation (Sæbø 2010, 4.1) or the cross-uncertainty function (4.3).

Resampling the rows on a prior seafloor leaves them dilated only as far as the prior's slope is wrong. A dilation is a
delay that grows along the patch, so it shows as a ramp in the phase of the subpatches. The ramp that sums them most
coherently is found, that dilation is resampled out of envelope and carrier alike, and the rows are correlated again.
"""

from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from rtsas.arrays import Complexes, Floats, Floats32, Ints
from rtsas.bathymetry.patches import SUBPATCHES, SoundingPatches
from rtsas.kernels.lanes import LANES, broadcast, load, store, where_greater
from rtsas.kernels.scalars import clamp
from rtsas.kernels.typed import (
    Complexes3D,
    Complexes4D,
    Contiguous,
    Flags1D,
    Floats1D,
    Floats2D,
    Floats3D,
    Ints2D,
    typed_kernel,
)
from rtsas.signal.correlate import HALF_LAGS, LAGS, MAX_COHERENCE, CorrelationPeak, correlate, energies, find_peak
from rtsas.signal.regrid import regrid

_RAMP_CYCLES = np.arange(-4, 4.1, 0.25)  # of delay gained across a patch
SUBPATCH_POSITIONS = (np.arange(SUBPATCHES) + 0.5) / SUBPATCHES - 0.5  # in patch lengths from its centre
_RAMP_PHASES_RAD = 2 * np.pi * np.outer(SUBPATCH_POSITIONS, np.pad(_RAMP_CYCLES, (0, -len(_RAMP_CYCLES) % LANES)))
_DERAMP = np.stack([np.cos(_RAMP_PHASES_RAD), np.sin(_RAMP_PHASES_RAD)], axis=1, dtype=np.float32)
_MIN_GAIN_NATS = 6.0  # noise alone gains this much from the search in one patch of 2,000
_MAX_DECORRELATION = 0.9  # one less coherence squared, for a dilation to be accepted; empirical
_MAX_SHIFTED_DECORRELATION = 0.75  # the same, for a peak that plain correlation cannot reach
_BLOCK = 16  # samples between knots
_MARGIN = 16  # samples either side of a patch that is resampled: the greatest shift, and the interpolator's reach


class RowCorrelations(NamedTuple):
    """Of P pairs of rows in Q patches. The first pair is the outermost."""

    pairs: Ints  # (P, 2)
    peak: CorrelationPeak  # (P, Q)
    ratios: Floats  # (P,) of each pair's delay to the first's
    # The first pair's delay that was removed before correlating; zero for plain correlation.
    shift_samples: Floats  # (Q,) at the patch's centre
    ramp_cycles: Floats  # (Q,) gained across the patch
    subpatch_lags: Complexes  # (Q, SUBPATCHES, LAGS) the first pair's correlations
    subpatch_energy: Floats  # (rows, Q, SUBPATCHES)
    coherence: Floats  # (P, Q) Sæbø 4.49


class _Dilation(NamedTuple):
    """The peak of the cross-uncertainty function in each of Q patches."""

    shift_samples: Floats1D  # whole
    ramp_cycles: Floats1D
    significant: Flags1D  # it beats plain correlation


def correlate_rows(
    beams: Floats32, patches: SoundingPatches, ratios: Floats, cells: Floats, cycles_per_sample: float, estimator: str
) -> RowCorrelations:
    """`beams` is (rows, 2, N). `ratios` (rows,) is each row's delay after the first, as a fraction of the last's."""
    pairs = _pairs(len(beams))
    lags, energy = _correlate_subpatches(beams, pairs, patches.edges)
    sums, norm = _sum_subpatches(lags, energy, pairs)
    shift = np.zeros(len(cells))
    ramp = np.zeros(len(cells))
    if estimator != "ccf":
        peaks = _search_dilation(lags[0], norm[0], cells)
        chosen = np.arange(len(cells)) if estimator == "cuf" else peaks.significant.nonzero()[0]
        if len(chosen):
            shift[chosen] = peaks.shift_samples[chosen]
            ramp[chosen] = peaks.ramp_cycles[chosen]
            dilation = (ramp / cycles_per_sample / patches.length)[chosen]
            resampled, edges = _undilate(
                beams, patches.edges[chosen], shift[chosen], dilation, ratios, cycles_per_sample
            )
            lags[:, chosen], energy[:, chosen] = _correlate_subpatches(resampled, pairs, edges)
            sums, norm = _sum_subpatches(lags, energy, pairs)
    peak = find_peak(sums)
    pair_ratios = ratios[pairs]
    coherence = np.minimum(np.abs(peak.value) / norm, MAX_COHERENCE)
    return RowCorrelations(pairs, peak, pair_ratios[:, 1] - pair_ratios[:, 0], shift, ramp, lags[0], energy, coherence)


@cache
def _pairs(rows: int) -> Ints:
    """(P, 2) every pair of rows, those furthest apart first."""
    return np.array(sorted(combinations(range(rows), 2), key=lambda pair: pair[0] - pair[1]))


def _correlate_subpatches(beams: Floats32, pairs: Ints, edges: Ints) -> tuple[Complexes, Floats]:
    """(P, Q, SUBPATCHES, LAGS) correlations and (rows, Q, SUBPATCHES) energies."""
    starts = edges[:, :-1].ravel()
    stops = edges[:, 1:].ravel()
    lags = correlate(beams, pairs, starts, stops, HALF_LAGS).reshape(len(pairs), len(edges), SUBPATCHES, -1)
    return lags, energies(beams, starts, stops).reshape(len(beams), -1, SUBPATCHES)


@typed_kernel
def _sum_subpatches(
    lags: Contiguous[Complexes4D], energy: Contiguous[Floats3D], pairs: Ints2D
) -> tuple[Complexes3D, Floats2D]:
    """The (P, Q, LAGS) sums over subpatches, and their (P, Q) norms."""
    sums = np.zeros((*lags.shape[:2], LAGS), np.complex64)
    norm = np.empty(lags.shape[:2])
    for p in range(len(pairs)):
        for q in range(lags.shape[1]):
            upper = 0.0
            lower = 0.0
            for m in range(SUBPATCHES):
                upper += energy[pairs[p, 0], q, m]
                lower += energy[pairs[p, 1], q, m]
                for lag in range(LAGS):
                    sums[p, q, lag] += lags[p, q, m, lag]
            norm[p, q] = max(np.sqrt(upper * lower), 1e-30)
    return sums, norm


@typed_kernel
def _search_dilation(lags: Contiguous[Complexes3D], norm: Floats1D, cells: Floats1D) -> _Dilation:
    """Search (Q, SUBPATCHES, LAGS) correlations over lag and ramp (Sæbø 4.27). Each SIMD lane takes one ramp."""
    shift = np.empty(len(cells))
    ramp = np.empty(len(cells))
    significant = np.empty(len(cells), np.bool_)
    width = _DERAMP.shape[2]
    surface = np.empty((LAGS, width), np.float32)
    peak_power = np.empty(width, np.float32)
    peak_lag = np.empty(width, np.float32)
    for q in range(len(cells)):
        scale = np.float32(1 / norm[q])
        for i in range(0, width, LANES):
            best_power = broadcast(-1.0)
            best_lag = broadcast(0.0)
            for lag in range(LAGS):
                real = imag = broadcast(0.0)
                for m in range(SUBPATCHES):
                    cos = load(_DERAMP, 2 * m * width + i)
                    sin = load(_DERAMP, (2 * m + 1) * width + i)
                    value = lags[q, m, lag]
                    real = real + (cos * value.real - sin * value.imag)
                    imag = imag + (cos * value.imag + sin * value.real)
                real = real * scale
                imag = imag * scale
                power = real * real + imag * imag
                best_lag = where_greater(power, best_power, float(lag), best_lag)
                best_power = where_greater(power, best_power, power, best_power)
                store(surface, lag * width + i, power)
            store(peak_power, i, best_power)
            store(peak_lag, i, best_lag)
        best = 0
        plain_power = 0.0
        for i in range(len(_RAMP_CYCLES)):
            best = i if peak_power[i] > peak_power[best] else best
        for lag in range(1, LAGS - 1):
            plain_power = max(plain_power, surface[lag, len(_RAMP_CYCLES) // 2])
        at_peak_lag = surface[int(peak_lag[best])]
        shift[q] = peak_lag[best] - HALF_LAGS
        best = min(max(best, 1), len(_RAMP_CYCLES) - 2)
        before = np.sqrt(np.float64(at_peak_lag[best - 1]))
        at = np.sqrt(np.float64(at_peak_lag[best]))
        after = np.sqrt(np.float64(at_peak_lag[best + 1]))
        offset = clamp((after - before) / max(2 * (2 * at - before - after), 1e-30), -1.0, 1.0)
        ramp[q] = _RAMP_CYCLES[best] + offset * (_RAMP_CYCLES[1] - _RAMP_CYCLES[0])
        decorrelation = 1 - min(at + offset * (after - before) / 4, MAX_COHERENCE) ** 2
        gain_nats = cells[q] * np.log((1 - min(plain_power, MAX_COHERENCE**2)) / decorrelation)
        significant[q] = gain_nats > _MIN_GAIN_NATS and decorrelation < _MAX_DECORRELATION
        # Plain correlation finds no peak near the ends of its lags.
        significant[q] |= abs(shift[q]) > 1 and decorrelation < _MAX_SHIFTED_DECORRELATION
    return _Dilation(shift, ramp, significant)


def _undilate(
    beams: Floats32, edges: Ints, shift: Floats, dilation: Floats, ratios: Floats, cycles_per_sample: float
) -> tuple[Floats32, Ints]:
    """A copy of the beams for each patch, with its shift and dilation removed. They lie end to end, with new edges."""
    first = edges[:, 0] - _MARGIN
    knots = np.arange(0, (edges[:, -1] - first).max() + _MARGIN + _BLOCK, _BLOCK)
    index = np.clip(first[:, None] + np.arange(knots[-1]), 0, beams.shape[2] - 1)
    centre = (edges[:, 0] + edges[:, -1] - 1) / 2
    delay = shift[:, None] + dilation[:, None] * (knots + (first - centre)[:, None])
    resampled = np.empty((len(beams), 2, *index.shape), np.float32)
    resampled[0] = beams[0][:, index]
    advanced = np.empty((len(edges), 2, knots[-1]), np.float32)
    for row in range(1, len(beams)):
        copies = (beams[row, 0] + 1j * beams[row, 1])[index]
        regrid(copies, np.arange(len(edges)), 0.0, _BLOCK, ratios[row] * delay.T, cycles_per_sample, advanced)
        resampled[row] = advanced.transpose(1, 0, 2)
    return resampled.reshape(len(beams), 2, -1), edges + (np.arange(len(edges)) * knots[-1] - first)[:, None]
