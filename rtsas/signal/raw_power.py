"""The power along a head's raw records, in which tones and impulses are looked for."""

from typing import NamedTuple

import numpy as np

from rtsas.kernels.lanes import LANES, load, only, total
from rtsas.kernels.scalars import median
from rtsas.kernels.typed import Contiguous, Floats1D, Singles2D, typed_kernel

_LOUD_CHANNEL_RATIO = 2.0  # of the median channel's energy, at which a channel's weight starts to fall


class RawPower(NamedTuple):
    cells: Contiguous[Floats1D]  # (cells,) the mean over channels and over a cell's values, weighted
    channel_weights: Contiguous[Floats1D]  # (C,) on power; under one for a channel that would drown the others


@typed_kernel
def raw_power(records: Contiguous[Singles2D], cell_values: int) -> RawPower:
    """Of (C, V) real samples, or interleaved I and Q. The last cell may be short."""
    channels, count = records.shape
    energy = np.empty(channels)
    for channel in range(channels):
        record = records[channel]
        summed_squares = np.float32(0)
        for n in range(count):
            summed_squares += record[n] * record[n]
        energy[channel] = summed_squares
    loudest = _LOUD_CHANNEL_RATIO * median(energy)
    weights = np.ones(channels)
    cells = np.empty(-(-count // cell_values))
    squares = np.zeros(len(cells) * cell_values + LANES, np.float32)
    for channel in range(channels):
        if 0 < loudest < energy[channel]:
            weights[channel] = loudest / energy[channel]
        record = records[channel]
        weight = np.float32(weights[channel] / (channels * cell_values))
        for n in range(count):
            squares[n] += weight * record[n] * record[n]
    for cell in range(len(cells)):
        first = cell * cell_values
        summed = only(load(squares, first), 0, cell_values)
        for n in range(LANES, cell_values, LANES):
            summed += only(load(squares, first + n), 0, cell_values - n)
        cells[cell] = total(summed)
    cells[-1] *= cell_values / (count - (len(cells) - 1) * cell_values)
    return RawPower(cells, weights)
