"""Tests from its subpatches whether a patch is one continuous piece of seafloor."""

from typing import NamedTuple

import numpy as np

from rtsas.arrays import Floats
from rtsas.bathymetry.estimators import SUBPATCH_POSITIONS, RowCorrelations
from rtsas.bathymetry.patches import SUBPATCHES
from rtsas.kernels.scalars import clamp, exp_j, magnitude, phase_rad
from rtsas.kernels.typed import (
    Complexes1D,
    Complexes3D,
    Contiguous,
    Flags1D,
    Floats1D,
    Floats3D,
    Singles3D,
    typed_kernel,
)
from rtsas.signal.correlate import correlation_at_peak, phase_crlb_rad

_MIN_MIDDLE_RATIO = 0.3  # of the echo that a homogeneous patch has in its middle third; empirical
_SPECKLE_CENTROID = 0.08  # patch lengths by which speckle alone moves the echo's centroid; empirical
_QUARTERS_CHI_SQUARE = 12.0  # exceeded by one homogeneous patch in 130
_MAX_CHI_SQUARE = 1e6  # of one quarter
_CELLS_LOST = 2  # of a quarter's, since its coherence is estimated from the same samples; empirical


class PatchHomogeneity(NamedTuple):
    """Each is (Q,)."""

    insonified: Flags1D  # False where the middle is in shadow, and only the ends echo
    centroid: Floats1D  # of a partly shadowed patch's echo, in patch lengths from its centre
    scatter_rad: Floats1D  # rms of the phase along the patch, beyond its noise: a step, or relief


def patch_homogeneity(rows: RowCorrelations, cells: Floats) -> PatchHomogeneity:
    return _homogeneity(rows.subpatch_lags, rows.peak.weights, rows.peak.value[0], rows.subpatch_energy, cells)


@typed_kernel
def _homogeneity(
    subpatch_lags: Contiguous[Complexes3D],
    weights: Contiguous[Singles3D],
    whole: Complexes1D,
    energy: Floats3D,
    cells: Floats1D,
) -> PatchHomogeneity:
    """Compares each subpatch and each quarter with the (Q,) correlation of the `whole` patch, at its lag."""
    insonified = np.empty(len(cells), np.bool_)
    centroids = np.empty(len(cells))
    scatter_rad = np.empty(len(cells))
    by_subpatch = subpatch_lags.transpose(1, 0, 2)
    for q in range(len(cells)):
        derotation = exp_j(-phase_rad(whole[q]))
        whole_magnitude = max(magnitude(whole[q]), 1e-30)
        middle = 0j
        centroid = 0.0
        chi_square = 0.0
        variance = 0.0
        total_magnitude = 1e-300
        for first in range(0, SUBPATCHES, SUBPATCHES // 4):
            quarter = 0j
            upper_energy = 0.0
            lower_energy = 0.0
            for m in range(first, first + SUBPATCHES // 4):
                value = correlation_at_peak(by_subpatch, m, q, weights, 0) * derotation
                middle += value if SUBPATCHES // 3 <= m < SUBPATCHES - SUBPATCHES // 3 else 0j
                centroid += value.real / whole_magnitude * SUBPATCH_POSITIONS[m]
                quarter += value
                upper_energy += energy[0, q, m]
                lower_energy += energy[-1, q, m]
            quarter_magnitude = magnitude(quarter)
            quarter_rad = phase_rad(quarter)
            coherence = quarter_magnitude / max(np.sqrt(upper_energy * lower_energy), 1e-300)
            sigma_rad = phase_crlb_rad(coherence, cells[q] / 4 - _CELLS_LOST)
            chi_square += min((quarter_rad / sigma_rad) ** 2, _MAX_CHI_SQUARE)
            variance += quarter_magnitude * quarter_rad**2
            total_magnitude += quarter_magnitude
        insonified[q] = magnitude(middle) > _MIN_MIDDLE_RATIO * whole_magnitude / 3
        centroids[q] = clamp(centroid, -0.5, 0.5) - clamp(centroid, -_SPECKLE_CENTROID, _SPECKLE_CENTROID)
        beyond_noise = max(1 - _QUARTERS_CHI_SQUARE / max(chi_square, 1.0), 0.0)
        scatter_rad[q] = np.sqrt(variance / total_magnitude * beyond_noise)
    return PatchHomogeneity(insonified, centroids, scatter_rad)
