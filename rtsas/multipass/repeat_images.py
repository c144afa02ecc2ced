"""Two aligned passes' images of the same tiles, from the aspects that they have in common."""

from dataclasses import dataclass, replace

import numpy as np

from rtsas.arrays import Complexes, Floats, Floats32, Ints
from rtsas.imaging.aperture import Aperture, run_to_end
from rtsas.imaging.coverage import Coverage
from rtsas.imaging.gain import RangeGain
from rtsas.imaging.knots import at_pixels, normalised_power
from rtsas.imaging.pixels import PixelGrid
from rtsas.imaging.sub_apertures import aspects_rad
from rtsas.imaging.tiles import form_tile_in_steps
from rtsas.imaging.tiling import TILE_PIXELS
from rtsas.multipass.seafloor import SeafloorModel
from rtsas.multipass.survey_pass import PassSide, SurveyPass, common_live_rows

_GAIN_PINGS = 256  # each side of a tile, which together fill the history of a `RangeGain`
_SWATH_SAMPLES_PER_TILE = 4  # along each ray, to find the tiles that the swath touches


@dataclass(frozen=True)
class RepeatImage:
    aperture: Aperture
    image: Complexes  # (rows, I, J) of the rows that are live in both passes, with magnitudes of at most one
    level: Floats32  # (I, J) power over the expected background's
    fill: Floats32  # (I, J) the fraction of the full aperture
    grazing_rad: Floats32  # (I, J)
    range_m: float  # the mean slant range


@dataclass(frozen=True)
class RepeatTile:
    sides: tuple[PassSide, PassSide]
    grid: PixelGrid

    def images(self, grid: PixelGrid, seafloor: SeafloorModel) -> list[RepeatImage]:
        """On a grid that contains the tile: one for each pass that covers enough of it."""
        down_m = seafloor.depths_on_grid_m(grid)
        first_side, second_side = self.sides
        first_pings, second_pings = _common_aspect_pings(first_side, second_side, grid)
        first = first_side.aperture.sub_aperture(first_pings)
        second = second_side.aperture.sub_aperture(second_pings)
        _steer_to_common_squint(first, second, grid)
        first_rows, second_rows = common_live_rows(first, second)
        images = (
            _form_image(first, first_rows, grid, down_m, _range_gain(first_side, first_pings)),
            _form_image(second, second_rows, grid, down_m, _range_gain(second_side, second_pings)),
        )
        return [image for image in images if image]


def shared_tiles(first: SurveyPass, second: SurveyPass, patch: PixelGrid | None) -> list[RepeatTile]:
    """Of the patch, or of the first pass's whole swath, wherever the second pass sees them from the same aspect."""
    shared = []
    for side in first.sides:
        grids = [grid for _, grid in patch.sub_grids(TILE_PIXELS)] if patch else _swath_tiles(side)
        shared += [
            RepeatTile((side, other), grid)
            for other in second.sides
            for grid in grids
            if len(_common_aspect_pings(side, other, grid)[0])
        ]
    return shared


def _form_image(aperture: Aperture, rows: Ints, grid: PixelGrid, down_m: Floats, gain: RangeGain) -> RepeatImage | None:
    tile = run_to_end(form_tile_in_steps(aperture, grid, down_m, gain))
    if not tile:
        return None
    coverage = Coverage.of(aperture, grid, down_m)
    altitude_m = coverage.down_m - coverage.aperture_mean(aperture.tx_m)[2]
    grazing_rad = np.arcsin(np.clip(altitude_m / coverage.range_m, -1, 1))
    level, fill = normalised_power(tile)
    return RepeatImage(
        aperture=aperture,
        image=tile.image[rows] / (np.abs(tile.image).max() + np.float32(1e-30)),
        level=level,
        fill=fill,
        grazing_rad=at_pixels(grazing_rad.astype(np.float32), grid.shape),
        range_m=float(coverage.range_m.mean()),
    )


def _swath_tiles(side: PassSide) -> list[PixelGrid]:
    """The tiles that the beam's centre or edges cross. Horizontal vectors are held as north + j east."""
    beam = side.aperture.beam
    tile_m = TILE_PIXELS * beam.pixel_m
    range_m = side.aperture.pings[-1].range_m
    ground_m = np.linspace(0, range_m, int(_SWATH_SAMPLES_PER_TILE * range_m / tile_m) + 2)
    rays = np.outer(side.look_direction @ [1, 1j], 1 + 1j * beam.half_width_sine * np.array([-1, 0, 1]))
    samples_m = (side.phase_centre_m[:, :2] @ [1, 1j])[:, None, None] + np.multiply.outer(rays, ground_m)
    indices = np.unique(samples_m.real // tile_m + 1j * (samples_m.imag // tile_m))
    corners_m = tile_m * np.column_stack([indices.real, indices.imag])
    return [PixelGrid(corner_m + beam.pixel_m / 2, beam.pixel_m, (TILE_PIXELS, TILE_PIXELS)) for corner_m in corners_m]


def _common_aspect_pings(first: PassSide, second: PassSide, grid: PixelGrid) -> tuple[Ints, Ints]:
    """The pings of each that see the grid from the aspect of some ping of the other. The rest could not cohere."""
    first_pings = first.illuminating_pings(grid)
    second_pings = second.illuminating_pings(grid)
    first_rad = aspects_rad(first.phase_centre_m[first_pings], grid.centre_m)
    second_rad = aspects_rad(second.phase_centre_m[second_pings], grid.centre_m)
    ground_m = np.hypot(*(first.phase_centre_m[first_pings, :2] - grid.centre_m).T)
    tolerance_rad = np.arctan2(max(first.advance_m, second.advance_m), ground_m)
    matches = np.cos(first_rad[:, None] - second_rad) > np.cos(tolerance_rad)[:, None]
    return first_pings[matches.any(axis=1)], second_pings[matches.any(axis=0)]


def _steer_to_common_squint(first: Aperture, second: Aperture, grid: PixelGrid) -> None:
    """Where one pass crabs more than the other, steers both processing beams halfway between their boresights."""
    first_rad = aspects_rad(first.tx_m, grid.centre_m)
    second_rad = aspects_rad(second.tx_m, grid.centre_m)
    nearest = np.cos(first_rad[:, None] - second_rad).argmax(axis=1)
    first_boresight = first.world_from_body @ first.head.boresight
    second_boresight = second.world_from_body[nearest] @ second.head.boresight
    difference = second_boresight - first_boresight
    first.beam = replace(first.beam, steering_sine=float(np.vecdot(difference, first.axis).mean()) / 2)
    second.beam = replace(second.beam, steering_sine=-float(np.vecdot(difference, second.axis[nearest]).mean()) / 2)


def _range_gain(side: PassSide, indices: Ints) -> RangeGain:
    gain = RangeGain()
    middle = int(indices[len(indices) // 2])
    for ping in side.aperture.pings[max(middle - _GAIN_PINGS, 0) : middle + _GAIN_PINGS]:
        gain.add(ping.record)
    return gain
