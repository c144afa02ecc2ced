"""A circle's centre, and the intensity images from which it is refocused."""

from dataclasses import dataclass

import numpy as np

from rtsas.arrays import Floats, Floats32, Ints
from rtsas.imaging.aperture import Aperture
from rtsas.imaging.pixels import PixelGrid
from rtsas.imaging.sub_apertures import sub_aperture_images
from rtsas.multipass.seafloor import SeafloorModel

# All these values are empirical.
_MIN_CIRCLE_RAD = 0.95 * np.pi  # about half a turn
_MIN_INSONIFYING_FRACTION = 0.5  # of the pings, for a spot to be the circle's centre
_MAX_SUB_APERTURE_RAD = np.radians(5)
_MAX_SUB_APERTURES = 144  # two laps of those
# The square in which a circle is autofocused.
_SCENE_HALF_FOOTPRINTS = 1.8
_MIN_SCENE_PIXELS = 192
_MAX_SCENE_PIXELS = 1024


def is_circle(aperture: Aperture) -> bool:
    """Half of one is enough."""
    return aperture.turn_rad >= _MIN_CIRCLE_RAD


def beam_intersection_m(aperture: Aperture) -> Floats | None:
    """(2,) the least-squares intersection of the boresights, if the aperture is a circle and most pings see it."""
    if not is_circle(aperture):
        return None
    boresight = aperture.horizontal_boresight
    normal = boresight[:, ::-1] * [-1, 1]
    sonar_m = aperture.tx_m[:, :2]
    centre_m = np.linalg.lstsq(normal, np.vecdot(normal, sonar_m))[0].astype(float)
    ground_m = np.vecdot(boresight, centre_m - sonar_m)
    off_axis_m = np.vecdot(normal, centre_m - sonar_m)
    insonifies = (np.abs(off_axis_m) < aperture.beam.cutoff_sine * ground_m) & (ground_m < aperture.pings[-1].range_m)
    return centre_m if insonifies.mean() > _MIN_INSONIFYING_FRACTION else None


@dataclass(frozen=True)
class SubAperturePowers:
    """The intensity images of S sub-apertures, over the seafloor that a circle insonifies from all sides."""

    grid: PixelGrid
    down_m: Floats  # (I, J) the focus surface
    power: Floats32  # (S, I, J) with a mean of one
    middle_ping: Floats  # (S,) a fractional index
    sonar_m: Floats  # (S, 3) the mean phase centre

    @classmethod
    def of(cls, aperture: Aperture, centre_m: Floats, seafloor: SeafloorModel) -> "SubAperturePowers":
        pixel_m = aperture.range_resolution_m / 2
        radius_m = np.median(np.hypot(*(aperture.tx_m[:, :2] - centre_m).T))
        size_m = _SCENE_HALF_FOOTPRINTS * aperture.beam.half_width_sine * radius_m
        size_m = np.clip(size_m, _MIN_SCENE_PIXELS * pixel_m, _MAX_SCENE_PIXELS * pixel_m)
        grid = PixelGrid.around(centre_m, np.full(2, size_m), pixel_m)
        down_m = seafloor.depths_on_grid_m(grid)
        # A longer sub-aperture would resolve more than those pixels can sample.
        span_rad = min(_MAX_SUB_APERTURE_RAD, aperture.beam.wavelength_m / (2 * aperture.range_resolution_m))
        count = min(round(aperture.turn_rad / span_rad), _MAX_SUB_APERTURES)
        powers = []
        middle_pings = []
        sonars_m = []
        for indices, image in sub_aperture_images(aperture, count, grid, down_m):
            powers.append(np.sum(np.abs(image) ** 2, axis=0))
            middle_pings.append(indices.mean())
            sonars_m.append(aperture.phase_centre_m[indices].mean(axis=0))
        power = np.array(powers)
        return cls(grid, down_m, power / max(power.mean(), 1e-30), np.array(middle_pings), np.array(sonars_m))

    def point_m(self, north: Ints, east: Ints) -> Floats:
        """(..., 3) on the focus surface, at those pixel indices."""
        return np.stack([self.grid.axes_m[0][north], self.grid.axes_m[1][east], self.down_m[north, east]], axis=-1)
