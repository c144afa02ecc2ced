"""Direct backprojection: every element to every pixel (Thomas 2020, 2.70). The reference for the factorised kernel."""

import numpy as np

from rtsas.arrays import Floats, Floats32, Ints, Samples
from rtsas.imaging.beam import weight_of
from rtsas.imaging.records import PHASES, TAPS, upsample
from rtsas.imaging.sight import LEAN, PATH, SINE, expansion, path_span_m, within
from rtsas.kernels.jit import inlined, kernel
from rtsas.kernels.lanes import LANES, Lanes, aligned, clip, load, neighbours, phasor, store, store_whole

BLURS = (PHASES,)


@inlined
def sample_span(lit: Ints, legs: Floats, radius_m: Floats, receiver: int, scales: Floats) -> tuple[int, int]:
    """The first sample that the blocks need, and how many."""
    shortest_m = np.inf
    longest_m = -np.inf
    for n in range(len(lit)):
        low_m, high_m = path_span_m(lit, legs, radius_m, n, receiver)
        shortest_m = min(shortest_m, low_m)
        longest_m = max(longest_m, high_m)
    return int(np.floor((shortest_m - scales[0]) * scales[1])), int((longest_m - shortest_m) * scales[1]) + 3


@inlined
def add_turned(sums: Floats32, at: int, real: Lanes, imag: Lanes, cos: Lanes, sin: Lanes) -> None:
    points = sums.shape[-1]
    store(sums, at, load(sums, at) + real * cos - imag * sin)
    store(sums, at + points, load(sums, at + points) + real * sin + imag * cos)


@kernel(
    "void(u2[:, ::1], f8[::1], f4[:, ::1], f8[::1], f8[::1], i8[::1], f8[:, :, ::1], f8[::1], f4[:, :, ::1],"
    " f4[:, :, ::1])"
)
def add_elements(
    records: Samples,
    weights: Floats,
    taps: Floats32,
    scales: Floats,
    beam: Floats,
    lit: Ints,
    legs: Floats,
    radius_m: Floats,
    offset_m: Floats32,
    sums: Floats32,
) -> None:
    """Adds one row's (E, 2 N) records to the (B, 2, L) sums, along (S, E, COLUMNS) legs.

    `scales` are the first sample's path, and the samples and the carrier's cycles in a metre of path.
    """
    points = offset_m.shape[2]
    f = np.float32
    index = aligned(points).view(np.int32)
    kept = aligned(3 * points)
    for e in range(len(records)):
        if not weights[e]:
            continue
        first, count = sample_span(lit, legs, radius_m, e, scales)
        count += -count % 8
        table = aligned(2 * PHASES * count).view(np.complex64)
        upsample(records[e], first, count, taps * f(weights[e]), True, aligned(2 * (count + TAPS)), table.view(f))
        per_m = f(PHASES * scales[1])
        cycles_per_m = f(scales[2])
        last = f(len(table) - 2)
        reach = f(beam[1])
        steepness = f(beam[2])
        for n in range(len(lit)):
            block = lit[n]
            terms = expansion(legs, n, e)
            path_m = legs[n, e, PATH]
            place = f(PHASES * ((path_m - scales[0]) * scales[1] - first))
            cycles = f(path_m * scales[2] % 1)
            centre = f(beam[0] - legs[n, e, SINE] - legs[n, e, LEAN])
            for i in range(0, points, LANES):
                more_m, more_sine = within(offset_m, block, i, terms)
                (cos, sin) = phasor(cycles + more_m * cycles_per_m)
                weight = weight_of(more_sine, centre, reach, steepness)
                store(kept, i, store_whole(index, i, clip(place + more_m * per_m, 0.0, last)))
                store(kept, points + i, cos * weight), store(kept, 2 * points + i, sin * weight)
            for i in range(0, points, LANES):
                (real, imag, next_real, next_imag) = neighbours(table, 0, index, i)
                part = load(kept, i)
                real = real + part * (next_real - real)
                imag = imag + part * (next_imag - imag)
                add_turned(sums, 2 * points * block + i, real, imag, load(kept, points + i), load(kept, 2 * points + i))
