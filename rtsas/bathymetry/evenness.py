"""Whether a patch is one piece of seafloor, judged from its parts."""

from dataclasses import dataclass

import numpy as np

from rtsas.arrays import Flags, Floats
from rtsas.bathymetry.estimators import PART_PLACES, Correlations
from rtsas.bathymetry.patches import PARTS
from rtsas.signal.correlate import phase_sigma_rad

_MIN_MIDDLE = 0.3  # of the echo that an even patch has in its middle third
_SPECKLE_OFFSET = 0.08  # of the echo's centroid, in patch lengths
_QUARTERS_CHI_SQUARE = 12.0  # passed by one even patch in 130


@dataclass(frozen=True)
class Evenness:
    """Each is (Q,)."""

    lit: Flags  # False where the middle is in shadow, and only the ends echo
    offset: Floats  # in patch lengths, from the centre to where a partly lit patch has its echo
    scatter_rad: Floats  # rms of the phase along the patch, beyond its noise: a step, or relief


def judge_evenness(found: Correlations, cells: Floats) -> Evenness:
    parts = found.parts * np.exp(-1j * np.angle(found.peak.value[0]))[:, None]
    share = parts.real / np.maximum(np.abs(found.peak.value[0]), 1e-30)[:, None]
    lit = np.abs(parts[:, PARTS // 3 : -PARTS // 3].sum(axis=1)) > _MIN_MIDDLE * np.abs(found.peak.value[0]) / 3
    offset = np.clip(share @ PART_PLACES, -0.5, 0.5)

    quarters = parts.reshape(len(parts), 4, -1).sum(axis=2)
    energy = found.energy[[0, -1]].reshape(2, len(parts), 4, -1).sum(axis=3)
    strength, phase_rad = np.abs(quarters).astype(np.float64), np.angle(quarters)
    sigma_rad = phase_sigma_rad(strength / np.maximum(np.sqrt(energy.prod(axis=0)), 1e-300), cells[:, None] / 4 - 2)
    chi_square = (np.minimum((phase_rad / sigma_rad) ** 2, 1e6)).sum(axis=1)
    variance = (strength * phase_rad**2).sum(axis=1) / np.maximum(strength.sum(axis=1), 1e-300)
    beyond_noise = 1 - _QUARTERS_CHI_SQUARE / np.maximum(chi_square, _QUARTERS_CHI_SQUARE)
    return Evenness(lit, offset - np.clip(offset, -_SPECKLE_OFFSET, _SPECKLE_OFFSET), np.sqrt(variance * beyond_noise))
