"""The phase and coherence between two rows' images, over the whole band and over its halves (Sæbø 2010, 5.3.2, 8.3)."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import welch

from rtsas.arrays import Complexes, Floats, Floats32
from rtsas.imaging.aperture import Aperture
from rtsas.imaging.bfloat16 import from_bfloat16
from rtsas.imaging.pixels import PixelGrid
from rtsas.imaging.upsampling import frequency_response
from rtsas.interferometry.options import InterferometryOptions
from rtsas.interferometry.windows import multilook

# Empirical.
_SPECTRUM_BINS = 32
_MAX_SPECTRUM_PINGS = 8
_MIN_EXCESS_LOOKS = 0.25  # keeps the CRLB finite for a single look
_COHERENCE_LIMITS = 1e-3, 1 - 1e-6  # keep it finite and above zero


@dataclass(frozen=True)
class EffectiveBand:
    """The band as the echoes fill it, which a taper or absorption may have changed from the nominal one."""

    width_hz: float  # of the flat spectrum that has as many independent samples
    half_separation_hz: float  # between the centroids of its upper and lower halves

    @classmethod
    def of(cls, aperture: Aperture) -> "EffectiveBand":
        rate_hz = aperture.pings[-1].record.rate_hz
        frequency = np.fft.fftfreq(_SPECTRUM_BINS).astype(float)  # cycles per sample
        power = _echo_spectrum(aperture, rate_hz)
        if not power.any():
            power = np.where(np.abs(frequency) < aperture.head.bandwidth_hz / rate_hz / 2, 1.0, 0.0)
        in_phase = frequency_response(aperture.upsampling_taps(rate_hz, quadrature=False, is_direct=True), frequency)
        quadrature = frequency_response(aperture.upsampling_taps(rate_hz, quadrature=True, is_direct=True), frequency)
        whole = power * np.abs(in_phase) ** 2
        upper = power * np.abs(in_phase - 1j * quadrature) ** 2
        lower = power * np.abs(in_phase + 1j * quadrature) ** 2
        separation = frequency @ (upper / upper.sum() - lower / lower.sum())
        return cls(rate_hz / _SPECTRUM_BINS * whole.sum() ** 2 / (whole @ whole), rate_hz * separation)


def _echo_spectrum(aperture: Aperture, rate_hz: float) -> Floats:
    """(bins,) the power spectrum of each row's first element, summed over a few pings of equal weight."""
    power = np.zeros(_SPECTRUM_BINS)
    for ping in aperture.pings[:: len(aperture.pings) // _MAX_SPECTRUM_PINGS + 1]:
        record = ping.record
        if record.sample_count >= _SPECTRUM_BINS and record.rate_hz == rate_hz:
            echoes = from_bfloat16(record.samples[:, 0]) * record.live[:, :1]
            _, by_row = welch(echoes, nperseg=_SPECTRUM_BINS, detrend=False, return_onesided=False)
            spectrum = by_row.sum(axis=0)
            power += spectrum / max(spectrum.sum(), 1e-30)
    return power


@dataclass(frozen=True)
class Interferogram:
    """All (I, J). The phase is the top row's less the bottom row's, and is zero on the focus surface."""

    phase_rad: Floats
    coherence: Floats
    effective_pixels: Floats  # in each window, allowing for its weights
    split_band_rad: Floats | None  # the upper half band's phase less the lower's
    half_band_coherence: Floats  # the halves' mean, or else `coherence`. It stays higher off the focus surface

    @classmethod
    def of(
        cls, aperture: Aperture, rows: list[int], grid: PixelGrid, down_m: Floats, options: InterferometryOptions
    ) -> "Interferogram":
        image = aperture.image(grid, down_m)[rows]
        bands = [image]
        if options.split_band:
            quadrature = aperture.image(grid, down_m, quadrature=True)[rows] * np.complex64(1j)
            bands += [image - quadrature, image + quadrature]  # the upper half, and the lower
        layers = np.concatenate([_covariance_layers(band) for band in bands])
        # Segments are found in the bottom row, which is the further from the sea surface and its noise.
        bottom_power = np.abs(image[1]) ** 2
        means, pixels = multilook(layers, bottom_power, options.filter, options.window, options.classes)
        real, imag, top, bottom = means.reshape(len(bands), -1, *grid.shape).swapaxes(0, 1).astype(float)
        complex_coherence = (real + 1j * imag) / np.maximum(np.sqrt(top * bottom), 1e-300)
        coherence = np.minimum(np.abs(complex_coherence), 1)

        split_band_rad = None
        half_band_coherence = coherence[0]
        if options.split_band:
            _, upper, lower = complex_coherence
            split_band_rad = np.angle(upper * lower.conj())
            half_band_coherence = coherence[1:].mean(axis=0)
        phase_rad = np.angle(complex_coherence[0])
        return cls(phase_rad, coherence[0], pixels.astype(float), split_band_rad, half_band_coherence)


def _covariance_layers(image: Complexes) -> Floats32:
    """(4, I, J) from a (2, I, J) image: the real and imaginary parts of the rows' product, and each row's power."""
    product = image[0] * image[1].conj()
    return np.array([product.real, product.imag, *np.abs(image) ** 2])


def phase_crlb_rad(coherence: Floats, looks: Floats) -> Floats:
    """The Cramér-Rao lower bound on the phase's sigma. One look is taken off, since few looks overstate coherence."""
    coherence = np.clip(coherence, *_COHERENCE_LIMITS)
    return np.sqrt((1 - coherence**2) / (2 * np.maximum(looks - 1, _MIN_EXCESS_LOOKS))) / coherence
