"""Each row of each pass, backprojected to one level plane through the target.

That is the paper's deramping (46). It also takes out the wavefront's curvature, so the plane's spectrum holds what a
far sonar would have heard: each aspect's echoes along its own radius, by the projection-slice theorem (4) to (7).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.fft

from rtsas.arrays import Complexes, Floats, Floats32, unit
from rtsas.imaging.pixels import PixelGrid
from rtsas.multipass.circle.sub_apertures import aspects_rad
from rtsas.multipass.survey_pass import SHORTEST_LAP, PassSide, SurveyPass

_MARGIN_CELLS = 14
_TAPER_CELLS = 8


@dataclass(frozen=True)
class VolumeBox:
    """The volume that is wanted, and the sonar's band."""

    centre_m: tuple[float, float, float]  # halfway up the target
    size_m: tuple[float, float, float]  # north, east, and the target's height
    wavenumbers: tuple[float, float]  # the least and greatest, out and back, in radians a metre
    sound_speed_m_s: float
    tangent: float  # of the first pass's grazing angle

    @classmethod
    def seen_by(cls, side: PassSide, centre_m: Floats, size_m: Floats) -> "VolumeBox":
        head = side.aperture.head
        speed_m_s = side.aperture.water.at_sonar_m_s
        low, high = (4 * np.pi * (head.carrier_hz + each * head.bandwidth_hz / 2) / speed_m_s for each in (-1, 1))
        leg_m = centre_m - side.centre_m[side.illuminating_pings(PixelGrid(centre_m[:2], side.aperture.cell_m, (1, 1)))]
        tangent = float(np.median(leg_m[:, 2] / np.hypot(leg_m[:, 0], leg_m[:, 1])))
        return cls(tuple(centre_m.tolist()), tuple(size_m.tolist()), (low, high), speed_m_s, tangent)

    @property
    def cell_m(self) -> float:
        return 2 * np.pi / (self.wavenumbers[1] - self.wavenumbers[0])

    @cached_property
    def grid(self) -> PixelGrid:
        """Its pixels hold the shortest wave. It has a margin for layover, and then one that fades."""
        pixel_m = float(f"{0.97 * np.pi / self.wavenumbers[1]:.3g}")
        margin_m = _MARGIN_CELLS * self.cell_m + 0.7 * self.size_m[2] * abs(self.tangent)
        shape = [
            scipy.fft.next_fast_len(int((each_m + 2 * margin_m) / pixel_m), real=True) for each_m in self.size_m[:2]
        ]
        return PixelGrid.around(np.array(self.centre_m[:2]), pixel_m * np.array(shape), pixel_m)

    @cached_property
    def core(self) -> tuple[slice, slice]:
        """Of the grid, without its margins."""
        counts = np.maximum(np.rint(np.divide(self.size_m[:2], self.grid.pixel_m)), 2).astype(int)
        north, east = (
            slice(first, first + count) for first, count in zip((self.grid.shape - counts) // 2, counts, strict=True)
        )
        return north, east

    @cached_property
    def taper(self) -> Floats32:
        """(I, J)"""
        fade = _TAPER_CELLS * self.cell_m / self.grid.pixel_m
        north, east = (np.minimum(np.minimum(n := np.arange(count), n[::-1]) / fade, 1) for count in self.grid.shape)
        return np.outer(np.sin(np.pi / 2 * north) ** 2, np.sin(np.pi / 2 * east) ** 2).astype(np.float32)


@dataclass(frozen=True)
class ElevationView:
    """One element of the vertical array."""

    spectrum: Complexes  # (I, J) of its image on the box's grid, at a level that all views share
    aspect_rad: Floats  # (P,) of its pings, from the box's centre
    tangent: Floats  # (P,) of their grazing angles
    ground_m: float


def views(scan: SurveyPass, box: VolumeBox) -> Iterator[ElevationView]:
    """Of each head, lap and row that lights the box."""
    centre_m = np.array(box.centre_m)
    grid = box.grid
    for side in scan.sides:
        if len(pings := side.illuminating_pings(grid)) < 2:
            continue
        turned = np.abs(
            np.unwrap(aspects_rad(side.centre_m[pings], centre_m)) - aspects_rad(side.centre_m[pings[0]], centre_m)
        ) / (2 * np.pi)
        for lap in range(int(max(turned.max() - SHORTEST_LAP, 0)) + 1):
            look = side.aperture.part(pings[turned.astype(int) == lap])
            look.config = replace(look.config, method="factorised")
            leg_m = centre_m - (look.tx_m + look.rx_m) / 2
            lit = np.abs(np.vecdot(unit(leg_m), look.axis) - look.beam.centre) < look.beam.half
            for row, image in enumerate(look.image(grid, np.full(grid.shape, centre_m[2]))):
                heard = lit & look.weights[:, row].any(axis=1)
                if heard.sum() < 2 or not image.any():
                    continue
                rx_m = look.rx_m + look.world_from_body @ (look.head.rows_m[row] - look.head.middle_m)
                sight = (unit(look.tx_m - centre_m) + unit(rx_m - centre_m))[heard]
                spectrum = scipy.fft.fft2(image / np.abs(image).max() * box.taper)
                spectrum *= np.float32(np.sqrt(heard.sum() * side.step_m) / np.linalg.norm(spectrum))
                tangent = -sight[:, 2] / np.hypot(sight[:, 0], sight[:, 1])
                ground_m = np.hypot(*leg_m[heard, :2].T).mean()
                yield ElevationView(spectrum, aspects_rad(sight, np.zeros(2)), tangent, float(ground_m))
