"""Map drift: a scene's shift from one aspect to the next, by the report's cumulative-sum algorithm (3D autofocus)."""

from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy.fft

from rtsas.arrays import Complexes, Floats, Floats32
from rtsas.multipass.peaks import subsample_peak

# Empirical.
_FORGETTING_FACTOR = 0.85  # on the cumulative image at each frame, since a scene changes with aspect
_SHIFT_SIGMA_FRAMES = 1 / 6  # the prior on the change in shift, as a fraction of a frame's size


class FrameDrifts(NamedTuple):
    shift_pixels: Floats  # (S, axes) from the median frame
    peak_sigmas: Floats  # (S,) the height of each frame's correlation peak


def map_drift(frames: Floats32) -> FrameDrifts:
    """Of (S, C, ...) frames of amplitude, each with C channels that drift alike along the remaining axes.

    The first sweep registers each frame to the sum of those before it. Its errors accumulate, so the second sweep
    registers each to the sum of all the others.
    """
    registration = _FrameRegistration(frames)
    shifts = registration.shift_pixels
    cumulative = registration.spectra[0]
    for n in range(1, len(frames)):
        shifts[n] = shifts[n - 1]
        registration.register(n, cumulative)
        cumulative = _FORGETTING_FACTOR * cumulative + registration.aligned_spectrum(n)

    cumulative = sum(registration.aligned_spectrum(n) for n in range(len(frames)))
    for n in range(len(frames)):
        cumulative -= registration.aligned_spectrum(n)
        registration.register(n, cumulative)
        cumulative += registration.aligned_spectrum(n)
    return FrameDrifts(shifts - np.median(shifts, axis=0), registration.peak_sigmas)


class _FrameRegistration:
    """The frames' spectra, and their shifts as estimated so far."""

    def __init__(self, frames: Floats32) -> None:
        self._shape = frames.shape[2:]
        axes = tuple(range(2, frames.ndim))
        self.spectra = scipy.fft.rfftn(frames - frames.mean(axis=axes, keepdims=True), axes=axes)
        self.shift_pixels = np.zeros((len(frames), len(axes)))
        self.peak_sigmas = np.zeros(len(frames))
        self._frequencies = [*map(np.fft.fftfreq, self._shape[:-1]), np.fft.rfftfreq(self._shape[-1])]
        lags_in_sigmas = [(np.arange(count) - count // 2) / (_SHIFT_SIGMA_FRAMES * count) for count in self._shape]
        self._lag_prior = reduce(np.multiply.outer, [np.exp(-(lags**2) / 2) for lags in lags_in_sigmas])

    def aligned_spectrum(self, n: int) -> Complexes:
        """Of frame n, with its shift removed."""
        ramps = [
            np.exp(2j * np.pi * frequency * shift).astype(np.complex64)
            for frequency, shift in zip(self._frequencies, self.shift_pixels[n], strict=True)
        ]
        return self.spectra[n] * reduce(np.multiply.outer, ramps)

    def register(self, n: int, reference_spectrum: Complexes) -> None:
        """Updates the shift of frame n."""
        cross_spectrum = (self.aligned_spectrum(n) * reference_spectrum.conj()).sum(axis=0)
        correlation = scipy.fft.fftshift(scipy.fft.irfftn(cross_spectrum, self._shape))
        if not correlation.any():
            return
        # The prior chooses between similar peaks. The chosen one is interpolated without it, to avoid a bias.
        peak = np.rint(subsample_peak(correlation * self._lag_prior)).astype(int).clip(1, np.subtract(self._shape, 2))
        neighbourhood = correlation[tuple(slice(index - 1, index + 2) for index in peak)]
        self.shift_pixels[n] += peak - 1 + subsample_peak(neighbourhood) - np.array(self._shape) // 2
        self.peak_sigmas[n] = correlation[*peak] / correlation.std()
