"""Finds dead and reversed elements from how each one's echoes agree with its neighbours'."""

import numpy as np

from rtsas.arrays import Complexes, Flags, Floats, Floats32
from rtsas.kernels.jit import kernel
from rtsas.kernels.lanes import LANES, load, spread, times_j, total
from rtsas.kernels.scalars import magnitude, median

_BLOCK = 128
_BLOCKS = 24  # spread over the record; enough to tell a coherence of 0.3 from none
_MIN_ROW_COHERENCE = 0.25
_DEAD_ROW_SHARE = 0.15  # of the best row's coherence


def mend_elements(samples: Complexes) -> tuple[Flags, Flags, Floats32]:
    """Turn over, in place, the elements of (rows, elements, N) that are wired backwards.

    Returns (rows, elements): which are live, which were turned, and each one's energy.
    """
    rows, elements, _ = samples.shape
    live = np.empty((rows, elements), bool)
    typical = [0.0] * rows
    turned = np.zeros((rows, elements), bool)
    heard = np.empty((rows, elements), np.float32)
    for row in range(rows):
        heard[row], live[row], agreement = _agreement(samples[row])
        if elements < 4:
            continue
        typical[row] = median(np.abs(agreement))
        if typical[row] < _MIN_ROW_COHERENCE or min(agreement.tolist()) > 0.4 * typical[row]:
            continue
        linked = np.abs(agreement) > 0.4 * typical[row]
        # An end element beside a dead one goes too: nothing can vouch for its polarity.
        live[row] &= np.append(linked, False) | np.append(False, linked)
        for run in np.split(np.arange(elements), np.flatnonzero(~linked) + 1):
            polarity = np.cumprod(np.concatenate([[1.0], np.sign(agreement[run[:-1]])]))
            turned[row, run] = polarity * (polarity.sum() or 1) < 0
        samples[row, turned[row]] *= -1
    for row in range(rows):
        if max(typical) > _MIN_ROW_COHERENCE and typical[row] < _DEAD_ROW_SHARE * max(typical):
            live[row] = False
    return live, turned, heard


@kernel("(c8[:, ::1],)")
def _agreement(row: Complexes) -> tuple[Floats, Flags, Floats]:
    """(E,) energies, whether each element is heard at all, and (E - 1,) its signed coherence with the next."""
    (elements, count) = row.shape
    floats = row.view(np.float32)
    block = min(_BLOCK, count - count % (LANES // 2))
    blocks = min(_BLOCKS, count // max(block, 1))
    links = np.empty((elements, blocks), np.complex128)
    energy = np.empty((elements, blocks))
    power = np.zeros(elements)
    live = np.empty(elements, np.bool_)
    for e in range(elements):
        onward = 2 * count * (e + 1 < elements)
        mean = spread(0.0)
        for b in range(blocks):
            first = 2 * (e * count + b * (count - block) // max(blocks - 1, 1))
            square = real = imag = spread(0.0)
            for i in range(first, first + 2 * block, LANES):
                x = load(floats, i)
                y = load(floats, i + onward)
                square = square + x * x
                real = real + x * y
                imag = imag + times_j(x) * y
                mean += x
            energy[e, b] = total(square)
            links[e, b] = complex(total(real), total(imag))
            power[e] += energy[e, b]
        # A converter may be stuck at one value.
        steady = np.float64(total(mean)) ** 2 + np.float64(total(times_j(mean))) ** 2
        live[e] = 2 * power[e] * block * blocks > 1.001 * steady
    agreement = np.zeros(elements - 1)
    weight = 0.0
    least = 1e-3 * median(power)
    for b in range(blocks):
        # Each block's echoes come from their own direction. The row as a whole says which.
        common = 0j
        for e in range(elements - 1):
            links[e, b] *= 1 / max(np.sqrt(energy[e, b] * energy[e + 1, b]), 1e-30)
            common += links[e, b]
        for e in range(elements - 1):
            agreement[e] += (links[e, b] * common.conjugate()).real
        weight += magnitude(common)
    for e in range(elements):
        live[e] &= power[e] > least
    for e in range(elements - 1):
        agreement[e] /= max(weight, 1e-30)
    return power, live, agreement
