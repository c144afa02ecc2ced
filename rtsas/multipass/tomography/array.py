"""The vertical array that the views make at each aspect, and how it divides their spectra."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from rtsas.arrays import Floats, Ints
from rtsas.errors import InputError
from rtsas.multipass.tomography.views import ElevationView, VolumeBox

_FEWEST_VIEWS = 3
_EDGE_RAD = 0.5  # of phase, by which a band's sensing matrix may be out at its edge
_FEWEST_BANDS = 6
_HEIGHTS_IN_CELL = 2.2


class VerticalArray:
    """The spectrum is cut into S slices of aspect and M bands. Each overlaps its neighbours by half.

    A wave runs away from the sonar, so a slice lies on the far side of the spectrum from its aspect.
    """

    def __init__(self, box: VolumeBox, views: Sequence[ElevationView]) -> None:
        self.box = box
        self.views = views
        rough = self._tangents(360)
        if not (seen := np.isfinite(rough).sum(axis=1) >= _FEWEST_VIEWS).any():
            raise InputError(f"at no aspect do {_FEWEST_VIEWS} rows of the passes see the volume")
        low = np.nanmin(rough[seen], axis=1)
        high = np.nanmax(rough[seen], axis=1)
        #: Level wavenumbers that all views have.
        self.band = box.wavenumbers[0] / np.hypot(1, low.min()), box.wavenumbers[1] / np.hypot(1, high.max())
        if self.band[1] - self.band[0] < (box.wavenumbers[1] - box.wavenumbers[0]) / 4:
            raise InputError(
                "the passes' grazing angles differ so much that under a quarter of the band is common to all"
            )
        self.grazing_rad = float(np.arctan(np.median(low))), float(np.arctan(np.median(high)))
        span = max(float(np.median(high - low)), 1e-6)
        #: In height.
        self.resolution_m: float = 4 * np.pi / (sum(self.band) * span)
        self.down_m = self._heights_m(self.band[1] * high.max() - self.band[0] * low.min())  # from the box's centre
        # The paper's (50): within a band, no echo moves to another cell from one end of the array to the other.
        widest = 2 * _EDGE_RAD / (np.abs(self.down_m).max() * span / 2) / 2
        self.bands = np.linspace(*self.band, max(int((self.band[1] - self.band[0]) / widest) + 2, _FEWEST_BANDS))
        self.hop = float(self.bands[1] - self.bands[0])
        self.tangents = self._tangents(max(round(np.pi * sum(self.band) / self.hop), 16))  # (S, U)
        self.slices: Ints = np.flatnonzero(np.isfinite(self.tangents).sum(axis=1) >= _FEWEST_VIEWS)  # that are seen
        if not len(self.slices):
            raise InputError("the passes see the volume over too small a span of aspect")
        self.slice_rad = 2 * np.pi / len(self.tangents)

    def _tangents(self, count: int) -> Floats:
        """(count, U) of the grazing angles, at even aspects from north. NaN where a view does not fill a slice."""
        step_rad = 2 * np.pi / count
        found = []
        for view in self.views:
            aspect_rad = np.arange(count) * step_rad
            pace_rad = np.median(np.abs(np.diff(np.unwrap(view.aspect_rad))))
            edges_rad = aspect_rad[:, None] + step_rad * np.array([-0.5, 0, 0.5])
            ordered_rad = np.sort(view.aspect_rad % (2 * np.pi))
            ordered_rad = np.concatenate([ordered_rad + turn * 2 * np.pi for turn in (-1, 0, 1)])
            after = np.searchsorted(ordered_rad, edges_rad).clip(1, len(ordered_rad) - 1)
            filled = (ordered_rad[after] - ordered_rad[after - 1] < 3.5 * pace_rad).all(axis=1)
            found.append(
                np.where(filled, np.interp(aspect_rad, view.aspect_rad, view.tangent, period=2 * np.pi), np.nan)
            )
        return np.array(found).reshape(-1, count).T

    def _heights_m(self, vertical_band: float) -> Floats:
        """(V,) from a little over the target's top to a little under the seafloor, with zero among them."""
        half_m = self.box.size_m[2] / 2
        step_m = min(self.resolution_m / _HEIGHTS_IN_CELL, 1.6 * np.pi / vertical_band, half_m / 4)
        spare_m = min(self.resolution_m, half_m / 2)
        return step_m * np.arange(-np.ceil((half_m + spare_m) / step_m), np.ceil((half_m + 2 * spare_m) / step_m) + 1)

    @cached_property
    def unambiguous_m(self) -> tuple[float, float]:
        """The greatest heights that its wide gaps and its narrow ones sample well: the paper's (40)."""
        gaps_rad = np.diff(np.sort(np.arctan(self.tangents[self.slices]), axis=1), axis=1)
        wide_rad, narrow_rad = np.median(np.nanquantile(gaps_rad, [0.9, 0.25], axis=1), axis=1)
        return 2 * np.pi / self.box.wavenumbers[1] / max(wide_rad, 1e-9), 2 * np.pi / self.box.wavenumbers[1] / max(
            narrow_rad, 1e-9
        )

    @cached_property
    def middle(self) -> Floats:
        """(slices,) the mean of each one's tangents."""
        return np.nanmean(self.tangents[self.slices], axis=1)

    @cached_property
    def steps(self) -> Floats:
        """(2,) wavenumbers from bin to bin."""
        return 2 * np.pi / self.box.grid.size_m

    @cached_property
    def ring(self) -> tuple[Ints, Floats, Floats]:
        """The B bins of the flattened spectrum that lie within the band, their wavenumbers, and their aspects."""
        grid = self.box.grid
        north, east = np.meshgrid(
            *(2 * np.pi * np.fft.fftfreq(count, grid.pixel_m) for count in grid.shape), indexing="ij"
        )
        wavenumber = np.hypot(north, east).ravel()
        aspect_rad = np.arctan2(-east, -north).ravel() % (2 * np.pi)
        bins = np.flatnonzero((wavenumber >= self.band[0]) & (wavenumber <= self.band[1]))
        return bins, wavenumber[bins], aspect_rad[bins]
