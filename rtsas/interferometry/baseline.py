"""Where a scatterer lies, given its pixel and the phase between two rows."""

import numpy as np

from rtsas.arrays import Floats, cross, dot, unit
from rtsas.imaging.aperture import Aperture
from rtsas.imaging.coverage import Coverage
from rtsas.imaging.knots import at_pixels
from rtsas.imaging.pixels import PixelGrid

_RELIEF = 0.05  # of the range, that the table of refraction covers above and below the surface


class Baseline:
    """A scatterer is in focus anywhere on its circle about the track. The phase says how far round it lies."""

    def __init__(self, look: Aperture, rows: list[int], grid: PixelGrid, down_m: Floats, coverage: Coverage) -> None:
        def mean(of_pings: Floats) -> Floats:
            return np.moveaxis(at_pixels(coverage.mean(of_pings), grid.shape), 0, -1).reshape(-1, 3)

        row_m = look.head.rx_position_m.mean(axis=1)
        origin_m = (look.tx_m + look.rx_m) / 2
        track_m = np.gradient(look.tx_m, axis=0) if len(origin_m) > 1 else np.zeros((1, 3))
        # A sonar at rest has only its own rows for an aperture.
        along = unit(mean(track_m * np.sign(dot(track_m, look.axis))[:, None] + look.axis * look.head.spacing_m / 100))
        baseline_m = mean(look.world_from_body @ (row_m[rows[1]] - row_m[rows[0]]))
        baseline_m -= along * dot(baseline_m, along)[:, None]
        relief_m = _RELIEF * coverage.range_m.max()
        self._rays = look.refraction(grid, np.array([down_m.min() - relief_m, down_m.max() + relief_m]))
        self._shape, self._origin_m = grid.shape, mean(origin_m)
        leg_m = self._rays.apparent_m(self._origin_m, grid.points_m(down_m).reshape(-1, 3)) - self._origin_m
        self._centre_m = self._origin_m + along * dot(leg_m, along)[:, None]
        self._over = unit(baseline_m)
        self._out = cross(along, unit(baseline_m))
        over_m = dot(leg_m, self._over)
        out_m = dot(leg_m, self._out)
        self._out *= np.where(out_m < 0, -1, 1)[:, None]
        self._radius_m = np.maximum(np.hypot(over_m, out_m), 1e-12)
        self._sine = over_m / self._radius_m
        across_m = np.sqrt(dot(baseline_m, baseline_m) / dot(leg_m, leg_m)) * self._radius_m
        self._sine_per_rad = -look.beam.wavelength_m / (2 * np.pi * across_m)
        self.ground_m: Floats = np.hypot(leg_m[:, 0], leg_m[:, 1]).reshape(grid.shape)
        self.height_m: Floats = leg_m[:, 2].reshape(grid.shape)

    def located_m(self, phase_rad: Floats) -> tuple[Floats, Floats]:
        """(I, J, 3) points for (I, J) whole phases, and their movement for each radian more. NaN stays NaN."""
        sine = self._sine + self._sine_per_rad * phase_rad.ravel()
        known = np.abs(sine) < 1
        sine = np.where(known, sine, 0)[:, None]
        cosine = np.sqrt(1 - sine**2)
        radius_m = self._radius_m[:, None]
        point_m = apparent_m = self._centre_m + radius_m * (sine * self._over + cosine * self._out)
        for _ in range(3):
            point_m = point_m + apparent_m - self._rays.apparent_m(self._origin_m, point_m)
        per_rad_m = radius_m * (self._over - sine / cosine * self._out) * self._sine_per_rad[:, None]
        point_m[~known] = np.nan
        return point_m.reshape(*self._shape, 3), per_rad_m.reshape(*self._shape, 3)
