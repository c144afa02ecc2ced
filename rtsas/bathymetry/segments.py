"""Groups a ping's soundings into continuous segments of seafloor, and rejects those that may be false.

A burst of interference or a wrong cycle makes a short, isolated segment that the next ping seldom repeats.
"""

from itertools import accumulate, pairwise

import numpy as np

from rtsas.arrays import Flags, Ints
from rtsas.bathymetry.arrivals import Arrivals
from rtsas.bathymetry.prior import DepthProfile, joined_profile, smooth_profile
from rtsas.config import BathymetryConfig
from rtsas.kernels.typed import Floats1D, Ints1D, typed_kernel

# These are empirical.
_MAX_ACROSS_SLOPE = 0.9  # within a segment
_MAX_SLOPE_SPACINGS = 1.5  # a longer gap is allowed no more change of depth than this one
_MAX_ALONG_SLOPE = 0.5  # between two pings
_GATE_SIGMAS = 4.0
_NEIGHBOURS = 2  # of the earlier ping's soundings, either side in range
MIN_SEGMENT = 4  # soundings to make a prior from


def label_segments(arrivals: Arrivals, config: BathymetryConfig) -> Ints:
    """(S,) each sounding's segment, from zero. A segment ends at a step, or at a gap longer than a patch."""
    return _label(
        arrivals.range_bin,
        arrivals.point_m[:, 2],
        arrivals.sigma_rad * arrivals.range_m,
        config.spacing_m,
        config.patch_m,
    )


@typed_kernel
def _label(range_bin: Ints1D, down_m: Floats1D, sigma_m: Floats1D, spacing_m: float, patch_m: float) -> Ints1D:
    segment = np.zeros(len(range_bin), np.int64)
    for n in range(1, len(range_bin)):
        apart_m = (range_bin[n] - range_bin[n - 1]) * spacing_m
        noise_m = _GATE_SIGMAS * min(sigma_m[n], sigma_m[n - 1])
        step = (
            abs(down_m[n] - down_m[n - 1]) > _MAX_ACROSS_SLOPE * min(apart_m, _MAX_SLOPE_SPACINGS * spacing_m) + noise_m
        )
        gap = apart_m > max(patch_m, 2 * spacing_m)
        segment[n] = segment[n - 1] + (1 if step or gap else 0)
    return segment


def validate_segments(
    arrivals: Arrivals, segment: Ints, earlier: Arrivals, pulse_length_m: float, config: BathymetryConfig
) -> Flags:
    """(S,) the soundings in a segment too long for one pulse to make, or one that the ping before also found."""
    count = np.bincount(segment)
    long = count * config.spacing_m > 2 * (config.patch_m + pulse_length_m)
    if all(long.tolist()) or not len(earlier):
        return long[segment]
    repeated = np.zeros(len(arrivals))
    short = ~long[segment]
    after = np.searchsorted(earlier.range_m, arrivals.range_m[short])
    nearest = np.clip(after + np.arange(-_NEIGHBOURS, _NEIGHBOURS)[:, None], 0, len(earlier) - 1)
    north_m, east_m, down_m = (earlier.point_m[nearest] - arrivals.point_m[short]).transpose(2, 0, 1)
    horizontal_m = np.hypot(north_m, east_m)
    moved_m = np.linalg.norm(arrivals.origin_m[0] - earlier.origin_m[0])
    same_depth = (
        np.abs(down_m) < _MAX_ALONG_SLOPE * horizontal_m + _GATE_SIGMAS * (arrivals.sigma_rad * arrivals.range_m)[short]
    )
    repeated[short] = (same_depth & (horizontal_m < config.patch_m / 2 + config.spacing_m + moved_m)).any(axis=0)
    mostly_repeated = 2 * np.bincount(segment, repeated) > count
    return (long | mostly_repeated)[segment]


def profile_of(arrivals: Arrivals, segment: Ints, patch_m: float) -> DepthProfile | None:
    """Each segment smoothed by itself. Short ones are left out, so that a wrong cycle cannot become the prior."""
    bounds = accumulate(np.bincount(segment).tolist(), initial=0)
    members = [slice(start, stop) for start, stop in pairwise(bounds) if stop - start >= MIN_SEGMENT]
    if not members:
        return None
    range_m = arrivals.range_m
    down_m = arrivals.point_m[:, 2]
    sigma_m = arrivals.sigma_rad * arrivals.range_m
    profiles = [smooth_profile(range_m[each], down_m[each], sigma_m[each], 2 * patch_m) for each in members]
    return joined_profile(profiles, np.array([(range_m[each.start], range_m[each.stop - 1]) for each in members]))
