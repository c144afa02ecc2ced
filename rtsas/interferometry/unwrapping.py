"""Two-dimensional phase unwrapping: path following, and then split-band resolution of the 2π ambiguities."""

import numpy as np
from scipy import ndimage
from skimage.restoration import unwrap_phase

from rtsas.arrays import Flags, Floats, Ints

_TAU = 2 * np.pi
# All these values are empirical.
#: The log-likelihood ratios needed to change a cycle. A sub-region was selected for its residual, so it needs more.
_MIN_REGION_LOG_RATIO = 5.0
_MIN_SUB_REGION_LOG_RATIO = 12.0
_MIN_SIGMA_CYCLES = 0.05  # so that one bright pixel cannot outweigh a region
_MAX_TRIAL_OFFSETS = 16  # bounds the work on a noisy interferogram
_MAX_RESIDUAL_SIGMAS = 3.5


def unwrap_regions_rad(wrapped_rad: Floats, valid: Flags) -> Floats:
    """(I, J), NaN where not valid. Each connected region takes the cycle that brings its mean nearest to zero."""
    regions, count = ndimage.label(valid)
    if not count:
        return np.full(valid.shape, np.nan)
    # Padded, because scikit-image gives border pixels a random reliability and cannot take a single row.
    masked = np.ma.array(np.pad(np.where(valid, wrapped_rad, 0), 1).astype(float), mask=~np.pad(valid, 1))
    unwrapped_rad = np.where(valid, unwrap_phase(masked, rng=0).data[1:-1, 1:-1], 0)
    mean_cycles, _ = _region_means(unwrapped_rad / _TAU, valid.astype(float), regions)
    return np.where(valid, unwrapped_rad - _TAU * np.rint(mean_cycles)[regions], np.nan)


def resolve_ambiguities_rad(unwrapped_rad: Floats, coarse_rad: Floats, coarse_sigma_rad: Floats, window: int) -> Floats:
    """Moves regions of (I, J) unwrapped phase to the cycle that the split-band coarse phase shows (Sæbø 2010, 8.3).

    Sæbø decides pixel by pixel, which leaves outliers. Here the evidence is pooled: first over each connected region,
    then over any sub-region that path following joined wrongly. The interferogram's windows are `window` pixels wide.
    A pixel that still disagrees becomes NaN.
    """
    valid = np.isfinite(unwrapped_rad)
    residual_cycles = np.where(valid, coarse_rad - unwrapped_rad, 0) / _TAU
    sigma_cycles = np.maximum(coarse_sigma_rad / _TAU, _MIN_SIGMA_CYCLES)
    # Only one pixel in each window is independent.
    weight = np.where(valid, 1 / (sigma_cycles * window) ** 2, 0)
    cycles = _region_cycles(residual_cycles, weight, ndimage.label(valid)[0], _MIN_REGION_LOG_RATIO)

    local_weight = ndimage.gaussian_filter(weight, window / 2)
    local_sum = ndimage.gaussian_filter(weight * (residual_cycles - cycles), window / 2)
    local_offset = np.where(valid, np.rint(local_sum / np.maximum(local_weight, 1e-30)), 0)
    for offset in np.unique(local_offset[local_offset != 0])[:_MAX_TRIAL_OFFSETS]:
        sub_regions, _ = ndimage.label(local_offset == offset)
        cycles = cycles + _region_cycles(residual_cycles - cycles, weight, sub_regions, _MIN_SUB_REGION_LOG_RATIO)

    consistent = np.abs(residual_cycles - cycles) < np.maximum(_MAX_RESIDUAL_SIGMAS * sigma_cycles, 0.5)
    return np.where(consistent, unwrapped_rad + _TAU * cycles, np.nan)


def _region_cycles(residual_cycles: Floats, weight: Floats, regions: Ints, min_log_ratio: float) -> Floats:
    """(I, J) the whole cycles to add to each labelled region; zero where the evidence is too weak."""
    mean_cycles, total_weight = _region_means(residual_cycles, weight, regions)
    cycles = np.rint(mean_cycles)
    log_ratio = total_weight * (mean_cycles**2 - (mean_cycles - cycles) ** 2) / 2
    accepted = log_ratio > min_log_ratio
    accepted[0] = False  # the background
    return np.where(accepted, cycles, 0)[regions]


def _region_means(values: Floats, weight: Floats, regions: Ints) -> tuple[Floats, Floats]:
    """Each label's weighted mean, and its total weight."""
    total_weight = np.bincount(regions.ravel(), weight.ravel()).astype(float)
    sums = np.bincount(regions.ravel(), (weight * values).ravel())
    return sums / np.maximum(total_weight, 1e-300), total_weight
