"""SAS interferometry: depths from one aperture, refocused on their own surface (Sæbø 2010, 5.3)."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from rtsas.arrays import Flags, Floats
from rtsas.imaging.aperture import Aperture
from rtsas.imaging.coverage import Coverage
from rtsas.imaging.knots import MIN_FILL, at_pixels
from rtsas.imaging.pixels import PixelGrid
from rtsas.interferometry.baseline import BaselineGeometry
from rtsas.interferometry.interferogram import EffectiveBand, Interferogram, phase_crlb_rad
from rtsas.interferometry.options import InterferometryOptions
from rtsas.interferometry.smoothing import smooth_depths_m
from rtsas.interferometry.unwrapping import resolve_ambiguities_rad, unwrap_regions_rad

# All these values are empirical.
_MAX_TURN_RAD = np.radians(30)  # of one part of an aperture
_MIN_LIVE_FRACTION = 0.5  # of the pings, for a row to be used
_MAX_FALSE_ALARM_PROBABILITY = 0.01  # that noise alone gives a window its coherence
_MIN_REGION_WINDOWS = 0.25  # the area of the smallest connected region that is kept
_MIN_GRAZING_TANGENT = 0.05  # bounds the refraction error of a nearly horizontal ray
_MIN_POINTS_PER_PIXEL = 0.1  # below which refocusing moves the surface less


@dataclass(frozen=True)
class DepthEstimates:
    """The estimates at (I, J) pixels. A point is displaced from its pixel by the layover of its height."""

    point_m: Floats  # (I, J, 3) NaN where there is no estimate
    noise_m: Floats  # one sigma of depth, from the CRLB of the phase alone
    sigma_m: Floats  # with the errors that neighbours share: roll, the vehicle's depth and the sound speed
    coherence: Floats
    phase_rad: Floats  # the interferogram, on the last focus surface

    @property
    def found(self) -> Flags:
        return np.isfinite(self.point_m[..., 2])


def straight_parts(aperture: Aperture) -> list[Aperture]:
    """Splits a long turn by heading, because the phase gives a height only for one direction of view."""
    heading_rad = aperture.heading_rad
    count = int(aperture.turn_rad / _MAX_TURN_RAD) + 1
    if count == 1:
        return [aperture]
    part_of_ping = np.minimum((heading_rad - heading_rad.min()) / aperture.turn_rad * count, count - 1).astype(int)
    return [
        Aperture([aperture.pings[n] for n in np.flatnonzero(part_of_ping == part).tolist()], aperture.config)
        for part in np.unique(part_of_ping)
    ]


def fine_depths(
    aperture: Aperture, grid: PixelGrid, down_m: Floats, options: InterferometryOptions
) -> DepthEstimates | None:
    """From the outermost live rows, starting on an (I, J) surface. None without two such rows, or off the swath."""
    live_fraction = np.mean([ping.record.live.any(axis=1) for ping in aperture.pings], axis=0)
    live_rows = np.flatnonzero(live_fraction > _MIN_LIVE_FRACTION)
    if len(live_rows) < 2 or Coverage.of(aperture, grid, down_m).weight.max() < MIN_FILL:
        return None
    estimator = _DepthEstimator(aperture, live_rows[[0, -1]].tolist(), EffectiveBand.of(aperture), grid, options)
    for _ in range(options.refocus):
        down_m = _refined_surface_m(grid, down_m, estimator.estimate(down_m, is_final=False), options.window)
    return estimator.estimate(down_m, is_final=True)


@dataclass(frozen=True)
class _DepthEstimator:
    aperture: Aperture
    rows: list[int]  # the top one and the bottom one
    band: EffectiveBand
    grid: PixelGrid
    options: InterferometryOptions

    def estimate(self, down_m: Floats, is_final: bool) -> DepthEstimates:
        """On an (I, J) focus surface."""
        aperture = self.aperture
        coverage = Coverage.of(aperture, self.grid, down_m)
        interferogram = Interferogram.of(aperture, self.rows, self.grid, down_m, self.options)
        geometry = BaselineGeometry(aperture, self.rows, self.grid, down_m, coverage)
        fill = at_pixels(coverage.weight, self.grid.shape)
        looks_per_pixel = np.minimum(self.grid.pixel_m**2 * fill / self._resolution_cell_m2(geometry), 1)
        looks = 1 + (interferogram.effective_pixels - 1) * looks_per_pixel

        valid = self._valid(interferogram, fill, looks, is_final)
        point_m, per_rad_m = geometry.locate(self._absolute_phase_rad(interferogram, valid, looks))
        noise_m = np.abs(per_rad_m[..., 2]) * phase_crlb_rad(interferogram.coherence, looks)
        if is_final and self.options.smoothing != "none":
            point_m += self._smoothing_shift_m(point_m[..., 2], per_rad_m, interferogram.coherence, noise_m)
        sigma_m = np.hypot(noise_m, _systematic_sigma_m(aperture, geometry))
        return DepthEstimates(point_m, noise_m, sigma_m, interferogram.coherence, interferogram.phase_rad)

    def _resolution_cell_m2(self, geometry: BaselineGeometry) -> Floats:
        """(I, J) the area of seafloor for each independent look."""
        beam = self.aperture.beam
        sines, power = beam.weighted_power_pattern()
        along_track_m = beam.wavelength_m / 2 * np.trapezoid(power**2, sines) / np.trapezoid(power, sines) ** 2
        ground_m = geometry.ground_range_m
        ground_per_slant = np.hypot(ground_m, geometry.altitude_m) / np.maximum(ground_m, 1e-9)
        return along_track_m * beam.sound_speed_m_s / (2 * self.band.width_hz) * ground_per_slant

    def _valid(self, interferogram: Interferogram, fill: Floats, looks: Floats, is_final: bool) -> Flags:
        """(I, J) the pixels to unwrap."""
        # Before refocusing the surface may be far out, which the half bands tolerate better.
        coherence = interferogram.coherence if is_final else interferogram.half_band_coherence
        valid = (coherence >= self.options.min_coherence) & (fill >= MIN_FILL)
        # Noise passes the threshold here and there, most often in a window of few looks.
        false_alarm_probability = (1 - interferogram.half_band_coherence**2) ** (looks - 1)
        valid &= false_alarm_probability < _MAX_FALSE_ALARM_PROBABILITY
        regions, _ = ndimage.label(valid)
        large_enough = np.bincount(regions.ravel()) >= _MIN_REGION_WINDOWS * self.options.window**2
        return valid & large_enough[regions]

    def _absolute_phase_rad(self, interferogram: Interferogram, valid: Flags, looks: Floats) -> Floats:
        """(I, J), NaN where not valid."""
        phase_rad = unwrap_regions_rad(interferogram.phase_rad, valid)
        if interferogram.split_band_rad is None:
            return phase_rad
        to_carrier = self.aperture.head.carrier_hz / self.band.half_separation_hz
        # It is the difference of two phases, each from half the looks.
        coarse_sigma_rad = to_carrier * np.sqrt(2) * phase_crlb_rad(interferogram.half_band_coherence, looks / 2)
        coarse_rad = to_carrier * interferogram.split_band_rad
        return resolve_ambiguities_rad(phase_rad, coarse_rad, coarse_sigma_rad, self.options.window)

    def _smoothing_shift_m(self, down_m: Floats, per_rad_m: Floats, coherence: Floats, noise_m: Floats) -> Floats:
        """(I, J, 3) that moves each point along its circle about the track, to its smoothed depth."""
        change_m = smooth_depths_m(down_m, coherence, noise_m, self.options.smoothing, self.options.window) - down_m
        down_per_rad_m = per_rad_m[..., 2]
        change_rad = change_m / np.maximum(np.abs(down_per_rad_m), 1e-12) * np.sign(down_per_rad_m)
        return per_rad_m * change_rad[..., None]


def _systematic_sigma_m(aperture: Aperture, geometry: BaselineGeometry) -> Floats:
    """(I, J) the depth error from roll, the vehicle's depth and the sound speed.

    The sound speed is taken to be wrong by its sigma at the sonar, and by as much again at the seafloor.
    """
    ping = aperture.pings[-1]
    ground_m = geometry.ground_range_m
    altitude_m = geometry.altitude_m
    bounded_altitude_m = np.maximum(np.abs(altitude_m), _MIN_GRAZING_TANGENT * ground_m + 1e-9)
    refraction_m = (altitude_m**2 - ground_m**2) / (2 * bounded_altitude_m)  # per unit of relative error
    sound_speed_error_m = np.hypot(altitude_m, refraction_m) * aperture.water.sigma_m_s / aperture.water.at_sonar_m_s
    return np.sqrt((ground_m * ping.roll_sigma_rad) ** 2 + ping.sigma_down_m**2 + sound_speed_error_m**2)


def _refined_surface_m(grid: PixelGrid, down_m: Floats, depths: DepthEstimates, window: int) -> Floats:
    """(I, J) the surface through the estimated points, smoothed over a window. Where there are none it is unchanged."""
    point_m = depths.point_m[depths.found]
    pixel = np.rint((point_m[:, :2] - grid.first_m) / grid.pixel_m).astype(int)
    inside = ((pixel >= 0) & (pixel < grid.shape)).all(axis=1)
    flat_pixel = np.ravel_multi_index(tuple(pixel[inside].T), grid.shape)

    def smoothed_sum(values: Floats | None) -> Floats:
        sums = np.bincount(flat_pixel, values, down_m.size).reshape(grid.shape)
        return ndimage.gaussian_filter(sums.astype(float), window)

    points_per_pixel = smoothed_sum(None)
    residual_sum_m = smoothed_sum(point_m[inside, 2] - down_m.ravel()[flat_pixel])
    return down_m + residual_sum_m / np.maximum(points_per_pixel, _MIN_POINTS_PER_PIXEL)
