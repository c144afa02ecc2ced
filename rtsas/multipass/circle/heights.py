"""Heights of minimum image entropy, and the roll and heave errors that they reveal (the report's Figs. 15-26).

A scatterer off the focus surface lays over towards or away from the sonar at every aspect, and so is imaged as a ring.
A roll error does not change that, but it does change the interferometric soundings.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import gaussian_filter, map_coordinates
from scipy.special import entr

from rtsas.arrays import Flags, Floats, Floats32, Ints
from rtsas.imaging.aperture import Aperture
from rtsas.imaging.pixels import PixelGrid
from rtsas.imaging.surface import fused_soundings_m
from rtsas.multipass.circle.scene import SubAperturePowers
from rtsas.multipass.peaks import subsample_peak
from rtsas.multipass.seafloor import SeafloorModel
from rtsas.multipass.smooth_fit import SmoothnessPrior, TrackObservations, smooth_fit

# All these values are empirical.
MIN_CELLS = 4  # that have a height, for the heights to be used
_CELL_PIXELS = 48
_MAX_ROLL_ERROR_RAD = 0.02  # which the search in height must cover
_SEARCH_STEP_LIMITS = 8, 40  # each way. A step lays over by one pixel
_MAX_GROUND_OVER_ALTITUDE = 20  # bounds the step at a low grazing angle
_MIN_PEAK_OVER_MEDIAN_CONTRAST = 1.5

_MIN_SOUNDINGS = 3 * MIN_CELLS
_MAX_HEIGHT_MADS = 5  # median absolute deviations, beyond which a cell is taken for an object
_FOOTPRINT_OVER_RANGE = 0.03  # the sigma of the area that a sounding averages
_MIN_SUPPORT = 0.25  # of the best-covered sounding's footprint, that must lie on cells with a height
_KNOT_SPACING_RAD = np.radians(10)
_HEAVE_SIGMA_OVER_RADIUS = 2e-4
#: The relative error of micronavigation's distances. In a tight turn it is about the square of one ping's turn.
_MIN_RELATIVE_RADIUS_SIGMA = 1e-4


@dataclass(frozen=True)
class EntropyHeights:
    grid: PixelGrid  # of (K, L) cells
    down_m: Floats  # (K, L) NaN where a cell has too little texture
    below_surface_m: Floats  # (K, L) the same, relative to the focus surface

    @classmethod
    def of(cls, sub_apertures: SubAperturePowers) -> "EntropyHeights":
        """For each trial height, each sub-aperture's power is shifted by its layover, and all are summed."""
        pixels = sub_apertures.grid
        counts = np.array(pixels.shape) // _CELL_PIXELS
        first_pixel = (pixels.shape - counts * _CELL_PIXELS) // 2
        first_cell_m = pixels.first_m + pixels.pixel_m * (first_pixel + (_CELL_PIXELS - 1) / 2)
        grid = PixelGrid(first_cell_m, _CELL_PIXELS * pixels.pixel_m, tuple(counts.tolist()))

        steps, step_m = _height_search(sub_apertures, grid.centre_m)
        trials_m = np.arange(-steps, steps + 1) * step_m
        margin = 2 * steps
        padded = np.pad(sub_apertures.power, [(0, 0), (margin, margin), (margin, margin)], "reflect")
        windows = sliding_window_view(padded, (_CELL_PIXELS, _CELL_PIXELS), (1, 2))
        below_surface_m = np.full(grid.shape, np.nan)
        surface_m = np.full(grid.shape, np.nan)
        for cell in np.ndindex(grid.shape):
            corner = first_pixel + np.array(cell) * _CELL_PIXELS
            centre_m = sub_apertures.point_m(*corner + _CELL_PIXELS // 2)
            layover_pixels_per_m = _layover(centre_m - sub_apertures.sonar_m) / pixels.pixel_m
            shifts = np.rint(np.multiply.outer(trials_m, layover_pixels_per_m)).clip(-margin, margin).astype(int)
            best = _sharpest_trial(windows, corner + margin + shifts)
            if best is not None:
                below_surface_m[cell] = trials_m[0] + step_m * best
                surface_m[cell] = centre_m[2]
        return cls(grid, surface_m + below_surface_m, below_surface_m)

    @property
    def cell_count(self) -> int:
        """Of those that have a height."""
        return int(np.isfinite(self.down_m).sum())

    def seafloor(self, surroundings: SeafloorModel) -> SeafloorModel:
        """The seafloor through these heights, extended by the soundings round them."""
        points_m = self.grid.points_m(self.down_m)[np.isfinite(self.down_m)]
        sigma_m = np.full(len(points_m), self.grid.pixel_m / _CELL_PIXELS)
        seafloor = SeafloorModel(np.column_stack([points_m, sigma_m]), surroundings.range_m)
        return seafloor if surroundings.plane_down_m is not None else seafloor.extended(surroundings)


def _height_search(sub_apertures: SubAperturePowers, centre_m: Floats) -> tuple[int, float]:
    """The number of steps each way, and their size in metres."""
    to_centre_m = np.append(centre_m, np.median(sub_apertures.down_m)) - sub_apertures.sonar_m
    ground_m = np.median(np.hypot(*to_centre_m[:, :2].T))
    altitude_m = max(np.median(to_centre_m[:, 2]), ground_m / _MAX_GROUND_OVER_ALTITUDE)
    step_m = sub_apertures.grid.pixel_m * ground_m / altitude_m
    return int(np.clip(_MAX_ROLL_ERROR_RAD * ground_m / step_m, *_SEARCH_STEP_LIMITS)), step_m


def _layover(to_point_m: Floats) -> Floats:
    """(S, 2) how far a point's image moves for each metre that it lies below the surface, along (S, 3) sight lines."""
    horizontal_m = to_point_m[:, :2]
    return horizontal_m * (to_point_m[:, 2] / np.vecdot(horizontal_m, horizontal_m))[:, None]


def _sharpest_trial(windows: Floats32, corners: Ints) -> float | None:
    """The fractional index of the trial of least entropy, or None if none stands out.

    `corners` (trials, S, 2) choose one of the (S, I, J, cell, cell) windows from each sub-aperture.
    """
    sub_aperture = np.arange(len(windows))
    power = np.array([windows[sub_aperture, *trial.T].sum(axis=0).ravel() for trial in corners], float)
    entropy = entr(power / (power.sum(axis=1, keepdims=True) + 1e-300)).sum(axis=1)
    contrast = np.log(_CELL_PIXELS**2) - entropy  # zero for a uniform cell
    threshold = max(_MIN_PEAK_OVER_MEDIAN_CONTRAST * np.median(contrast), contrast[0], contrast[-1])
    if power.any() and contrast[1:-1].max() > threshold:
        return subsample_peak(contrast)[0]
    return None


@dataclass(frozen=True)
class RollHeaveCalibration:
    """What to add to the roll and to each ping's depth, and how well the soundings then agree with the heights."""

    roll_rad: float
    roll_sigma_rad: float
    heave_m: Floats  # (P,) downwards
    before_m: float  # the soundings' median absolute residual
    after_m: float

    @classmethod
    def of(cls, aperture: Aperture, heights: EntropyHeights, seafloor: SeafloorModel) -> "RollHeaveCalibration | None":
        """`seafloor` is the focus surface of the heights. None if too few soundings fall among them.

        Over so few metres of range, roll and heave are barely separable. So the constant part of the error is
        attributed to roll, and the varying part to heave.
        """
        pings = len(aperture.pings)
        radius_m = np.median(np.hypot(*(aperture.tx_m[:, :2] - heights.grid.centre_m).T))
        soundings_m = fused_soundings_m(aperture)
        used, below_surface_m = _heights_at_soundings(heights, soundings_m, _FOOTPRINT_OVER_RANGE * radius_m)
        if used.sum() < _MIN_SOUNDINGS:
            return None
        ping_index = np.repeat(np.arange(pings), [len(ping.soundings_m) for ping in aperture.pings])[used]
        soundings_m = soundings_m[used]
        error_m = seafloor.depths_at_m(soundings_m[:, :2]) + below_surface_m - soundings_m[:, 2]
        starboard = aperture.world_from_body[ping_index, :, 1]
        abeam_m = np.vecdot(soundings_m[:, :3] - aperture.tx_m[ping_index], starboard)

        knots = round(aperture.turn_rad / _KNOT_SPACING_RAD) + 1
        knot_position = np.linspace(0, knots - 1, pings)
        observations = TrackObservations(
            knot_position=knot_position[ping_index],
            jacobian=np.ones((len(error_m), 1)),  # of heave
            values=error_m,
            sigma=soundings_m[:, 3],
            group=np.zeros(len(error_m), int),
            group_jacobian=abeam_m[:, None],  # of roll
        )
        heave_sigma_m = np.array([_HEAVE_SIGMA_OVER_RADIUS * radius_m])
        prior = SmoothnessPrior(
            knots,
            value_sigma=heave_sigma_m,
            curvature_sigma=heave_sigma_m / 2,
            group_sigma=np.array([2 * _MAX_ROLL_ERROR_RAD]),
        )
        fit = smooth_fit(observations, prior)
        mean_heave_m = fit.knots.mean()
        return cls(
            roll_rad=float(fit.groups[0] + mean_heave_m / np.mean(abeam_m)),
            roll_sigma_rad=_roll_sigma_rad(aperture, heights, radius_m),
            heave_m=np.interp(knot_position, np.arange(knots), fit.knots[:, 0] - mean_heave_m),
            before_m=float(np.median(np.abs(error_m))),
            after_m=float(np.median(np.abs(fit.residual))),
        )


def _heights_at_soundings(heights: EntropyHeights, soundings_m: Floats, footprint_m: float) -> tuple[Flags, Floats]:
    """(S,) which soundings lie among the heights, and for those the mean `below_surface_m` over their footprints."""
    grid = heights.grid
    # The top of an object says nothing about what a sounding averages.
    deviation_m = np.abs(heights.below_surface_m - np.nanmedian(heights.below_surface_m))
    is_seafloor = deviation_m <= _MAX_HEIGHT_MADS * np.nanmedian(deviation_m)
    sounding_cells = ((soundings_m[:, :2] - grid.first_m) / grid.pixel_m).T

    def footprint_sum(values: Floats) -> Floats:
        smoothed = gaussian_filter(values, footprint_m / grid.pixel_m, mode="constant")
        return map_coordinates(smoothed, sounding_cells, order=1)

    sum_m = footprint_sum(np.where(is_seafloor, heights.below_surface_m, 0))
    support = footprint_sum(is_seafloor.astype(float))
    used = support > _MIN_SUPPORT * support.max(initial=0)
    return used, sum_m[used] / support[used]


def _roll_sigma_rad(aperture: Aperture, heights: EntropyHeights, radius_m: float) -> float:
    """The heights follow from the slant range and the circle's radius, so a small error in either is large in them."""
    altitude_m = np.nanmedian(heights.down_m) - aperture.tx_m[:, 2].mean()
    relative_radius_sigma = max(_MIN_RELATIVE_RADIUS_SIGMA, (aperture.turn_rad / len(aperture.pings)) ** 2)
    relative_range_sigma = aperture.water.sigma_m_s / aperture.water.at_sonar_m_s
    return float(np.hypot(relative_radius_sigma, relative_range_sigma) * radius_m / altitude_m)
