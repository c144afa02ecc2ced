"""Fine depth from one look, refocused on its own result (Sæbø 2010, 5.3)."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from rtsas.arrays import Flags, Floats
from rtsas.imaging.aperture import Aperture
from rtsas.imaging.coverage import Coverage
from rtsas.imaging.knots import MIN_FILL, at_pixels
from rtsas.imaging.pixels import PixelGrid
from rtsas.interferometry.baseline import Baseline
from rtsas.interferometry.cycles import settled_rad, unwrapped_rad
from rtsas.interferometry.interferogram import Band, Interferogram, phase_sigma_rad
from rtsas.interferometry.options import InterferometryOptions
from rtsas.interferometry.smoothing import smoothed_m

_BY_CHANCE = 0.01  # that noise alone gives a window its coherence
_MOST_TURN_RAD = np.radians(30)


@dataclass(frozen=True)
class Depths:
    """What was found at (I, J) pixels. A point lies off its pixel by the layover of its height."""

    point_m: Floats  # (I, J, 3) NaN where nothing was
    noise_m: Floats  # one sigma of depth, from the phase alone
    sigma_m: Floats  # with what neighbours share: roll, the vehicle's depth and the sound speed
    coherence: Floats
    phase_rad: Floats  # the interferogram, on the last focus surface

    @property
    def found(self) -> Flags:
        return np.isfinite(self.point_m[..., 2])


def straight_parts(look: Aperture) -> list[Aperture]:
    """A height needs one direction of view, so a long turn is taken in parts."""
    heading_rad = np.unwrap(np.arctan2(look.axis[:, 1], look.axis[:, 0]))
    parts = int(np.ptp(heading_rad) / _MOST_TURN_RAD) + 1
    if parts == 1:
        return [look]
    part = np.minimum((heading_rad - heading_rad.min()) / np.ptp(heading_rad) * parts, parts - 1).astype(int)
    return [
        Aperture([look.pings[n] for n in np.flatnonzero(part == each).tolist()], look.config)
        for each in np.unique(part)
    ]


def fine_depths(look: Aperture, grid: PixelGrid, down_m: Floats, options: InterferometryOptions) -> Depths | None:
    """From the outermost live rows, starting on an (I, J) surface. None without two, or off the swath."""
    live = np.flatnonzero(np.mean([shot.record.live.any(axis=1) for shot in look.pings], axis=0) > 0.5)
    if len(live) < 2 or Coverage.of(look, grid, down_m).weight.max() < MIN_FILL:
        return None
    rows = live[[0, -1]].tolist()
    band = Band.of(look)
    for _ in range(options.refocus):
        down_m = _refined_m(grid, down_m, _measured(look, rows, band, grid, down_m, options, False), options.window)
    return _measured(look, rows, band, grid, down_m, options, True)


def _measured(
    look: Aperture,
    rows: list[int],
    band: Band,
    grid: PixelGrid,
    down_m: Floats,
    options: InterferometryOptions,
    last: bool,
) -> Depths:
    coverage = Coverage.of(look, grid, down_m)
    found = Interferogram.of(look, rows, grid, down_m, options)
    baseline = Baseline(look, rows, grid, down_m, coverage)
    weight = at_pixels(coverage.weight, grid.shape)
    looks = 1 + (found.pixels - 1) * np.minimum(grid.pixel_m**2 * weight / _cell_m2(look, band, baseline), 1)
    valid = ((found.coherence if last else found.split_coherence) >= options.min_coherence) & (weight >= MIN_FILL)
    # Noise passes the threshold here and there, and most often in a window of few looks.
    valid &= (1 - found.split_coherence**2) ** (looks - 1) < _BY_CHANCE
    regions = ndimage.label(valid)[0]
    valid &= (np.bincount(regions.ravel()) >= options.window**2 / 4)[regions]
    phase_rad = unwrapped_rad(found.phase_rad, valid)
    if found.split_rad is not None:
        scale = look.head.carrier_hz / band.apart_hz
        sigma_rad = scale * np.sqrt(2) * phase_sigma_rad(found.split_coherence, looks / 2)
        phase_rad = settled_rad(phase_rad, scale * found.split_rad, sigma_rad, options.window)
    point_m, per_rad_m = baseline.located_m(phase_rad)
    noise_m = np.abs(per_rad_m[..., 2]) * phase_sigma_rad(found.coherence, looks)
    if last and options.smoothing != "none":
        change_m = (
            smoothed_m(point_m[..., 2], found.coherence, noise_m, options.smoothing, options.window) - point_m[..., 2]
        )
        point_m += (
            per_rad_m
            * (change_m / np.maximum(np.abs(per_rad_m[..., 2]), 1e-12) * np.sign(per_rad_m[..., 2]))[..., None]
        )
    return Depths(point_m, noise_m, np.hypot(noise_m, _shared_m(look, baseline)), found.coherence, found.phase_rad)


def _cell_m2(look: Aperture, band: Band, baseline: Baseline) -> Floats:
    """The area of seafloor for each independent sample."""
    beam = look.beam
    sines = look.beam.sines()
    power = (beam.weight(sines) * beam.pattern(sines)) ** 2
    along_m = beam.wavelength_m / 2 * np.trapezoid(power**2, sines) / np.trapezoid(power, sines) ** 2
    stretch = np.hypot(baseline.ground_m, baseline.height_m) / np.maximum(baseline.ground_m, 1e-9)
    return along_m * beam.sound_speed_m_s / (2 * band.width_hz) * stretch


def _shared_m(look: Aperture, baseline: Baseline) -> Floats:
    """The sound speed is taken to be out by its sigma at the sonar, and by as much again at the seafloor."""
    last = look.pings[-1]
    ground_m = baseline.ground_m
    height_m = baseline.height_m
    bending_m = (height_m**2 - ground_m**2) / (2 * np.maximum(np.abs(height_m), 0.05 * ground_m + 1e-9))
    water_m = np.hypot(height_m, bending_m) * look.water.sigma_m_s / look.water.at_sonar_m_s
    return np.sqrt((ground_m * last.roll_sigma_rad) ** 2 + last.sigma_down_m**2 + water_m**2)


def _refined_m(grid: PixelGrid, down_m: Floats, depths: Depths, window: int) -> Floats:
    """The points' own surface, smoothed over a window. Where there are none it stays as it was."""
    point_m = depths.point_m[depths.found]
    place = np.rint((point_m[:, :2] - grid.first_m) / grid.pixel_m).astype(int)
    inside = ((place >= 0) & (place < grid.shape)).all(axis=1)
    index = np.ravel_multi_index(tuple(place[inside].T), grid.shape)
    total, sums_m = (
        ndimage.gaussian_filter(np.bincount(index, each, down_m.size).reshape(grid.shape).astype(float), window)
        for each in (None, point_m[inside, 2] - down_m.ravel()[index])
    )
    return down_m + sums_m / np.maximum(total, 0.1)
