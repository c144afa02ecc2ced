"""The heights at which a circle's image is sharpest, and the roll and heave that they show (the report's Figs. 15-26).

A spot off the focus surface is drawn nearer or further at every aspect, and so as a ring. Roll does not change that,
but it does change the soundings.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import gaussian_filter, map_coordinates
from scipy.special import entr

from rtsas.arrays import Floats
from rtsas.imaging.aperture import Aperture
from rtsas.imaging.pixels import PixelGrid
from rtsas.multipass.circle.sub_apertures import Stack
from rtsas.multipass.peaks import peak_place
from rtsas.multipass.seafloor import SeafloorModel
from rtsas.multipass.smooth_fit import Measured, Prior, smooth_fit

_CELL = 48  # pixels
_MOST_ROLL = 0.02  # radians, which the search of heights must cover
_CLEAR = 1.5  # times a cell's usual contrast, at its best height
_FOOTPRINT = 0.03  # of the range: the sigma of what a sounding averages
_KNOT_RAD = np.radians(10)
_RADIUS = 1e-4  # the share by which micronavigation's distances are out; in a tight turn, about a ping's turn squared
_HEAVE = 2e-4  # of the radius: the sigma of heave from one knot to the next
FEWEST_CELLS = 4


@dataclass(frozen=True)
class Heights:
    grid: PixelGrid  # of cells
    down_m: Floats  # (K, L) NaN where a cell has too little texture
    lower_m: Floats  # (K, L) than the floor that it was focused on

    @classmethod
    def of(cls, stack: Stack) -> "Heights":
        """Each sub-aperture is moved as a change of height would move it, and all are summed."""
        pixel_m = stack.grid.pixel_m
        count = np.array(stack.grid.shape) // _CELL
        first = (stack.grid.shape - count * _CELL) // 2
        grid = PixelGrid(
            stack.grid.first_m + pixel_m * (first + (_CELL - 1) / 2), _CELL * pixel_m, tuple(count.tolist())
        )
        leg_m = np.append(grid.centre_m, np.median(stack.down_m)) - stack.sonar_m
        ground_m = np.median(np.hypot(*leg_m[:, :2].T))
        step_m = pixel_m * ground_m / max(np.median(leg_m[:, 2]), ground_m / 20)
        steps = int(np.clip(_MOST_ROLL * ground_m / step_m, 8, 40))
        lower_m = np.arange(-steps, steps + 1) * step_m
        spare = 2 * steps
        windows = sliding_window_view(
            np.pad(stack.power, [(0, 0), (spare, spare), (spare, spare)], "reflect"), (_CELL, _CELL), (1, 2)
        )
        found_m, floor_m = np.full((2, *grid.shape), np.nan)
        for cell in np.ndindex(grid.shape):
            corner = first + np.array(cell) * _CELL
            point_m = stack.point_m(*corner + _CELL // 2)
            leg_m = point_m - stack.sonar_m
            layover = leg_m[:, :2] * (leg_m[:, 2] / np.vecdot(leg_m[:, :2], leg_m[:, :2]))[:, None] / pixel_m
            places = corner + spare + np.rint(np.multiply.outer(lower_m, layover)).clip(-spare, spare).astype(int)
            power = np.array([windows[np.arange(len(each)), *each.T].sum(axis=0).ravel() for each in places], float)
            # How far its entropy lies under that of an even cell.
            contrast = np.log(_CELL**2) - entr(power / (power.sum(axis=1, keepdims=True) + 1e-300)).sum(axis=1)
            if power.any() and contrast[1:-1].max() > max(_CLEAR * np.median(contrast), *contrast[[0, -1]]):
                found_m[cell] = lower_m[0] + step_m * peak_place(contrast)[0]
                floor_m[cell] = point_m[2]
        return cls(grid, floor_m + found_m, found_m)

    @property
    def cells(self) -> int:
        return int(np.isfinite(self.down_m).sum())

    def floor(self, beyond: SeafloorModel) -> SeafloorModel:
        points_m = self.grid.points_m(self.down_m)[np.isfinite(self.down_m)]
        own = SeafloorModel(
            np.column_stack([points_m, np.full(len(points_m), self.grid.pixel_m / _CELL)]), beyond.range_m
        )
        return own if beyond.level_m is not None else own.extended(beyond)


@dataclass(frozen=True)
class RollHeaveCalibration:
    """What is to be added to the roll and to each ping's depth, and how well its soundings then meet the heights."""

    roll_rad: float
    roll_sigma_rad: float
    heave_m: Floats  # (P,) downwards
    before_m: float  # the median misfit
    after_m: float

    @classmethod
    def of(cls, look: Aperture, heights: Heights, floor: SeafloorModel) -> "RollHeaveCalibration | None":
        """`floor` is the one that the heights were focused on. None if too few soundings fall among them.

        Over so few metres of range, roll and heave look much alike. So what is steady is taken for roll, and what
        comes and goes for heave.
        """
        ping = np.repeat(np.arange(len(look.pings)), [len(shot.floor) for shot in look.pings])
        soundings = np.concatenate([shot.floor for shot in look.pings]) + np.append(look.shift_m, 0)
        grid = heights.grid
        ground_m = np.median(np.hypot(*(look.tx_m[:, :2] - heights.grid.centre_m).T))
        # The top of a contact is no guide to what a sounding averages.
        apart_m = np.abs(heights.lower_m - np.nanmedian(heights.lower_m))
        known = apart_m <= 5 * np.nanmedian(apart_m)
        width = _FOOTPRINT * ground_m / grid.pixel_m
        lower_m, share = (
            map_coordinates(
                gaussian_filter(each, width, mode="constant"),
                ((soundings[:, :2] - grid.first_m) / grid.pixel_m).T,
                order=1,
            )
            for each in (np.where(known, heights.lower_m, 0), known.astype(float))
        )
        if (used := share > share.max(initial=0) / 4).sum() < 3 * FEWEST_CELLS:
            return None
        ping = ping[used]
        soundings = soundings[used]
        short_m = floor.at(soundings[:, :2]) + lower_m[used] / share[used] - soundings[:, 2]
        abeam_m = np.vecdot(soundings[:, :3] - look.tx_m[ping], look.world_from_body[ping, :, 1])
        knots = round(look.turn_rad / _KNOT_RAD) + 1
        place = np.linspace(0, knots - 1, len(look.pings))
        prior = Prior(
            knots, np.array([_HEAVE * ground_m]), np.array([_HEAVE * ground_m / 2]), np.array([2 * _MOST_ROLL])
        )
        ones = np.ones((len(ping), 1))
        groups = np.zeros(len(ping), int)
        fit = smooth_fit(Measured(place[ping], ones, short_m, soundings[:, 3], groups, abeam_m[:, None]), prior)
        heave_m = np.interp(place, np.arange(knots), fit.knots[:, 0] - fit.knots.mean())
        roll_rad = float(fit.groups[0] + fit.knots.mean() / np.mean(abeam_m))
        # The heights come from the range and the radius, so an error in either is a large one in them.
        height_m = np.nanmedian(heights.down_m) - look.tx_m[:, 2].mean()
        water = look.water
        sigma_rad = float(
            np.hypot(max(_RADIUS, (look.turn_rad / len(look.pings)) ** 2), water.sigma_m_s / water.at_sonar_m_s)
            * ground_m
            / height_m
        )
        return cls(roll_rad, sigma_rad, heave_m, *map(float, np.median(np.abs([short_m, fit.misfit]), axis=1)))
