"""Whether a patch is one piece of seafloor, judged from its parts."""

from typing import NamedTuple

import numpy as np

from rtsas.arrays import Complexes, Flags, Floats, Floats32
from rtsas.bathymetry.estimators import PART_PLACES, Correlations
from rtsas.bathymetry.patches import PARTS
from rtsas.kernels.jit import kernel
from rtsas.kernels.scalars import clamp, exp_j, magnitude, phase_rad
from rtsas.signal.correlate import phase_sigma_rad, read_at

_MIN_MIDDLE = 0.3  # of the echo that an even patch has in its middle third
_SPECKLE_OFFSET = 0.08  # of the echo's centroid, in patch lengths
_QUARTERS_CHI_SQUARE = 12.0  # passed by one even patch in 130


class Evenness(NamedTuple):
    """Each is (Q,)."""

    lit: Flags  # False where the middle is in shadow, and only the ends echo
    offset: Floats  # in patch lengths, from the centre to where a partly lit patch has its echo
    scatter_rad: Floats  # rms of the phase along the patch, beyond its noise: a step, or relief


def judge_evenness(found: Correlations, cells: Floats) -> Evenness:
    return Evenness(*_judged(found.parts, found.peak.weights, found.peak.value[0], found.energy, cells))


@kernel("(c8[:, :, ::1], f4[:, :, ::1], c8[:], f8[:, :, :], f8[:])")
def _judged(
    parts: Complexes, weights: Floats32, whole: Complexes, energy: Floats, cells: Floats
) -> tuple[Flags, Floats, Floats]:
    lit = np.empty(len(cells), np.bool_)
    offset = np.empty(len(cells))
    scatter_rad = np.empty(len(cells))
    by_part = parts.transpose(1, 0, 2)
    for q in range(len(cells)):
        back = exp_j(-phase_rad(whole[q]))
        strength = max(magnitude(whole[q]), 1e-30)
        middle = 0j
        centroid = 0.0
        chi_square = 0.0
        variance = 0.0
        total = 1e-300
        for first in range(0, PARTS, PARTS // 4):
            quarter = 0j
            upper = 0.0
            lower = 0.0
            for m in range(first, first + PARTS // 4):
                part = read_at(by_part, m, q, weights, 0) * back
                middle += part if PARTS // 3 <= m < PARTS - PARTS // 3 else 0j
                centroid += part.real / strength * PART_PLACES[m]
                quarter = quarter + part
                upper = upper + energy[0, q, m]
                lower = lower + energy[-1, q, m]
            size = magnitude(quarter)
            turn_rad = phase_rad(quarter)
            sigma_rad = phase_sigma_rad(size / max(np.sqrt(upper * lower), 1e-300), cells[q] / 4 - 2)
            chi_square += min((turn_rad / sigma_rad) ** 2, 1e6)
            variance = variance + size * turn_rad**2
            total = total + size
        lit[q] = magnitude(middle) > _MIN_MIDDLE * strength / 3
        offset[q] = clamp(centroid, -0.5, 0.5) - clamp(centroid, -_SPECKLE_OFFSET, _SPECKLE_OFFSET)
        scatter_rad[q] = np.sqrt(variance / total * max(1 - _QUARTERS_CHI_SQUARE / max(chi_square, 1.0), 0.0))
    return lit, offset, scatter_rad
