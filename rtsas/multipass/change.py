"""Coherent change detection between two aligned passes."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from rtsas.arrays import Complexes, Flags, Floats, Floats32
from rtsas.imaging.pixels import PixelGrid
from rtsas.multipass.repeat_images import RepeatImage, RepeatTile
from rtsas.multipass.seafloor import SeafloorModel

_FILLED = 0.5  # of the aperture, which both must have
_USUAL = 0.7  # the quantile of a tile's coherence that is taken for what an unchanged seafloor gives
_DARK = 0.25  # of the way from the noise's level up to an ordinary seafloor's
_LEAST_USUAL = 2.5  # times the coherence of noise, for a loss of it to mean anything
_LEAST_BAND = 0.5
_STEEPEST_RAD = np.radians(47)  # beyond which there are no soundings to focus on
_RELIEF = 0.1  # of the rows' usual coherence, whose lack shows it
_CHANGED = 0.55
MIN_WINDOWS = 4


@dataclass(frozen=True)
class Comparison:
    """(I, J) layers of one tile."""

    grid: PixelGrid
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


def compare_tile(tile: RepeatTile, floor: SeafloorModel, window: int) -> Comparison | None:
    """None if the passes see too little of it."""
    margin = 4 * window  # so that windows and shadows do not end at its edge
    grid = tile.grid.widened(margin)
    core = np.s_[margin:-margin, margin:-margin]
    if len(images := tile.images(grid, floor)) < 2:
        return None
    (first, second) = images
    head = images[0].aperture.head
    if not (covered := np.minimum(first.weight, second.weight) >= _FILLED)[core].any():
        return None
    coherence = _coherence(first.rows, second.rows, window)
    levels = np.maximum(ndimage.uniform_filter([first.level, second.level], (1, window, window)), 1e-6)
    looks = max(window**2 * grid.pixel_m**2 / np.prod(first.aperture.beam.resolution_m), 1)
    # Two grazing angles have only this share of their wavenumbers on the seafloor in common.
    shared = (
        1 - np.abs(np.cos(second.grazing_rad) / np.cos(first.grazing_rad) - 1) * head.carrier_hz / head.bandwidth_hz
    )
    change, shadow = _change(np.minimum(np.abs(coherence) / np.maximum(shared, _LEAST_BAND), 1), levels, covered, looks)
    change[(shared < _LEAST_BAND) | (first.grazing_rad > _STEEPEST_RAD)] = np.nan
    seen = covered & ~shadow
    change[_standing(images, np.nan_to_num(change) * seen, seen, window)] = np.nan
    sonar_m = first.aperture.tx_m[len(first.aperture.pings) // 2]
    brighter_db = 10 * np.log10(levels[1] / levels[0])
    return Comparison(tile.grid, sonar_m, coherence[core], change[core], brighter_db[core], seen[core])


def _coherence(a: Complexes, b: Complexes, window: int) -> Complexes:
    """(I, J) between two (rows, I, J) images."""
    product = ndimage.uniform_filter((a.conj() * b).sum(axis=0), window)
    powers = ndimage.uniform_filter([(np.abs(each) ** 2).sum(axis=0) for each in (a, b)], (1, window, window))
    return product / np.sqrt(np.abs(powers.prod(axis=0)) + np.float32(1e-30))


def _standing(images: list[RepeatImage], change: Floats32, seen: Flags, window: int) -> Flags:
    """Regions that have lost their coherence only because something stands there in both passes.

    Its heights share pixels, and the baseline between the passes gives each another phase. So does the smaller one
    between the rows of each pass, which shows it.
    """
    first, second = images
    regions, count = ndimage.label(ndimage.uniform_filter(change, window) > _CHANGED / 2)
    if not count or len(first.rows) < 2:
        return np.zeros(change.shape, bool)
    numbers = np.arange(1, count + 1)
    lacking = []
    for each in images:
        between = _coherence(each.rows[:1], each.rows[-1:], window).real
        lacking.append(1 - ndimage.mean(between, regions, numbers) / max(np.median(between[seen]), 1e-3))
    rows_m = np.linalg.norm(first.aperture.head.rows_m[0] - first.aperture.head.rows_m[-1]) / 2
    baselines = ndimage.mean(np.abs(second.grazing_rad - first.grazing_rad), regions, numbers) * first.range_m / rows_m
    least = np.min(lacking, axis=0)
    return np.append(False, (least > _RELIEF) & (least * baselines**2 > _CHANGED))[regions]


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


def detect_changes(found: Comparison, window: int) -> Iterator[Change]:
    """Regions that are too large for chance."""
    changed = ndimage.uniform_filter(np.nan_to_num(found.change) * found.seen, window) > _CHANGED
    regions = ndimage.label(changed)[0]
    grid = found.grid
    for n, box in enumerate(ndimage.find_objects(regions), 1):
        if (inside := regions[box] == n).sum() >= MIN_WINDOWS * window**2:
            places_m = grid.first_m + grid.pixel_m * (np.argwhere(inside) + [each.start for each in box])
            darkest_db, brightest_db = np.quantile(found.brighter_db[box][inside], [0.05, 0.95]).tolist()
            bounds_m = np.array([places_m.min(axis=0), places_m.max(axis=0)])
            area_m2 = len(places_m) * grid.pixel_m**2
            yield Change(places_m.mean(axis=0), bounds_m, area_m2, brightest_db, darkest_db, found.sonar_m)


def merge_changes(changes: list[Change], gap_m: float) -> list[Change]:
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
