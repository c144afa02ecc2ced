"""Rejects soundings of multipath, by micronavigation's control points.

An echo by way of the sea surface is coherent between the rows, and can outweigh the seafloor's at long range. It does
not repeat from ping to ping, and the control points come only from echoes that do.
"""

import numpy as np

from rtsas.arrays import Flags
from rtsas.bathymetry.arrivals import Arrivals
from rtsas.kernels.typed import Flags1D, Floats1D, Floats2D, typed_kernel
from rtsas.messages import FloorPoints, SoundSpeed
from rtsas.rays import refract

# These are empirical.
_MIN_CONTROL_POINTS = 2  # near a sounding, for them to contradict it
_MAX_CYCLES = 0.5  # between a sounding and a control point that agree


def not_multipath(arrivals: Arrivals, floor: FloorPoints | None, water: SoundSpeed, patch_m: float) -> Flags:
    """(S,) False where there are control points within a patch's length in range, and none of them agrees."""
    if floor is None or not len(arrivals):
        return np.ones(len(arrivals), bool)
    down_m = refract(arrivals.origin_m, arrivals.point_m, water)[:, 2]
    tolerance_m = _MAX_CYCLES * arrivals.range_m / np.abs(arrivals.cycles_per_rad)
    return _uncontradicted(arrivals.range_m, down_m, tolerance_m, floor.position_m, arrivals.origin_m[0], patch_m)


@typed_kernel
def _uncontradicted(
    range_m: Floats1D, down_m: Floats1D, tolerance_m: Floats1D, control_m: Floats2D, sonar_m: Floats1D, reach_m: float
) -> Flags1D:
    control_range_m = np.zeros(len(control_m))
    for c in range(len(control_m)):
        for i in range(3):
            control_range_m[c] += (control_m[c, i] - sonar_m[i]) ** 2
        control_range_m[c] = np.sqrt(control_range_m[c])
    keep = np.empty(len(range_m), np.bool_)
    for n in range(len(range_m)):
        near = 0
        agreeing = 0
        for c in range(len(control_m)):
            is_near = abs(control_range_m[c] - range_m[n]) < reach_m
            near += is_near
            agreeing += is_near and abs(control_m[c, 2] - down_m[n]) < tolerance_m[n]
        keep[n] = agreeing > 0 or near < _MIN_CONTROL_POINTS
    return keep
