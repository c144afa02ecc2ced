"""Follows a scene as it drifts from one aspect to the next: the report's cumulative-sum algorithm (3D autofocus)."""

from functools import reduce

import numpy as np
import scipy.fft

from rtsas.arrays import Complexes, Floats, Floats32
from rtsas.multipass.peaks import peak_place

_KEPT = 0.85  # of the sum so far, at each frame: a scene changes with aspect
_REACH = 1 / 6  # of a frame: the sigma of a shift from the one before


def drifts(frames: Floats32) -> tuple[Floats, Floats]:
    """Of (S, C, ...) frames of amplitude, each with C channels that drift alike along the other axes.

    Gives (S, axes) pixels by which each lies beyond the rest, and (S,) how many sigmas its match stands out. The first
    sweep matches each to the sum of those before it. That wanders, so the second matches each to all the others.
    """
    shape = frames.shape[2:]
    axes = tuple(range(2, frames.ndim))
    spectra = scipy.fft.rfftn(frames - frames.mean(axis=axes, keepdims=True), axes=axes)
    cycles = [*map(np.fft.fftfreq, shape[:-1]), np.fft.rfftfreq(shape[-1])]
    lags = [np.arange(count) - count // 2 for count in shape]
    near = reduce(np.multiply.outer, [np.exp(-((each / (_REACH * len(each))) ** 2) / 2) for each in lags])
    shifts = np.zeros((len(frames), len(shape)))
    strength = np.zeros(len(frames))

    def undone(n: int) -> Complexes:
        ramps = [
            np.exp(2j * np.pi * each * shift).astype(np.complex64)
            for each, shift in zip(cycles, shifts[n], strict=True)
        ]
        return spectra[n] * reduce(np.multiply.outer, ramps)

    def match(n: int, others: Complexes) -> None:
        product = scipy.fft.fftshift(scipy.fft.irfftn((undone(n) * others.conj()).sum(axis=0), shape))
        if product.any():
            # The nearer of two like peaks is chosen, but its place is not pulled in.
            top = np.rint(peak_place(product * near)).astype(int).clip(1, np.subtract(shape, 2))
            around = product[tuple(slice(each - 1, each + 2) for each in top)]
            shifts[n] += top - 1 + peak_place(around) - np.array(shape) // 2
            strength[n] = product[*top] / product.std()

    total = spectra[0]
    for n in range(1, len(frames)):
        shifts[n] = shifts[n - 1]
        match(n, total)
        total = _KEPT * total + undone(n)
    total = sum(map(undone, range(len(frames))))
    for n in range(len(frames)):
        total -= undone(n)
        match(n, total)
        total += undone(n)
    return shifts - np.median(shifts, axis=0), strength
