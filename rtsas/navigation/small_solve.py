"""Least squares with a handful of terms, for use inside kernels."""

import numpy as np

from rtsas.arrays import Floats, kernel


@kernel()
def solve(system: Floats) -> bool:
    """Gauss-Jordan in place on (n, n + 1), leaving the answer in the last column. False if it is singular."""
    size = len(system)
    for i in range(size):
        pivot = i
        for j in range(i + 1, size):
            if abs(system[j, i]) > abs(system[pivot, i]):
                pivot = j
        scale = system[pivot, i]
        if abs(scale) < 1e-13:
            return False
        for k in range(size + 1):
            system[pivot, k], system[i, k] = system[i, k], system[pivot, k] / scale
        for j in range(size):
            factor = system[j, i] if j != i else 0.0
            for k in range(size + 1):
                system[j, k] -= factor * system[i, k]
    return True


@kernel()
def fitted(basis: Floats, values: Floats, weights: Floats) -> Floats:
    """(N,) the weighted least-squares fit of `basis` (N, terms) to the values; zero if that is singular."""
    count, terms = basis.shape
    system, curve, total = np.zeros((terms, terms + 1)), np.zeros(count), weights.sum() + 1e-300
    for n in range(count):
        for i in range(terms):
            share = weights[n] / total * basis[n, i]
            for j in range(terms):
                system[i, j] += share * basis[n, j]
            system[i, terms] += share * values[n]
    if solve(system):
        for n in range(count):
            for i in range(terms):
                curve[n] += basis[n, i] * system[i, terms]
    return curve
