"""Coherent change detection between two aligned passes."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from rtsas.arrays import Complexes, Flags, Floats, Floats32
from rtsas.imaging.pixels import PixelGrid
from rtsas.multipass.repeat_images import RepeatImage, RepeatTile
from rtsas.multipass.seafloor import SeafloorModel

# All these values are empirical. A level is a power over the expected background's.
MIN_WINDOWS = 4  # the area of the smallest change that is listed
_CHANGE_THRESHOLD = 0.55  # the fraction of the expected coherence that is lost
_MARGIN_WINDOWS = 4  # round a tile, so that windows and shadows do not end at its edge
_LEVEL_QUANTILES = 0.05, 0.95  # that are reported as a change's darkest and brightest

# Where change can be judged.
_MIN_FILL = 0.5  # of the full aperture, in both passes
_MIN_COMMON_BAND = 0.5
_MAX_GRAZING_RAD = np.radians(47)  # beyond which there are no soundings to focus on
_MIN_EXPECTED_OVER_NOISE = 2.5  # the expected coherence over the bias of its estimate, 1 / sqrt(looks)
_SUFFICIENT_EXPECTED_COHERENCE = 0.7  # however few the looks

# The expected coherence, and shadows.
_MIN_BACKGROUND_LEVEL = 0.5
_UNCHANGED_QUANTILE = 0.7  # of the background's coherence in a tile, taken as that of an unchanged seafloor
_MAX_NOISE_LEVEL = 0.6
_SHADOW_FRACTION = 0.25  # of the way from the noise's level up to the background's
_MIN_PERSISTENT_FRACTION = 0.5  # of a dark region that is dark in both passes
_MIN_ROW_DECORRELATION = 0.1  # relative to the tile's median, that shows vertical relief


@dataclass(frozen=True)
class TileComparison:
    """(I, J) layers of one tile."""

    grid: PixelGrid
    sonar_m: Floats  # (3,) from where it was seen
    coherence: Complexes  # its phase is the second pass's less the first's
    change: Floats32  # the fraction of the expected coherence that is lost; NaN where that cannot be judged
    brighter_db: Floats32  # in the second pass
    seen: Flags  # by both passes, and in no persistent shadow


@dataclass(frozen=True)
class ChangedRegion:
    """One connected region that has changed."""

    centre_m: Floats  # (2,)
    bounds_m: Floats  # (2, 2) its least and greatest north and east
    area_m2: float
    brightest_db: float  # the second pass's level less the first's
    darkest_db: float
    sonar_m: Floats


def compare_tile(tile: RepeatTile, seafloor: SeafloorModel, window: int) -> TileComparison | None:
    """Over windows `window` pixels wide. None if the passes cover too little of the tile."""
    margin = _MARGIN_WINDOWS * window
    grid = tile.grid.widened(margin)
    core = np.s_[margin:-margin, margin:-margin]
    images = tile.images(grid, seafloor)
    if len(images) < 2:
        return None
    first, second = images
    covered = np.minimum(first.fill, second.fill) >= _MIN_FILL
    if not covered[core].any():
        return None

    coherence = _complex_coherence(first.image, second.image, window)
    levels = np.maximum(ndimage.uniform_filter([first.level, second.level], (1, window, window)), 1e-6)
    looks = max(window**2 * grid.pixel_m**2 / np.prod(first.aperture.beam.resolution_m), 1)
    common_band = _common_band_fraction(first, second)
    without_baseline_loss = np.minimum(np.abs(coherence) / np.maximum(common_band, _MIN_COMMON_BAND), 1)
    change, shadow = _coherence_loss(without_baseline_loss, levels, covered, looks)
    change[(common_band < _MIN_COMMON_BAND) | (first.grazing_rad > _MAX_GRAZING_RAD)] = np.nan
    seen = covered & ~shadow
    change[_volume_decorrelated(first, second, _mean_change(change, seen, window), seen, window)] = np.nan

    sonar_m = first.aperture.tx_m[len(first.aperture.pings) // 2]
    brighter_db = 10 * np.log10(levels[1] / levels[0])
    return TileComparison(tile.grid, sonar_m, coherence[core], change[core], brighter_db[core], seen[core])


def _complex_coherence(a: Complexes, b: Complexes, window: int) -> Complexes:
    """(I, J) between two (rows, I, J) images."""
    product = ndimage.uniform_filter((a.conj() * b).sum(axis=0), window)
    a_power = ndimage.uniform_filter((np.abs(a) ** 2).sum(axis=0), window)
    b_power = ndimage.uniform_filter((np.abs(b) ** 2).sum(axis=0), window)
    return product / np.sqrt(np.abs(a_power * b_power) + np.float32(1e-30))


def _common_band_fraction(first: RepeatImage, second: RepeatImage) -> Floats32:
    """(I, J) the fraction of their wavenumbers on the seafloor that the two grazing angles have in common."""
    head = first.aperture.head
    spectral_shift = np.abs(np.cos(second.grazing_rad) / np.cos(first.grazing_rad) - 1)
    return np.asarray(1 - spectral_shift * head.carrier_hz / head.bandwidth_hz)


def _mean_change(change: Floats32, seen: Flags, window: int) -> Floats32:
    """(I, J) over a window, with no change where it is unknown."""
    return ndimage.uniform_filter(np.where(seen, np.nan_to_num(change), 0), window)


def _volume_decorrelated(
    first: RepeatImage, second: RepeatImage, mean_change: Floats32, seen: Flags, window: int
) -> Flags:
    """(I, J) the regions that have lost coherence only because an object stands there in both passes.

    Layover puts several of its heights in one pixel, and the baseline between the passes gives each a different phase.
    The shorter baseline between the rows of one pass does the same more weakly, which is how it is recognised.
    """
    regions, count = ndimage.label(mean_change > _CHANGE_THRESHOLD / 2)
    if not count or len(first.image) < 2:
        return np.zeros(seen.shape, bool)
    labels = np.arange(1, count + 1)

    def row_decorrelation(one_pass: RepeatImage) -> Floats:
        coherence = _complex_coherence(one_pass.image[:1], one_pass.image[-1:], window).real
        return 1 - ndimage.mean(coherence, regions, labels) / max(np.median(coherence[seen]), 1e-3)

    decorrelation = np.minimum(row_decorrelation(first), row_decorrelation(second))
    rows_m = first.aperture.head.rows_m
    row_baseline_m = np.linalg.norm(rows_m[0] - rows_m[-1]) / 2  # between their phase centres
    grazing_difference_rad = ndimage.mean(np.abs(second.grazing_rad - first.grazing_rad), regions, labels)
    baseline_ratio = grazing_difference_rad * first.range_m / row_baseline_m
    # A small volume decorrelation grows with the square of the baseline.
    explained = (decorrelation > _MIN_ROW_DECORRELATION) & (decorrelation * baseline_ratio**2 > _CHANGE_THRESHOLD)
    return np.append(False, explained)[regions]


def _coherence_loss(coherence: Floats32, levels: Floats32, covered: Flags, looks: float) -> tuple[Floats32, Flags]:
    """(I, J) the fraction of the expected coherence that is lost, and the persistent shadows, from (2, I, J) levels.

    The background's decorrelation is attributed to additive noise, which predicts the coherence of a dimmer pixel.
    """
    background = covered & (levels.min(axis=0) > _MIN_BACKGROUND_LEVEL)
    unchanged = float(np.quantile(coherence[background], _UNCHANGED_QUANTILE)) if background.any() else 0.0
    noise_level = min(1 - unchanged, _MAX_NOISE_LEVEL)
    incoherent = coherence < unchanged / 2 + 1 / np.sqrt(looks)
    dark = (levels < noise_level + _SHADOW_FRACTION * (1 - noise_level)) & incoherent

    expected = np.minimum(1 - noise_level / levels.max(axis=0), unchanged)
    measurable = expected > min(_MIN_EXPECTED_OVER_NOISE / np.sqrt(looks), _SUFFICIENT_EXPECTED_COHERENCE)
    loss = np.clip(1 - coherence / np.maximum(expected, 1e-3), 0, 1)
    return np.where(measurable, loss, np.nan), _persistent_shadow(dark)


def _persistent_shadow(dark: Flags) -> Flags:
    """(I, J) from (2, I, J). A shadow's edge moves a little with the track; one that has come or gone is a change."""
    dark_in_both = dark.all(axis=0)
    regions, count = ndimage.label(dark.any(axis=0))
    if not count:
        return np.asarray(dark_in_both)
    persistent = ndimage.mean(dark_in_both, regions, np.arange(1, count + 1)) > _MIN_PERSISTENT_FRACTION
    return np.append(False, persistent)[regions] | dark_in_both


def detect_changes(comparison: TileComparison, window: int) -> Iterator[ChangedRegion]:
    """The changed regions that are too large to be chance."""
    regions, _ = ndimage.label(_mean_change(comparison.change, comparison.seen, window) > _CHANGE_THRESHOLD)
    grid = comparison.grid
    for label, box in enumerate(ndimage.find_objects(regions), 1):
        inside = regions[box] == label
        if inside.sum() < MIN_WINDOWS * window**2:
            continue
        pixels_m = grid.first_m + grid.pixel_m * (np.argwhere(inside) + [span.start for span in box])
        darkest_db, brightest_db = np.quantile(comparison.brighter_db[box][inside], _LEVEL_QUANTILES).tolist()
        yield ChangedRegion(
            centre_m=pixels_m.mean(axis=0),
            bounds_m=np.array([pixels_m.min(axis=0), pixels_m.max(axis=0)]),
            area_m2=len(pixels_m) * grid.pixel_m**2,
            brightest_db=brightest_db,
            darkest_db=darkest_db,
            sonar_m=comparison.sonar_m,
        )


def merge_changes(changes: list[ChangedRegion], gap_m: float) -> list[ChangedRegion]:
    """Joins those whose bounds are within `gap_m`, as where a tile's edge cuts one. The largest comes first."""
    merged: list[ChangedRegion] = []
    for change in changes:
        union = change
        separate = []
        for earlier in merged:
            if _adjacent(earlier, change, gap_m):
                union = _union(earlier, union)
            else:
                separate.append(earlier)
        merged = [*separate, union]
    return sorted(merged, key=lambda change: -change.area_m2)


def _adjacent(a: ChangedRegion, b: ChangedRegion, gap_m: float) -> bool:
    a_low_m, a_high_m = a.bounds_m
    b_low_m, b_high_m = b.bounds_m
    return bool((a_low_m - b_high_m < gap_m).all() and (b_low_m - a_high_m < gap_m).all())


def _union(a: ChangedRegion, b: ChangedRegion) -> ChangedRegion:
    return ChangedRegion(
        centre_m=np.average([a.centre_m, b.centre_m], axis=0, weights=[a.area_m2, b.area_m2]),
        bounds_m=np.array([np.minimum(a.bounds_m[0], b.bounds_m[0]), np.maximum(a.bounds_m[1], b.bounds_m[1])]),
        area_m2=a.area_m2 + b.area_m2,
        brightest_db=max(a.brightest_db, b.brightest_db),
        darkest_db=min(a.darkest_db, b.darkest_db),
        sonar_m=b.sonar_m,
    )
