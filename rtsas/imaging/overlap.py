"""Weights that count each stretch of the track once, however many phase centres lie on it (Thomas 2020, 2.3.6.1)."""

import numpy as np

from rtsas.arrays import Flags, Floats


def overlap_weights(along_m: Floats, live: Flags, spacing_m: float) -> Floats:
    """For phase centres at those distances along the track: one over how densely the live ones lie there.

    The density is a sum of triangles, each two spacings wide, so it is one all along an evenly filled row. Where pings
    overlap they share the weight, and no echo is thrown away.
    """
    along_m = along_m - along_m.min()
    ordered_m = np.sort(along_m[live])
    totals_m = np.concatenate([[0.0], np.cumsum(ordered_m)])

    def ramps_m(at_m: Floats) -> Floats:
        behind = np.searchsorted(ordered_m, at_m)
        return behind * at_m - totals_m[behind]

    density = (ramps_m(along_m + spacing_m) - 2 * ramps_m(along_m) + ramps_m(along_m - spacing_m)) / spacing_m
    return live / np.maximum(density, 1)
