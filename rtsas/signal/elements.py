"""Finds dead and polarity-reversed elements from the coherence of each with its neighbours."""

from typing import NamedTuple

import numpy as np

from rtsas.arrays import Complexes, Flags, Floats, Floats32
from rtsas.kernels.lanes import LANES, broadcast, load, times_j, total
from rtsas.kernels.scalars import magnitude, median
from rtsas.kernels.typed import Complexes2D, Contiguous, Flags1D, Floats1D, typed_kernel

_BLOCK = 128  # samples
_BLOCKS = 24  # spread over the record; enough to tell a coherence of 0.3 from none
# These are empirical.
_MIN_ELEMENTS = 4  # in a row, for its typical coherence to judge them by
_TYPICAL_QUANTILE = 0.75  # of a row's links. A dead element breaks two, so the median fails with a quarter dead
_MIN_ROW_COHERENCE = 0.25
_MIN_LINK_RATIO = 0.4  # of the row's typical coherence, for two neighbours to count as coherent
_DEAD_ROW_RATIO = 0.15  # of the best row's coherence
_SILENT_RATIO = 1e-3  # of the row's median energy
_STUCK_RATIO = 1.001  # total energy over that of the mean, below which a converter is stuck at one value


class ElementHealth(NamedTuple):
    live: Flags  # (rows, elements), as are the next two
    polarity_reversed: Flags
    energy: Floats32
    link_phase_rad: Floats  # as in `CompressedEchoes`


class _RowStatistics(NamedTuple):
    energy: Floats1D  # (E,)
    has_signal: Flags1D  # (E,)
    coherence: Floats1D  # (E - 1,) of each element with the next; negative if their polarities differ
    quadrature: Floats1D  # (E - 1,) the imaginary part of the same


def correct_elements(samples: Complexes) -> ElementHealth:
    """Negate, in place, the elements of (rows, elements, N) whose polarity is reversed."""
    rows, elements, _ = samples.shape
    live = np.empty((rows, elements), bool)
    polarity_reversed = np.zeros((rows, elements), bool)
    energy = np.empty((rows, elements), np.float32)
    row_coherence = {}  # of the rows that have enough links to judge
    link_phase_rad = np.full((rows, elements - 1), np.nan)
    for row in range(rows):
        energy[row], live[row], coherence, quadrature = _neighbour_coherence(samples[row])
        strength = np.hypot(coherence, quadrature)
        judged = sorted(strength[live[row, 1:] & live[row, :-1]].tolist())
        if len(judged) < _MIN_ELEMENTS - 1:
            continue
        row_coherence[row] = judged[int(_TYPICAL_QUANTILE * len(judged))]
        if row_coherence[row] < _MIN_ROW_COHERENCE:
            continue
        linked = strength > _MIN_LINK_RATIO * row_coherence[row]
        link_phase_rad[row, linked] = np.arctan2(quadrature * np.sign(coherence), np.abs(coherence))[linked]
        if linked.all() and min(coherence.tolist()) > 0:
            continue
        # An end element beside a dead one is dropped too, since its polarity cannot be checked.
        live[row] &= np.append(linked, False) | np.append(False, linked)
        polarity_reversed[row] = _minority_polarity(coherence, linked)
        samples[row, polarity_reversed[row]] *= -1
    best = max(row_coherence.values(), default=0.0)
    for row, typical in row_coherence.items():
        if best > _MIN_ROW_COHERENCE and typical < _DEAD_ROW_RATIO * best:
            live[row] = False
    return ElementHealth(live, polarity_reversed, energy, link_phase_rad)


def _minority_polarity(coherence: Floats, linked: Flags) -> Flags:
    """(E,) the elements whose polarity is opposite to that of most in their run of linked neighbours."""
    minority = np.zeros(len(linked) + 1, bool)
    for run in np.split(np.arange(len(minority)), np.flatnonzero(~linked) + 1):
        polarity = np.cumprod(np.concatenate([[1.0], np.sign(coherence[run[:-1]])]))
        majority = polarity.sum() or 1
        minority[run] = polarity * majority < 0
    return minority


@typed_kernel
def _neighbour_coherence(row: Contiguous[Complexes2D]) -> _RowStatistics:
    """Of one row's (E, N) samples."""
    elements, count = row.shape
    floats = row.view(np.float32)
    block = min(_BLOCK, count - count % (LANES // 2))
    blocks = min(_BLOCKS, count // max(block, 1))
    products = np.empty((elements, blocks), np.complex128)
    block_energy = np.empty((elements, blocks))
    energy = np.zeros(elements)
    has_signal = np.empty(elements, np.bool_)
    for e in range(elements):
        to_next = 2 * count if e + 1 < elements else 0
        mean = broadcast(0.0)
        for b in range(blocks):
            first = 2 * (e * count + b * (count - block) // max(blocks - 1, 1))
            square = real = imag = broadcast(0.0)
            for i in range(first, first + 2 * block, LANES):
                x = load(floats, i)
                y = load(floats, i + to_next)
                square = square + x * x
                real = real + x * y
                imag = imag + times_j(x) * y
                mean += x
            block_energy[e, b] = total(square)
            products[e, b] = complex(total(real), total(imag))
            energy[e] += block_energy[e, b]
        dc_energy = np.float64(total(mean)) ** 2 + np.float64(total(times_j(mean))) ** 2
        has_signal[e] = 2 * energy[e] * block * blocks > _STUCK_RATIO * dc_energy
    coherence = np.zeros(elements - 1)
    quadrature = np.zeros(elements - 1)
    weight = 0.0
    silent_energy = _SILENT_RATIO * median(energy)
    for b in range(blocks):
        # Each block's echoes come from their own direction, whose phase the sum along the row estimates.
        common = 0j
        for e in range(elements - 1):
            products[e, b] *= 1 / max(np.sqrt(block_energy[e, b] * block_energy[e + 1, b]), 1e-30)
            common += products[e, b]
        for e in range(elements - 1):
            coherence[e] += (products[e, b] * common.conjugate()).real
            quadrature[e] += (products[e, b] * common.conjugate()).imag
        weight += magnitude(common)
    for e in range(elements):
        has_signal[e] &= energy[e] > silent_energy
    for e in range(elements - 1):
        coherence[e] /= max(weight, 1e-30)
        quadrature[e] /= max(weight, 1e-30)
    return _RowStatistics(energy, has_signal, coherence, quadrature)
