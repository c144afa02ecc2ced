"""Detects the first bottom return, as a prior seafloor where there is no altimeter."""

import numpy as np

from rtsas.bathymetry.levels import BLOCK
from rtsas.messages import CompressedEchoes

# These are empirical.
_ELEMENTS = 16  # whose power is averaged
_MIN_BLOCKS = 12
_DYNAMIC_RANGE = 1e-6  # of the mean power, added so that silence has a level
_ONSET_DB = 3.0
_ONSET_DIVISOR = 3  # the onset is the first rise above this part of the greatest
_WATER_COLUMN_DB = 1.0  # within which a level is still that of the water column


def first_return_s(echoes: CompressedEchoes) -> float | None:
    """The travel time at which the echo level first rises and stays up, which tells the seafloor from fish."""
    elements = np.flatnonzero(echoes.live.ravel())[:_ELEMENTS]
    count = echoes.samples.shape[2] // BLOCK
    if not len(elements) or count < _MIN_BLOCKS:
        return None
    samples = echoes.samples.reshape(-1, echoes.samples.shape[2])[elements, : count * BLOCK]
    power = (np.abs(samples) ** 2).reshape(len(elements), count, BLOCK).mean(axis=(0, 2), dtype=np.float64)
    level_db = 10 * np.log10(power + _DYNAMIC_RANGE * power.mean() + 1e-300)
    total_db = np.concatenate([[0], np.cumsum(level_db)])
    edge = np.arange(2, count * 4 // 5)  # the last fifth is too short to show that a level stays up
    # The seafloor brightens over about as far again as it is deep, so the windows grow with range.
    width = np.maximum(edge // 2, 2)
    after = np.minimum(edge + width, count)
    before_db = (total_db[edge] - total_db[edge - width]) / width
    rise_db = (total_db[after] - total_db[edge]) / (after - edge) - before_db
    if rise_db.max() < _ONSET_DB:
        return None
    start = int(np.argmax(rise_db > max(_ONSET_DB, rise_db.max() / _ONSET_DIVISOR)))
    # Walk back from the brightened part to where it left the water column's level.
    quiet = np.flatnonzero(level_db[: after[start]] < before_db[start] + _WATER_COLUMN_DB)
    return echoes.head.first_sample_s + float(quiet[-1] + 1) * BLOCK / echoes.sample_rate_hz
