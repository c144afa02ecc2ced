"""Two aligned passes' images of the same tiles, from the same directions."""

from dataclasses import dataclass, replace

import numpy as np

from rtsas.arrays import Complexes, Floats32, Ints
from rtsas.imaging.aperture import Aperture, run_to_end
from rtsas.imaging.coverage import Coverage
from rtsas.imaging.gain import RangeGain
from rtsas.imaging.knots import at_pixels, evened
from rtsas.imaging.pixels import PixelGrid
from rtsas.imaging.tiles import forming_tile
from rtsas.imaging.tiling import TILE_PIXELS
from rtsas.multipass.circle.sub_apertures import aspects_rad
from rtsas.multipass.seafloor import SeafloorModel
from rtsas.multipass.survey_pass import PassSide, SurveyPass, paired_rows

_GAIN_PINGS = 256  # each way, that show the usual level


@dataclass(frozen=True)
class RepeatImage:
    aperture: Aperture
    rows: Complexes  # (rows, I, J) of those that are live in both passes; at most one
    level: Floats32  # (I, J) power over an ordinary seafloor's
    weight: Floats32  # (I, J) the share of its aperture
    grazing_rad: Floats32  # (I, J)
    range_m: float


@dataclass(frozen=True)
class RepeatTile:
    sides: tuple[PassSide, PassSide]
    grid: PixelGrid

    def images(self, grid: PixelGrid, floor: SeafloorModel) -> list[RepeatImage]:
        """Of a grid that holds it: both, or fewer if a pass barely sees it."""
        down_m = floor.on(grid)
        pings = _shared(*self.sides, grid)
        images = []
        looks = _steered([side.aperture.part(each) for side, each in zip(self.sides, pings, strict=True)], grid)
        for look, side, each, live in zip(looks, self.sides, pings, paired_rows(*looks), strict=True):
            if formed := run_to_end(forming_tile(look, grid, down_m, _gain(side, each))):
                seen = Coverage.of(look, grid, down_m)
                rows = formed.image[live] / (np.abs(formed.image).max() + np.float32(1e-30))
                grazing_rad = np.arcsin(np.clip((seen.down_m - seen.mean(look.tx_m)[2]) / seen.range_m, -1, 1))
                at_each_rad = at_pixels(grazing_rad.astype(np.float32), grid.shape)
                images.append(RepeatImage(look, rows, *evened(formed), at_each_rad, float(seen.range_m.mean())))
        return images


def tiles(first: SurveyPass, second: SurveyPass, patch: PixelGrid | None) -> list[RepeatTile]:
    """Of the patch, or of all that the first pass sees. Those that the second cannot share are left out."""
    found = []
    for side in first.sides:
        grids = [part for _, part in patch.parts(TILE_PIXELS)] if patch else _swath(side)
        found += [
            RepeatTile((side, other), grid)
            for other in second.sides
            for grid in grids
            if len(_shared(side, other, grid)[0])
        ]
    return found


def _swath(side: PassSide) -> list[PixelGrid]:
    pixel_m = side.aperture.beam.pixel_m
    tile_m = TILE_PIXELS * pixel_m
    range_m = side.aperture.pings[-1].range_m
    ground_m = np.linspace(0, range_m, int(4 * range_m / tile_m) + 2)
    rays = np.outer(side.outwards @ [1, 1j], 1 + 1j * side.aperture.beam.half * np.array([-1, 0, 1]))
    lit_m = (side.centre_m[:, :2] @ [1, 1j])[:, None, None] + np.multiply.outer(rays, ground_m)
    cells = np.unique(lit_m.real // tile_m + 1j * (lit_m.imag // tile_m))
    corners_m = tile_m * np.column_stack([cells.real, cells.imag])
    return [PixelGrid(each_m + pixel_m / 2, pixel_m, (TILE_PIXELS, TILE_PIXELS)) for each_m in corners_m]


def _shared(first: PassSide, second: PassSide, grid: PixelGrid) -> tuple[Ints, Ints]:
    """The pings of each that see the grid from where some ping of the other does. The rest could not cohere."""
    pings = first.illuminating_pings(grid), second.illuminating_pings(grid)
    a_rad, b_rad = (
        aspects_rad(side.centre_m[each], grid.centre_m) for side, each in zip((first, second), pings, strict=True)
    )
    ground_m = np.hypot(*(first.centre_m[pings[0], :2] - grid.centre_m).T)
    alike = np.cos(a_rad[:, None] - b_rad) > np.cos(np.arctan2(max(first.step_m, second.step_m), ground_m))[:, None]
    return pings[0][alike.any(axis=1)], pings[1][alike.any(axis=0)]


def _steered(looks: list[Aperture], grid: PixelGrid) -> list[Aperture]:
    """Where one crabs more than the other, each takes the directions halfway between their beams."""
    a, b = looks
    a_rad, b_rad = (aspects_rad(each.tx_m, grid.centre_m) for each in looks)
    nearest = np.cos(a_rad[:, None] - b_rad).argmax(axis=1)
    outwards = [each.world_from_body[pings] @ each.head.boresight for each, pings in ((a, np.s_[:]), (b, nearest))]
    for look, axis, sign in (a, a.axis, 1), (b, b.axis[nearest], -1):
        look.beam = replace(look.beam, steered=sign * float(np.vecdot(outwards[1] - outwards[0], axis).mean()) / 2)
    return looks


def _gain(side: PassSide, pings: Ints) -> RangeGain:
    gain = RangeGain()
    middle = int(pings[len(pings) // 2])
    for shot in side.aperture.pings[max(middle - _GAIN_PINGS, 0) : middle + _GAIN_PINGS]:
        gain.add(shot.record)
    return gain
