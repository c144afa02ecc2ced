"""Robust outlier screening, which tells the range windows that hold seafloor echoes from those that do not."""

from typing import NamedTuple

import numpy as np

from rtsas.arrays import Floats
from rtsas.kernels.jit import inlined
from rtsas.kernels.scalars import SIGMA_PER_MAD, median
from rtsas.kernels.small_solve import weighted_fit
from rtsas.kernels.typed import Contiguous, Flags1D, Floats1D, Floats2D, typed_kernel

# These are empirical.
_OUTLIER_SIGMAS = 4.0
_CAUCHY_SCALE_SIGMAS = 2.5  # the residual at which a value's weight is halved
_IRLS_ITERATIONS = 5
_VALUES_PER_TERM = 4
_PRIOR_VALUES = 4  # the stated sigmas count as this many values, which steadies the scale where there are few


class Screening(NamedTuple):
    inliers: Flags1D  # (N,)
    sigma_scale: float  # the inliers' scatter about the curve, over their stated sigmas


@inlined
def _weighted_median(values: Floats, sigma: Floats) -> float:
    """The least value that has half of the weight, which is 1 / sigma, at or below it."""
    weights = np.empty(len(values))
    half_weight = 0.0
    for n in range(len(values)):
        weights[n] = 1 / sigma[n]
        half_weight += 0.5 / sigma[n]
    low = -np.inf
    high = np.inf
    for value in values:  # each that lies between the bounds narrows them, so few are weighed
        if low < value < high:
            below = 0.0
            for n in range(len(values)):
                below += weights[n] if values[n] <= value else 0.0
            if below >= half_weight:
                high = value
            else:
                low = value
    return high


@typed_kernel
def screen_outliers(
    regressors: Contiguous[Floats2D], values: Contiguous[Floats1D], sigma: Contiguous[Floats1D]
) -> Screening:
    """Fit a curve to (N,) values by iteratively reweighted least squares, and find those that lie on it.

    The curve uses the first rows of `regressors` (terms, N), as many as the values can support. It starts from their
    weighted median and uses Cauchy weights, so that outliers at one end of the swath cannot bend it towards themselves.
    """
    count = len(values)
    terms = min(len(regressors), max(1, len(values) // _VALUES_PER_TERM))
    basis = np.empty((terms, count))
    weights = np.empty(count)
    residual_sigmas = np.empty(count)
    for i in range(terms):
        largest = 1e-300
        for n in range(count):
            largest = max(largest, abs(regressors[i, n]))
        for n in range(count):
            basis[i, n] = regressors[i, n] / largest
    curve = np.full(count, _weighted_median(values, sigma))
    for _ in range(_IRLS_ITERATIONS):
        for n in range(count):
            weights[n] = 1 / (sigma[n] ** 2 + ((values[n] - curve[n]) / _CAUCHY_SCALE_SIGMAS) ** 2)
        curve = weighted_fit(basis, values, weights)
    for n in range(count):
        residual_sigmas[n] = abs(values[n] - curve[n]) / sigma[n]
    inliers = np.empty(count, np.bool_)
    limit = _OUTLIER_SIGMAS * max(1.0, SIGMA_PER_MAD * median(residual_sigmas))
    kept = 0
    scatter = 0.0
    for n in range(count):
        inliers[n] = residual_sigmas[n] <= limit
        kept += inliers[n]
        scatter += residual_sigmas[n] ** 2 if inliers[n] else 0.0
    return Screening(inliers, np.sqrt((scatter + _PRIOR_VALUES) / (max(kept - terms, 0) + _PRIOR_VALUES)))
