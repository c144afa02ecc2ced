"""Tells the windows that hear the seafloor from those that hear something else."""

import numpy as np

from rtsas.arrays import Flags, Floats
from rtsas.kernels.jit import inlined, kernel
from rtsas.kernels.scalars import median
from rtsas.kernels.small_solve import fitted

_OUTLIER_SIGMAS = 4.0
_SOFT_SIGMAS = 2.5
_ROUNDS = 5


@inlined
def _weighted_median(values: Floats, sigma: Floats) -> float:
    """The least value that has half of the weight, which is 1 / sigma, at or below it."""
    weights = np.empty(len(values))
    half = 0.0
    for n in range(len(values)):
        weights[n] = 1 / sigma[n]
        half = half + 0.5 / sigma[n]
    low = -np.inf
    high = np.inf
    for value in values:  # each that lies between the bounds narrows them, so few are weighed
        if low < value < high:
            below = 0.0
            for n in range(len(values)):
                below += weights[n] if values[n] <= value else 0.0
            low, high = (low, value) if below >= half else (value, high)
    return high


@kernel("(f8[:, ::1], f8[::1], f8[::1])")
def screen(shape: Floats, values: Floats, sigma: Floats) -> tuple[Flags, float]:
    """Which values lie on a smooth curve through them all, and their scatter about it over what `sigma` claims.

    The curve is a sum of the first rows of `shape` (terms, N), one for every four values. It grows from a level, and
    far values count for ever less: a few at one end of the swath would otherwise bend the curve that judges them.
    """
    count = len(values)
    terms = min(len(shape), max(1, len(values) // 4))
    basis = np.empty((terms, count))
    weights = np.empty(count)
    misfit = np.empty(count)
    for i in range(terms):
        most = 1e-300
        for n in range(count):
            most = max(most, abs(shape[i, n]))
        for n in range(count):
            basis[i, n] = shape[i, n] / most
    curve = np.full(count, _weighted_median(values, sigma))
    for _ in range(_ROUNDS):
        for n in range(count):
            weights[n] = 1 / (sigma[n] ** 2 + ((values[n] - curve[n]) / _SOFT_SIGMAS) ** 2)
        curve = fitted(basis, values, weights)
    for n in range(count):
        misfit[n] = abs(values[n] - curve[n]) / sigma[n]
    inliers = np.empty(count, np.bool_)
    limit = _OUTLIER_SIGMAS * max(1.0, 1.48 * median(misfit))
    kept = 0
    scatter = 0.0
    for n in range(count):
        inliers[n] = misfit[n] <= limit
        kept = kept + inliers[n]
        scatter = scatter + (misfit[n] ** 2 if inliers[n] else 0.0)
    # The bound counts as four windows, which steadies the estimate where there are few.
    return inliers, np.sqrt((scatter + 4) / (max(kept - terms, 0) + 4))
