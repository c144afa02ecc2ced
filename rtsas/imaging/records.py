"""Echoes as imaging holds them, and their interpolation to four times the sample rate.

A hundred pings and more are in one aperture, so each part of a sample is kept as the upper half of its float32. The
rounding lies 55 dB below the sample.
"""

from functools import lru_cache

import numpy as np

from rtsas.arrays import Complexes, Floats, Floats32, Samples
from rtsas.kernels.jit import kernel
from rtsas.kernels.lanes import LANES, alternate, load, spread, store

PHASES = 4
TAPS = 12
_FREQUENCIES = np.linspace(-0.5, 0.5, 401)  # cycles for each sample
_LAGS = np.arange(TAPS) - (TAPS // 2 - 1)
_SPLIT = 0.12  # of the band: the width of the change from its lower half to its upper


def packed(samples: Complexes) -> Samples:
    """(rows, elements, 2 N) uint16."""
    return _packed(np.ascontiguousarray(samples).view(np.uint32))


@kernel("u2[:, :, ::1](u4[:, :, ::1])")
def _packed(bits: Samples) -> Samples:
    out = np.empty(bits.size, np.uint16)
    flat = bits.reshape(-1)
    for i in range(len(flat)):
        out[i] = np.uint32(flat[i] + np.uint32(0x8000)) >> np.uint32(16)
    return out.reshape(bits.shape)


def unpacked(records: Samples) -> Complexes:
    return (records.astype(np.uint32) << 16).view(np.complex64)


@lru_cache(maxsize=64)
def filter_taps(band: float, share: float, blurs: tuple[int, ...], odd: bool) -> Floats32:
    """(PHASES, TAPS) for echoes that fill `band` of the sample rate, of which the middle `share` is wanted.

    They make up for linear interpolation afterwards, at each of `blurs` times the sample rate. With `odd` they also
    turn the upper half of the band by +j and the lower half by -j.
    """
    edge = np.abs(_FREQUENCIES) / (band * share / 2)
    wanted = np.clip((1.3 - edge) / 0.6, 0, 1) if share < 1 else np.ones_like(edge)
    wanted = wanted / np.prod([np.sinc(_FREQUENCIES / rate) ** 2 for rate in blurs], axis=0)
    wanted = wanted * (1j * np.tanh(_FREQUENCIES / (_SPLIT * band * share)) if odd else 1)
    weight = np.where(np.abs(_FREQUENCIES) <= band / 2, 1, 0.003)[:, None]
    delayed = wanted[:, None] * np.exp(2j * np.pi * np.outer(_FREQUENCIES, np.arange(PHASES) / PHASES))
    basis = np.exp(2j * np.pi * np.outer(_FREQUENCIES, _LAGS))
    return np.ascontiguousarray(np.linalg.lstsq(basis * weight, delayed * weight)[0].real.T, np.float32)


def response(taps: Floats32, frequency: Floats) -> Samples:
    """Of those taps, at frequencies in cycles for each sample."""
    return np.exp(2j * np.pi * np.outer(frequency, _LAGS)) @ taps[0]


@kernel("void(u2[::1], i8, i8, f4[:, ::1], b1, f4[::1], f4[::1])")
def upsample(
    record: Samples, first: int, count: int, taps: Floats32, in_order: bool, scratch: Floats32, out: Floats32
) -> None:
    """Fills `out` with 4 `count` complex numbers from sample `first` on; the record is zero beyond its ends.

    Unless they are wanted `in_order`, each of the four phases comes whole. `count` is a multiple of 8, and
    `scratch` holds 2 (`count` + TAPS) floats.
    """
    start = 2 * (first - (TAPS // 2 - 1))
    size = 2 * (count + TAPS)
    low = min(max(-start, 0), size)
    high = min(max(len(record) - start, low), size)
    scratch[:low] = 0
    scratch[high:size] = 0
    bits = scratch[low:high].view(np.uint32)
    kept = record[max(start, 0) :]
    for i in range(high - low):
        bits[i] = np.uint32(kept[i]) << np.uint32(16)
    for at in range(0, 2 * count, LANES):
        a = b = c = d = spread(0.0)
        for tap in range(TAPS):
            x = load(scratch, at + 2 * tap)
            a = a + taps[0, tap] * x
            b = b + taps[1, tap] * x
            c = c + taps[2, tap] * x
            d = d + taps[3, tap] * x
        first_at = at
        step = 2 * count
        if in_order:
            (a, c) = alternate(a, c)
            (b, d) = alternate(b, d)
            (a, b) = alternate(a, b)
            (c, d) = alternate(c, d)
            first_at = PHASES * at
            step = LANES
        store(out, first_at, a), store(out, first_at + step, b)
        store(out, first_at + 2 * step, c), store(out, first_at + 3 * step, d)
