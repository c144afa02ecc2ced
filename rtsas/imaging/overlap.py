"""Weights that count each stretch of the track once, however many phase centres lie on it (Thomas 2020, 2.3.6.1)."""

import numpy as np

from rtsas.arrays import Flags, Floats


def overlap_weights(along_track_m: Floats, live: Flags, spacing_m: float) -> Floats:
    """(P, E) weights for (P, E) phase centres: one over the local density of the live ones, and at most one.

    The density is a sum of triangles, each two spacings wide, so it is one all along an evenly filled row. Redundant
    phase centres share their weight, and no echo is discarded.
    """
    along_track_m = along_track_m - along_track_m.min()
    sorted_m = np.sort(along_track_m[live])
    cumulative_m = np.concatenate([[0.0], np.cumsum(sorted_m)])

    def ramp_sum_m(at_m: Floats) -> Floats:
        """The sum over the live phase centres x of max(at - x, 0)."""
        behind = np.searchsorted(sorted_m, at_m)
        return behind * at_m - cumulative_m[behind]

    # A triangle is the second difference of a ramp.
    triangles_m = (
        ramp_sum_m(along_track_m + spacing_m) - 2 * ramp_sum_m(along_track_m) + ramp_sum_m(along_track_m - spacing_m)
    )
    return live / np.maximum(triangles_m / spacing_m, 1)
