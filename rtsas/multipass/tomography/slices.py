"""Beamforms each slice of aspect in height, sub-band by sub-band (Marston and Kennedy 2016, (51) to (60)).

A sub-band of a slice is a small block of the spectrum, and so a coarse image. Each of its cells is solved separately.
"""

from collections.abc import Iterable

import numpy as np
import scipy.fft
from scipy.signal.windows import tukey

from rtsas.arrays import Complexes, Flags, Floats, Ints
from rtsas.multipass.map_drift import map_drift
from rtsas.multipass.tomography.array import VerticalArray
from rtsas.multipass.tomography.focuss import focuss

# Empirical.
_MARGIN_CELLS = 1.5  # round those that the volume can lay over
_PROFILE_TAPER = 0.15  # of a Tukey window in height, for map drift


class AspectSlice:
    """One slice's M sub-bands, each an (n, n) block of the spectrum."""

    def __init__(self, array: VerticalArray, number: int) -> None:
        self._array = array
        self._tangent = array.tangents[number]  # (U,)
        aspect_rad = number * array.slice_rad
        # A block is large enough for a sub-band's window at any aspect.
        window_diagonal = 2 * np.hypot(array.sub_band_step, array.max_wavenumber * array.slice_rad)
        min_shape = (window_diagonal / array.bin_wavenumbers).astype(int) + 1
        self._shape = tuple(scipy.fft.next_fast_len(count) for count in min_shape.tolist())

        centres = -np.outer(array.sub_band_wavenumbers, [np.cos(aspect_rad), np.sin(aspect_rad)])
        centre_bins = np.rint(centres / array.bin_wavenumbers).astype(int)
        north_bins = (centre_bins[:, 0, None] + signed_bins(self._shape[0]))[:, :, None]
        east_bins = (centre_bins[:, 1, None] + signed_bins(self._shape[1]))[:, None]
        north_count, east_count = array.box.grid.shape
        self._bins = north_bins % north_count * east_count + east_bins % east_count  # (M, n, n) in the flat spectrum

        wave_vector = north_bins * array.bin_wavenumbers[0] + 1j * east_bins * array.bin_wavenumbers[1]
        wavenumber = np.abs(wave_vector)
        radial = (wavenumber - array.sub_band_wavenumbers[:, None, None]) / array.sub_band_step  # ±1 at the edges
        angular = np.angle(-wave_vector * np.exp(-1j * aspect_rad)) / array.slice_rad
        in_band = (wavenumber > array.min_wavenumber + 1e-9) & (wavenumber < array.max_wavenumber - 1e-9)
        self._in_window = (np.abs(radial) < 1) & (np.abs(angular) < 1) & in_band
        # It is applied in analysis and again in synthesis, and the squares of neighbouring windows add up to one.
        self._window = (np.cos(np.pi / 2 * radial) * np.cos(np.pi / 2 * angular) * self._in_window).astype(np.float32)

    def layover_cells(self) -> Flags:
        """(n, n) the cells of the coarse image that anything in the volume can lay over to."""
        box = self._array.box
        max_layover_m = np.abs(self._array.down_m).max() * np.nanmax(np.abs(self._tangent))
        half_extents_m = np.array(box.size_m[:2]) / 2 + max_layover_m
        north, east = (
            np.abs(np.arange(count) / count - 0.5) * size_m < half_extent_m + _MARGIN_CELLS * size_m / count
            for count, size_m, half_extent_m in zip(self._shape, box.grid.size_m, half_extents_m, strict=True)
        )
        return np.outer(north, east)

    def measurements(self, cells: Flags) -> Complexes:
        """(M, U, C) the coarse images at those C cells, of the views that fill the slice."""
        views = [view for view, tangent in zip(self._array.views, self._tangent, strict=True) if np.isfinite(tangent)]
        blocks = np.stack([view.spectrum.reshape(-1)[self._bins] for view in views], axis=1) * self._window[:, None]
        return scipy.fft.ifft2(blocks, overwrite_x=True)[..., cells]

    def sensing_matrices(self, drift_m: float) -> Complexes:
        """(M, U, V): the paper's (51), less the range bias as in (52)."""
        tangent = self._tangent[np.isfinite(self._tangent)]
        vertical_wavenumber = np.outer(self._array.sub_band_wavenumbers, tangent - tangent.mean())
        return np.exp(-1j * np.multiply.outer(vertical_wavenumber, self._array.down_m + drift_m)).astype(np.complex64)

    def conventional_profiles(self, cells: Flags, drift_m: float = 0.0) -> Complexes:
        """(M, V, C) by delay and sum."""
        sensing = self.sensing_matrices(drift_m)
        return sensing.conj().swapaxes(1, 2) @ self.measurements(cells) / np.float32(sensing.shape[1])

    def add_to(self, spectra: Complexes, drift_m: float, sparse: bool) -> None:
        """Adds the slice to the (B, V) spectra of the array's annulus, for a scene that seems `drift_m` deeper."""
        cells = self.layover_cells()
        if sparse:
            profiles = focuss(self.sensing_matrices(drift_m), self.measurements(cells))
        else:
            profiles = self.conventional_profiles(cells, drift_m)
        for band, in_window in enumerate(self._in_window):
            images = np.zeros((len(self._array.down_m), *self._shape), np.complex64)
            images[:, cells] = profiles[band]
            windowed = scipy.fft.fft2(images, overwrite_x=True)[:, in_window] * self._window[band][in_window]
            spectra[np.searchsorted(self._array.annulus.bins, self._bins[band][in_window])] += windowed.T


def signed_bins(count: int) -> Ints:
    """(count,) the signed number of each bin of an FFT."""
    return np.rint(np.fft.fftfreq(count) * count).astype(int)


def vertical_drift_m(array: VerticalArray) -> Floats:
    """(slices,) how much deeper the scene seems at each aspect: the report's vertical map drift.

    The report's correction (33) preserves the slant range. So does shifting the heights before the range bias is
    corrected.
    """
    cells = AspectSlice(array, array.slices[0]).layover_cells()
    taper = tukey(len(array.down_m), _PROFILE_TAPER).astype(np.float32)
    frames = []
    for number in array.slices:
        profiles = AspectSlice(array, number).conventional_profiles(cells)
        amplitude = np.sqrt((np.abs(profiles) ** 2).sum(axis=0)).T  # (C, V)
        # The cells have equal weight, so that the wide seafloor outweighs a glint.
        frames.append((amplitude / (amplitude.mean(axis=1, keepdims=True) + np.float32(1e-30)) - 1) * taper)
    return map_drift(np.array(frames)).shift_pixels[:, 0] * (array.down_m[1] - array.down_m[0])


def beamform_slices(array: VerticalArray, slices: Iterable[tuple[int, float]], sparse: bool) -> tuple[Ints, Complexes]:
    """For slices given by number and drift: the indices in the annulus that they fill, and their (bins, V) spectra."""
    spectra = np.zeros((len(array.annulus.bins), len(array.down_m)), np.complex64)
    for number, drift_m in slices:
        AspectSlice(array, number).add_to(spectra, drift_m, sparse)
    filled = np.flatnonzero(spectra[:, 0])
    return filled, spectra[filled]
