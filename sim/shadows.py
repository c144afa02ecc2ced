"""Which points the seafloor itself hides from the sonar."""

import numpy as np

from rtsas.arrays import Flags, Floats

from .scene import Seafloor

_RAYS, _STEPS = 48, 2048


def in_sight(floor: Seafloor, origin_m: Floats, points_m: Floats) -> Flags:
    """(S,) for points in a narrow fan. Each must stand above the horizon that the nearer seafloor makes."""
    leg_m = points_m - origin_m
    level_m = leg_m[:, 0] + 1j * leg_m[:, 1]
    ground_m, middle = np.abs(level_m), np.exp(1j * np.angle(level_m.sum()))
    # Rays are spaced by quantile, since the few points under the sonar lie at every bearing.
    bearing_rad = np.angle(level_m / middle)
    edges_rad = np.quantile(bearing_rad, np.linspace(0, 1, 2 * _RAYS + 1))
    steps_m = np.arange(1, _STEPS + 1) * ground_m.max() / _STEPS
    rays_m = middle * np.exp(1j * edges_rad[1::2, None]) * steps_m
    below_m = floor.down_m(origin_m[:2] + np.stack([rays_m.real, rays_m.imag], axis=-1)) - origin_m[2]
    fall = below_m / steps_m
    lit = fall <= np.minimum.accumulate(fall, axis=1)
    return lit[np.searchsorted(edges_rad[2:-1:2], bearing_rad), np.searchsorted(steps_m[:-1], ground_m)]
