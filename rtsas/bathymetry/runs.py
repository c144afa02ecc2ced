"""Groups a ping's arrivals into unbroken runs of seafloor, and says which runs to believe.

A burst of interference or a wrong cycle makes a short run that stands apart, and the next ping seldom repeats it.
"""

from itertools import accumulate, pairwise

import numpy as np

from rtsas.arrays import Flags, Floats, Ints
from rtsas.bathymetry.arrivals import Arrivals
from rtsas.bathymetry.prior import Profile, joined_profile, smooth_profile
from rtsas.config import BathymetryConfig
from rtsas.kernels.jit import kernel

_MAX_SLOPE = 0.9  # across track, within a run
_ALONG_SLOPE = 0.5  # between two pings
_SIGMAS = 4.0
MIN_RUN = 4  # soundings to make a prior from


def number_runs(found: Arrivals, config: BathymetryConfig) -> Ints:
    """(S,) from zero. A run ends at a step, or at a gap longer than a patch."""
    return _numbered(
        found.place, found.point_m[:, 2], found.sigma_rad * found.range_m, config.spacing_m, config.patch_m
    )


@kernel("i8[::1](i8[:], f8[:], f8[:], f8, f8)")
def _numbered(place: Ints, down_m: Floats, sigma_m: Floats, spacing_m: float, patch_m: float) -> Ints:
    run = np.zeros(len(place), np.int64)
    for n in range(1, len(place)):
        apart_m = (place[n] - place[n - 1]) * spacing_m
        noise_m = _SIGMAS * min(sigma_m[n], sigma_m[n - 1])
        step = abs(down_m[n] - down_m[n - 1]) > _MAX_SLOPE * min(apart_m, 1.5 * spacing_m) + noise_m
        run[n] = run[n - 1] + (step or apart_m > max(patch_m, 2 * spacing_m))
    return run


def believable(found: Arrivals, run: Ints, earlier: Arrivals, burst_m: float, config: BathymetryConfig) -> Flags:
    """(S,) those in a run too long for a burst of that length to make, or in one that the ping before also found."""
    count = np.bincount(run)
    long = count * config.spacing_m > 2 * (config.patch_m + burst_m)
    if all(long.tolist()) or not len(earlier):
        return long[run]
    repeated = np.zeros(len(found))
    doubted = ~long[run]
    nearest = np.clip(np.searchsorted(earlier.range_m, found.range_m[doubted]) + np.c_[-2:2], 0, len(earlier) - 1)
    north_m, east_m, down_m = (earlier.point_m[nearest] - found.point_m[doubted]).transpose(2, 0, 1)
    level_m = np.hypot(north_m, east_m)
    moved_m = np.linalg.norm(found.origin_m[0] - earlier.origin_m[0])
    alike = np.abs(down_m) < _ALONG_SLOPE * level_m + _SIGMAS * (found.sigma_rad * found.range_m)[doubted]
    repeated[doubted] = (alike & (level_m < config.patch_m / 2 + config.spacing_m + moved_m)).any(axis=0)
    return (long | (2 * np.bincount(run, repeated) > count))[run]


def profile_of(found: Arrivals, run: Ints, patch_m: float) -> Profile | None:
    """Each run smoothed by itself. Short ones are left out, so that a wrong cycle cannot become the prior."""
    members = [slice(a, b) for a, b in pairwise(accumulate(np.bincount(run).tolist(), initial=0)) if b - a >= MIN_RUN]
    if not members:
        return None
    range_m = found.range_m
    down_m = found.point_m[:, 2]
    sigma_m = found.sigma_rad * found.range_m
    runs = [smooth_profile(range_m[each], down_m[each], sigma_m[each], 2 * patch_m) for each in members]
    return joined_profile(runs, np.array([(range_m[each.start], range_m[each.stop - 1]) for each in members]))
