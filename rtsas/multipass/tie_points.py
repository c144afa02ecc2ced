"""Tie points between two passes, by speckle tracking (after Marston and Kennedy 2016, III-A).

A template from the reference's image is searched for in the other's. Magnitudes are correlated, since the phase does
not survive an error in heading or sound speed. Each pass is focused on its own soundings, so that an error in depth
moves nothing horizontally.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.ndimage import minimum_filter, uniform_filter
from scipy.signal import fftconvolve
from scipy.spatial import KDTree

from rtsas.arrays import Floats, Floats32, Ints
from rtsas.imaging.pixels import PixelGrid
from rtsas.multipass.horizontal import cross_2d
from rtsas.multipass.peaks import subsample_peak
from rtsas.multipass.seafloor import SeafloorModel
from rtsas.multipass.survey_pass import PassSide

_MIN_PEAK_SIGMAS = 7.0  # noise stays under six in a search of ten million shifts

# The rest are empirical.
_TEMPLATE_PIXELS = 224  # each way, as are the next three
_NEAR_SEARCH_PIXELS = 448
_WIDE_SEARCH_PIXELS = 1024
_NORMALISATION_PIXELS = 24
_SWATH_FRACTIONS = 0.45, 0.15, 0.75  # where the templates lie, from the near edge to the far
_TEMPLATES_PER_RANGE = 2  # along the track
_MIN_TEMPLATES = 3  # along the track
_MAX_WIDE_SEARCHES = 6  # that may fail before the first tie point
_MAX_ABREAST_ADVANCES = 8  # along the track, between pings that count as abreast
_MAX_HEADING_ERROR_RAD = np.radians(1.5)
_MAX_NORMALISED_AMPLITUDE = 3.0  # a clip, so that one glint cannot match any other
_MIN_OVERLAP_ENERGY = 0.05  # of that of a template that lies wholly on insonified seafloor


@dataclass(frozen=True)
class TiePoint:
    """One spot of the seafloor, as each pass locates it."""

    reference_m: Floats  # (3,)
    other_m: Floats  # (3,)
    sigma_down_m: float  # of the difference between their depths
    track_row: int  # of the other pass, where the spot was abeam


class SideOverlap(NamedTuple):
    """A side of each pass, and the indices that `overlapping_pings` gives for them."""

    reference: PassSide
    other: PassSide
    reference_pings: Ints


def overlapping_pings(reference: PassSide, other: PassSide, search_m: float) -> Ints:
    """The indices of the reference's pings whose swath the other may share, and see from the same direction."""
    range_m = reference.aperture.pings[-1].range_m
    max_difference_rad = _max_aspect_difference_rad(reference)
    # Neighbours are sought in position and direction together. The greatest aspect difference counts as one range.
    m_per_rad = range_m / max_difference_rad
    tree = KDTree(np.hstack([other.phase_centre_m[:, :2], m_per_rad * other.look_direction]))
    distance_m, nearest = tree.query(np.hstack([reference.phase_centre_m[:, :2], m_per_rad * reference.look_direction]))
    same_aspect = np.vecdot(reference.look_direction, other.look_direction[nearest]) > np.cos(max_difference_rad)
    near = same_aspect & (distance_m < range_m + search_m)

    baseline_m = other.phase_centre_m[nearest] - reference.phase_centre_m
    along_track_m = np.abs(cross_2d(reference.look_direction, baseline_m[:, :2]))
    abreast = near & (along_track_m < _MAX_ABREAST_ADVANCES * max(reference.advance_m, other.advance_m))
    if abreast.sum() >= _MIN_TEMPLATES:
        return np.flatnonzero(abreast)
    return np.flatnonzero(near & (along_track_m < search_m))


def find_tie_points(
    overlaps: list[SideOverlap], reference_seafloor: SeafloorModel, other_seafloor: SeafloorModel, search_m: float
) -> list[TiePoint]:
    """The first is searched for up to `search_m` away, and each later one near the offset of its nearest neighbour."""
    tie_points: list[TiePoint] = []
    wide_searches = 0
    for overlap in overlaps:
        tracker = _SpeckleTracker(overlap.reference, overlap.other, reference_seafloor, other_seafloor)
        for index, centre_m in _template_centres(overlap.reference, overlap.reference_pings):
            if tie_points:
                nearest = min(tie_points, key=lambda point: np.hypot(*point.reference_m[:2] - centre_m))
                predicted_m = centre_m + (nearest.other_m - nearest.reference_m)[:2]
                tie_point = tracker.track(index, centre_m, predicted_m, max_shift_m=0)
            elif wide_searches < _MAX_WIDE_SEARCHES:
                wide_searches += 1
                tie_point = tracker.track(index, centre_m, centre_m, max_shift_m=search_m)
            else:
                return []
            if tie_point:
                tie_points.append(tie_point)
    return tie_points


def _max_aspect_difference_rad(side: PassSide) -> float:
    return side.aperture.beam.cutoff_sine + _MAX_HEADING_ERROR_RAD


def _template_centres(side: PassSide, indices: Ints) -> Iterator[tuple[int, Floats]]:
    """Each template's ping index and (2,) centre. The first few are far apart, and the rest go out from the middle."""
    range_m = side.aperture.pings[-1].range_m
    count = max(round(_TEMPLATES_PER_RANGE * len(indices) * side.advance_m / range_m), _MIN_TEMPLATES)
    middle = count // 2
    quarter = (count + 3) // 4
    from_middle = np.argsort(np.abs(np.arange(count) - middle))
    order = [n for n in dict.fromkeys([middle, middle + quarter, middle - quarter, *from_middle]) if n < count]
    for swath_fraction in _SWATH_FRACTIONS:
        for n in order:
            index = int(indices[int((n + 0.5) / count * len(indices))])
            near_m, far_m = side.swath_m(index)
            if near_m < far_m:
                slant_m = near_m + swath_fraction * (far_m - near_m)
                ground_m = np.sqrt(max(slant_m**2 - side.aperture.pings[index].altitude_m ** 2, 0))
                yield index, side.phase_centre_m[index, :2] + side.look_direction[index] * ground_m


@dataclass(frozen=True)
class _SpeckleTracker:
    reference: PassSide
    other: PassSide
    reference_seafloor: SeafloorModel
    other_seafloor: SeafloorModel

    def track(self, index: int, centre_m: Floats, predicted_m: Floats, max_shift_m: float) -> TiePoint | None:
        """Searches about (2,) `predicted_m` for the template at (2,) `centre_m`, seen by the reference's ping."""
        pixel_m = min(self.reference.aperture.beam.resolution_m) / 2
        look_direction = self.reference.look_direction[index]
        template_grid = PixelGrid.around(centre_m, np.full(2, _TEMPLATE_PIXELS * pixel_m), pixel_m)
        template = _normalised_speckle(self.reference, self.reference_seafloor, template_grid, look_direction)
        if not template.any():
            return None
        for area in _search_areas(predicted_m, max_shift_m, pixel_m):
            corner = _match_template(
                template, _normalised_speckle(self.other, self.other_seafloor, area, look_direction)
            )
            if corner is not None:
                matched_m = area.first_m + pixel_m * corner + (template_grid.centre_m - template_grid.first_m)
                return self._tie_point(centre_m, matched_m, _pings_from_aspect(self.other, area, look_direction))
        return None

    def _tie_point(self, reference_m: Floats, other_m: Floats, other_pings: Ints) -> TiePoint:
        other = self.other
        offset_m = other_m - other.phase_centre_m[other_pings, :2]
        abeam = other_pings[np.abs(cross_2d(other.look_direction[other_pings], offset_m)).argmin()]
        reference_sigma_m = self.reference_seafloor.sigma_m + self.reference_seafloor.extrapolation_sigma_m(reference_m)
        other_sigma_m = self.other_seafloor.sigma_m + self.other_seafloor.extrapolation_sigma_m(other_m)
        return TiePoint(
            reference_m=np.append(reference_m, self.reference_seafloor.depths_at_m(reference_m)),
            other_m=np.append(other_m, self.other_seafloor.depths_at_m(other_m)),
            sigma_down_m=float(reference_sigma_m + other_sigma_m),
            track_row=int(other.track_row[abeam]),
        )


def _search_areas(centre_m: Floats, max_shift_m: float, pixel_m: float) -> Iterator[PixelGrid]:
    """A small area, and then large ones from the middle outwards, until every shift up to `max_shift_m` is covered."""
    yield PixelGrid.around(centre_m, np.full(2, _NEAR_SEARCH_PIXELS * pixel_m), pixel_m)
    if max_shift_m <= (_NEAR_SEARCH_PIXELS - _TEMPLATE_PIXELS) / 2 * pixel_m:
        return
    step_m = (_WIDE_SEARCH_PIXELS - _TEMPLATE_PIXELS - 2) * pixel_m  # a peak on an area's edge is not accepted
    radius = int(np.ceil(max_shift_m / step_m - 0.5))
    shifts_m = (np.indices((2 * radius + 1,) * 2).reshape(2, -1).T - radius) * step_m
    least_shift_m = np.hypot(*np.maximum(np.abs(shifts_m) - step_m / 2, 0).T)
    for n in np.argsort(least_shift_m, kind="stable"):
        if least_shift_m[n] < max_shift_m:
            yield PixelGrid.around(centre_m + shifts_m[n], np.full(2, _WIDE_SEARCH_PIXELS * pixel_m), pixel_m)


def _pings_from_aspect(side: PassSide, grid: PixelGrid, look_direction: Floats) -> Ints:
    """The indices of the pings that may insonify the grid from about that (2,) direction."""
    indices = side.illuminating_pings(grid)
    return indices[side.look_direction[indices] @ look_direction > np.cos(_max_aspect_difference_rad(side))]


def _normalised_speckle(side: PassSide, seafloor: SeafloorModel, grid: PixelGrid, look_direction: Floats) -> Floats32:
    """(I, J) the amplitude over its local mean, with zero mean. It is zero where the seafloor was not insonified."""
    indices = _pings_from_aspect(side, grid, look_direction)
    if not len(indices):
        return np.zeros(grid.shape, np.float32)
    amplitude = np.abs(side.aperture.sub_aperture(indices).image(grid, seafloor.depths_on_grid_m(grid))).sum(axis=0)
    local_mean = uniform_filter(amplitude, _NORMALISATION_PIXELS)
    insonified = minimum_filter(amplitude > 0, _NORMALISATION_PIXELS) & (local_mean > 0)
    ratio = np.divide(amplitude, local_mean, np.ones_like(local_mean), where=insonified)
    ratio = np.minimum(ratio, _MAX_NORMALISED_AMPLITUDE)
    return (ratio - uniform_filter(ratio, _NORMALISATION_PIXELS)) * insonified


def _match_template(template: Floats32, area: Floats32) -> Floats | None:
    """(2,) the fractional pixel of the area that matches the template's first pixel. None without a clear peak."""
    if not area.any():
        return None
    correlation = fftconvolve(area, template[::-1, ::-1], "valid")
    variance = fftconvolve(area**2, template[::-1, ::-1] ** 2, "valid")  # of the correlation, for unrelated speckle
    overlaps = variance > _MIN_OVERLAP_ENERGY * np.mean(area[area != 0] ** 2) * np.sum(template**2)
    if not overlaps.any():
        return None
    score = np.where(overlaps, correlation / np.sqrt(np.abs(variance) + 1e-30), 0)
    if score[1:-1, 1:-1].max() > _MIN_PEAK_SIGMAS * np.std(score[overlaps]):
        return subsample_peak(score)
    return None
