"""Tells the windows that hear the seafloor from those that hear something else."""

import numpy as np

from rtsas.arrays import Flags, Floats

_OUTLIER_SIGMAS = 4.0
_SOFT_SIGMAS = 2.5
_ROUNDS = 5


def screen(shape: Floats, values: Floats, sigma: Floats) -> tuple[Flags, float]:
    """Which values lie on a smooth curve through them all, and their scatter about it over what `sigma` claims.

    The curve is a sum of the first columns of `shape` (N, terms), one for every four values.
    """
    shape = shape[:, : max(1, len(values) // 4)] / sigma[:, None]
    basis = np.linalg.qr(shape)[0]
    # The curve grows from the median, and far values count for ever less. A few at one end of the swath
    # would otherwise bend the curve that judges them.
    median = np.quantile(values, 0.5, weights=1 / sigma, method="inverted_cdf")
    misfit, values = (values - median) / sigma, values / sigma
    for _ in range(_ROUNDS):
        weighted = basis.T / (1 + (misfit / _SOFT_SIGMAS) ** 2)
        misfit = values - basis @ np.linalg.solve(weighted @ basis, weighted @ values)
    inliers = np.abs(misfit) <= _OUTLIER_SIGMAS * max(1.0, 1.48 * float(np.median(np.abs(misfit))))
    # The bound counts as four windows, which steadies the estimate where there are few.
    return inliers, float(np.sqrt(((misfit[inliers] ** 2).sum() + 4) / (max(inliers.sum() - shape.shape[1], 0) + 4)))
