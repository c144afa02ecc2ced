"""The delays between rows in each patch, by correlation (Sæbø 2010, 4.1) or the cross-uncertainty function (4.3).

Reading the rows on a prior seafloor leaves them dilated only as far as the prior's slope is wrong. A dilation is a
delay that grows along the patch, so it shows as a ramp in the phase of the patch's parts. The ramp that adds them up
best is found, the rows are read again with that dilation taken out, envelope and carrier alike, and then correlated.
"""

from dataclasses import dataclass
from functools import cache
from itertools import combinations

import numpy as np

from rtsas.arrays import Complexes, Flags, Floats, Floats32, Ints
from rtsas.bathymetry.patches import PARTS, SoundingPatches
from rtsas.kernels.jit import kernel
from rtsas.kernels.lanes import LANES, load, spread, store, where_greater
from rtsas.kernels.scalars import clamp
from rtsas.signal.correlate import HALF_LAGS, LAGS, MAX_COHERENCE, Peak, correlate, energies, find_peak
from rtsas.signal.regrid import regrid

_RAMPS = np.arange(-4, 4.1, 0.25)  # cycles of delay gained across a patch
PART_PLACES = (np.arange(PARTS) + 0.5) / PARTS - 0.5  # in patch lengths from its centre
_TURNS_RAD = 2 * np.pi * np.outer(PART_PLACES, np.pad(_RAMPS, (0, -len(_RAMPS) % LANES)))
_UNRAMP = np.stack([np.cos(_TURNS_RAD), np.sin(_TURNS_RAD)], axis=1, dtype=np.float32)
_WORTH_NATS = 6.0  # noise alone gains this much from the search in one patch of 2,000
_BLOCK = 16
_MARGIN = 16  # samples either side of a patch that is read again: the greatest shift, and the interpolator's reach


@dataclass(frozen=True)
class Correlations:
    """Of P pairs of rows in Q patches. The first pair is the outermost."""

    pairs: Ints  # (P, 2)
    peak: Peak  # (P, Q)
    ratios: Floats  # (P,) of each pair's delay to the first's
    # The first pair's delay that was taken out before correlating; zero for plain correlation.
    shift: Floats  # (Q,) samples, at the patch's centre
    ramp: Floats  # (Q,) cycles gained across the patch
    parts: Complexes  # (Q, PARTS, LAGS) the first pair's correlations
    energy: Floats  # (rows, Q, PARTS)
    coherence: Floats  # (P, Q) Sæbø 4.49


def correlate_rows(
    beams: Floats32, patches: SoundingPatches, ratios: Floats, cells: Floats, cycles_per_sample: float, estimator: str
) -> Correlations:
    """`beams` is (rows, 2, N). `ratios` (rows,) is each row's delay after the first, as a share of the last's."""
    pairs = _pairs(len(beams))
    lags, energy = _by_parts(beams, pairs, patches.edges)
    sums, norm = _wholes(lags, energy, pairs)
    shift = np.zeros(len(cells))
    ramp = np.zeros(len(cells))
    if estimator != "ccf":
        shifts, ramps, better = _search(lags[0], norm[0], cells)
        if len(chosen := (better | (estimator == "cuf")).nonzero()[0]):
            shift[chosen] = shifts[chosen]
            ramp[chosen] = ramps[chosen]
            edges = patches.edges[chosen]
            dilation = (ramp / cycles_per_sample / patches.length)[chosen]
            stretches, edges = _dilated(beams, edges, shift[chosen], dilation, ratios, cycles_per_sample)
            lags[:, chosen], energy[:, chosen] = _by_parts(stretches, pairs, edges)
            sums, norm = _wholes(lags, energy, pairs)
    peak = find_peak(sums)
    ends = ratios[pairs]
    coherence = np.minimum(np.abs(peak.value) / norm, MAX_COHERENCE)
    return Correlations(pairs, peak, ends[:, 1] - ends[:, 0], shift, ramp, lags[0], energy, coherence)


@cache
def _pairs(rows: int) -> Ints:
    return np.array(sorted(combinations(range(rows), 2), key=lambda pair: pair[0] - pair[1]))


def _by_parts(beams: Floats32, pairs: Ints, edges: Ints) -> tuple[Complexes, Floats]:
    """(P, Q, PARTS, LAGS) correlations and (rows, Q, PARTS) energies."""
    starts = edges[:, :-1].ravel()
    stops = edges[:, 1:].ravel()
    lags = correlate(beams, pairs, starts, stops, HALF_LAGS).reshape(len(pairs), len(edges), PARTS, -1)
    return lags, energies(beams, starts, stops).reshape(len(beams), -1, PARTS)


@kernel("(c8[:, :, :, ::1], f8[:, :, ::1], i8[:, :])")
def _wholes(lags: Complexes, energy: Floats, pairs: Ints) -> tuple[Complexes, Floats]:
    """The (P, Q, LAGS) sums of the parts, and their (P, Q) norms."""
    sums = np.zeros((*lags.shape[:2], LAGS), np.complex64)
    norm = np.empty(lags.shape[:2])
    for p in range(len(pairs)):
        for q in range(lags.shape[1]):
            upper = lower = 0.0
            for m in range(PARTS):
                upper = upper + energy[pairs[p, 0], q, m]
                lower = lower + energy[pairs[p, 1], q, m]
                for lag in range(LAGS):
                    sums[p, q, lag] += lags[p, q, m, lag]
            norm[p, q] = max(np.sqrt(upper * lower), 1e-30)
    return sums, norm


@kernel("(c8[:, :, ::1], f8[:], f8[:])")
def _search(lags: Complexes, norm: Floats, cells: Floats) -> tuple[Floats, Floats, Flags]:
    """The whole lag and the ramp at the peak of the function (Sæbø 4.27), and whether they beat plain correlation."""
    shift = np.empty(len(cells))
    ramp = np.empty(len(cells))
    better = np.empty(len(cells), np.bool_)
    width = _UNRAMP.shape[2]
    surface = np.empty((LAGS, width), np.float32)
    most = np.empty(width, np.float32)
    where = np.empty(width, np.float32)
    for q in range(len(cells)):
        scale = np.float32(1 / norm[q])
        for i in range(0, width, LANES):
            top = spread(-1.0)
            top_lag = spread(0.0)
            for lag in range(LAGS):
                real = imag = spread(0.0)
                for m in range(PARTS):
                    cos = load(_UNRAMP, 2 * m * width + i)
                    sin = load(_UNRAMP, (2 * m + 1) * width + i)
                    part = lags[q, m, lag]
                    real = real + (cos * part.real - sin * part.imag)
                    imag = imag + (cos * part.imag + sin * part.real)
                real = real * scale
                imag = imag * scale
                here = real * real + imag * imag
                top, top_lag = where_greater(here, top, here, top), where_greater(here, top, float(lag), top_lag)
                store(surface, lag * width + i, here)
            store(most, i, top), store(where, i, top_lag)
        best = 0
        plain = 0.0
        for i in range(len(_RAMPS)):
            best = i if most[i] > most[best] else best
        for lag in range(1, LAGS - 1):
            plain = max(plain, surface[lag, len(_RAMPS) // 2])
        line = surface[int(where[best])]
        shift[q] = where[best] - HALF_LAGS
        best = min(max(best, 1), len(_RAMPS) - 2)
        before = np.sqrt(np.float64(line[best - 1]))
        at = np.sqrt(np.float64(line[best]))
        after = np.sqrt(np.float64(line[best + 1]))
        offset = clamp((after - before) / max(2 * (2 * at - before - after), 1e-30), -1.0, 1.0)
        ramp[q] = _RAMPS[best] + offset * (_RAMPS[1] - _RAMPS[0])
        left = 1 - min(at + offset * (after - before) / 4, MAX_COHERENCE) ** 2
        better[q] = cells[q] * np.log((1 - min(plain, MAX_COHERENCE**2)) / left) > _WORTH_NATS and left < 0.9
        # Plain correlation finds no peak near the ends of its lags.
        better[q] |= abs(shift[q]) > 1 and left < 0.75
    return shift, ramp, better


def _dilated(
    beams: Floats32, edges: Ints, shift: Floats, dilation: Floats, ratios: Floats, cycles_per_sample: float
) -> tuple[Floats32, Ints]:
    """Each patch's own copy of the beams, advanced by its delay line. The copies lie end to end, with new edges."""
    first = edges[:, 0] - _MARGIN
    knots = np.arange(0, (edges[:, -1] - first).max() + _MARGIN + _BLOCK, _BLOCK)
    index = np.clip(first[:, None] + np.arange(knots[-1]), 0, beams.shape[2] - 1)
    delay = shift[:, None] + dilation[:, None] * (knots + (first - (edges[:, 0] + edges[:, -1] - 1) / 2)[:, None])
    stretches = np.empty((len(beams), 2, *index.shape), np.float32)
    stretches[0] = beams[0][:, index]
    moved = np.empty((len(edges), 2, knots[-1]), np.float32)
    for row in range(1, len(beams)):
        copies = (beams[row, 0] + 1j * beams[row, 1])[index]
        regrid(copies, np.arange(len(edges)), 0.0, _BLOCK, ratios[row] * delay.T, cycles_per_sample, moved)
        stretches[row] = moved.transpose(1, 0, 2)
    return stretches.reshape(len(beams), 2, -1), edges + (np.arange(len(edges)) * knots[-1] - first)[:, None]
