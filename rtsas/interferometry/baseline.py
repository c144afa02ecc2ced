"""Interferometric geometry: a scatterer's position, from its pixel and the phase between two rows."""

import numpy as np

from rtsas.arrays import Floats, cross, dot, unit
from rtsas.imaging.aperture import Aperture
from rtsas.imaging.coverage import Coverage
from rtsas.imaging.knots import at_pixels
from rtsas.imaging.pixels import PixelGrid

# Empirical.
_MAX_RELIEF = 0.05  # of the range, that the refraction table covers above and below the focus surface
_REFRACTION_ITERATIONS = 3
#: A small advance along the rows is added to each ping, so that a sonar at rest still has a track direction.
_SPACING_OVER_ADDED_ADVANCE = 100


class BaselineGeometry:
    """The geometry of two rows at each of (I, J) pixels, averaged over the pixel's aperture.

    A scatterer is in focus anywhere on a circle about the track. The interferometric phase gives its angle on that
    circle, which is measured from the normal to the baseline.
    """

    def __init__(
        self, aperture: Aperture, rows: list[int], grid: PixelGrid, down_m: Floats, coverage: Coverage
    ) -> None:
        def aperture_mean(by_ping: Floats) -> Floats:
            """(I J, 3) from (P, 3)."""
            return np.moveaxis(at_pixels(coverage.aperture_mean(by_ping), grid.shape), 0, -1).reshape(-1, 3)

        self._shape = grid.shape
        self._sonar_m = aperture_mean(aperture.phase_centre_m)
        along_track = unit(aperture_mean(_forward_advance_m(aperture)))
        rows_m = aperture.head.rows_m
        baseline_m = aperture_mean(aperture.world_from_body @ (rows_m[rows[1]] - rows_m[rows[0]]))
        baseline_m -= along_track * dot(baseline_m, along_track)[:, None]

        relief_m = _MAX_RELIEF * coverage.range_m.max()
        self._refraction = aperture.refraction(grid, np.array([down_m.min() - relief_m, down_m.max() + relief_m]))
        pixels_m = grid.points_m(down_m).reshape(-1, 3)
        to_pixel_m = self._refraction.apparent_m(self._sonar_m, pixels_m) - self._sonar_m
        #: (I, J) of each pixel's apparent position, from the sonar.
        self.ground_range_m: Floats = np.hypot(to_pixel_m[:, 0], to_pixel_m[:, 1]).reshape(grid.shape)
        self.altitude_m: Floats = to_pixel_m[:, 2].reshape(grid.shape)

        # The circle, in axes along the baseline and normal to it on the pixel's side.
        self._circle_centre_m = self._sonar_m + along_track * dot(to_pixel_m, along_track)[:, None]
        self._baseline_axis = unit(baseline_m)
        normal = cross(along_track, self._baseline_axis)
        along_baseline_m = dot(to_pixel_m, self._baseline_axis)
        along_normal_m = dot(to_pixel_m, normal)
        self._normal_axis = np.where(along_normal_m[:, None] < 0, -normal, normal)
        self._radius_m = np.maximum(np.hypot(along_baseline_m, along_normal_m), 1e-12)
        self._pixel_sine = along_baseline_m / self._radius_m
        # Squint foreshortens the baseline by the circle's radius over the slant range.
        effective_baseline_m = np.sqrt(dot(baseline_m, baseline_m) / dot(to_pixel_m, to_pixel_m)) * self._radius_m
        self._sine_per_rad = -aperture.beam.wavelength_m / (2 * np.pi * effective_baseline_m)

    def locate(self, phase_rad: Floats) -> tuple[Floats, Floats]:
        """(I, J, 3) points for (I, J) unwrapped phases, and their (I, J, 3) derivatives in metres per radian.

        A point is NaN where the phase is NaN or implies no real angle.
        """
        sine = self._pixel_sine + self._sine_per_rad * phase_rad.ravel()
        is_real = np.abs(sine) < 1
        sine = np.where(is_real, sine, 0)[:, None]
        cosine = np.sqrt(1 - sine**2)
        radius_m = self._radius_m[:, None]
        apparent_m = self._circle_centre_m + radius_m * (sine * self._baseline_axis + cosine * self._normal_axis)
        point_m = apparent_m
        for _ in range(_REFRACTION_ITERATIONS):
            point_m = point_m + apparent_m - self._refraction.apparent_m(self._sonar_m, point_m)
        point_m[~is_real] = np.nan
        per_sine_m = radius_m * (self._baseline_axis - sine / cosine * self._normal_axis)
        per_rad_m = per_sine_m * self._sine_per_rad[:, None]
        return point_m.reshape(*self._shape, 3), per_rad_m.reshape(*self._shape, 3)


def _forward_advance_m(aperture: Aperture) -> Floats:
    """(P, 3) each ping's advance, reversed where the sonar moves astern."""
    advance_m = np.gradient(aperture.tx_m, axis=0) if len(aperture.pings) > 1 else np.zeros((1, 3))
    forward_m = advance_m * np.sign(dot(advance_m, aperture.axis))[:, None]
    return forward_m + aperture.axis * aperture.head.spacing_m / _SPACING_OVER_ADDED_ADVANCE
