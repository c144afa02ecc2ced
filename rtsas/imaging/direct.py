"""Direct backprojection: every element to every pixel (Thomas 2020, 2.70). The reference for the factorised kernel."""

from typing import NamedTuple

import numpy as np
from numpy import float32

from rtsas.arrays import Floats, Floats32
from rtsas.imaging.beam import BeamWindow, beam_weight
from rtsas.imaging.bfloat16 import Bfloat16s3D
from rtsas.imaging.blocks import PixelBlocks, PixelSums
from rtsas.imaging.travel_times import (
    BlockRays,
    FocusScene,
    PingTrajectory,
    ReceiverArray,
    excess_path_and_sine,
    path_expansion,
    path_limits_m,
    trace_to_blocks,
)
from rtsas.imaging.upsampling import COMPLEX_LANES, PHASES, TAPS, upsample
from rtsas.kernels.jit import inlined
from rtsas.kernels.lanes import LANES, Lanes, aligned, clip, load, neighbours, phasor, store, store_whole
from rtsas.kernels.typed import Contiguous, Floats2D, Singles2D, typed_kernel

LINEAR_INTERPOLATION_RATES = (PHASES,)  # in sample rates, for `design_taps`
_SPARE_SAMPLES = 3  # for rounding at both ends of a span, and the second sample of a linear interpolation


class WeightedEchoes(NamedTuple):
    """One ping's echoes on a head's rows of E elements. A path is a travel time times the sound speed."""

    samples: Contiguous[Bfloat16s3D]  # (rows, E, 2 N)
    weights: Contiguous[Floats2D]  # (rows, E) zero for a dead element
    taps: Contiguous[Singles2D]  # (PHASES, TAPS) of the upsampling filter
    first_path_m: float  # of the first sample
    samples_per_m: float  # of path
    cycles_per_m: float  # of the carrier


@inlined
def sample_span(echoes: WeightedEchoes, traced: BlockRays, radius_m: Floats, receiver: int) -> tuple[int, int]:
    """The first sample that the insonified blocks need from that receiver, and the number of samples."""
    shortest_m = np.inf
    longest_m = -np.inf
    for n in range(len(traced.block)):
        block_shortest_m, block_longest_m = path_limits_m(traced.rays[n, receiver], radius_m[traced.block[n]])
        shortest_m = min(shortest_m, block_shortest_m)
        longest_m = max(longest_m, block_longest_m)
    first = int(np.floor((shortest_m - echoes.first_path_m) * echoes.samples_per_m))
    count = int((longest_m - shortest_m) * echoes.samples_per_m) + _SPARE_SAMPLES
    return first, count


@inlined
def accumulate_product(sums: Floats32, at: int, real: Lanes, imag: Lanes, cos: Lanes, sin: Lanes) -> None:
    """Adds (real + j imag)(cos + j sin) to one vector of pixels of the (B, 2, L) sums."""
    points = sums.shape[-1]
    store(sums, at, load(sums, at) + real * cos - imag * sin)
    store(sums, at + points, load(sums, at + points) + real * sin + imag * cos)


@inlined
def _add_row(
    echoes: WeightedEchoes, row: int, window: BeamWindow, traced: BlockRays, blocks: PixelBlocks, sums: Floats32
) -> None:
    """Backprojects one row into its (B, 2, L) sums. `traced` has a ray for each of its elements."""
    offset_m = blocks.offset_m
    points = offset_m.shape[2]
    # For each pixel of one block: where to read the upsampled echo, and the weighted carrier to multiply it by.
    sample_index = aligned(points).view(np.int32)
    sample_fraction = aligned(points)
    weighted_cos = aligned(points)
    weighted_sin = aligned(points)
    for element in range(echoes.samples.shape[1]):
        if not echoes.weights[row, element]:
            continue
        first, count = sample_span(echoes, traced, blocks.radius_m, element)
        count += -count % COMPLEX_LANES
        upsampled = aligned(2 * PHASES * count).view(np.complex64)
        taps = echoes.taps * float32(echoes.weights[row, element])
        scratch = aligned(2 * (count + TAPS))
        upsample(echoes.samples[row, element], first, count, taps, True, scratch, upsampled.view(float32))

        samples_per_m = float32(PHASES * echoes.samples_per_m)
        cycles_per_m = float32(echoes.cycles_per_m)
        last_sample = float32(len(upsampled) - 2)
        cutoff_sine = float32(window.cutoff_sine)
        edge_slope = float32(window.edge_slope)
        for n in range(len(traced.block)):
            block = traced.block[n]
            ray = traced.rays[n, element]
            expansion = path_expansion(ray)
            centre_sample = float32(PHASES * ((ray.path_m - echoes.first_path_m) * echoes.samples_per_m - first))
            centre_cycles = float32(ray.path_m * echoes.cycles_per_m % 1)
            aim_from_centre_sine = float32(window.aim_sine - ray.rx_sine - ray.bistatic_sine)
            for i in range(0, points, LANES):
                excess_path_m, excess_sine = excess_path_and_sine(offset_m, block, i, expansion)
                cos, sin = phasor(centre_cycles + excess_path_m * cycles_per_m)
                weight = beam_weight(excess_sine, aim_from_centre_sine, cutoff_sine, edge_slope)
                sample = clip(centre_sample + excess_path_m * samples_per_m, 0.0, last_sample)
                store(sample_fraction, i, store_whole(sample_index, i, sample))
                store(weighted_cos, i, cos * weight)
                store(weighted_sin, i, sin * weight)
            for i in range(0, points, LANES):
                real, imag, next_real, next_imag = neighbours(upsampled, 0, sample_index, i)
                fraction = load(sample_fraction, i)
                real = real + fraction * (next_real - real)
                imag = imag + fraction * (next_imag - imag)
                at = 2 * points * block + i
                accumulate_product(sums, at, real, imag, load(weighted_cos, i), load(weighted_sin, i))


@typed_kernel
def add_elements(
    echoes: WeightedEchoes,
    ping: PingTrajectory,
    array: ReceiverArray,
    window: BeamWindow,
    scene: FocusScene,
    sums: PixelSums,
) -> bool:
    """Backprojects one ping into the sums. False if it insonifies none of the blocks."""
    if not len(trace_to_blocks(ping, array, array.row_centre_m, window, scene).block):
        return False
    for row in range(len(sums)):
        traced = trace_to_blocks(ping, array, array.element_m[row], window, scene)
        if len(traced.block):
            _add_row(echoes, row, window, traced, scene.blocks, sums[row])
    return True
