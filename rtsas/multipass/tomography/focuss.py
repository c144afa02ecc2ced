"""M-FOCUSS with a sensing matrix for each band (Marston and Kennedy 2016, (53) to (58))."""

import numpy as np

from rtsas.arrays import Complexes, Floats32
from rtsas.kernels.jit import kernel
from rtsas.kernels.lanes import LANES, aligned, load, spread, store

DIVERSITY = 0.8  # the paper's p
ROUNDS = 8
RIDGE = 0.02  # its gamma, for cells of unit power


def focuss(sensing: Complexes, heard: Complexes) -> Complexes:
    """(M, V, C) few heights, the same in all M bands, whose (M, U, V) sensing matrices explain (M, U, C) cells."""
    (bands, elements, cells) = heard.shape
    heights = sensing.shape[2]
    scale = np.sqrt(np.mean(np.abs(heard) ** 2, axis=(0, 1))) + np.float32(1e-30)
    wanted = np.zeros((bands, 2, elements, cells + -cells % LANES), np.float32)
    wanted[:, 0, :, :cells] = heard.real / scale
    wanted[:, 1, :, :cells] = heard.imag / scale
    # The matrix of (57) is linear in the squared weights, so one product gives those of all cells.
    row, column = np.tril_indices(elements)
    outer = sensing[:, row] * sensing[:, column].conj()
    outer = np.concatenate([outer.real, outer.imag], axis=1)
    back = np.block([[sensing.real, -sensing.imag], [sensing.imag, sensing.real]]).swapaxes(1, 2).copy()
    weight = np.full((heights, wanted.shape[3]), 1 / heights, np.float32)
    found = np.empty((bands, 2, *weight.shape), np.float32)
    for _ in range(ROUNDS):
        for band in range(bands):
            solved = solve(outer[band] @ weight, wanted[band], RIDGE)
            np.matmul(back[band], solved.reshape(2 * elements, -1), out=found[band].reshape(2 * heights, -1))
        used = weight
        power = np.einsum("mpvc,mpvc->vc", found, found) * weight**2 / bands
        weight = np.maximum(power, np.float32(1e-16)) ** np.float32(1 - DIVERSITY / 2)
    return (found[:, 0, :, :cells] + np.complex64(1j) * found[:, 1, :, :cells]) * (used[:, :cells] * scale)


@kernel("f4[:, :, ::1](f4[:, ::1], f4[:, :, ::1], f8)")
def solve(lower: Floats32, wanted: Floats32, ridge: float) -> Floats32:
    """(2, U, C) x of (G + ridge I) x = wanted by Cholesky's method, a cell in each lane. C is a multiple of those.

    `lower` (2 T, C) is the lower triangle of the Hermitian G, row by row: the real parts, and then the imaginary.
    """
    _, size, cells = wanted.shape
    entries = len(lower) // 2
    solved = np.empty_like(wanted)
    factor, x = aligned(2 * entries * LANES), aligned(2 * size * LANES)  # the diagonal is kept as its inverse
    step = 2 * LANES
    for first in range(0, cells, LANES):
        for i in range(size):
            row = i * (i + 1) // 2
            for j in range(i + 1):
                other = j * (j + 1) // 2
                real = load(lower, (row + j) * cells + first)
                imag = load(lower, (entries + row + j) * cells + first)
                for k in range(j):
                    a = load(factor, (row + k) * step)
                    b = load(factor, (row + k) * step + LANES)
                    c = load(factor, (other + k) * step)
                    d = load(factor, (other + k) * step + LANES)
                    real = real - (a * c + b * d)
                    imag = imag - (b * c - a * d)
                if j < i:
                    inverse = load(factor, (other + j) * step)
                    (
                        store(factor, (row + j) * step, real * inverse),
                        store(factor, (row + j) * step + LANES, imag * inverse),
                    )
                else:
                    store(factor, (row + i) * step, spread(1.0) / np.sqrt(real + spread(ridge)))
            real = load(wanted, i * cells + first)
            imag = load(wanted, (size + i) * cells + first)
            for k in range(i):
                a = load(factor, (row + k) * step)
                b = load(factor, (row + k) * step + LANES)
                c = load(x, k * step)
                d = load(x, k * step + LANES)
                real = real - (a * c - b * d)
                imag = imag - (a * d + b * c)
            inverse = load(factor, (row + i) * step)
            store(x, i * step, real * inverse), store(x, i * step + LANES, imag * inverse)
        for i in range(size - 1, -1, -1):
            real = load(x, i * step)
            imag = load(x, i * step + LANES)
            for k in range(i + 1, size):
                at = (k * (k + 1) // 2 + i) * step
                a = load(factor, at)
                b = load(factor, at + LANES)
                c = load(x, k * step)
                d = load(x, k * step + LANES)
                real = real - (a * c + b * d)
                imag = imag - (a * d - b * c)
            inverse = load(factor, (i * (i + 3) // 2) * step)
            store(x, i * step, real * inverse), store(x, i * step + LANES, imag * inverse)
            store(solved, i * cells + first, real * inverse), store(solved, (size + i) * cells + first, imag * inverse)
    return solved
