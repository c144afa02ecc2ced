"""Polyphase interpolation of echoes to four times their sample rate."""

from functools import lru_cache

import numpy as np

from rtsas.arrays import Floats, Floats32, Samples
from rtsas.imaging.bfloat16 import DROPPED_BITS
from rtsas.kernels.jit import kernel
from rtsas.kernels.lanes import LANES, alternate, broadcast, load, store

PHASES = 4  # the upsampling factor. `upsample` is unrolled for this value
TAPS = 12  # for each phase; empirical
COMPLEX_LANES = LANES // 2  # complex samples in one vector
_LEADING_TAPS = TAPS // 2 - 1
_TAP_LAGS = np.arange(TAPS) - _LEADING_TAPS

# The least-squares filter design. The values are empirical.
_DESIGN_FREQUENCIES = np.linspace(-0.5, 0.5, 401)  # cycles per sample
_OUT_OF_BAND_WEIGHT = 0.003
#: A narrowed band rolls off linearly, through half amplitude at its nominal edge. Both are in half bandwidths.
_ROLL_OFF_END = 1.3
_ROLL_OFF_WIDTH = 0.6
_QUADRATURE_TRANSITION = 0.12  # of the band: the width of the change from -j to +j at its centre


@lru_cache(maxsize=64)
def design_taps(
    band_fraction: float, kept_fraction: float, linear_rates: tuple[int, ...], quadrature: bool
) -> Floats32:
    """(PHASES, TAPS) for echoes that fill `band_fraction` of the sample rate, passing the middle `kept_fraction`.

    The response is pre-emphasised against the droop of later linear interpolations, one at each of `linear_rates`
    times the sample rate. With `quadrature` it also multiplies the upper half of the band by +j and the lower by -j,
    which lets split-band interferometry separate the halves.
    """
    frequency = _DESIGN_FREQUENCIES
    desired = np.ones_like(frequency)
    if kept_fraction < 1:
        half_bandwidths = np.abs(frequency) / (band_fraction * kept_fraction / 2)
        desired = np.clip((_ROLL_OFF_END - half_bandwidths) / _ROLL_OFF_WIDTH, 0, 1)
    desired = desired / np.prod([np.sinc(frequency / rate) ** 2 for rate in linear_rates], axis=0)
    if quadrature:
        desired = desired * (1j * np.tanh(frequency / (_QUADRATURE_TRANSITION * band_fraction * kept_fraction)))
    weight = np.where(np.abs(frequency) <= band_fraction / 2, 1, _OUT_OF_BAND_WEIGHT)[:, None]
    desired_by_phase = desired[:, None] * np.exp(2j * np.pi * np.outer(frequency, np.arange(PHASES) / PHASES))
    basis = np.exp(2j * np.pi * np.outer(frequency, _TAP_LAGS))
    taps = np.linalg.lstsq(basis * weight, desired_by_phase * weight)[0]
    return np.ascontiguousarray(taps.real.T, np.float32)


def frequency_response(taps: Floats32, frequency: Floats) -> Samples:
    """(F,) complex response of the first phase of (PHASES, TAPS) taps, at (F,) frequencies in cycles per sample."""
    return np.exp(2j * np.pi * np.outer(frequency, _TAP_LAGS)) @ taps[0]


@kernel("void(u2[::1], i8, i8, f4[:, ::1], b1, f4[::1], f4[::1])")
def upsample(
    packed: Samples, first: int, count: int, taps: Floats32, interleave: bool, scratch: Floats32, out: Floats32
) -> None:
    """Fills `out` with PHASES `count` complex values, from sample `first` of one element's bfloat16 echo.

    The echo is zero beyond its ends. With `interleave` the output is in time order; without, it is (PHASES, count).
    `count` is a multiple of COMPLEX_LANES, and `scratch` holds 2 (`count` + TAPS) floats.
    """
    start = 2 * (first - _LEADING_TAPS)
    size = 2 * (count + TAPS)
    valid_start = min(max(-start, 0), size)
    valid_stop = min(max(len(packed) - start, valid_start), size)
    scratch[:valid_start] = 0
    scratch[valid_stop:size] = 0
    bits = scratch[valid_start:valid_stop].view(np.uint32)
    source = packed[max(start, 0) :]
    for i in range(valid_stop - valid_start):
        bits[i] = np.uint32(source[i]) << np.uint32(DROPPED_BITS)

    for at in range(0, 2 * count, LANES):
        out0 = out1 = out2 = out3 = broadcast(0.0)
        for tap in range(TAPS):
            samples = load(scratch, at + 2 * tap)
            out0 = out0 + taps[0, tap] * samples
            out1 = out1 + taps[1, tap] * samples
            out2 = out2 + taps[2, tap] * samples
            out3 = out3 + taps[3, tap] * samples
        out_at = at
        stride = 2 * count
        if interleave:
            out0, out2 = alternate(out0, out2)
            out1, out3 = alternate(out1, out3)
            out0, out1 = alternate(out0, out1)
            out2, out3 = alternate(out2, out3)
            out_at = PHASES * at
            stride = LANES
        store(out, out_at, out0)
        store(out, out_at + stride, out1)
        store(out, out_at + 2 * stride, out2)
        store(out, out_at + 3 * stride, out3)
