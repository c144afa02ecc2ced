"""The stretches of a record that each give one sounding (Sæbø 2010, 5.1.2)."""

from dataclasses import dataclass

import numpy as np

from rtsas.arrays import Floats, Ints
from rtsas.config import BathymetryConfig
from rtsas.kernels.jit import kernel
from rtsas.kernels.scalars import interpolated, sin_cos
from rtsas.signal.correlate import HALF_LAGS

MAX_DEPRESSION_RAD = np.radians(58)
MAX_PATCHES = 4096
PARTS = 12  # of a patch, each correlated by itself


@dataclass(frozen=True)
class SoundingPatches:
    place: Ints  # (Q,) ground range in spacings
    edges: Ints  # (Q, PARTS + 1) samples from the first knot

    @property
    def length(self) -> Ints:
        return self.edges[:, -1] - self.edges[:, 0]


def lay_patches(
    range_m: Floats, depression_rad: Floats, block: int, samples: int, config: BathymetryConfig
) -> SoundingPatches:
    """Evenly spaced in ground range on the prior, and whole within the record. Knots are `block` samples apart."""
    return SoundingPatches(*_laid(range_m, depression_rad, block, samples, config.spacing_m, config.patch_m / 2))


@kernel("(f8[:], f8[:], i8, i8, f8, f8)")
def _laid(
    range_m: Floats, depression_rad: Floats, block: int, samples: int, spacing_m: float, half_m: float
) -> tuple[Ints, Ints]:
    ground_m = np.empty(len(range_m))
    knots = np.empty(len(range_m))
    farthest_m = -np.inf
    for k in range(len(range_m)):
        farthest_m = max(farthest_m, range_m[k] * sin_cos(depression_rad[k])[1])
        ground_m[k] = farthest_m
        knots[k] = k * block
    first = int(np.ceil((ground_m[0] + half_m) / spacing_m))
    count = min(max(int((farthest_m - half_m) / spacing_m) + 1 - first, 0), MAX_PATCHES)
    n = 0
    place = np.empty(count, np.int64)
    edges = np.empty((count, PARTS + 1), np.int64)
    for each in range(first, first + count):
        start = interpolated(each * spacing_m - half_m, ground_m, knots)
        stop = interpolated(each * spacing_m + half_m, ground_m, knots)
        whole = start >= HALF_LAGS and start + 4 < stop <= samples - HALF_LAGS
        if whole and abs(interpolated(start, knots, depression_rad)) < MAX_DEPRESSION_RAD:
            for m in range(PARTS + 1):
                edges[n, m] = np.rint(start + (stop - start) * m / PARTS)
            place[n] = each
            n = n + 1
    return place[:n], edges[:n]
