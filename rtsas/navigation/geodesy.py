"""Between latitude and longitude on WGS 84 and the local frame.

The frame is the one that dead reckoning builds: metres run north and metres run east, summed along a rhumb line.
"""

import numpy as np

from rtsas.arrays import Floats

_SEMI_MAJOR_M, _ECCENTRICITY_SQUARED = 6_378_137.0, 6.69437999014e-3


def local_m(coordinates_deg: Floats, origin_deg: Floats) -> Floats:
    """(2,) north and east."""
    change_deg = _wrapped(coordinates_deg - origin_deg)
    return change_deg * _metres_per_degree(origin_deg[0] + change_deg[0] / 2)


def origin_deg(coordinates_deg: Floats, position_m: Floats) -> Floats:
    """(2,) the origin that puts those coordinates at that north and east."""
    middle_deg = coordinates_deg[0] - position_m[0] / _metres_per_degree(coordinates_deg[0])[0] / 2
    return _wrapped(coordinates_deg - position_m / _metres_per_degree(middle_deg))


def _metres_per_degree(latitude_deg: float) -> Floats:
    latitude_rad = np.radians(latitude_deg)
    w = 1 - _ECCENTRICITY_SQUARED * np.sin(latitude_rad) ** 2
    radii = np.array([(1 - _ECCENTRICITY_SQUARED) / w, max(np.cos(latitude_rad), 1e-9)])
    return np.radians(radii * _SEMI_MAJOR_M / np.sqrt(w))


def _wrapped(coordinates_deg: Floats) -> Floats:
    return np.array([coordinates_deg[0], (coordinates_deg[1] + 180) % 360 - 180])
