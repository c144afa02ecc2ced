"""From the beamformed slices to the volume, and to the images and acoustic colour that it would give at any aspect."""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from rtsas.arrays import Complexes, Floats, Floats32, Ints
from rtsas.imaging.pixels import PixelGrid
from rtsas.multipass.tomography.array import VerticalArray
from rtsas.multipass.tomography.slices import signed_bins

# The sizes of the products.
_GRAZING_ANGLES = 5
_COLOUR_ASPECTS = 360
_COLOUR_FREQUENCIES = 48


@dataclass(frozen=True)
class Volume:
    """Voxels are indexed by down, north and east, all increasing."""

    grid: PixelGrid
    down_m: Floats  # (V,)
    image: Complexes  # (V, I, J) with the carrier's phase kept
    coarse: PixelGrid  # (i, j) for the incoherent products
    power: Floats32  # (V, i, j) the sub-apertures' mean
    aspect: Complexes  # (V, i, j) their mean of exp(j aspect), weighted by power
    aspect_rad: Floats  # (A,) of the sub-apertures
    grazing_rad: Floats  # (G,)
    snippets: Floats32  # (G, A, i, j) power, on the plane halfway up the target
    frequency_hz: Floats  # (F,)
    colour_aspect_rad: Floats
    colour: Floats32  # (G, aspects, F) power; NaN where it was not seen
    vertical_carrier: float  # the centre of the vertical wavenumbers, in radians per metre

    @classmethod
    def of(cls, array: VerticalArray, spectra: Complexes, sub_apertures: int) -> "Volume":
        """`spectra` (B, V) are the sum of what `beamform_slices` gave."""
        box = array.box
        ground_m = float(np.mean([view.ground_range_m for view in array.views]))
        image, plane_spectra = _reconstruct(array, spectra, ground_m)

        filter_bank = _SubApertureFilterBank(array, sub_apertures)
        power = np.empty((len(plane_spectra), *filter_bank.grid.shape), np.float32)
        aspect = np.empty(power.shape, np.complex64)
        for height, plane_spectrum in enumerate(plane_spectra):
            powers = filter_bank.powers(plane_spectrum)
            power[height] = powers.mean(axis=0)
            weighted_aspect = np.tensordot(_phasor(filter_bank.aspect_rad), powers, 1)
            aspect[height] = weighted_aspect / (powers.sum(axis=0) + np.float32(1e-30))

        grazing_rad = np.linspace(*array.grazing_rad, _GRAZING_ANGLES)
        edges_hz = np.linspace(
            _frequency_hz(array.min_wavenumber, grazing_rad[-1], box.sound_speed_m_s),
            _frequency_hz(array.max_wavenumber, grazing_rad[0], box.sound_speed_m_s),
            _COLOUR_FREQUENCIES + 1,
        )
        snippets = []
        colour = []
        for angle_rad in grazing_rad:
            projection = _project(array, plane_spectra, _range_bias_m(ground_m, np.tan(angle_rad), array.down_m))
            snippets.append(filter_bank.powers(projection))
            colour.append(_acoustic_colour(array, projection, angle_rad, edges_hz))

        first_m = box.grid.first_m + box.grid.pixel_m * np.array([span.start for span in box.core])
        return cls(
            grid=PixelGrid(first_m, box.grid.pixel_m, image.shape[1:]),
            down_m=box.centre_m[2] + array.down_m,
            image=image,
            coarse=filter_bank.grid,
            power=power,
            aspect=aspect,
            aspect_rad=filter_bank.aspect_rad,
            grazing_rad=grazing_rad,
            snippets=np.array(snippets),
            frequency_hz=(edges_hz[1:] + edges_hz[:-1]) / 2,
            colour_aspect_rad=np.arange(_COLOUR_ASPECTS) * 2 * np.pi / _COLOUR_ASPECTS,
            colour=np.array(colour),
            vertical_carrier=float(array.centre_wavenumber * array.mean_tangent.mean()),
        )

    def spectrum(self) -> tuple[Complexes, list[Floats]]:
        """The image's Fourier transform about its middle voxel, and its three axes of wavenumber, all increasing."""
        shape = self.image.shape
        height_step_m = self.down_m[1] - self.down_m[0]
        steps_m = height_step_m, self.grid.pixel_m, self.grid.pixel_m
        # Heights are sampled for the band and not for the carrier, so the vertical wavenumbers are aliased.
        centre_bins = round(self.vertical_carrier * height_step_m * shape[0] / (2 * np.pi)), 0, 0
        first_bins = [centre - count // 2 for centre, count in zip(centre_bins, shape, strict=True)]
        spectrum = scipy.fft.fftn(scipy.fft.ifftshift(self.image), overwrite_x=True)
        axes = [
            2 * np.pi * (first + np.arange(count)) / (count * step_m)
            for first, count, step_m in zip(first_bins, shape, steps_m, strict=True)
        ]
        return np.roll(spectrum, np.negative(first_bins), (0, 1, 2)), axes


def _reconstruct(array: VerticalArray, spectra: Complexes, ground_m: float) -> tuple[Complexes, Complexes]:
    """The (V, I, J) image of the box's core, with the range bias corrected, and the (V, B) spectra of that image."""
    box = array.box
    annulus = array.annulus
    tangent = np.interp(annulus.aspect_rad, array.slices * array.slice_rad, array.mean_tangent, period=2 * np.pi)
    image = np.empty((len(array.down_m), *(span.stop - span.start for span in box.core)), np.complex64)
    plane_spectra = np.empty((len(array.down_m), len(annulus.bins)), np.complex64)
    for height, down_m in enumerate(array.down_m):
        bias_rad = annulus.wavenumber * _range_bias_m(ground_m, tangent, down_m)
        plane = np.zeros(box.grid.shape, np.complex64)
        plane.reshape(-1)[annulus.bins] = spectra[:, height] * _phasor(bias_rad)
        image[height] = scipy.fft.ifft2(plane, overwrite_x=True)[box.core]
        plane[:] = 0
        plane[box.core] = image[height]
        plane_spectra[height] = scipy.fft.fft2(plane, overwrite_x=True).reshape(-1)[annulus.bins]
    return image, plane_spectra


def _phasor(phase_rad: Floats) -> Complexes:
    """exp(j phase), computed in single precision."""
    phase = phase_rad.astype(np.float32)
    return np.cos(phase) + np.complex64(1j) * np.sin(phase)


def _range_bias_m(ground_m: float, tangent: Floats, down_m: Floats) -> Floats:
    """The paper's (60): a point below the plane is imaged this much further away, where the slant range is the same."""
    return np.sqrt(np.maximum(ground_m**2 + 2 * ground_m * tangent * down_m + down_m**2, 0)) - ground_m


def _frequency_hz(wavenumber: Floats | float, grazing_rad: float, sound_speed_m_s: float) -> Floats:
    """That gives a two-way horizontal wavenumber at that grazing angle."""
    return wavenumber / np.cos(grazing_rad) * sound_speed_m_s / (4 * np.pi)


def _project(array: VerticalArray, plane_spectra: Complexes, range_bias_m: Floats) -> Complexes:
    """(B,) the sum of the (V, B) planes, each laid over by its (V,) range bias."""
    wavenumber = array.annulus.wavenumber
    laid_over = [
        plane * _phasor(-wavenumber * bias_m) for plane, bias_m in zip(plane_spectra, range_bias_m, strict=True)
    ]
    return np.sum(laid_over, axis=0)


def _acoustic_colour(array: VerticalArray, projection: Complexes, grazing_rad: float, edges_hz: Floats) -> Floats32:
    """(aspects, F) the mean power of a (B,) spectrum by aspect and frequency. NaN where no slice was filled."""
    annulus = array.annulus
    frequency_hz = _frequency_hz(annulus.wavenumber, grazing_rad, array.box.sound_speed_m_s)
    aspect_bin = np.rint(annulus.aspect_rad / (2 * np.pi) * _COLOUR_ASPECTS) % _COLOUR_ASPECTS
    filled = np.isin(np.rint(annulus.aspect_rad / array.slice_rad) % len(array.tangents), array.slices)
    edges = [np.arange(_COLOUR_ASPECTS + 1), edges_hz]
    total = np.histogram2d(aspect_bin, frequency_hz, edges, weights=np.where(filled, np.abs(projection) ** 2, 0))[0]
    count = np.histogram2d(aspect_bin, frequency_hz, edges, weights=filled.astype(float))[0]
    return (total / np.where(count, count, np.nan)).astype(np.float32)


class _SubApertureFilterBank:
    """Sectors of the annulus that overlap by half. Their powers need far fewer pixels than the carrier does."""

    def __init__(self, array: VerticalArray, count: int) -> None:
        box = array.box
        fine = box.grid
        annulus = array.annulus
        radial_extent = array.max_wavenumber - array.min_wavenumber
        angular_extent = 2 * array.max_wavenumber * np.sin(min(np.pi / count, np.pi / 2))
        side = min(int(np.ceil(fine.size_m.max() * max(radial_extent, angular_extent) / np.pi)), max(fine.shape))
        self.grid = PixelGrid.around(
            np.array(box.centre_m[:2]), np.array(box.size_m[:2]), float(fine.size_m.max() / side)
        )

        # Folding the spectrum decimates the image. Each axis has its own factor, so interpolation squares the pixels.
        self._shape = tuple(scipy.fft.next_fast_len(int(np.ceil(side * n / max(fine.shape)))) for n in fine.shape)
        north_index, east_index = np.unravel_index(annulus.bins, fine.shape)
        bins = signed_bins(fine.shape[0])[north_index], signed_bins(fine.shape[1])[east_index]
        self._folded_bins: Ints = np.ravel_multi_index(bins, self._shape, "wrap")
        self._north_weights = self._interpolation_weights(fine, 0)
        self._east_weights = self._interpolation_weights(fine, 1)
        self._scale = np.float32(1 / np.prod(fine.shape))

        filled_sectors = np.unique(np.rint(array.slices * array.slice_rad * count / (2 * np.pi)) % count)
        self.aspect_rad: Floats = filled_sectors * 2 * np.pi / count
        self._sectors = [_sector(annulus.aspect_rad, centre_rad, count) for centre_rad in self.aspect_rad]

    def _interpolation_weights(self, fine: PixelGrid, axis: int) -> Floats32:
        """(pixels, decimated pixels) for linear interpolation along one axis."""
        count = self._shape[axis]
        position = (self.grid.axes_m[axis][:, None] - fine.first_m[axis]) * count / fine.size_m[axis]
        return np.maximum(1 - np.abs(position - np.arange(count)), 0).astype(np.float32)

    def powers(self, spectrum: Complexes) -> Floats32:
        """(A, i, j) from a (B,) spectrum."""
        folded = np.zeros((len(self._sectors), np.prod(self._shape)), np.complex64)
        for sector_spectrum, (indices, window) in zip(folded, self._sectors, strict=True):
            np.add.at(sector_spectrum, self._folded_bins[indices], spectrum[indices] * window * self._scale)
        images = scipy.fft.ifft2(folded.reshape(-1, *self._shape), norm="forward", overwrite_x=True)
        return self._north_weights @ (images.real**2 + images.imag**2) @ self._east_weights.T


def _sector(aspect_rad: Floats, centre_rad: float, count: int) -> tuple[Ints, Floats32]:
    """The indices of the (B,) aspects in one of `count` sectors, and its window there. A lone sector is flat."""
    if count == 1:
        return np.arange(len(aspect_rad)), np.ones(len(aspect_rad), np.float32)
    offset = np.abs(np.angle(np.exp(1j * (aspect_rad - centre_rad)))) * count / (2 * np.pi)  # one at its edges
    indices = np.flatnonzero(offset < 1)
    return indices, np.cos(np.pi / 2 * offset[indices]).astype(np.float32)
