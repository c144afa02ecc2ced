"""An aperture in parts: the aspect, resolution and image of each."""

from collections.abc import Iterator

import numpy as np

from rtsas.arrays import Complexes, Floats, Ints
from rtsas.imaging.aperture import Aperture
from rtsas.imaging.pixels import PixelGrid


def aspects_rad(sonar_m: Floats, centre_m: Floats) -> Floats:
    """(...) the bearings of (..., 2 or 3) positions from a centre, clockwise from north."""
    return np.arctan2(sonar_m[..., 1] - centre_m[1], sonar_m[..., 0] - centre_m[0])


def cross_range_resolution_m(aperture: Aperture, sub_apertures: int = 1) -> float:
    """Of one of that many equal sub-apertures of a turn."""
    span_rad = aperture.turn_rad / sub_apertures
    if sub_apertures == 1:
        span_rad += 2 * aperture.beam.half_width_sine
    span_rad = max(min(span_rad, np.pi), 1e-6)
    return aperture.beam.wavelength_m / (4 * np.sin(span_rad / 2))


def sub_aperture_images(
    aperture: Aperture, count: int, grid: PixelGrid, down_m: Floats
) -> Iterator[tuple[Ints, Complexes]]:
    """For each of up to `count` sub-apertures, the indices of its pings and its (rows, I, J) image."""
    pings = len(aperture.pings)
    for indices in np.array_split(np.arange(pings), min(count, pings)):
        yield indices, aperture.sub_aperture(indices).image(grid, down_m)
