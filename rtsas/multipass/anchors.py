"""Finds tiles of one pass's image in another's, by their speckle (after Marston and Kennedy 2016, III-A).

Magnitudes are compared, since the phase does not survive a wrong heading or sound speed. Each pass is focused on its
own soundings, so that an error of depth moves nothing sideways.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import minimum_filter, uniform_filter
from scipy.signal import fftconvolve
from scipy.spatial import KDTree

from rtsas.arrays import Floats, Floats32, Ints
from rtsas.imaging.pixels import PixelGrid
from rtsas.multipass.peaks import peak_place
from rtsas.multipass.seafloor import SeafloorModel
from rtsas.multipass.survey_pass import PassSide, level_cross

_TILE, _FIRST_AREA, _AREA, _SMOOTH = 224, 448, 1024, 24  # pixels
_PLACES = 0.45, 0.15, 0.75  # across the swath
_FEWEST_STATIONS = 3
_WIDE_SEARCHES = 6
_HEADING_RAD = np.radians(1.5)  # by which a pass's heading may be out
_SURE = 7.0  # sigmas. Noise stays under six in a search of ten million places
_BRIGHTEST = 3.0  # times the amplitude around it, so that one glint cannot match any other


@dataclass(frozen=True)
class Anchor:
    """One spot of the seafloor, as each pass places it."""

    wanted_m: Floats  # (3,) by the reference
    found_m: Floats  # (3,) by the other
    sigma_m: float  # of the difference between their depths
    row: int  # of the other's track, where it lay abeam


def facing(reference: PassSide, other: PassSide, search_m: float) -> Ints:
    """The reference's pings whose swath the other may share, and see from the same direction."""
    range_m = reference.aperture.pings[-1].range_m
    # A turn of the beams' width counts as a whole range.
    turn = range_m / _most_turn_rad(reference)
    tree = KDTree(np.hstack([other.centre_m[:, :2], turn * other.outwards]))
    apart_m, nearest = tree.query(np.hstack([reference.centre_m[:, :2], turn * reference.outwards]))
    alike = np.vecdot(reference.outwards, other.outwards[nearest]) > np.cos(_most_turn_rad(reference))
    along_m = np.abs(level_cross(reference.outwards, (other.centre_m[nearest] - reference.centre_m)[:, :2]))
    near = alike & (apart_m < range_m + search_m)
    abreast = near & (along_m < max(reference.step_m, other.step_m) * 8)
    return np.flatnonzero(abreast if abreast.sum() >= _FEWEST_STATIONS else near & (along_m < search_m))


def anchors(
    sides: list[tuple[PassSide, PassSide, Ints]], floors: tuple[SeafloorModel, SeafloorModel], search_m: float
) -> list[Anchor]:
    """`sides` are the reference's, the other's, and the pings that `facing` gave. So are the two `floors` in order."""
    found = list[Anchor]()
    wide = _WIDE_SEARCHES
    for reference, other, pings in sides:
        for ping, centre_m in _tiles(reference, pings):
            nearest = min(found, key=lambda each: np.hypot(*each.wanted_m[:2] - centre_m), default=None)
            if not (nearest or wide):
                return []
            wide -= not nearest
            guess_m = centre_m + ((nearest.found_m - nearest.wanted_m)[:2] if nearest else 0)
            if anchor := _search(reference, other, floors, ping, centre_m, guess_m, 0 if nearest else search_m):
                found.append(anchor)
    return found


def _most_turn_rad(side: PassSide) -> float:
    return side.aperture.beam.reach + _HEADING_RAD


def _tiles(side: PassSide, pings: Ints) -> Iterator[tuple[int, Floats]]:
    """Each one's ping and centre. The first few lie far apart, and the rest follow the track from the middle."""
    count = max(round(2 * len(pings) * side.step_m / side.aperture.pings[-1].range_m), _FEWEST_STATIONS)
    middle = count // 2
    quarter = (count + 3) // 4
    order = dict.fromkeys([middle, middle + quarter, middle - quarter, *np.argsort(np.abs(np.arange(count) - middle))])
    for place in _PLACES:
        for ping in (int(pings[int((n + 0.5) / count * len(pings))]) for n in order if n < count):
            (near_m, far_m) = side.swath_m(ping)
            shot = side.aperture.pings[ping]
            slant_m = near_m + place * (far_m - near_m)
            height_m = shot.floor_down_m - shot.tx_m[2]
            if near_m < far_m:
                yield ping, side.centre_m[ping, :2] + side.outwards[ping] * np.sqrt(max(slant_m**2 - height_m**2, 0))


def _search(
    reference: PassSide,
    other: PassSide,
    floors: tuple[SeafloorModel, SeafloorModel],
    ping: int,
    centre_m: Floats,
    guess_m: Floats,
    most_m: float,
) -> Anchor | None:
    pixel_m = min(reference.aperture.beam.resolution_m) / 2
    outwards = reference.outwards[ping]
    tile = PixelGrid.around(centre_m, np.full(2, _TILE * pixel_m), pixel_m)
    if not (wanted := _speckle(reference, floors[0], tile, outwards)).any():
        return None
    for area in _areas(guess_m, most_m, pixel_m):
        if (place := _match(wanted, _speckle(other, floors[1], area, outwards))) is not None:
            found_m = area.first_m + pixel_m * place + (tile.centre_m - tile.first_m)
            pings = _pings(other, area, outwards)
            abeam = pings[np.abs(level_cross(other.outwards[pings], found_m - other.centre_m[pings, :2])).argmin()]
            pairs = list(zip((centre_m, found_m), floors, strict=True))
            wanted_m, found_m = (np.append(each_m, floor.at(each_m)) for each_m, floor in pairs)
            sigma_m = sum(floor.sigma_m + float(floor.stray_m(each_m)) for each_m, floor in pairs)
            return Anchor(wanted_m, found_m, sigma_m, int(other.row[abeam]))
    return None


def _areas(centre_m: Floats, most_m: float, pixel_m: float) -> Iterator[PixelGrid]:
    """A small one, and then large ones from the middle outwards, until every shift up to `most_m` has been tried."""
    yield PixelGrid.around(centre_m, np.full(2, _FIRST_AREA * pixel_m), pixel_m)
    if most_m > (_FIRST_AREA - _TILE) / 2 * pixel_m:
        step_m = (_AREA - _TILE - 2) * pixel_m
        reach = int(np.ceil(most_m / step_m - 0.5))
        shifts_m = (np.indices((2 * reach + 1,) * 2).reshape(2, -1).T - reach) * step_m
        nearest_m = np.hypot(*np.maximum(np.abs(shifts_m) - step_m / 2, 0).T)
        for n in np.argsort(nearest_m, kind="stable")[: np.count_nonzero(nearest_m < most_m)]:
            yield PixelGrid.around(centre_m + shifts_m[n], np.full(2, _AREA * pixel_m), pixel_m)


def _pings(side: PassSide, grid: PixelGrid, outwards: Floats) -> Ints:
    """Those that may light the grid from that direction."""
    pings = side.illuminating_pings(grid)
    return pings[side.outwards[pings] @ outwards > np.cos(_most_turn_rad(side))]


def _speckle(side: PassSide, floor: SeafloorModel, grid: PixelGrid, outwards: Floats) -> Floats32:
    """(I, J) the amplitude over that around it, less one. It is zero where nothing was heard."""
    if not len(pings := _pings(side, grid, outwards)):
        return np.zeros(grid.shape, np.float32)
    amplitude = np.abs(side.aperture.part(pings).image(grid, floor.on(grid))).sum(axis=0)
    around = uniform_filter(amplitude, _SMOOTH)
    lit = minimum_filter(amplitude > 0, _SMOOTH) & (around > 0)
    ratio = np.minimum(np.divide(amplitude, around, np.ones_like(around), where=lit), _BRIGHTEST)
    return (ratio - uniform_filter(ratio, _SMOOTH)) * lit


def _match(tile: Floats32, area: Floats32) -> Floats | None:
    """(2,) the place in the area of the tile's first pixel."""
    if not area.any():
        return None
    product, spread = (fftconvolve(area**n, tile[::-1, ::-1] ** n, "valid") for n in (1, 2))
    shared = spread > 0.05 * np.mean(area[area != 0] ** 2) * np.sum(tile**2)
    if not shared.any():
        return None
    score = np.where(shared, product / np.sqrt(np.abs(spread) + 1e-30), 0)
    return peak_place(score) if score[1:-1, 1:-1].max() > _SURE * np.std(score[shared]) else None
