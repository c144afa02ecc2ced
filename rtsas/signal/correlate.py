"""The one correlator: coarse delay, phase and coherence in windows (Thomas 2020, 4.3; Sæbø 2010, 4.1)."""

from typing import Any, NamedTuple

import numpy as np

from rtsas.arrays import Complexes, Floats32
from rtsas.kernels.jit import inlined
from rtsas.kernels.lanes import LANES, Lanes, aligned, broadcast, load, only, store, total, totals, where_greater
from rtsas.kernels.scalars import clamp, squared
from rtsas.kernels.typed import (
    Complexes2D,
    Complexes3D,
    Contiguous,
    Flags2D,
    Floats1D,
    Floats2D,
    Ints1D,
    Ints2D,
    Singles3D,
    typed_kernel,
)
from rtsas.signal.regrid import interpolation_weights

HALF_LAGS = 3  # samples either side; re-gridding leaves less delay than this
LAGS = 2 * HALF_LAGS + 1
MAX_COHERENCE = 0.999  # keeps the CRLB above zero
_STEPS = 16  # of the peak search, in one sample
_GRID = np.arange(-(HALF_LAGS - 1) * _STEPS, (HALF_LAGS - 1) * _STEPS + 1) / _STEPS
_UPSAMPLE = interpolation_weights(_GRID, np.arange(-HALF_LAGS, HALF_LAGS + 1.0)).astype(np.float32, order="C")
_FALSE_ALARM_NATS = 12.0  # noise alone passes in about one window of 30,000
_EDGE_JITTER = 0.4  # of the envelope's delay, in resolution cells, times the cells in a window; empirical


@inlined
def _accumulate(
    sums: tuple[Lanes, Lanes], real: Lanes, imag: Lanes, channels: Floats32, at: int
) -> tuple[Lanes, Lanes]:
    other_real = load(channels, at)
    other_imag = load(channels, at + channels.shape[2])
    return sums[0] + real * other_real + imag * other_imag, sums[1] + real * other_imag - imag * other_real


@typed_kernel
def correlate(
    channels: Contiguous[Singles3D], pairs: Ints2D, starts: Ints1D, stops: Ints1D, half_lags: int
) -> Complexes3D:
    """Sum of conj(a[i]) b[i + lag] over each window (Thomas 4.15, not normalised).

    `channels` is (C, 2, N) and `pairs` (P, 2). Windows must keep `half_lags`, three or more, from both ends.
    Returns (P, windows, 2 * half_lags + 1).
    """
    count = channels.shape[2]
    lags = 2 * half_lags + 1
    sums = np.empty(LANES // 2, np.complex64)
    out = np.empty((len(pairs), len(starts), lags), np.complex64)
    floats = sums.view(np.float32)
    if lags < LAGS or count < LANES + 2 * half_lags:
        raise ValueError("too few lags or samples")
    for w in range(len(starts)):
        start = max(starts[w], half_lags)
        stop = min(stops[w], count - half_lags)
        for p in range(len(pairs)):
            for group in range(0, lags, LAGS):  # as many as there are registers for
                first = min(group, lags - LAGS)
                zero = (broadcast(0.0), broadcast(0.0))
                s0 = s1 = s2 = s3 = s4 = s5 = s6 = zero
                for at in range(start, stop, LANES):
                    i = min(at, count - half_lags - LANES)
                    a = 2 * count * pairs[p, 0] + i
                    b = 2 * count * pairs[p, 1] + i + first - half_lags
                    real = only(load(channels, a), at - i, stop - i)
                    imag = only(load(channels, a + count), at - i, stop - i)
                    s0 = _accumulate(s0, real, imag, channels, b)
                    s1 = _accumulate(s1, real, imag, channels, b + 1)
                    s2 = _accumulate(s2, real, imag, channels, b + 2)
                    s3 = _accumulate(s3, real, imag, channels, b + 3)
                    s4 = _accumulate(s4, real, imag, channels, b + 4)
                    s5 = _accumulate(s5, real, imag, channels, b + 5)
                    s6 = _accumulate(s6, real, imag, channels, b + 6)
                store(floats, 0, totals(s0 + s1 + s2 + s3 + s4 + s5 + s6 + zero))
                for lag in range(LAGS):
                    out[p, w, np.uint64(first + lag)] = sums[lag]
    return out


@typed_kernel
def energies(channels: Contiguous[Singles3D], starts: Ints1D, stops: Ints1D) -> Floats2D:
    """(C, windows) the energy of (C, 2, N) channels in each window."""
    count = channels.shape[2]
    out = np.empty((len(channels), len(starts)))
    if count < LANES:
        raise ValueError("too few samples")
    for c in range(len(channels)):
        for w in range(len(starts)):
            energy = broadcast(0.0)
            stop = min(stops[w], count)
            for at in range(max(starts[w], 0), stop, LANES):
                i = min(at, count - LANES)
                real = load(channels, 2 * count * c + i)
                imag = load(channels, 2 * count * c + count + i)
                energy += only(real * real + imag * imag, at - i, stop - i)
            out[c, w] = total(energy)
    return out


class CorrelationPeak(NamedTuple):
    """The peaks of (P, Q, LAGS) correlations. Every field but `weights` is (P, Q)."""

    lag: Floats2D  # samples
    value: Complexes2D
    inside: Flags2D  # False where the peak lies at or beyond the end of the search
    weights: Singles3D  # (P, Q, LAGS) interpolate any other correlation at the same lag


class DelayCycles(NamedTuple):
    """(N,) measured delays in cycles of the carrier, less what re-gridding took out."""

    fine: Floats1D  # from the phase, so ambiguous by whole cycles
    fine_sigma: Floats1D
    coarse: Floats1D  # from the envelope
    coarse_sigma: Floats1D


@typed_kernel
def find_peak(correlation: Contiguous[Complexes3D]) -> CorrelationPeak:
    """Thomas 4.30-4.33. The parabola is fitted to a band-limited interpolation, which removes its bias.

    Each SIMD lane searches one of the (P, Q, LAGS) correlations.
    """
    shape = correlation.shape[:2]
    flat = correlation.reshape(-1, LAGS)
    steps = len(_GRID)
    peak_lag = np.empty(len(flat))
    value = np.empty(len(flat), np.complex64)
    inside = np.empty(len(flat), np.bool_)
    weights = np.empty((len(flat), LAGS), np.float32)
    lags = np.zeros((2 * LAGS, LANES), np.float32)
    power = np.empty((steps, LANES), np.float32)
    best = aligned(LANES)
    for first in range(0, len(flat), LANES):
        lanes_used = min(LANES, len(flat) - first)
        for lane in range(lanes_used):
            energy = 1e-60
            for lag in range(LAGS):
                energy += squared(flat[first + lane, lag])
            scale = np.float32(1 / np.sqrt(energy))  # so that float32 can hold the squares
            for lag in range(LAGS):
                sample = flat[first + lane, lag]
                lags[2 * lag, lane] = sample.real * scale
                lags[2 * lag + 1, lane] = sample.imag * scale
        best_power = broadcast(-1.0)
        best_step = broadcast(0.0)
        for step in range(steps):
            real = imag = broadcast(0.0)
            for lag in range(LAGS):
                real += _UPSAMPLE[step, lag] * load(lags, 2 * lag * LANES)
                imag += _UPSAMPLE[step, lag] * load(lags, (2 * lag + 1) * LANES)
            step_power = real * real + imag * imag
            best_step = where_greater(step_power, best_power, float(step), best_step)
            best_power = where_greater(step_power, best_power, step_power, best_power)
            store(power, step * LANES, step_power)
        store(best, 0, best_step)
        for lane in range(lanes_used):
            n = first + lane
            index = min(max(int(best[lane]), 1), steps - 2)
            interpolated = 0j
            before = power[index - 1, lane]
            at = np.float64(power[index, lane])
            after = power[index + 1, lane]
            offset = 0.5 * (after - before) / max(2 * at - before - after, 1e-9 * at + 1e-300)
            peak_lag[n] = _GRID[index] + clamp(offset, -1.0, 1.0) / _STEPS
            inside[n] = best[lane] == index
            for lag in range(LAGS):
                weight = _UPSAMPLE[index, lag]
                weights[n, lag] = weight
                interpolated += complex(flat[n, lag].real * weight, flat[n, lag].imag * weight)
            value[n] = interpolated
    return CorrelationPeak(
        peak_lag.reshape(shape), value.reshape(shape), inside.reshape(shape), weights.reshape(correlation.shape)
    )


@inlined
def correlation_at_peak(lags: Complexes, n: int, q: int, weights: Floats32, p: int) -> complex:
    """Correlation (n, q) of `lags`, at the lag of peak (p, q), whose `CorrelationPeak.weights` are given."""
    real = imag = np.float32(0)
    for lag in range(LAGS):
        real = real + lags[n, q, lag].real * weights[p, q, lag]
        imag = imag + lags[n, q, lag].imag * weights[p, q, lag]
    return complex(real, imag)


@inlined
def coherence_threshold(cells: Any) -> Any:
    """The sample coherence that noise alone seldom exceeds in `cells` independent samples."""
    return np.sqrt(1 - np.exp(-_FALSE_ALARM_NATS / np.maximum(cells - 1, 1e-3)))


@inlined
def phase_crlb_rad(coherence: Any, cells: Any) -> Any:
    """The Cramér-Rao lower bound (CRLB) of the phase, from `cells` independent samples (Thomas 4.6-4.7)."""
    square = np.minimum(np.maximum(coherence, 1e-3), MAX_COHERENCE) ** 2
    return np.sqrt((1 - square) / (2 * square * np.maximum(cells, 1e-3)))


@inlined
def envelope_crlb_s(phase_sigma_rad: Any, bandwidth_hz: float, window_cells: Any) -> Any:
    """The CRLB of the envelope's delay for a flat band, with the jitter from echoes at a window's ends."""
    return np.sqrt(12 * (phase_sigma_rad / (2 * np.pi)) ** 2 + (_EDGE_JITTER / window_cells) ** 2) / bandwidth_hz


@inlined
def fine_delay_cycles(value: Any, coarse_cycles: Any) -> Any:
    """The delay that a peak's phase gives, on the cycle nearest to the coarse delay (Thomas 4.32-4.34)."""
    cycles = -np.arctan2(np.float64(value.imag), np.float64(value.real)) / (2 * np.pi)
    return cycles + np.rint(coarse_cycles - cycles)
