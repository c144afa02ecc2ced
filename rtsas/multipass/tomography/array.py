"""The vertical array that the views form at each aspect, and the slices and sub-bands that their spectra are cut into.

Wavenumbers are two-way, in radians per metre. A tangent is that of a grazing angle.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rtsas.arrays import Floats, Ints
from rtsas.errors import InputError
from rtsas.multipass.tomography.views import ElevationView, VolumeBox

# All these values are empirical.
_MIN_VIEWS = 3  # at one aspect
_MIN_COMMON_BAND = 0.25
_SURVEY_ASPECTS = 360  # at which the grazing angles are first sampled
_MIN_SLICES = 16
_MAX_GAP_PINGS = 3.5  # in a view's aspects, within a slice that it fills
_MAX_EDGE_PHASE_ERROR_RAD = 0.5  # of a sub-band's sensing matrix, at the sub-band's edge
_MIN_SUB_BANDS = 6
_HEIGHTS_PER_RESOLUTION = 2.2
_MAX_PHASE_PER_HEIGHT_RAD = 1.6 * np.pi  # across the vertical band, where 2π would be critical sampling
_MIN_HEIGHTS_PER_HALF_TARGET = 4
_WIDE_GAP_QUANTILE = 0.9  # of the gaps in grazing angle: those between passes
_NARROW_GAP_QUANTILE = 0.25  # those between the rows of a pass


class SpectrumAnnulus(NamedTuple):
    """The B bins of a plane's spectrum that lie within the common band."""

    bins: Ints  # (B,) into the flattened spectrum, rising
    wavenumber: Floats  # (B,) horizontal
    aspect_rad: Floats  # (B,)


class VerticalArray:
    """The spectrum of U views is cut into S slices of aspect and M sub-bands, each overlapping its neighbours by half.

    A wave travels away from the sonar, so a slice lies on the side of the spectrum opposite to its aspect.
    """

    def __init__(self, box: VolumeBox, views: Sequence[ElevationView]) -> None:
        self.box = box
        self.views = views
        tangents = self._tangents(_SURVEY_ASPECTS)
        tangents = tangents[np.isfinite(tangents).sum(axis=1) >= _MIN_VIEWS]
        if not len(tangents):
            raise InputError(f"at no aspect do {_MIN_VIEWS} rows of the passes see the volume")
        low_tangent = np.nanmin(tangents, axis=1)
        high_tangent = np.nanmax(tangents, axis=1)
        #: The typical least and greatest.
        self.grazing_rad = float(np.arctan(np.median(low_tangent))), float(np.arctan(np.median(high_tangent)))

        # The horizontal wavenumbers that all views have.
        lowest, highest = box.wavenumbers
        self.min_wavenumber: float = lowest / np.hypot(1, low_tangent.min())
        self.max_wavenumber: float = highest / np.hypot(1, high_tangent.max())
        common_band = self.max_wavenumber - self.min_wavenumber
        if common_band < _MIN_COMMON_BAND * (highest - lowest):
            raise InputError(
                "the passes' grazing angles differ so much that under a quarter of the band is common to all"
            )
        self.centre_wavenumber = (self.min_wavenumber + self.max_wavenumber) / 2

        tangent_span = max(float(np.median(high_tangent - low_tangent)), 1e-6)
        #: In height.
        self.resolution_m: float = 2 * np.pi / (self.centre_wavenumber * tangent_span)
        vertical_band = self.max_wavenumber * high_tangent.max() - self.min_wavenumber * low_tangent.min()
        #: (V,) the heights to beamform, as depths below the box's centre.
        self.down_m = self._heights_m(vertical_band)

        # The paper's (50): within a sub-band, no echo migrates to another cell from one end of the array to the other.
        max_step = _MAX_EDGE_PHASE_ERROR_RAD / (np.abs(self.down_m).max() * tangent_span / 2)
        sub_bands = max(int(common_band / max_step) + 2, _MIN_SUB_BANDS)
        #: (M,) their centres.
        self.sub_band_wavenumbers = np.linspace(self.min_wavenumber, self.max_wavenumber, sub_bands)
        self.sub_band_step = float(self.sub_band_wavenumbers[1] - self.sub_band_wavenumbers[0])

        # A slice is about as wide as a sub-band.
        slice_count = max(round(2 * np.pi * self.centre_wavenumber / self.sub_band_step), _MIN_SLICES)
        self.slice_rad = 2 * np.pi / slice_count
        #: (S, U)
        self.tangents = self._tangents(slice_count)
        #: The numbers of the slices that enough views fill.
        self.slices: Ints = np.flatnonzero(np.isfinite(self.tangents).sum(axis=1) >= _MIN_VIEWS)
        if not len(self.slices):
            raise InputError("the passes see the volume over too small a span of aspect")

    def _tangents(self, slice_count: int) -> Floats:
        """(slice_count, U) at even aspects from north. NaN where a view does not fill a slice."""
        by_view = [_tangents_of_view(view, slice_count) for view in self.views]
        return np.array(by_view).reshape(-1, slice_count).T

    def _heights_m(self, vertical_band: float) -> Floats:
        """(V,) from a little above the target's top to a little below the seafloor, including zero."""
        half_height_m = self.box.size_m[2] / 2
        step_m = min(
            self.resolution_m / _HEIGHTS_PER_RESOLUTION,
            _MAX_PHASE_PER_HEIGHT_RAD / vertical_band,
            half_height_m / _MIN_HEIGHTS_PER_HALF_TARGET,
        )
        margin_m = min(self.resolution_m, half_height_m / 2)
        steps_above = np.ceil((half_height_m + margin_m) / step_m)
        steps_below = np.ceil((half_height_m + 2 * margin_m) / step_m)
        return step_m * np.arange(-steps_above, steps_below + 1)

    @cached_property
    def unambiguous_m(self) -> tuple[float, float]:
        """The greatest heights that its wide gaps and its narrow ones sample without aliasing: the paper's (40)."""
        gaps_rad = np.diff(np.sort(np.arctan(self.tangents[self.slices]), axis=1), axis=1)
        by_slice_rad = np.nanquantile(gaps_rad, [_WIDE_GAP_QUANTILE, _NARROW_GAP_QUANTILE], axis=1)
        wide_rad, narrow_rad = np.median(by_slice_rad, axis=1)
        shortest_half_wavelength_m = 2 * np.pi / self.box.wavenumbers[1]
        return shortest_half_wavelength_m / max(wide_rad, 1e-9), shortest_half_wavelength_m / max(narrow_rad, 1e-9)

    @cached_property
    def mean_tangent(self) -> Floats:
        """(slices,) over the views."""
        return np.nanmean(self.tangents[self.slices], axis=1)

    @cached_property
    def bin_wavenumbers(self) -> Floats:
        """(2,) the spacing of the spectrum's bins, north and east."""
        return 2 * np.pi / self.box.grid.size_m

    @cached_property
    def annulus(self) -> SpectrumAnnulus:
        grid = self.box.grid
        axes = (2 * np.pi * np.fft.fftfreq(count, grid.pixel_m) for count in grid.shape)
        north, east = np.meshgrid(*axes, indexing="ij")
        wavenumber = np.hypot(north, east).ravel()
        aspect_rad = np.arctan2(-east, -north).ravel() % (2 * np.pi)
        bins = np.flatnonzero((wavenumber >= self.min_wavenumber) & (wavenumber <= self.max_wavenumber))
        return SpectrumAnnulus(bins, wavenumber[bins], aspect_rad[bins])


def _tangents_of_view(view: ElevationView, slice_count: int) -> Floats:
    """(slice_count,), NaN unless the view has pings near the slice's centre and both its edges."""
    slice_rad = 2 * np.pi / slice_count
    centres_rad = np.arange(slice_count) * slice_rad
    tested_rad = centres_rad[:, None] + slice_rad * np.array([-0.5, 0, 0.5])
    one_turn_rad = np.sort(view.aspect_rad % (2 * np.pi))
    pings_rad = np.concatenate([one_turn_rad + turn * 2 * np.pi for turn in (-1, 0, 1)])
    after = np.searchsorted(pings_rad, tested_rad).clip(1, len(pings_rad) - 1)
    per_ping_rad = np.median(np.abs(np.diff(np.unwrap(view.aspect_rad))))
    filled = (pings_rad[after] - pings_rad[after - 1] < _MAX_GAP_PINGS * per_ping_rad).all(axis=1)
    return np.where(filled, np.interp(centres_rad, view.aspect_rad, view.grazing_tangent, period=2 * np.pi), np.nan)
