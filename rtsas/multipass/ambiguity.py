"""Resolves the whole cycles of a series of phase measurements from their envelopes."""

import numpy as np
from scipy.ndimage import median_filter

from rtsas.arrays import Floats
from rtsas.multipass.smooth_fit import MAD_PER_SIGMA

_SAFE_SIGMA_CYCLES = 0.15  # rounding noise of this sigma errs less than once in a thousand


def cycle_ambiguities(envelope_less_phase_cycles: Floats) -> Floats:
    """(N,) the whole cycles to add to a series of unwrapped phases, from their (N,) noisy offsets from the envelopes.

    The offsets are median filtered, over as many neighbours as their noise requires.
    """
    offset_cycles = envelope_less_phase_cycles
    if len(offset_cycles) < 2:
        return np.rint(offset_cycles)
    steps = np.diff(offset_cycles)
    # A cycle slip is a whole step, so this circular measure of the noise ignores it.
    concentration = np.cos(2 * np.pi * steps).mean()
    safe_concentration = np.exp(-((2 * np.pi * _SAFE_SIGMA_CYCLES) ** 2))
    if concentration > safe_concentration + 1 / np.sqrt(len(steps)):
        return np.rint(offset_cycles)
    sigma_cycles = np.median(np.abs(steps)) / MAD_PER_SIGMA / np.sqrt(2)
    radius = int(min(2 * (sigma_cycles / _SAFE_SIGMA_CYCLES) ** 2 + 1, len(steps)))
    return np.rint(median_filter(offset_cycles, 2 * radius + 1, mode="reflect"))
