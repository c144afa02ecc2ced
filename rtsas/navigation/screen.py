"""Tells the windows that hear the seafloor from those that hear something else."""

import numpy as np

from rtsas.arrays import Flags, Floats

_OUTLIER_SIGMAS = 4.0


def screen(shape: Floats, values: Floats, sigma: Floats) -> tuple[Flags, float]:
    """Which values lie on a smooth curve through them all, and their scatter about it over what `sigma` claims.

    The curve is a sum of the first columns of `shape` (N, terms), one for every four values.
    """
    shape = shape[:, : max(1, len(values) // 4)] / sigma[:, None]
    values, weights = values / sigma, np.ones(len(values))
    # Reweighting towards least absolute deviations keeps the outliers from bending the curve that judges them.
    basis = np.linalg.qr(shape)[0]
    for _ in range(4):
        weighted = basis.T * weights
        misfit = values - basis @ np.linalg.solve(weighted @ basis, weighted @ values)
        weights = 1 / np.maximum(np.abs(misfit), 1)
    inliers = np.abs(misfit) <= _OUTLIER_SIGMAS * max(1.0, 1.48 * float(np.median(np.abs(misfit))))
    # The bound counts as four windows, which steadies the estimate where there are few.
    return inliers, float(np.sqrt(((misfit[inliers] ** 2).sum() + 4) / (max(inliers.sum() - shape.shape[1], 0) + 4)))
