"""The stretches of a record that each give one sounding (Sæbø 2010, 5.1.2)."""

from dataclasses import dataclass

import numpy as np

from rtsas.arrays import Floats, Ints
from rtsas.config import BathymetryConfig
from rtsas.signal.correlate import HALF_LAGS

MAX_DEPRESSION_RAD = np.radians(58)
MAX_PATCHES = 4096
PARTS = 12  # of a patch, each correlated by itself


@dataclass(frozen=True)
class Patches:
    place: Ints  # (Q,) ground range in spacings
    edges: Ints  # (Q, PARTS + 1) samples from the first knot

    @property
    def length(self) -> Ints:
        return self.edges[:, -1] - self.edges[:, 0]

    @property
    def centre(self) -> Floats:
        return (self.edges[:, 0] + self.edges[:, -1] - 1) / 2


def lay_patches(range_m: Floats, depression_rad: Floats, block: int, samples: int, config: BathymetryConfig) -> Patches:
    """Evenly spaced in ground range on the prior, and whole within the record. Knots are `block` samples apart."""
    spacing_m, half_m = config.spacing_m, config.patch_m / 2
    ground_m = np.maximum.accumulate(range_m * np.cos(depression_rad))
    knots = np.arange(len(range_m)) * float(block)
    first = int(np.ceil((ground_m[0] + half_m) / spacing_m))
    place = np.arange(first, min(int((ground_m[-1] - half_m) / spacing_m) + 1, first + MAX_PATCHES))
    starts, stops = (np.interp(place * spacing_m + side, ground_m, knots) for side in (-half_m, half_m))
    steep_rad = np.abs(np.interp(starts, knots, depression_rad))
    keep = (starts >= HALF_LAGS) & (stops <= samples - HALF_LAGS) & (stops > starts + 4)
    keep &= steep_rad < MAX_DEPRESSION_RAD
    edges = starts[keep, None] + (stops - starts)[keep, None] * np.linspace(0, 1, PARTS + 1)
    return Patches(place[keep], np.round(edges).astype(np.int64))
