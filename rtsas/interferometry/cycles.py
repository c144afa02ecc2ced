"""From wrapped phase to whole phase: a path unwrapper, and the cycles that the two halves of the band show."""

import numpy as np
from scipy import ndimage
from skimage.restoration import unwrap_phase

from rtsas.arrays import Flags, Floats, Ints

_TAU = 2 * np.pi
#: Log-likelihoods by which another cycle must win. A part of a region was picked for its misfit, so it needs more.
_REGION_EVIDENCE, _PART_EVIDENCE = 5.0, 12.0
_DOUBT_SIGMAS = 3.5


def unwrapped_rad(phase_rad: Floats, valid: Flags) -> Floats:
    """(I, J), NaN where not valid. Each connected region takes the cycle that brings its mean nearest to zero."""
    regions, count = ndimage.label(valid)
    if not count:
        return np.full(valid.shape, np.nan)
    # The unwrapper trusts the border at random, and cannot take a single row.
    masked = np.ma.array(np.pad(np.where(valid, phase_rad, 0), 1).astype(float), mask=~np.pad(valid, 1))
    whole_rad = np.where(valid, unwrap_phase(masked, rng=0).data[1:-1, 1:-1], 0)
    mean_cycles = _means(whole_rad / _TAU, valid.astype(float), regions)[0]
    return np.where(valid, whole_rad - _TAU * np.rint(mean_cycles)[regions], np.nan)


def settled_rad(phase_rad: Floats, coarse_rad: Floats, coarse_sigma_rad: Floats, size: int) -> Floats:
    """Moves regions of unwrapped phase to the cycle that the split band's coarse phase shows (Sæbø 2010, 8.3).

    Sæbø decides pixel by pixel, and gets wild points. Here the evidence is pooled: first over each connected region,
    then over any part of one that the unwrapper joined wrongly. Windows are `size` pixels wide. A pixel that still
    disagrees becomes NaN.
    """
    valid = np.isfinite(phase_rad)
    misfit = np.where(valid, coarse_rad - phase_rad, 0) / _TAU
    sigma = np.maximum(coarse_sigma_rad / _TAU, 0.05)  # a bright pixel must not outvote a region
    weight = np.where(valid, 1 / (sigma * size) ** 2, 0)
    cycles = _votes(misfit, weight, ndimage.label(valid)[0], _REGION_EVIDENCE)
    total, sums = (ndimage.gaussian_filter(each, size / 2) for each in (weight, weight * (misfit - cycles)))
    local = np.where(valid, np.rint(sums / np.maximum(total, 1e-30)), 0)
    for value in np.unique(local[local != 0])[:16]:
        cycles = cycles + _votes(misfit - cycles, weight, ndimage.label(local == value)[0], _PART_EVIDENCE)
    sure = np.abs(misfit - cycles) < np.maximum(_DOUBT_SIGMAS * sigma, 0.5)
    return np.where(sure, phase_rad + _TAU * cycles, np.nan)


def _votes(misfit: Floats, weight: Floats, regions: Ints, evidence: float) -> Floats:
    """(I, J) the cycles by which each numbered region moves."""
    mean, total = _means(misfit, weight, regions)
    cycles = np.rint(mean)
    moved = total * (mean**2 - (mean - cycles) ** 2) / 2 > evidence
    moved[0] = False
    return (cycles * moved)[regions]


def _means(values: Floats, weight: Floats, regions: Ints) -> tuple[Floats, Floats]:
    total, sums = (np.bincount(regions.ravel(), each.ravel()) for each in (weight, weight * values))
    return sums / np.maximum(total, 1e-300), total.astype(float)
