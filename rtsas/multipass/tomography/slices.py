"""Beamforms each slice of aspect in height, band by band (Marston and Kennedy 2016, (51) to (60)).

A band of a slice is a small block of the spectrum, and so a coarse image. Each of its cells is one problem.
"""

from collections.abc import Iterable

import numpy as np
import scipy.fft
from scipy.signal.windows import tukey

from rtsas.arrays import Complexes, Flags, Floats, Ints
from rtsas.multipass.map_drift import drifts
from rtsas.multipass.tomography.array import VerticalArray
from rtsas.multipass.tomography.focuss import focuss


class Slice:
    def __init__(self, array: VerticalArray, number: int) -> None:
        aspect_rad = number * array.slice_rad
        shape = array.box.grid.shape
        self._array = array
        self._tangent = array.tangents[number]
        # It holds a band's window at any slant.
        counts = (2 * np.hypot(array.hop, array.band[1] * array.slice_rad) / array.steps).astype(int) + 1
        self._shape = tuple(scipy.fft.next_fast_len(each) for each in counts.tolist())
        middle = np.rint(-np.outer(array.bands, [np.cos(aspect_rad), np.sin(aspect_rad)]) / array.steps).astype(int)
        north, east = (
            middle[:, n, None] + np.rint(np.fft.fftfreq(count) * count).astype(int)
            for n, count in enumerate(self._shape)
        )
        waves = north[:, :, None] * array.steps[0] + 1j * east[:, None] * array.steps[1]
        outwards = (np.abs(waves) - array.bands[:, None, None]) / array.hop
        sideways = np.angle(-waves * np.exp(-1j * aspect_rad)) / array.slice_rad
        self._used = (
            (np.maximum(np.abs(outwards), np.abs(sideways)) < 1)
            & (np.abs(waves) > array.band[0] + 1e-9)
            & (np.abs(waves) < array.band[1] - 1e-9)
        )
        # It is applied going in and coming out, and its neighbours' squares add up to one.
        self._window = (np.cos(np.pi / 2 * outwards) * np.cos(np.pi / 2 * sideways) * self._used).astype(np.float32)
        self._bins = north[:, :, None] % shape[0] * shape[1] + east[:, None] % shape[1]  # (M, n, n)

    @property
    def _inside(self) -> Flags:
        """(n, n) the cells that anything in the volume can lie over."""
        box = self._array.box
        reach_m = np.array(box.size_m[:2]) / 2 + np.abs(self._array.down_m).max() * np.nanmax(np.abs(self._tangent))
        north, east = (
            np.abs(np.arange(count) / count - 0.5) * size_m < each_m + 1.5 * size_m / count
            for count, size_m, each_m in zip(self._shape, box.grid.size_m, reach_m, strict=True)
        )
        return np.outer(north, east)

    def heard(self, inside: Flags) -> Complexes:
        """(M, U, C) of the views that fill it."""
        views = [view for view, tangent in zip(self._array.views, self._tangent, strict=True) if np.isfinite(tangent)]
        blocks = np.stack([view.spectrum.reshape(-1)[self._bins] for view in views], axis=1) * self._window[:, None]
        return scipy.fft.ifft2(blocks, overwrite_x=True)[..., inside]

    def sensing(self, drift_m: float) -> Complexes:
        """(M, U, V): the paper's (51), less the range bias as in (52)."""
        tangent = self._tangent[np.isfinite(self._tangent)]
        phase_rad = np.multiply.outer(
            np.outer(self._array.bands, tangent - tangent.mean()), self._array.down_m + drift_m
        )
        return np.exp(-1j * phase_rad).astype(np.complex64)

    def plain(self, inside: Flags, drift_m: float = 0.0) -> Complexes:
        """(M, V, C) by backprojection."""
        sensing = self.sensing(drift_m)
        return sensing.conj().swapaxes(1, 2) @ self.heard(inside) / np.float32(sensing.shape[1])

    def add_to(self, spectra: Complexes, drift_m: float, sparse: bool) -> None:
        """Adds its part to the (B, V) spectra of the array's ring, at heights that have drifted down by so much."""
        inside = self._inside
        found = focuss(self.sensing(drift_m), self.heard(inside)) if sparse else self.plain(inside, drift_m)
        for cells, used, window, bins in zip(found, self._used, self._window, self._bins, strict=True):
            block = np.zeros((len(cells), *self._shape), np.complex64)
            block[:, inside] = cells
            spectra[np.searchsorted(self._array.ring[0], bins[used])] += (
                scipy.fft.fft2(block, overwrite_x=True)[:, used] * window[used]
            ).T


def vertical_drift_m(array: VerticalArray) -> Floats:
    """(slices,) by which the scene seems lower at each aspect: the report's vertical map drift.

    Its correction (33) keeps the slant range. So does a shift of the heights before the range bias is put right.
    """
    inside = Slice(array, array.slices[0])._inside
    taper = tukey(len(array.down_m), 0.15).astype(np.float32)
    frames = []
    for number in array.slices:
        amplitude = np.sqrt((np.abs(Slice(array, number).plain(inside)) ** 2).sum(axis=0)).T
        # Each cell has the same say, so that the wide seafloor outvotes a glint.
        frames.append((amplitude / (amplitude.mean(axis=1, keepdims=True) + np.float32(1e-30)) - 1) * taper)
    return drifts(np.array(frames))[0][:, 0] * (array.down_m[1] - array.down_m[0])


def beamform_slices(array: VerticalArray, slices: Iterable[tuple[int, float]], sparse: bool) -> tuple[Ints, Complexes]:
    """Which bins of the ring those slices reach, each with its drift, and their (bins, V) spectra."""
    spectra = np.zeros((len(array.ring[0]), len(array.down_m)), np.complex64)
    for number, drift_m in slices:
        Slice(array, number).add_to(spectra, drift_m, sparse)
    reached = np.flatnonzero(spectra[:, 0])
    return reached, spectra[reached]
