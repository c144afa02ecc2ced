"""Tells the windows that hear the seafloor from those that hear something else."""

import numpy as np

from rtsas.arrays import Flags, Floats, kernel, median
from rtsas.navigation.small_solve import fitted

_OUTLIER_SIGMAS = 4.0
_SOFT_SIGMAS = 2.5
_ROUNDS = 5


def screen(shape: Floats, values: Floats, sigma: Floats) -> tuple[Flags, float]:
    """Which values lie on a smooth curve through them all, and their scatter about it over what `sigma` claims.

    The curve is a sum of the first columns of `shape` (N, terms), one for every four values.
    """
    shape, order = shape[:, : max(1, len(values) // 4)], np.argsort(values)
    weight = np.cumsum(1 / sigma[order])
    middle = values[order[np.searchsorted(weight, weight[-1] / 2)]]
    shape = shape / np.maximum(np.abs(shape).max(axis=0), 1e-300)
    misfit = np.abs(_robust_misfit(shape, values, sigma, middle))
    inliers = misfit <= _OUTLIER_SIGMAS * max(1.0, 1.48 * median(misfit))
    # The bound counts as four windows, which steadies the estimate where there are few.
    return inliers, float(np.sqrt((misfit**2 @ inliers + 4) / (max(inliers.sum() - shape.shape[1], 0) + 4)))


@kernel("f8[::1](f8[:, :], f8[:], f8[:], f8)")
def _robust_misfit(shape: Floats, values: Floats, sigma: Floats, start: float) -> Floats:
    """In sigmas. The curve grows from a level `start`, and far values count for ever less: a few at one end of the
    swath would otherwise bend the curve that judges them."""
    misfit = (values - start) / sigma
    for _ in range(_ROUNDS):
        misfit = (values - fitted(shape, values, 1 / (sigma**2 * (1 + (misfit / _SOFT_SIGMAS) ** 2)))) / sigma
    return misfit
