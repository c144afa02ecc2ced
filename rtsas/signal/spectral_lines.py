"""A quick look for lines in the spectrum of a few raw records."""

from typing import NamedTuple

import numpy as np

from rtsas.kernels.lanes import LANES, aligned, load, total, transpose
from rtsas.kernels.scalars import median
from rtsas.kernels.typed import Contiguous, Floats1D, Ints1D, Singles1D, Singles2D, typed_kernel
from rtsas.signal.overlap_save import fft_order, fft_twiddles, forward_fft

_GUARD_BINS = 2  # on each side of a line, which the window's main lobe fills


class Periodogram(NamedTuple):
    window: Contiguous[Singles1D]  # (size * parts,) for each value of a segment
    twiddles: Contiguous[Singles2D]  # (size, 2)
    order: Ints1D  # (size,) of the bins, as the FFT leaves them
    block: int  # samples that share a weight

    @classmethod
    def of(cls, size: int, parts: int, block: int) -> "Periodogram":
        """`parts` is 1 for real samples and 2 for I and Q."""
        window = np.repeat(np.hanning(size + 2)[1:-1], parts).astype(np.float32)
        return cls(window, fft_twiddles(size), fft_order(size), block)


class SpectralLines(NamedTuple):
    bins: Ints1D  # (L,)
    share: Floats1D  # (L,) of the whole spectrum's power, in that bin


@typed_kernel
def block_weights(power: Contiguous[Floats1D], block_cells: int) -> Floats1D:
    """(blocks,) the inverse of each whole block's mean power, or zero where that is zero or NaN."""
    weights = np.zeros(len(power) // block_cells)
    for block in range(len(weights)):
        energy = 0.0
        for n in range(block_cells):
            energy += power[block * block_cells + n]
        if energy > 0:
            weights[block] = block_cells / energy
    return weights


@typed_kernel
def far_spectrum(
    design: Periodogram, records: Contiguous[Singles2D], channel_weights: Floats1D, weights: Floats1D
) -> Floats1D:
    """(size,) the power summed over sixteen segments from the end of (C, V) records, with C at most sixteen.

    With or without a time-varying gain, the far echo hides a tone least. Each block is brought to the same power,
    and those with no weight are left out. In a short record the segments overlap.
    """
    window, twiddles, order, block = design
    size = len(order)
    parts = len(window) // size
    blocks = len(weights)
    while blocks and not weights[blocks - 1]:
        blocks -= 1
    end = blocks * block
    count = min(size, end) * parts
    segments = -(-LANES // len(records))
    step = min(size, max(end - size, 0) // max(segments - 1, 1))
    pitch = 2 * size + LANES  # rows a power of two apart would all compete for one set of the cache
    rows = aligned(LANES * pitch)
    rows[:] = 0
    gain = np.empty(count, np.float32)
    for lane in range(LANES):
        segment, channel = divmod(lane, len(records))
        start = max(end - size, 0) - segment * step
        if channel == 0:
            for k in range(start // block, -(-(start + count // parts) // block)):
                gain[max(k * block - start, 0) * parts : ((k + 1) * block - start) * parts] = np.sqrt(weights[k])
            for n in range(count):
                gain[n] *= window[n]
        record = records[channel][start * parts : start * parts + count]
        target = rows[lane * pitch : (lane + 1) * pitch]
        scale = np.float32(np.sqrt(channel_weights[channel]))
        if parts == 2:
            for n in range(count):
                target[n] = scale * gain[n] * record[n]
        else:
            for n in range(count):
                target[2 * n] = scale * gain[n] * record[n]
    work = aligned(LANES * 2 * size)
    for n in range(0, 2 * size, LANES):
        transpose((rows, n, pitch), (work, n * LANES, LANES))
    forward_fft(work, twiddles)
    spectrum = np.empty(size)
    for n in range(size):
        real = load(work, 2 * LANES * n)
        imag = load(work, 2 * LANES * n + LANES)
        spectrum[order[n]] = total(real * real + imag * imag)
    return spectrum


@typed_kernel
def find_lines(spectrum: Floats1D, reach: int, ratio: float) -> SpectralLines:
    """Peaks in a (B,) power spectrum, over `ratio` times the median of `reach` bins on either side.

    The louder side counts, so that the edge of a band is no line.
    """
    count = len(spectrum)
    margin = reach + _GUARD_BINS
    power = np.concatenate((spectrum[count - margin :], spectrum, spectrum[:margin]))
    whole = spectrum.sum()
    bins = np.empty(count, np.int64)
    share = np.empty(count)
    found = 0
    for k in range(count):
        at = k + margin
        # Four bins stand in for the medians, until one of them is low enough.
        low = min(min(power[k], power[at + margin]), min(power[k + reach // 3], power[at + margin - reach // 2]))
        if power[at] <= ratio * low or power[at] <= power[at - 1] or power[at] < power[at + 1]:
            continue
        if power[at] > ratio * median(power[k : k + reach]) and (
            power[at] > ratio * median(power[at + _GUARD_BINS + 1 : at + margin + 1])
        ):
            bins[found] = k
            share[found] = power[at] / whole
            found += 1
    return SpectralLines(bins[:found], share[:found])
