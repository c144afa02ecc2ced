"""Sub-sample interpolation of a peak."""

import numpy as np

from rtsas.arrays import Floats, Samples


def subsample_peak(values: Samples) -> Floats:
    """(dimensions,) the fractional index of the greatest value that is not on an edge.

    It fits a parabola along each axis (Marston and Kennedy 2016, (13)), and moves by at most one sample.
    """
    interior = values[(slice(1, -1),) * values.ndim]
    peak = np.array(np.unravel_index(interior.argmax(), interior.shape)) + 1
    steps = np.eye(values.ndim, dtype=int)
    before = values[*(peak - steps).T].astype(float)
    after = values[*(peak + steps).T].astype(float)
    slope = after - before
    curvature = 4 * float(values[*peak]) - 2 * (before + after)
    return peak + slope / (np.maximum(curvature, np.abs(slope)) + 1e-300)
