"""From the beamformed slices to the volume, and to what a sonar would see of it from any side."""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from rtsas.arrays import Complexes, Floats, Floats32, Ints
from rtsas.imaging.pixels import PixelGrid
from rtsas.multipass.tomography.array import VerticalArray

_GRAZING_ANGLES = 5
_COLOUR_ASPECTS = 360
_COLOUR_FREQUENCIES = 48


@dataclass(frozen=True)
class Volume:
    """Arrays are by down, north and east, all rising."""

    grid: PixelGrid
    down_m: Floats
    image: Complexes  # with the carrier's phase kept
    coarse: PixelGrid  # of the rest
    power: Floats32  # the sub-apertures' mean
    aspect: Complexes  # their mean of exp(j aspect), weighted by power
    aspect_rad: Floats  # (A,) of the sub-apertures
    grazing_rad: Floats  # (G,)
    snippets: Floats32  # (G, A, i, j) power, on the plane halfway up the target
    frequency_hz: Floats  # (F,)
    colour_aspect_rad: Floats
    colour: Floats32  # (G, aspects, F) power; NaN where it was not seen
    carrier: float  # the middle of its vertical wavenumbers

    @classmethod
    def of(cls, array: VerticalArray, spectra: Complexes, sub_apertures: int) -> "Volume":
        """`spectra` are the sum of what `beamformed` gave."""
        box = array.box
        (bins, wavenumber, aspect_rad) = array.ring
        grid = box.grid
        core = box.core
        tangent = np.interp(aspect_rad, array.slices * array.slice_rad, array.middle, period=2 * np.pi)
        ground_m = float(np.mean([view.ground_m for view in array.views]))
        planes = np.empty((len(array.down_m), len(bins)), np.complex64)
        image = np.empty((len(array.down_m), *(each.stop - each.start for each in core)), np.complex64)
        for n, down_m in enumerate(array.down_m):
            plane = np.zeros(grid.shape, np.complex64)
            plane.reshape(-1)[bins] = spectra[:, n] * _turned(wavenumber * _beyond_m(ground_m, tangent, down_m))
            image[n] = scipy.fft.ifft2(plane, overwrite_x=True)[core]
            plane[:] = 0
            plane[core] = image[n]
            planes[n] = scipy.fft.fft2(plane, overwrite_x=True).reshape(-1)[bins]

        parts = _SubApertures(array, sub_apertures)
        grazing_rad = np.linspace(*array.grazing_rad, _GRAZING_ANGLES)
        power = np.empty((len(planes), *parts.grid.shape), np.float32)
        aspect = np.empty((len(planes), *parts.grid.shape), np.complex64)
        for n, plane in enumerate(planes):
            powers = parts.powers(plane)
            power[n] = powers.mean(axis=0)
            aspect[n] = np.tensordot(_turned(parts.aspect_rad), powers, 1) / (powers.sum(axis=0) + np.float32(1e-30))
        seen = [_seen_from(planes, wavenumber, _beyond_m(ground_m, np.tan(each), array.down_m)) for each in grazing_rad]
        low_hz, high_hz = array.band / np.cos(grazing_rad[[-1, 0]]) * box.sound_speed_m_s / (4 * np.pi)
        edges_hz = np.linspace(low_hz, high_hz, _COLOUR_FREQUENCIES + 1)
        return cls(
            grid=PixelGrid(
                grid.first_m + grid.pixel_m * np.array([each.start for each in core]), grid.pixel_m, image.shape[1:]
            ),
            down_m=box.centre_m[2] + array.down_m,
            image=image,
            coarse=parts.grid,
            power=power,
            aspect=aspect,
            aspect_rad=parts.aspect_rad,
            grazing_rad=grazing_rad,
            snippets=np.array([parts.powers(each) for each in seen]),
            frequency_hz=(edges_hz[1:] + edges_hz[:-1]) / 2,
            colour_aspect_rad=np.arange(_COLOUR_ASPECTS) * 2 * np.pi / _COLOUR_ASPECTS,
            colour=np.array(
                [_colour(array, each, each_rad, edges_hz) for each, each_rad in zip(seen, grazing_rad, strict=True)]
            ),
            carrier=float(np.mean(array.band) * array.middle.mean()),
        )

    def spectrum(self) -> tuple[Complexes, list[Floats]]:
        """The image's Fourier transform about its middle voxel, and its three axes of wavenumber, all rising."""
        steps_m = (self.down_m[1] - self.down_m[0], self.grid.pixel_m, self.grid.pixel_m)
        shape = self.image.shape
        # Heights are sampled for the band and not for the carrier, so their wavenumbers wrap round.
        middles = round(self.carrier * steps_m[0] * shape[0] / (2 * np.pi)), 0, 0
        firsts = [middle - count // 2 for middle, count in zip(middles, shape, strict=True)]
        spectrum = np.roll(
            scipy.fft.fftn(scipy.fft.ifftshift(self.image), overwrite_x=True), np.negative(firsts), (0, 1, 2)
        )
        return spectrum, [
            2 * np.pi * (first + np.arange(count)) / (count * step_m)
            for first, count, step_m in zip(firsts, shape, steps_m, strict=True)
        ]


def _turned(phase_rad: Floats) -> Complexes:
    phase = phase_rad.astype(np.float32)
    return np.cos(phase) + np.complex64(1j) * np.sin(phase)


def _beyond_m(ground_m: float, tangent: Floats, down_m: Floats) -> Floats:
    """The range bias of (60): a point under the plane is drawn this much further off, where the range is the same."""
    return np.sqrt(np.maximum(ground_m**2 + 2 * ground_m * tangent * down_m + down_m**2, 0)) - ground_m


def _seen_from(planes: Complexes, wavenumber: Floats, beyond_m: Floats) -> Complexes:
    """(B,) the spectrum for a grazing angle that gives the (V, B) planes those range biases."""
    return np.sum(
        [plane * _turned(-wavenumber * each_m) for plane, each_m in zip(planes, beyond_m, strict=True)], axis=0
    )


def _colour(array: VerticalArray, seen: Complexes, grazing_rad: float, edges_hz: Floats) -> Floats32:
    _, wavenumber, aspect_rad = array.ring
    frequency_hz = wavenumber / np.cos(grazing_rad) * array.box.sound_speed_m_s / (4 * np.pi)
    turns = np.rint(aspect_rad / (2 * np.pi) * _COLOUR_ASPECTS) % _COLOUR_ASPECTS
    filled = np.isin(np.rint(aspect_rad / array.slice_rad) % len(array.tangents), array.slices)
    total, count = (
        np.histogram2d(turns, frequency_hz, [np.arange(_COLOUR_ASPECTS + 1), edges_hz], weights=each * filled)[0]
        for each in (np.abs(seen) ** 2, 1.0)
    )
    return (total / np.where(count, count, np.nan)).astype(np.float32)


class _SubApertures:
    """Sub-apertures of the ring that overlap by half. Their powers need far fewer pixels than the carrier does."""

    def __init__(self, array: VerticalArray, count: int) -> None:
        box = array.box
        (bins, _, aspect_rad) = array.ring
        widest = max(array.band[1] - array.band[0], 2 * array.band[1] * np.sin(min(np.pi / count, np.pi / 2)))
        side = min(int(np.ceil(box.grid.size_m.max() * widest / np.pi)), max(box.grid.shape))
        # Folding the spectrum takes every so many pixels. Each axis has its own count, so those are then made square.
        self._shape = tuple(
            scipy.fft.next_fast_len(int(np.ceil(side * each / max(box.grid.shape)))) for each in box.grid.shape
        )
        signed = [
            np.rint(np.fft.fftfreq(n) * n).astype(int)[at]
            for n, at in zip(box.grid.shape, np.unravel_index(bins, box.grid.shape), strict=True)
        ]
        self._folded: Ints = np.ravel_multi_index(signed, self._shape, "wrap")
        self.grid = PixelGrid.around(
            np.array(box.centre_m[:2]), np.array(box.size_m[:2]), float(box.grid.size_m.max() / side)
        )
        self._north, self._east = (
            np.maximum(1 - np.abs((axis_m[:, None] - first_m) * n / size_m - np.arange(n)), 0).astype(np.float32)
            for axis_m, first_m, n, size_m in zip(
                self.grid.axes_m, box.grid.first_m, self._shape, box.grid.size_m, strict=True
            )
        )
        numbers = np.unique(np.rint(array.slices * array.slice_rad * count / (2 * np.pi)) % count)
        self.aspect_rad: Floats = numbers * 2 * np.pi / count
        apart = [
            np.abs(np.angle(np.exp(1j * (aspect_rad - each)))) * count / (2 * np.pi) * (count > 1)
            for each in self.aspect_rad
        ]
        self._parts = [
            (np.flatnonzero(each < 1), np.cos(np.pi / 2 * each[each < 1]).astype(np.float32)) for each in apart
        ]
        self._scale = np.float32(1 / np.prod(box.grid.shape))

    def powers(self, ring: Complexes) -> Floats32:
        """(A, i, j) from a (B,) spectrum."""
        folded = np.zeros((len(self._parts), np.prod(self._shape)), np.complex64)
        for each, (bins, window) in zip(folded, self._parts, strict=True):
            np.add.at(each, self._folded[bins], ring[bins] * window * self._scale)
        images = scipy.fft.ifft2(folded.reshape(-1, *self._shape), norm="forward", overwrite_x=True)
        return self._north @ (images.real**2 + images.imag**2) @ self._east.T
