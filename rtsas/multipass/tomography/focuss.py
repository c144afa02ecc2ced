"""M-FOCUSS with a sensing matrix for each sub-band (Marston and Kennedy 2016, (53) to (58))."""

import numpy as np

from rtsas.arrays import Complexes, Floats32
from rtsas.kernels.jit import inlined, kernel
from rtsas.kernels.lanes import LANES, Lanes, aligned, broadcast, load, store

DIVERSITY = 0.8  # p, with the value of the paper's Fig. 6
REGULARISATION = 0.02  # the paper's gamma, for cells of unit power; empirical
ITERATIONS = 8  # empirical
_MIN_POWER = np.float32(1e-16)  # so that no weight reaches zero; empirical


def focuss(sensing: Complexes, measurements: Complexes) -> Complexes:
    """(M, V, C) vertical profiles of C cells, jointly sparse over the M sub-bands.

    The (M, U, V) sensing matrices map V heights to the (M, U, C) measurements of U views.
    """
    sub_bands, views, cells = measurements.shape
    heights = sensing.shape[2]
    rms = np.sqrt(np.mean(np.abs(measurements) ** 2, axis=(0, 1))) + np.float32(1e-30)
    # Real and imaginary parts are split, and the cells padded to whole vectors.
    normalised = np.zeros((sub_bands, 2, views, cells + -cells % LANES), np.float32)
    normalised[:, 0, :, :cells] = measurements.real / rms
    normalised[:, 1, :, :cells] = measurements.imag / rms
    # The Gram matrix of (57) is linear in the squared weights, so one product gives that of every cell.
    row, column = np.tril_indices(views)
    outer_products = sensing[:, row] * sensing[:, column].conj()
    outer_products = np.concatenate([outer_products.real, outer_products.imag], axis=1)
    adjoint = np.block([[sensing.real, -sensing.imag], [sensing.imag, sensing.real]]).swapaxes(1, 2).copy()

    next_squared_weight = np.full((heights, normalised.shape[3]), 1 / heights, np.float32)
    unweighted = np.empty((sub_bands, 2, *next_squared_weight.shape), np.float32)
    for _ in range(ITERATIONS):
        squared_weight = next_squared_weight
        for band in range(sub_bands):
            solved = cholesky_solve(outer_products[band] @ squared_weight, normalised[band], REGULARISATION)
            np.matmul(adjoint[band], solved.reshape(2 * views, -1), out=unweighted[band].reshape(2 * heights, -1))
        power = np.einsum("mpvc,mpvc->vc", unweighted, unweighted) * squared_weight**2 / sub_bands
        next_squared_weight = np.maximum(power, _MIN_POWER) ** np.float32(1 - DIVERSITY / 2)
    profiles = unweighted[:, 0, :, :cells] + np.complex64(1j) * unweighted[:, 1, :, :cells]
    return profiles * (squared_weight[:, :cells] * rms)


@inlined
def _load_complex(vectors: Floats32, n: int) -> tuple[Lanes, Lanes]:
    """Entry n of an array in which each vector of real parts is followed by its imaginary parts."""
    return load(vectors, 2 * LANES * n), load(vectors, 2 * LANES * n + LANES)


@inlined
def _store_complex(vectors: Floats32, n: int, real: Lanes, imag: Lanes) -> None:
    store(vectors, 2 * LANES * n, real)
    store(vectors, 2 * LANES * n + LANES, imag)


@inlined
def _triangle_index(row: int, column: int) -> int:
    """In a lower triangle that is stored row by row."""
    return row * (row + 1) // 2 + column


@inlined
def _factorise(gram: Floats32, first_cell: int, size: int, regularisation: float, factor: Floats32) -> None:
    """Fills `factor` with L of G + `regularisation` I = L Lᴴ, for one vector of cells. Its diagonal is inverted."""
    entries = len(gram) // 2
    cells = gram.shape[1]
    for i in range(size):
        for j in range(i + 1):
            entry = _triangle_index(i, j)
            real = load(gram, entry * cells + first_cell)
            imag = load(gram, (entries + entry) * cells + first_cell)
            for k in range(j):
                ik_real, ik_imag = _load_complex(factor, _triangle_index(i, k))
                jk_real, jk_imag = _load_complex(factor, _triangle_index(j, k))
                real = real - (ik_real * jk_real + ik_imag * jk_imag)
                imag = imag - (ik_imag * jk_real - ik_real * jk_imag)
            if j < i:
                inverse_diagonal, _ = _load_complex(factor, _triangle_index(j, j))
                _store_complex(factor, entry, real * inverse_diagonal, imag * inverse_diagonal)
            else:
                _store_complex(
                    factor, entry, broadcast(1.0) / np.sqrt(real + broadcast(regularisation)), broadcast(0.0)
                )


@kernel("f4[:, :, ::1](f4[:, ::1], f4[:, :, ::1], f8)")
def cholesky_solve(gram: Floats32, right_side: Floats32, regularisation: float) -> Floats32:
    """(2, U, C) x of (G + `regularisation` I) x = `right_side`, with a cell in each lane. C is a multiple of LANES.

    `gram` (2 T, C) is the lower triangle of the Hermitian G, row by row: the real parts, and then the imaginary.
    """
    _, size, cells = right_side.shape
    solution = np.empty_like(right_side)
    factor = aligned(len(gram) * LANES)
    x = aligned(2 * size * LANES)
    for first_cell in range(0, cells, LANES):
        _factorise(gram, first_cell, size, regularisation, factor)
        for i in range(size):  # forward substitution
            real = load(right_side, i * cells + first_cell)
            imag = load(right_side, (size + i) * cells + first_cell)
            for k in range(i):
                l_real, l_imag = _load_complex(factor, _triangle_index(i, k))
                x_real, x_imag = _load_complex(x, k)
                real = real - (l_real * x_real - l_imag * x_imag)
                imag = imag - (l_real * x_imag + l_imag * x_real)
            inverse_diagonal, _ = _load_complex(factor, _triangle_index(i, i))
            _store_complex(x, i, real * inverse_diagonal, imag * inverse_diagonal)
        for i in range(size - 1, -1, -1):  # back substitution
            real, imag = _load_complex(x, i)
            for k in range(i + 1, size):
                l_real, l_imag = _load_complex(factor, _triangle_index(k, i))
                x_real, x_imag = _load_complex(x, k)
                real = real - (l_real * x_real + l_imag * x_imag)
                imag = imag - (l_real * x_imag - l_imag * x_real)
            inverse_diagonal, _ = _load_complex(factor, _triangle_index(i, i))
            real = real * inverse_diagonal
            imag = imag * inverse_diagonal
            _store_complex(x, i, real, imag)
            store(solution, i * cells + first_cell, real)
            store(solution, (size + i) * cells + first_cell, imag)
    return solution
