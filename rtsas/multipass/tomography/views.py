"""Each row of each pass, backprojected to one level plane through the target.

That is the paper's deramping (46). It also removes the wavefront's curvature, so the plane's spectrum holds what a
sonar in the far field would have received: each aspect's echoes along one radius, by the projection-slice theorem
(4) to (7).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.fft

from rtsas.arrays import Complexes, Floats, Floats32, unit
from rtsas.imaging.aperture import Aperture
from rtsas.imaging.pixels import PixelGrid
from rtsas.imaging.sub_apertures import aspects_rad
from rtsas.multipass.survey_pass import MIN_LAP_TURNS, PassSide, SurveyPass

# All these values are empirical.
_PIXEL_OVER_NYQUIST = 0.97
_MARGIN_CELLS = 14  # of range resolution, round the volume
_LAYOVER_MARGIN_HEIGHTS = 0.7  # the layover of this fraction of the target's height is added to the margin
_TAPER_CELLS = 8  # at the outside of the margin


@dataclass(frozen=True)
class VolumeBox:
    """The volume to reconstruct, and the sonar's band."""

    centre_m: tuple[float, float, float]  # halfway up the target
    size_m: tuple[float, float, float]  # north, east, and the target's height
    wavenumbers: tuple[float, float]  # the least and greatest, two-way, in radians per metre
    sound_speed_m_s: float
    tangent: float  # of the first pass's grazing angle

    @classmethod
    def seen_by(cls, side: PassSide, centre_m: Floats, size_m: Floats) -> "VolumeBox":
        """With the band and grazing angle of that side of a pass."""
        head = side.aperture.head
        sound_speed_m_s = side.aperture.water.at_sonar_m_s
        lowest = 4 * np.pi * (head.carrier_hz - head.bandwidth_hz / 2) / sound_speed_m_s
        highest = 4 * np.pi * (head.carrier_hz + head.bandwidth_hz / 2) / sound_speed_m_s
        indices = side.illuminating_pings(PixelGrid(centre_m[:2], side.aperture.range_resolution_m, (1, 1)))
        to_centre_m = centre_m - side.phase_centre_m[indices]
        tangent = float(np.median(to_centre_m[:, 2] / np.hypot(to_centre_m[:, 0], to_centre_m[:, 1])))
        return cls(tuple(centre_m.tolist()), tuple(size_m.tolist()), (lowest, highest), sound_speed_m_s, tangent)

    @property
    def cell_m(self) -> float:
        """The range resolution."""
        return 2 * np.pi / (self.wavenumbers[1] - self.wavenumbers[0])

    @cached_property
    def grid(self) -> PixelGrid:
        """Its pixels sample the highest wavenumber. It has a margin for layover, and beyond that one for the taper."""
        pixel_m = float(f"{_PIXEL_OVER_NYQUIST * np.pi / self.wavenumbers[1]:.3g}")
        margin_m = _MARGIN_CELLS * self.cell_m + _LAYOVER_MARGIN_HEIGHTS * self.size_m[2] * abs(self.tangent)
        shape = [
            scipy.fft.next_fast_len(int((size_m + 2 * margin_m) / pixel_m), real=True) for size_m in self.size_m[:2]
        ]
        return PixelGrid.around(np.array(self.centre_m[:2]), pixel_m * np.array(shape), pixel_m)

    @cached_property
    def core(self) -> tuple[slice, slice]:
        """The part of the grid inside its margins."""
        counts = np.maximum(np.rint(np.divide(self.size_m[:2], self.grid.pixel_m)), 2).astype(int)
        starts = (self.grid.shape - counts) // 2
        north, east = (slice(start, start + count) for start, count in zip(starts, counts, strict=True))
        return north, east

    @cached_property
    def taper(self) -> Floats32:
        """(I, J) a Tukey window."""
        taper_pixels = _TAPER_CELLS * self.cell_m / self.grid.pixel_m

        def along_axis(count: int) -> Floats:
            from_edge = np.minimum(np.arange(count), np.arange(count)[::-1])
            return np.sin(np.pi / 2 * np.minimum(from_edge / taper_pixels, 1)) ** 2

        return np.outer(along_axis(self.grid.shape[0]), along_axis(self.grid.shape[1])).astype(np.float32)


@dataclass(frozen=True)
class ElevationView:
    """One element of the vertical array: one row of one lap."""

    spectrum: Complexes  # (I, J) of its image on the box's grid, at a level that all views share
    aspect_rad: Floats  # (P,) of its pings, from the box's centre
    grazing_tangent: Floats  # (P,)
    ground_range_m: float  # the mean


def elevation_views(survey_pass: SurveyPass, box: VolumeBox) -> Iterator[ElevationView]:
    """One for each head, lap and row that insonifies the box."""
    centre_m = np.array(box.centre_m)
    for side in survey_pass.sides:
        indices = side.illuminating_pings(box.grid)
        if len(indices) < 2:
            continue
        aspect_rad = np.unwrap(aspects_rad(side.phase_centre_m[indices], centre_m))
        turns = np.abs(aspect_rad - aspect_rad[0]) / (2 * np.pi)
        for lap in range(int(max(turns.max() - MIN_LAP_TURNS, 0)) + 1):
            aperture = side.aperture.sub_aperture(indices[turns.astype(int) == lap])
            aperture.config = replace(aperture.config, method="factorised")
            yield from _row_views(aperture, side.advance_m, box)


def _row_views(aperture: Aperture, advance_m: float, box: VolumeBox) -> Iterator[ElevationView]:
    centre_m = np.array(box.centre_m)
    head = aperture.head
    to_centre_m = centre_m - aperture.phase_centre_m
    in_beam = (
        np.abs(np.vecdot(unit(to_centre_m), aperture.axis) - aperture.beam.boresight_sine)
        < aperture.beam.half_width_sine
    )
    for row, image in enumerate(aperture.image(box.grid, np.full(box.grid.shape, centre_m[2]))):
        used = in_beam & aperture.weights[:, row].any(axis=1)
        if used.sum() < 2 or not image.any():
            continue
        spectrum = scipy.fft.fft2(image / np.abs(image).max() * box.taper)
        # The energy is made proportional to the length of the track, so that every view has the same spectral density.
        spectrum *= np.float32(np.sqrt(used.sum() * advance_m) / np.linalg.norm(spectrum))
        rx_m = aperture.rx_m + aperture.world_from_body @ (head.rows_m[row] - head.middle_m)
        bisector = (unit(aperture.tx_m - centre_m) + unit(rx_m - centre_m))[used]
        yield ElevationView(
            spectrum=spectrum,
            aspect_rad=aspects_rad(bisector, np.zeros(2)),
            grazing_tangent=-bisector[:, 2] / np.hypot(bisector[:, 0], bisector[:, 1]),
            ground_range_m=float(np.hypot(*to_centre_m[used, :2].T).mean()),
        )
