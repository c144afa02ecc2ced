"""The phase and coherence between two rows' images, over the whole band and over its halves (Sæbø 2010, 5.3.2, 8.3)."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import welch

from rtsas.arrays import Complexes, Floats, Floats32
from rtsas.imaging.aperture import Aperture
from rtsas.imaging.pixels import PixelGrid
from rtsas.imaging.records import response, unpacked
from rtsas.interferometry.options import InterferometryOptions
from rtsas.interferometry.windows import averaged

_BINS = 32
_PINGS = 8


@dataclass(frozen=True)
class Band:
    """As the echoes fill it, which a taper or absorption may have changed."""

    width_hz: float  # of the flat one that has as many independent samples
    apart_hz: float  # between the centres of mass of its halves

    @classmethod
    def of(cls, look: Aperture) -> "Band":
        last = look.pings[-1]
        power = np.zeros(_BINS)
        for shot in look.pings[:: len(look.pings) // _PINGS + 1]:
            if shot.record.samples.shape[2] >= 2 * _BINS and shot.record.rate_hz == last.record.rate_hz:
                echoes = unpacked(shot.record.samples[:, 0]) * shot.record.live[:, :1]
                each = welch(echoes, nperseg=_BINS, detrend=False, return_onesided=False)[1].sum(axis=0)
                power += each / max(each.sum(), 1e-30)
        frequency = np.fft.fftfreq(_BINS).astype(float)
        rate_hz = last.record.rate_hz
        power = power if power.any() else 1.0 * (np.abs(frequency) < look.head.bandwidth_hz / rate_hz / 2)
        even, odd = (response(look.taps(last, odd, True), frequency) for odd in (False, True))
        upper, lower, whole = (power * np.abs(even + sign * 1j * odd) ** 2 for sign in (-1, 1, 0))
        apart = frequency @ (upper / upper.sum() - lower / lower.sum())
        return cls(rate_hz / _BINS * whole.sum() ** 2 / (whole @ whole), rate_hz * apart)


@dataclass(frozen=True)
class Interferogram:
    """All (I, J). The phase is the top row's less the bottom row's, and is zero on the focus surface."""

    phase_rad: Floats
    coherence: Floats
    pixels: Floats  # that each window is worth
    split_rad: Floats | None  # the upper half-band's phase less the lower's
    split_coherence: Floats  # within the halves, which stay coherent further from the focus surface

    @classmethod
    def of(
        cls, look: Aperture, rows: list[int], grid: PixelGrid, down_m: Floats, options: InterferometryOptions
    ) -> "Interferogram":
        images = [look.image(grid, down_m)[rows]]
        if options.split_band:
            odd = look.image(grid, down_m, odd=True)[rows] * np.complex64(1j)
            images += [images[0] - odd, images[0] + odd]
        layers = np.concatenate([_products(each) for each in images])
        # The bottom row is the further from the surface and its noise.
        means, pixels = averaged(layers, layers[3], options.filter, options.window, options.classes)
        real, imag, top, bottom = means.reshape(-1, 4, *grid.shape).swapaxes(0, 1).astype(float)
        complex_coherence = (real + 1j * imag) / np.maximum(np.sqrt(top * bottom), 1e-300)
        coherence = np.minimum(np.abs(complex_coherence), 1)
        split_rad = np.angle(complex_coherence[1] * complex_coherence[2].conj()) if options.split_band else None
        return cls(
            np.angle(complex_coherence[0]), coherence[0], pixels.astype(float), split_rad, coherence[-2:].mean(axis=0)
        )


def _products(image: Complexes) -> Floats32:
    product = image[0] * image[1].conj()
    return np.array([product.real, product.imag, *np.abs(image) ** 2])


def phase_sigma_rad(coherence: Floats, looks: Floats) -> Floats:
    """The Cramér-Rao bound. Few looks overstate the coherence, by about one of them."""
    coherence = np.clip(coherence, 1e-3, 1 - 1e-6)
    return np.sqrt((1 - coherence**2) / (2 * np.maximum(looks - 1, 0.25))) / coherence
