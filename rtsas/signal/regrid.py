"""Reads echoes at the travel times of points on a prior seafloor (Sæbø 2010, 3.1.3 and 5.1.1).

Channels that have been read at the same points are no longer delayed or stretched against each other,
except by the prior's own error.
"""

import numpy as np

from rtsas.arrays import Complexes, Floats, Floats32, Ints, kernel
from rtsas.signal.matched_filter import MIN_OVERSAMPLING

_TAPS = 12
_PHASES = 1024


def interpolation_weights(at: Floats, known_at: Floats) -> Floats:
    """(len(at), len(known_at)) least-squares weights that interpolate compressed echoes. Positions are in samples."""
    band = 1 / MIN_OVERSAMPLING
    gram = np.sinc(band * (known_at[:, None] - known_at)) + 1e-5 * np.eye(len(known_at))
    return np.linalg.solve(gram, np.sinc(band * (known_at[:, None] - at))).T.astype(np.float64)


_TABLE = np.ascontiguousarray(
    interpolation_weights(np.arange(_PHASES + 1) / _PHASES, np.arange(_TAPS, dtype=np.float64) - (_TAPS // 2 - 1)),
    np.float32,
)


def regrid(
    samples: Complexes, channels: Ints, first: float, block: int, delay_samples: Floats, cycles_per_sample: float
) -> Floats32:
    """Advance the chosen channels of (all, N) by a delay that changes with range, envelope and carrier alike.

    `delay_samples` (C, K) is given at knots `block` samples apart, the first of them at sample `first`.
    Returns (C, 2, (K - 1) * block): real and imaginary parts, zero beyond the record.
    """
    return _regrid(samples.view(np.float32), channels, first, block, delay_samples, cycles_per_sample, _TABLE)


@kernel()
def turn(cycles: np.float32) -> tuple[np.float32, np.float32]:
    """Cosine and sine of 2 pi cycles, to 1e-5. The compiler can vectorise this, and cannot the library's."""
    f = np.float32
    x = (cycles - np.rint(cycles)) * f(np.pi)
    y = x * x
    sin = x * (f(1) + y * (f(-1 / 6) + y * (f(1 / 120) + y * (f(-1 / 5040) + y * f(1 / 371000)))))
    cos = f(1) + y * (f(-1 / 2) + y * (f(1 / 24) + y * (f(-1 / 720) + y * (f(1 / 40320) + y * f(-1 / 3696000)))))
    return cos * cos - sin * sin, f(2) * sin * cos


@kernel("f4[:, :, ::1](f4[:, ::1], i8[::1], f8, i8, f8[:, :], f8, f4[:, ::1])")
def _regrid(
    samples: Floats32,
    channels: Ints,
    first: float,
    block: int,
    delay_samples: Floats,
    cycles_per_sample: float,
    table: Floats32,
) -> Floats32:
    blocks, count = delay_samples.shape[1] - 1, samples.shape[1] // 2
    out = np.empty((len(channels), 2, blocks * block), np.float32)
    moved = np.empty(2 * blocks * block, np.float32)
    cycles = np.empty(blocks * block, np.float32)
    edge = np.empty(2 * (block + _TAPS), np.float32)
    for c in range(len(channels)):
        record = samples[channels[c]]
        for b in range(blocks):
            start, slope = delay_samples[c, b], (delay_samples[c, b + 1] - delay_samples[c, b]) / block
            # The envelope stretches too little to matter within a block. The carrier does not.
            position = first + b * block + start + slope * (block - 1) / 2
            position = min(position, count + _TAPS) if position > -block - _TAPS else -block - _TAPS
            whole = int(np.floor(position))
            weights = table[int((position - whole) * _PHASES + 0.5)]
            whole -= _TAPS // 2 - 1
            if whole >= 0 and whole + block + _TAPS <= count:
                source = record[2 * whole : 2 * (whole + block + _TAPS)]
            else:
                for i in range(len(edge)):
                    edge[i] = record[2 * whole + i] if 0 <= 2 * whole + i < 2 * count else 0
                source = edge
            target = moved[2 * b * block : 2 * (b + 1) * block]
            for i in range(2 * block):
                total = np.float32(0)
                for tap in range(_TAPS):
                    total += weights[tap] * source[i + 2 * tap]
                target[i] = total
            phase, rate = np.float32(start * cycles_per_sample % 1), np.float32(slope * cycles_per_sample)
            ramp = cycles[b * block : (b + 1) * block]
            for i in range(block):
                ramp[i] = phase + rate * np.float32(i)
        real, imag = out[c, 0], out[c, 1]
        for i in range(blocks * block):
            cos, sin = turn(cycles[i])
            real[i] = moved[2 * i] * cos - moved[2 * i + 1] * sin
            imag[i] = moved[2 * i] * sin + moved[2 * i + 1] * cos
    return out
