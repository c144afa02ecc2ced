"""Where a sampled peak lies."""

import numpy as np

from rtsas.arrays import Floats, Samples


def peak_place(values: Samples) -> Floats:
    """(dimensions,) of the greatest value off the edges, by a parabola each way (Marston and Kennedy 2016, (13))."""
    inner = values[(slice(1, -1),) * values.ndim]
    place = np.array(np.unravel_index(inner.argmax(), inner.shape)) + 1
    steps = np.eye(values.ndim, dtype=int)
    before, after = (values[*(place + side * steps).T].astype(float) for side in (-1, 1))
    rise = after - before
    bend = 4 * float(values[*place]) - 2 * (before + after)
    return place + rise / (np.maximum(bend, np.abs(rise)) + 1e-300)
