"""Fast convolution by overlap-save, with sixteen blocks side by side in the lanes of one FFT.

Blocks stay in the cache, and the spectrum is left in the FFT's own order. That, and wider vectors than scipy's wheels
are built for, makes the whole filter cheaper than one library transform of the record.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft

from rtsas.arrays import Complexes, Floats32, Ints, Samples
from rtsas.kernels.jit import inlined
from rtsas.kernels.lanes import LANES, Lanes, aligned, load, store, transpose
from rtsas.kernels.typed import Contiguous, Shorts2D, Singles1D, Singles2D, typed_kernel

FFT_SIZES = 256, 1024, 4096  # powers of four
_MARGINS = 8, 16, 32, 48, 64, 96, 128, 256  # samples that may be allowed for ringing
_MAX_TRUNCATED_ENERGY = 1e-8  # share of the filter's energy that may lie beyond its margins
_L1_SAMPLES = 64  # samples of all lanes that fit the L1 cache with room to spare

ComplexLanes = tuple[Lanes, Lanes]  # real and imaginary parts


class OverlapSaveFilter(NamedTuple):
    response: Contiguous[Singles2D]  # (size, 2) in the order that the forward FFT leaves
    twiddles: Contiguous[Singles2D]  # (size, 2) the roots of unity
    margin: int  # samples before each output that it depends on
    step: int  # outputs from each block

    @classmethod
    def of(cls, response: Complexes, length: int) -> "OverlapSaveFilter | None":
        """From the spectrum, over a whole record, of a correlation with a pulse of that length.

        None if it rings too long for a block.
        """
        taps = scipy.fft.ifft(response.astype(complex))
        energy = np.abs(taps) ** 2
        outputs = len(response) - length + 1
        fitting = (
            m
            for m in _MARGINS
            if 2 * m < outputs and energy[m + 1 : outputs - m].sum() <= _MAX_TRUNCATED_ENERGY * energy.sum()
        )
        margin = next(fitting, None)
        if margin is None:
            return None
        sizes = [size for size in FFT_SIZES if size >= 2 * (length + 2 * margin)]
        if not sizes:
            return None
        size = min(sizes, key=lambda size: size * np.log(size) * np.ceil(outputs / (size - length + 1 - 2 * margin)))
        lags = np.arange(1 - length - margin, margin + 1)
        block = np.zeros(size, complex)
        block[lags] = taps[lags]
        shuffled = _pairs(scipy.fft.fft(block)[fft_order(size)] / size)
        return cls(shuffled, fft_twiddles(size), margin, size - length + 1 - 2 * margin)

    def __call__(self, records: Samples, scale: float, outputs: int) -> Complexes:
        """(C, kept) from (C, 2 N) interleaved I and Q, int16 or float32. Floats are multiplied by `scale`."""
        out = np.empty((len(records), outputs), np.complex64)
        words = np.require(records, requirements=["C", "W"]).view(np.int16)
        floating = records.dtype == np.float32
        _filter(self, words, floating, scale, out.view(np.float32))
        return out


def fft_order(size: int) -> Ints:
    """(size,) the bin that the forward FFT leaves in each place."""
    return np.arange(size).reshape([4] * (size.bit_length() // 2)).T.ravel()


def fft_twiddles(size: int) -> Floats32:
    """(size, 2) the roots of unity."""
    return _pairs(np.exp(-2j * np.pi * np.arange(size) / size))


def _pairs(table: Samples) -> Floats32:
    return table.astype(np.complex64).view(np.float32).reshape(-1, 2)


@inlined
def _read(work: Floats32, n: int) -> ComplexLanes:
    return load(work, 2 * LANES * n), load(work, 2 * LANES * n + LANES)


@inlined
def _write(work: Floats32, n: int, value: ComplexLanes) -> None:
    store(work, 2 * LANES * n, value[0])
    store(work, 2 * LANES * n + LANES, value[1])


@inlined
def _multiply(value: ComplexLanes, table: Floats32, n: int) -> ComplexLanes:
    return value[0] * table[n, 0] - value[1] * table[n, 1], value[0] * table[n, 1] + value[1] * table[n, 0]


@inlined
def _butterfly(
    a: ComplexLanes, b: ComplexLanes, c: ComplexLanes, d: ComplexLanes
) -> tuple[ComplexLanes, ComplexLanes, ComplexLanes, ComplexLanes]:
    """The four-point DFT. With `b` and `d` exchanged, it is the inverse."""
    even = (a[0] + c[0], a[1] + c[1])
    even_difference = (a[0] - c[0], a[1] - c[1])
    odd = (b[0] + d[0], b[1] + d[1])
    odd_difference = (b[0] - d[0], b[1] - d[1])
    return (
        (even[0] + odd[0], even[1] + odd[1]),
        (even_difference[0] + odd_difference[1], even_difference[1] - odd_difference[0]),
        (even[0] - odd[0], even[1] - odd[1]),
        (even_difference[0] - odd_difference[1], even_difference[1] + odd_difference[0]),
    )


@typed_kernel
def _radix4_pass(
    work: Contiguous[Singles1D], first: int, stop: int, span: int, twiddles: Contiguous[Singles2D], forward: bool
) -> None:
    """One radix-4 pass over those samples: decimation in frequency, or its inverse."""
    q = span // 4
    size = len(twiddles)
    stride = size // span
    wrap = size - 1
    for start in range(first, stop, span):
        for j in range(q):
            n = start + j
            k = j * stride
            a = _read(work, n)
            b = _read(work, n + q)
            c = _read(work, n + 2 * q)
            d = _read(work, n + 3 * q)
            if forward:
                a, b, c, d = _butterfly(a, b, c, d)
                b = _multiply(b, twiddles, k & wrap)
                c = _multiply(c, twiddles, 2 * k & wrap)
                d = _multiply(d, twiddles, 3 * k & wrap)
            else:
                b = _multiply(b, twiddles, -k & wrap)
                c = _multiply(c, twiddles, -2 * k & wrap)
                d = _multiply(d, twiddles, -3 * k & wrap)
                a, b, c, d = _butterfly(a, d, c, b)
            _write(work, n, a)
            _write(work, n + q, b)
            _write(work, n + 2 * q, c)
            _write(work, n + 3 * q, d)


@inlined
def forward_fft(work: Floats32, twiddles: Floats32) -> None:
    """In place, of one record in each lane. Each sample is a vector of real parts, and then one of imaginary parts."""
    size = len(twiddles)
    span = size
    while span > 1:
        _radix4_pass(work, 0, size, span, twiddles, True)
        span //= 4


@inlined
def _convolve(work: Floats32, response: Floats32, twiddles: Floats32) -> None:
    """Circularly, in place. Depth first, so that the short passes find their samples in the L1 cache."""
    size = len(twiddles)
    for first in range(0, size, _L1_SAMPLES):
        stop = first + _L1_SAMPLES
        span = size
        while span > 4:
            if first % span == 0:
                _radix4_pass(work, first, max(first + span, stop), span, twiddles, True)
            span //= 4
        for n in range(first, stop, 4):
            a, b, c, d = _butterfly(_read(work, n), _read(work, n + 1), _read(work, n + 2), _read(work, n + 3))
            a = _multiply(a, response, n)
            b = _multiply(b, response, n + 1)
            a, b, c, d = _butterfly(a, _multiply(d, response, n + 3), _multiply(c, response, n + 2), b)
            _write(work, n, a)
            _write(work, n + 1, b)
            _write(work, n + 2, c)
            _write(work, n + 3, d)
        while span < size:
            span *= 4
            if stop % span == 0:
                _radix4_pass(work, min(stop - span, first), stop, span, twiddles, False)


@typed_kernel
def _filter(
    design: OverlapSaveFilter, words: Contiguous[Shorts2D], floating: bool, scale: float, out: Contiguous[Singles2D]
) -> None:
    """`words` holds int16 samples, or if `floating` the bytes of float32 ones, so that one kernel serves both."""
    response, twiddles, margin, step = design
    floats = words.view(np.float32)
    length = 2 * len(twiddles)
    count = floats.shape[1] if floating else words.shape[1]
    blocks = -(-out.shape[1] // (2 * step))
    pitch = length + LANES  # rows a power of two apart would all compete for one set of the cache
    rows = aligned(LANES * pitch)
    work = aligned(LANES * length)
    for first in range(0, len(out) * blocks, LANES):
        lanes_used = min(LANES, len(out) * blocks - first)
        for lane in range(LANES):
            channel, block = divmod(first + min(lane, lanes_used - 1), blocks)
            start = 2 * (block * step - margin)
            target = rows[lane * pitch : lane * pitch + length]
            low = max(-start, 0)
            high = min(count - start, length)
            target[:low] = 0
            target[high:] = 0
            target = target[low:high]
            if floating:
                values = floats[channel][start + low : start + high]
                for i in range(len(values)):
                    target[i] = values[i] * scale
            else:
                source = words[channel][start + low : start + high]
                for i in range(len(source)):
                    target[i] = source[i]
        for i in range(0, length, LANES):
            transpose((rows, i, pitch), (work, i * LANES, LANES))
        _convolve(work, response, twiddles)
        for i in range(2 * margin, 2 * (margin + step), LANES):
            transpose((work, i * LANES, LANES), (rows, i - 2 * margin, pitch))
        for lane in range(lanes_used):
            channel, block = divmod(first + lane, blocks)
            results = rows[lane * pitch :]
            target = out[channel][2 * block * step : 2 * (block + 1) * step]
            for i in range(len(target)):
                target[i] = results[i]
