"""Resamples echoes at the travel times of points on a prior seafloor (Sæbø 2010, 3.1.3 and 5.1.1).

Channels that have been resampled at the same points are neither delayed nor dilated against each other,
except by the prior's own error.
"""

from typing import Any

import numpy as np

from rtsas.arrays import Floats, Floats32
from rtsas.kernels.jit import inlined
from rtsas.kernels.lanes import LANES, aligned, broadcast, load, parts, store
from rtsas.kernels.typed import Complexes2D, Contiguous, Floats2D, Ints1D, Singles3D, typed_kernel
from rtsas.signal.matched_filter import MIN_OVERSAMPLING

_TAPS = 12  # of the polyphase interpolator
_PHASES = 1024  # fractional delays in its table
_DIAGONAL_LOADING = 1e-5  # the samples of an oversampled signal are nearly dependent
_RAMP = np.arange(LANES, dtype=np.float32)


def interpolation_weights(at: Floats, known_at: Floats) -> Floats:
    """(len(at), len(known_at)) least-squares weights that interpolate compressed echoes. Positions are in samples."""
    band = 1 / MIN_OVERSAMPLING
    gram = np.sinc(band * (known_at[:, None] - known_at)) + _DIAGONAL_LOADING * np.eye(len(known_at))
    return np.linalg.solve(gram, np.sinc(band * (known_at[:, None] - at))).T.astype(np.float64)


_POLYPHASE = np.ascontiguousarray(
    interpolation_weights(np.arange(_PHASES + 1) / _PHASES, np.arange(_TAPS, dtype=np.float64) - (_TAPS // 2 - 1)),
    np.float32,
)


@inlined
def cos_sin_cycles(cycles: Any) -> tuple[Any, Any]:
    """Cosine and sine of 2 pi cycles, to 1e-5, of a float32 or of lanes. The library's cannot be vectorised."""
    f = np.float32
    x = (cycles - np.rint(cycles)) * f(np.pi)
    y = x * x
    sin = x * (f(1) + y * (f(-1 / 6) + y * (f(1 / 120) + y * (f(-1 / 5040) + y * f(1 / 371000)))))
    cos = f(1) + y * (f(-1 / 2) + y * (f(1 / 24) + y * (f(-1 / 720) + y * (f(1 / 40320) + y * f(-1 / 3696000)))))
    return cos * cos - sin * sin, f(2) * sin * cos


@inlined
def _interpolate(source: Floats32, at: int, phase: int, block: int, target: Floats32, to: int) -> None:
    for i in range(0, 2 * block, LANES):
        first_half = second_half = broadcast(0.0)
        for tap in range(_TAPS // 2):
            first_half += _POLYPHASE[phase, tap] * load(source, at + i + 2 * tap)
            second_half += _POLYPHASE[phase, tap + _TAPS // 2] * load(source, at + i + 2 * tap + _TAPS)
        store(target, to + i, first_half + second_half)


@typed_kernel
def regrid(
    samples: Contiguous[Complexes2D],
    channels: Ints1D,
    first: float,
    block: int,
    delay_samples: Floats2D,
    cycles_per_sample: float,
    out: Contiguous[Singles3D],
) -> None:
    """Advance the chosen channels of (all, N) by a delay that changes with range, envelope and carrier alike.

    `delay_samples` (K, C) is given at knots `block` samples apart, 8 or 16, the first of them at sample `first`.
    Fills `out` (C, 2, (K - 1) * block) with real and imaginary parts, which are zero beyond the record.
    """
    blocks = len(delay_samples) - 1
    count = samples.shape[1]
    floats = samples.view(np.float32)
    length = blocks * block
    if out.shape != (len(channels), 2, length) or length < LANES or block % 8 or block > LANES:
        raise ValueError("the knots do not fit the output")
    delayed = aligned(2 * length)
    cycles = aligned(length + LANES)
    padded_edge = aligned(2 * (block + _TAPS))
    for c in range(len(channels)):
        record = 2 * count * channels[c]
        for b in range(blocks):
            start = delay_samples[b, c]
            slope = (delay_samples[b + 1, c] - delay_samples[b, c]) / block
            # The envelope stretches too little to matter within a block. The carrier does not.
            position = first + b * block + start + slope * (block - 1) / 2
            position = min(position, count + _TAPS) if position > -block - _TAPS else -block - _TAPS
            whole = int(np.floor(position))
            phase = int((position - whole) * _PHASES + 0.5)
            whole = whole - (_TAPS // 2 - 1)
            if whole >= 0 and whole + block + _TAPS <= count:
                _interpolate(floats, record + 2 * whole, phase, block, delayed, 2 * b * block)
            else:
                for i in range(len(padded_edge)):
                    padded_edge[i] = floats[channels[c], 2 * whole + i] if 0 <= 2 * whole + i < 2 * count else 0
                _interpolate(padded_edge, 0, phase, block, delayed, 2 * b * block)
            start *= cycles_per_sample
            store(cycles, b * block, load(_RAMP, 0) * (slope * cycles_per_sample) + (start - np.rint(start)))
        for at in range(0, length, LANES):
            i = min(at, length - LANES)
            cos, sin = cos_sin_cycles(load(cycles, i))
            real, imag = parts(load(delayed, 2 * i), load(delayed, 2 * i + LANES))
            store(out, 2 * c * length + i, real * cos - imag * sin)
            store(out, (2 * c + 1) * length + i, real * sin + imag * cos)
