"""The stretches of a record that each give one sounding (Sæbø 2010, 5.1.2)."""

from typing import NamedTuple

import numpy as np

from rtsas.arrays import Floats, Ints
from rtsas.config import BathymetryConfig
from rtsas.kernels.scalars import interpolated, sin_cos
from rtsas.kernels.typed import Floats1D, Ints1D, Ints2D, typed_kernel
from rtsas.signal.correlate import HALF_LAGS

MAX_DEPRESSION_RAD = np.radians(58)  # of the prior; steeper, a wide beam's echoes no longer come from one direction
MAX_PATCHES = 4096  # bounds the work for one ping
SUBPATCHES = 12  # each is correlated by itself; they divide into thirds and quarters
_MIN_SAMPLES = 4


class SoundingPatches(NamedTuple):
    range_bin: Ints1D  # (Q,) ground range in spacings
    edges: Ints2D  # (Q, PARTS + 1) samples from the first knot

    @property
    def length(self) -> Ints:
        return self.edges[:, -1] - self.edges[:, 0]


def sounding_patches(
    range_m: Floats, depression_rad: Floats, block: int, samples: int, config: BathymetryConfig
) -> SoundingPatches:
    """Evenly spaced in ground range on the prior, and whole within the record. Knots are `block` samples apart."""
    return _patch_edges(range_m, depression_rad, block, samples, config.spacing_m, config.patch_m / 2)


@typed_kernel
def _patch_edges(
    range_m: Floats1D, depression_rad: Floats1D, block: int, samples: int, spacing_m: float, half_patch_m: float
) -> SoundingPatches:
    ground_m = np.empty(len(range_m))
    knots = np.empty(len(range_m))
    farthest_m = -np.inf
    for k in range(len(range_m)):
        farthest_m = max(farthest_m, range_m[k] * sin_cos(depression_rad[k])[1])
        ground_m[k] = farthest_m
        knots[k] = k * block
    first = int(np.ceil((ground_m[0] + half_patch_m) / spacing_m))
    count = min(max(int((farthest_m - half_patch_m) / spacing_m) + 1 - first, 0), MAX_PATCHES)
    n = 0
    range_bin = np.empty(count, np.int64)
    edges = np.empty((count, SUBPATCHES + 1), np.int64)
    for each in range(first, first + count):
        start = interpolated(each * spacing_m - half_patch_m, ground_m, knots)
        stop = interpolated(each * spacing_m + half_patch_m, ground_m, knots)
        in_record = start >= HALF_LAGS and start + _MIN_SAMPLES < stop <= samples - HALF_LAGS
        if in_record and abs(interpolated(start, knots, depression_rad)) < MAX_DEPRESSION_RAD:
            for m in range(SUBPATCHES + 1):
                edges[n, m] = np.rint(start + (stop - start) * m / SUBPATCHES)
            range_bin[n] = each
            n += 1
    return SoundingPatches(range_bin[:n], edges[:n])
