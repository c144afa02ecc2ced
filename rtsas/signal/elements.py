"""Finds dead and reversed elements from how each one's echoes agree with its neighbours'."""

import numpy as np

from rtsas.arrays import Complexes, Flags, Floats32, kernel, median

_BLOCK = 128
_BLOCKS = 24  # spread over the record; enough to tell a coherence of 0.3 from none
_MIN_ROW_COHERENCE = 0.25
_DEAD_ROW_SHARE = 0.15  # of the best row's coherence


def mend_elements(samples: Complexes) -> tuple[Flags, Flags, Floats32]:
    """Turn over, in place, the elements of (rows, elements, N) that are wired backwards.

    Returns (rows, elements): which are live, which were turned, and each one's energy.
    """
    rows, elements, count = samples.shape
    block = min(_BLOCK, count)
    starts = np.arange(blocks := min(_BLOCKS, count // block)) * (count - block) // max(blocks - 1, 1)
    live, typical = np.empty((rows, elements), bool), np.zeros(rows)
    turned, heard = np.zeros((rows, elements), bool), np.empty((rows, elements), np.float32)
    for row in range(rows):
        links, energy = _neighbour_sums(samples[row].view(np.float32), starts, block)
        power = heard[row] = energy.sum(axis=1)
        live[row] = power > 1e-3 * median(power)
        live[row] &= _varying(samples[row, :, :: max(1, count // _BLOCK) | 1])
        if elements < 4:
            continue
        coherence = links / np.maximum(np.sqrt(energy[:-1]) * np.sqrt(energy[1:]), 1e-30)
        # Each block's echoes come from their own direction. The row as a whole says which.
        common = coherence.sum(axis=0)
        agreement = (coherence * np.conj(common)).real.sum(axis=1) / max(np.abs(common).sum(), 1e-30)
        typical[row] = median(np.abs(agreement))
        if typical[row] < _MIN_ROW_COHERENCE:
            continue
        if agreement.min() > 0.4 * typical[row]:
            continue
        linked = np.abs(agreement) > 0.4 * typical[row]
        # An end element beside a dead one goes too: nothing can vouch for its polarity.
        live[row] &= np.append(linked, False) | np.append(False, linked)
        for run in np.split(np.arange(elements), np.flatnonzero(~linked) + 1):
            polarity = np.cumprod(np.concatenate([[1.0], np.sign(agreement[run[:-1]])]))
            turned[row, run] = polarity * (polarity.sum() or 1) < 0
        samples[row, turned[row]] *= -1
    if typical.max() > _MIN_ROW_COHERENCE:
        live[typical < _DEAD_ROW_SHARE * typical.max()] = False
    return live, turned, heard


@kernel("b1[::1](c8[:, :])")
def _varying(samples: Complexes) -> Flags:
    """(E,) False for a converter that is stuck at one value."""
    varying = np.empty(len(samples), np.bool_)
    for e in range(len(samples)):
        total, power = 0j, 0.0
        for sample in samples[e]:
            total, power = total + sample, power + np.float64(sample.real) ** 2 + np.float64(sample.imag) ** 2
        varying[e] = power * samples.shape[1] > 1.001 * abs(total) ** 2
    return varying


@kernel("Tuple((c8[:, ::1], f4[:, ::1]))(f4[:, ::1], i8[::1], i8)")
def _neighbour_sums(row: Floats32, starts: np.ndarray, block: int) -> tuple[Complexes, Floats32]:
    """Per block, of interleaved I and Q: (E - 1, B) sums of conj(x[e]) x[e + 1], and (E, B) energies."""
    links = np.empty((len(row) - 1, len(starts)), np.complex64)
    energy = np.empty((len(row), len(starts)), np.float32)
    for e in range(len(row)):
        for b in range(len(starts)):
            x = row[e, 2 * starts[b] : 2 * (starts[b] + block)]
            y = row[min(e + 1, len(row) - 1), 2 * starts[b] : 2 * (starts[b] + block)]
            power, real, imag = np.float32(0), np.float32(0), np.float32(0)
            for i in range(block):
                power += x[2 * i] * x[2 * i] + x[2 * i + 1] * x[2 * i + 1]
                real += x[2 * i] * y[2 * i] + x[2 * i + 1] * y[2 * i + 1]
                imag += x[2 * i] * y[2 * i + 1] - x[2 * i + 1] * y[2 * i]
            energy[e, b] = power
            if e + 1 < len(row):
                links[e, b] = complex(real, imag)
    return links, energy
