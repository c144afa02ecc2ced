"""Coherent change detection between two aligned passes."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from rtsas.arrays import Complexes, Flags, Floats, Floats32, Ints
from rtsas.imaging.coverage import Coverage
from rtsas.imaging.gain import RangeGain
from rtsas.imaging.knots import at_pixels, evened
from rtsas.imaging.look import Look, finished
from rtsas.imaging.pixels import Grid
from rtsas.imaging.tiles import forming_tile
from rtsas.imaging.tiling import TILE_PIXELS
from rtsas.multipass.circle.apertures import aspects_rad
from rtsas.multipass.floor import Floor
from rtsas.multipass.scan import Scan, Side

_FILLED = 0.5  # of the aperture, which both must have
_GAIN_PINGS = 256  # each way, that show the usual level
_USUAL = 0.7  # the quantile of a tile's coherence that is taken for what an unchanged seafloor gives
_DARK = 0.25  # of the way from the noise's level up to an ordinary seafloor's
_LEAST_USUAL = 2.5  # times the coherence of noise, for a loss of it to mean anything
_LEAST_BAND = 0.5
_STEEPEST = 0.68  # cosine of the depression
_CHANGED, _LEAST_WINDOWS = 0.55, 4


@dataclass(frozen=True)
class Comparison:
    """(I, J) layers of one tile."""

    grid: Grid
    sonar_m: Floats  # (3,) from where it was seen
    coherence: Complexes  # its phase is the second pass's less the first's
    change: Floats32  # the share of the expected coherence that is lost; NaN where too little was expected
    brighter_db: Floats32  # in the second pass
    seen: Flags  # by both passes, and in no lasting shadow


@dataclass(frozen=True)
class Change:
    centre_m: Floats  # (2,)
    bounds_m: Floats  # (2, 2) its least and greatest north and east
    area_m2: float
    brightest_db: float  # that it has grown
    darkest_db: float
    sonar_m: Floats


@dataclass(frozen=True)
class Tile:
    first: Side
    second: Side
    grid: Grid


def tiles(first: Scan, second: Scan, patch: Grid | None) -> list[Tile]:
    """Of the patch, or of all that the first pass sees. Those that the second cannot share are left out."""
    found = []
    for side in first.sides:
        grids = [part for _, part in patch.parts(TILE_PIXELS)] if patch else _swath(side)
        found += [
            Tile(side, other, grid) for other in second.sides for grid in grids if len(_shared(side, other, grid)[0])
        ]
    return found


def compared(tile: Tile, floor: Floor, window: int) -> Comparison | None:
    """None if the passes see too little of it."""
    margin = 4 * window  # so that windows and shadows do not end at its edge
    grid, core = tile.grid.widened(margin), np.s_[margin:-margin, margin:-margin]
    sides, down_m = (tile.first, tile.second), floor.on(grid)
    pings = _shared(*sides, grid)
    looks = _steered([side.look.part(each) for side, each in zip(sides, pings, strict=True)], grid)
    first, second = (
        finished(forming_tile(look, grid, down_m, _gain(side, each)))
        for look, side, each in zip(looks, sides, pings, strict=True)
    )
    if not (first and second):
        return None
    (first_level, first_weight), (second_level, second_weight) = evened(first), evened(second)
    if not (covered := np.minimum(first_weight, second_weight) >= _FILLED)[core].any():
        return None
    rows = min(len(first.image), len(second.image))
    a, b = (each.image[:rows] / np.abs(each.image).max() for each in (first, second))
    product, power_a, power_b = (
        ndimage.uniform_filter((x.conj() * y).sum(axis=0), window) for x, y in ((a, b), (a, a), (b, b))
    )
    coherence = product / np.sqrt(np.abs(power_a.real * power_b.real) + 1e-30)
    levels = np.maximum(ndimage.uniform_filter([first_level, second_level], (1, window, window)), 1e-6)
    looks_in_window = max(window**2 * grid.pixel_m**2 / np.prod(looks[0].beam.resolution_m), 1)
    shared = _shared_band(looks, grid, down_m)
    change, shadow = _change(
        np.minimum(np.abs(coherence) / np.maximum(shared, _LEAST_BAND), 1), levels, covered, looks_in_window
    )
    change[shared < _LEAST_BAND] = np.nan
    brighter_db = 10 * np.log10(levels[1] / levels[0])
    return Comparison(
        tile.grid, first.sonar_m, coherence[core], change[core], brighter_db[core], (covered & ~shadow)[core]
    )


def _shared_band(looks: list[Look], grid: Grid, down_m: Floats) -> Floats32:
    """(I, J) the share of their wavenumbers on the seafloor that two grazing angles have in common.

    It is zero steeply below the sonar, where there are no soundings to focus on.
    """
    cosines = []
    for look in looks:
        found = Coverage.of(look, grid, down_m)
        cosines.append(np.sqrt(np.maximum(1 - ((found.down_m - found.mean(look.tx_m)[2]) / found.range_m) ** 2, 1e-6)))
    first, second = (at_pixels(each.astype(np.float32), grid.shape) for each in cosines)
    shifted = np.abs(second / first - 1) * (looks[0].head.carrier_hz / looks[0].head.bandwidth_hz)
    return ((1 - shifted) * (first > _STEEPEST)).astype(np.float32)


def _change(coherence: Floats32, levels: Floats32, covered: Flags, looks: float) -> tuple[Floats32, Flags]:
    """And the shadows that last. `levels` (2, I, J) are over an ordinary seafloor's.

    What an ordinary pixel lacks in coherence is put down to noise, which says how much a dimmer one should have.
    """
    lit = covered & (levels.min(axis=0) > 0.5)
    usual = float(np.quantile(coherence[lit], _USUAL)) if lit.any() else 0.0
    noise = min(1 - usual, 0.6)
    dark = (levels < noise + _DARK * (1 - noise)) & (coherence < usual / 2 + 1 / np.sqrt(looks))
    # A shadow's edge moves a little with the track, but one that has come or gone is a change.
    regions, count = ndimage.label(dark.any(axis=0))
    lasting = ndimage.mean(dark.all(axis=0), regions, np.arange(1, count + 1)) > 0.5 if count else []
    shadow = np.append(False, lasting).astype(bool)[regions] | dark.all(axis=0)
    expected = np.minimum(1 - noise / levels.max(axis=0), usual)
    known = expected > min(_LEAST_USUAL / np.sqrt(looks), 0.7)
    return np.where(known, np.clip(1 - coherence / np.maximum(expected, 1e-3), 0, 1), np.nan), shadow


def changes_in(found: Comparison, window: int) -> Iterator[Change]:
    """Regions that are too large for chance."""
    changed = ndimage.uniform_filter(np.nan_to_num(found.change) * found.seen, window) > _CHANGED
    regions, grid = ndimage.label(changed)[0], found.grid
    for n, box in enumerate(ndimage.find_objects(regions), 1):
        if (inside := regions[box] == n).sum() >= _LEAST_WINDOWS * window**2:
            places_m = grid.first_m + grid.pixel_m * (np.argwhere(inside) + [each.start for each in box])
            darkest_db, brightest_db = np.quantile(found.brighter_db[box][inside], [0.05, 0.95]).tolist()
            bounds_m, area_m2 = np.array([places_m.min(axis=0), places_m.max(axis=0)]), len(places_m) * grid.pixel_m**2
            yield Change(places_m.mean(axis=0), bounds_m, area_m2, brightest_db, darkest_db, found.sonar_m)


def joined(changes: list[Change], gap_m: float) -> list[Change]:
    """Those that touch are one, as where a tile's edge cuts through. The largest comes first."""
    kept: list[Change] = []
    for new in changes:
        for old in [
            each
            for each in kept
            if (np.array([each.bounds_m[0] - new.bounds_m[1], new.bounds_m[0] - each.bounds_m[1]]) < gap_m).all()
        ]:
            kept = [each for each in kept if each is not old]
            new = Change(
                np.average([old.centre_m, new.centre_m], axis=0, weights=[old.area_m2, new.area_m2]),
                np.array([np.minimum(old.bounds_m[0], new.bounds_m[0]), np.maximum(old.bounds_m[1], new.bounds_m[1])]),
                old.area_m2 + new.area_m2,
                max(old.brightest_db, new.brightest_db),
                min(old.darkest_db, new.darkest_db),
                new.sonar_m,
            )
        kept.append(new)
    return sorted(kept, key=lambda each: -each.area_m2)


def _swath(side: Side) -> list[Grid]:
    pixel_m = side.look.beam.pixel_m
    tile_m, range_m = TILE_PIXELS * pixel_m, side.look.shots[-1].range_m
    ground_m = np.linspace(0, range_m, int(4 * range_m / tile_m) + 2)
    rays = np.outer(side.outwards @ [1, 1j], 1 + 1j * side.look.beam.half * np.array([-1, 0, 1]))
    lit_m = (side.centre_m[:, :2] @ [1, 1j])[:, None, None] + np.multiply.outer(rays, ground_m)
    cells = np.unique(lit_m.real // tile_m + 1j * (lit_m.imag // tile_m))
    corners_m = tile_m * np.column_stack([cells.real, cells.imag])
    return [Grid(each_m + pixel_m / 2, pixel_m, (TILE_PIXELS, TILE_PIXELS)) for each_m in corners_m]


def _shared(first: Side, second: Side, grid: Grid) -> tuple[Ints, Ints]:
    """The pings of each that see the grid from where some ping of the other does. The rest could not cohere."""
    pings = first.lighting(grid), second.lighting(grid)
    a_rad, b_rad = (
        aspects_rad(side.centre_m[each], grid.centre_m) for side, each in zip((first, second), pings, strict=True)
    )
    ground_m = np.hypot(*(first.centre_m[pings[0], :2] - grid.centre_m).T)
    alike = np.cos(a_rad[:, None] - b_rad) > np.cos(np.arctan2(max(first.step_m, second.step_m), ground_m))[:, None]
    return pings[0][alike.any(axis=1)], pings[1][alike.any(axis=0)]


def _steered(looks: list[Look], grid: Grid) -> list[Look]:
    """Where one crabs more than the other, each takes the directions halfway between their beams."""
    a, b = looks
    a_rad, b_rad = (aspects_rad(each.tx_m, grid.centre_m) for each in looks)
    nearest = np.cos(a_rad[:, None] - b_rad).argmax(axis=1)
    outwards = [each.world_from_body[pings] @ each.head.boresight for each, pings in ((a, np.s_[:]), (b, nearest))]
    for look, axis, sign in (a, a.axis, 1), (b, b.axis[nearest], -1):
        look.beam = replace(look.beam, steered=sign * float(np.vecdot(outwards[1] - outwards[0], axis).mean()) / 2)
    return looks


def _gain(side: Side, pings: Ints) -> RangeGain:
    gain, middle = RangeGain(), int(pings[len(pings) // 2])
    for shot in side.look.shots[max(middle - _GAIN_PINGS, 0) : middle + _GAIN_PINGS]:
        gain.add(shot.record)
    return gain
