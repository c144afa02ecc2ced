"""A circle's centre, and its image in parts."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rtsas.arrays import Complexes, Floats, Floats32, Ints, unit
from rtsas.imaging.aperture import Aperture
from rtsas.imaging.pixels import PixelGrid
from rtsas.multipass.seafloor import SeafloorModel

_PART_RAD = np.radians(5)
_MOST_PIXELS = 1024  # each way, of the square in which a circle is focused


def is_circle(look: Aperture) -> bool:
    """Half of one is enough."""
    return look.turn_rad >= 0.95 * np.pi


def beam_intersection_m(look: Aperture) -> Floats | None:
    """(2,) the spot that all its beams point at, if it is a circle and there is one."""
    if not is_circle(look):
        return None
    outwards = unit((look.world_from_body @ look.head.boresight)[:, :2])
    aside = outwards[:, ::-1] * [-1, 1]
    sonar_m = look.tx_m[:, :2]
    centre_m = np.linalg.lstsq(aside, np.vecdot(aside, sonar_m))[0].astype(float)
    ahead_m = np.vecdot(outwards, centre_m - sonar_m)
    aside_m = np.vecdot(aside, centre_m - sonar_m)
    lit = (np.abs(aside_m) < look.beam.reach * ahead_m) & (ahead_m < look.pings[-1].range_m)
    return centre_m if lit.mean() > 0.5 else None


def aspects_rad(sonar_m: Floats, centre_m: Floats) -> Floats:
    """(...) the bearings of (..., 2 or 3) places from a centre, clockwise from north."""
    return np.arctan2(sonar_m[..., 1] - centre_m[1], sonar_m[..., 0] - centre_m[0])


def cross_range_resolution_m(look: Aperture, parts: int = 1) -> float:
    """The resolution across the line of sight, of one of so many parts of its turn."""
    span_rad = min(look.turn_rad / parts + 2 * look.beam.half * (parts == 1), np.pi)
    return look.beam.wavelength_m / (4 * np.sin(max(span_rad, 1e-6) / 2))


def sub_aperture_images(
    look: Aperture, count: int, grid: PixelGrid, down_m: Floats
) -> Iterator[tuple[Ints, Complexes]]:
    """The pings of each of up to so many sub-apertures, and their (rows, I, J) image."""
    for pings in np.array_split(np.arange(len(look.pings)), min(count, len(look.pings))):
        yield pings, look.part(pings).image(grid, down_m)


@dataclass(frozen=True)
class Stack:
    """S sub-apertures' powers, over the seafloor that a circle lights from all sides."""

    grid: PixelGrid
    down_m: Floats  # (I, J)
    power: Floats32  # (S, I, J)
    ping: Floats  # (S,) the middle of each
    sonar_m: Floats  # (S, 3) there

    @classmethod
    def of(cls, look: Aperture, centre_m: Floats, floor: SeafloorModel) -> "Stack":
        pixel_m = look.cell_m / 2
        ground_m = np.median(np.hypot(*(look.tx_m[:, :2] - centre_m).T))
        size_m = np.clip(1.8 * look.beam.half * ground_m, 192 * pixel_m, _MOST_PIXELS * pixel_m)
        grid = PixelGrid.around(centre_m, np.full(2, size_m), pixel_m)
        # Any longer, and a part would resolve more than those pixels can hold.
        down_m = floor.on(grid)
        part_rad = min(_PART_RAD, look.beam.wavelength_m / (2 * look.cell_m))
        parts = [
            (np.sum(np.abs(image) ** 2, axis=0), pings.mean(), (look.tx_m + look.rx_m)[pings].mean(axis=0) / 2)
            for pings, image in sub_aperture_images(look, min(round(look.turn_rad / part_rad), 144), grid, down_m)
        ]
        power, ping, sonar_m = map(np.array, zip(*parts, strict=True))
        return cls(grid, down_m, power / max(power.mean(), 1e-30), ping, sonar_m)

    def point_m(self, north: Ints, east: Ints) -> Floats:
        """(..., 3) of pixels."""
        return np.stack([self.grid.axes_m[0][north], self.grid.axes_m[1][east], self.down_m[north, east]], axis=-1)
