"""Between latitude and longitude on WGS 84 and the local frame.

The frame is the one that dead reckoning builds: metres run north and metres run east, summed along a rhumb line.
Coordinates are (..., 2): latitude and longitude, or north and east.
"""

import numpy as np

from rtsas.arrays import Floats

_SEMI_MAJOR_M = 6_378_137.0
_ECCENTRICITY_SQUARED = 6.69437999014e-3


def local_m(coordinates_deg: Floats, origin_deg: Floats) -> Floats:
    change_deg = wrapped(coordinates_deg - origin_deg)
    return change_deg * _metres_per_degree(origin_deg[..., 0] + change_deg[..., 0] / 2)


def moved_deg(start_deg: Floats, distance_m: Floats) -> Floats:
    """Where a run of so many metres ends. The longitude is left unwrapped, so a track is continuous."""
    middle_deg = start_deg[..., 0] + distance_m[..., 0] / _metres_per_degree(start_deg[..., 0])[..., 0] / 2
    return start_deg + distance_m / _metres_per_degree(middle_deg)


def origin_deg(coordinates_deg: Floats, position_m: Floats) -> Floats:
    """The origin that puts those coordinates at that north and east."""
    return wrapped(moved_deg(coordinates_deg, -position_m))


def wrapped(coordinates_deg: Floats) -> Floats:
    """With the longitude from -180 to 180."""
    return np.stack([coordinates_deg[..., 0], (coordinates_deg[..., 1] + 180) % 360 - 180], axis=-1)


def _metres_per_degree(latitude_deg: Floats) -> Floats:
    latitude_rad = np.radians(latitude_deg)
    w = 1 - _ECCENTRICITY_SQUARED * np.sin(latitude_rad) ** 2
    radii = np.stack([(1 - _ECCENTRICITY_SQUARED) / w**1.5, np.maximum(np.cos(latitude_rad), 1e-9) / w**0.5], axis=-1)
    return np.radians(radii * _SEMI_MAJOR_M)
