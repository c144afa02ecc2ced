"""The one correlator: coarse delay, phase and coherence in windows (Thomas 2020, 4.3; Sæbø 2010, 4.1)."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from rtsas.arrays import Complexes, Flags, Floats, Floats32, Ints, kernel
from rtsas.signal.regrid import interpolation_weights

HALF_LAGS = 3
MAX_COHERENCE = 0.999
_FINE = 16  # steps in a sample
_GRID = np.arange(-(HALF_LAGS - 1) * _FINE, (HALF_LAGS - 1) * _FINE + 1) / _FINE
_UPSAMPLE = interpolation_weights(_GRID, np.arange(-HALF_LAGS, HALF_LAGS + 1.0)).T.astype(np.float32, order="C")
_FALSE_ALARM_NATS = 12.0  # noise alone passes in about one window of 30,000


@kernel("c8[:, :, ::1](f4[:, :, ::1], i8[:, :], i8[::1], i8[::1], i8)")
def correlate(channels: Floats32, pairs: Ints, starts: Ints, stops: Ints, half_lags: int) -> Complexes:
    """Sum of conj(a[i]) b[i + lag] over each window (Thomas 4.15, not normalised).

    `channels` is (C, 2, N) and `pairs` (P, 2). Windows must keep `half_lags` from both ends.
    Returns (P, windows, 2 * half_lags + 1).
    """
    out = np.empty((len(pairs), len(starts), 2 * half_lags + 1), np.complex64)
    for p in range(len(pairs)):
        a_real, a_imag = channels[pairs[p, 0], 0], channels[pairs[p, 0], 1]
        b_real, b_imag = channels[pairs[p, 1], 0], channels[pairs[p, 1], 1]
        for w in range(len(starts)):
            # Unsigned indices spare the check for negative ones, which would stop the loop from vectorising.
            start, length = np.uint64(starts[w]), np.uint64(stops[w] - starts[w])
            for lag in range(2 * half_lags + 1):
                moved = np.uint64(starts[w] + lag - half_lags)
                real, imag = np.float32(0), np.float32(0)
                for i in range(length):
                    real += a_real[start + i] * b_real[moved + i] + a_imag[start + i] * b_imag[moved + i]
                    imag += a_real[start + i] * b_imag[moved + i] - a_imag[start + i] * b_real[moved + i]
                out[p, w, lag] = complex(real, imag)
    return out


def amplitudes(channels: Floats32, starts: Ints, stops: Ints) -> Floats:
    """(C, windows) root of each channel's energy."""
    itself = np.repeat(np.arange(len(channels))[:, None], 2, axis=1)
    return np.sqrt(correlate(channels, itself, starts, stops, 0)[..., 0].real, dtype=np.float64)


@dataclass(frozen=True)
class Peak:
    """The peaks of (..., 2 * HALF_LAGS + 1) correlations. Every field but `weights` has the shape (...)."""

    lag: Floats  # samples
    value: Complexes
    inside: Flags  # False where the peak lies at or beyond the end of the search
    weights: Floats32  # (..., lags) read any other correlation at the same lag


@dataclass(frozen=True)
class Cycles:
    """Measured delays in cycles of the carrier, less those that re-gridding took out. All have one shape."""

    fine: Floats
    fine_sigma: Floats
    coarse: Floats
    coarse_sigma: Floats

    def __getitem__(self, where: Any) -> "Cycles":
        return Cycles(self.fine[where], self.fine_sigma[where], self.coarse[where], self.coarse_sigma[where])

    def moved(self, cycles: Floats) -> "Cycles":
        return Cycles(self.fine + cycles, self.fine_sigma, self.coarse + cycles, self.coarse_sigma)

    @classmethod
    def joined(cls, parts: list["Cycles"]) -> "Cycles":
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))


def find_peak(correlation: Complexes) -> Peak:
    """Thomas 4.30-4.33. The parabola goes through a band-limited interpolation, which takes out its bias."""
    flat, shape = np.ascontiguousarray(correlation, np.complex64).reshape(-1, correlation.shape[-1]), correlation.shape
    place, value, inside, weights = _peaks(flat, _UPSAMPLE)
    lag = _GRID[0] + place.reshape(shape[:-1]) / _FINE
    return Peak(lag, value.reshape(shape[:-1]), inside.reshape(shape[:-1]), weights.reshape(shape))


@kernel("Tuple((f8[::1], c8[::1], b1[::1], f4[:, ::1]))(c8[:, ::1], f4[:, ::1])")
def _peaks(correlation: Complexes, upsample: Floats32) -> tuple[Floats, Complexes, Flags, Floats32]:
    """As `Peak`, with the lag as a place on the grid of `upsample` (lags, grid)."""
    count, (lags, steps) = len(correlation), upsample.shape
    place, value = np.empty(count), np.zeros(count, np.complex64)
    inside, weights = np.empty(count, np.bool_), np.empty((count, lags), np.float32)
    real, imag = np.empty(steps), np.empty(steps)
    for n in range(count):
        real[:], imag[:] = 0, 0
        for lag in range(lags):
            for i in range(steps):
                real[i] += upsample[lag, i] * np.float64(correlation[n, lag].real)
                imag[i] += upsample[lag, i] * np.float64(correlation[n, lag].imag)
        best = 0
        for i in range(steps):
            real[i] = real[i] ** 2 + imag[i] ** 2
            best = i if real[i] > real[best] else best
        index = min(max(best, 1), steps - 2)
        before, at, after = real[index - 1], real[index], real[index + 1]
        offset = 0.5 * (after - before) / max(2 * at - before - after, 1e-9 * at + 1e-300)
        place[n], inside[n] = index + min(max(offset, -1), 1), best == index
        for lag in range(lags):
            weights[n, lag] = upsample[lag, index]
            value[n] += correlation[n, lag] * upsample[lag, index]
    return place, value, inside, weights


def noise_coherence(cells: Floats | float) -> Floats:
    """The coherence that noise alone seldom reaches in so many independent samples."""
    return np.sqrt(1 - np.exp(-_FALSE_ALARM_NATS / np.maximum(cells - 1, 1e-3)))


def phase_sigma_rad(coherence: Floats, cells: Floats | float) -> Floats:
    """Cramér-Rao bound of the phase from so many independent samples (Thomas 4.6-4.7)."""
    squared = np.clip(coherence, 1e-3, MAX_COHERENCE) ** 2
    return np.sqrt((1 - squared) / (2 * squared * np.maximum(cells, 1e-3)))


def coarse_sigma_s(phase_sigma_rad: Floats, bandwidth_hz: float, window_cells: Floats | float) -> Floats:
    """The same bound for the envelope of a flat band, with the jitter from echoes at a window's ends."""
    return np.hypot(phase_sigma_rad * np.sqrt(12) / (2 * np.pi), 0.4 / window_cells) / bandwidth_hz


def fine_delay_s(peak: Peak, sample_rate_hz: float, carrier_hz: float) -> Floats:
    """The delay that the phase gives, on the cycle nearest to the coarse delay (Thomas 4.32-4.34)."""
    cycles = -np.angle(peak.value).astype(np.float64) / (2 * np.pi)
    return (cycles + np.round(peak.lag / sample_rate_hz * carrier_hz - cycles)) / carrier_hz
