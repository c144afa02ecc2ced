"""Least squares with a handful of terms, for use inside kernels."""

import numpy as np

from rtsas.arrays import Floats
from rtsas.kernels.typed import Contiguous, Floats1D, Floats2D, typed_kernel

_ONE = np.uint64(1)
_MIN_PIVOT = 1e-13  # some 500 times float64's rounding, in a system scaled to about one


@typed_kernel
def solve(system: Contiguous[Floats2D]) -> bool:
    """Gauss-Jordan in place on (n, n + 1), leaving the answer in the last column. False if it is singular."""
    size = np.uint64(len(system))  # unsigned, which spares the check for negative indices
    for i in range(size):
        pivot = i
        for j in range(i + _ONE, size):
            pivot = j if abs(system[j, i]) > abs(system[pivot, i]) else pivot
        if abs(system[pivot, i]) < _MIN_PIVOT:
            return False
        scale = 1 / system[pivot, i]
        system[pivot, i] = system[i, i]
        for k in range(i + _ONE, size + _ONE):
            value = system[pivot, k] * scale
            system[pivot, k] = system[i, k]
            for j in range(size):
                system[j, k] -= system[j, i] * value
            system[i, k] = value
    return True


@typed_kernel
def weighted_fit(basis: Contiguous[Floats2D], values: Contiguous[Floats1D], weights: Contiguous[Floats1D]) -> Floats:
    """(N,) the weighted least-squares fit of `basis` (terms, N) to the values; zero if that is singular."""
    terms, count = basis.shape
    total_weight = 1e-300
    system = np.empty((terms, terms + 1))
    curve = np.zeros(count)
    for n in range(count):
        total_weight += weights[n]
    for i in range(terms):
        for j in range(i, terms + 1):
            other = basis[j] if j < terms else values
            product = 0.0
            for n in range(count):
                product += weights[n] * basis[i, n] * other[n]
            system[i, j] = product / total_weight
            if j < terms:
                system[j, i] = system[i, j]
    if solve(system):
        for i in range(terms):
            factor = system[i, terms]
            for n in range(count):
                curve[n] += basis[i, n] * factor
    return curve
