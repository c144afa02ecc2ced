"""Geometry in the horizontal plane."""

import numpy as np

from rtsas.arrays import Floats


def cross_2d(a: Floats, b: Floats) -> Floats:
    """Of (..., 2) north and east: how far b lies to the right of a, times the length of a."""
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def yaw_displacement_m(lever_m: Floats, yaw_rad: float) -> Floats:
    """(N, 3) how far the ends of (N, 3) lever arms move when they rotate clockwise about the vertical."""
    cos = np.cos(yaw_rad)
    sin = np.sin(yaw_rad)
    return lever_m @ np.array([[cos - 1, sin, 0], [-sin, cos - 1, 0], [0, 0, 0]])
