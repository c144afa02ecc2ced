"""One focused beam for each row, resampled at the points of a prior seafloor (Sæbø 2010, 5.1 and 5.1.1)."""

from typing import NamedTuple

import numpy as np

from rtsas.arrays import Floats, Floats32
from rtsas.geometry import PoseTable, travel_time_residuals
from rtsas.kernels.lanes import LANES, aligned, broadcast, load, only, store, times_j
from rtsas.kernels.typed import Complexes2D, Contiguous, Flags1D, Floats2D, Ints1D, Singles2D, typed_kernel
from rtsas.messages import CompressedEchoes
from rtsas.signal.regrid import cos_sin_cycles, regrid

_FIRST_CHANNEL = np.zeros(1, np.int64)
_ELEMENTS_AT_ONCE = 8  # a processor prefetches only so many streams of memory


class _Steering(NamedTuple):
    """For K knots and E elements."""

    mean_delay_samples: Floats2D  # (K, 1) over the live elements
    edges: Ints1D  # (K,) the knots' samples in the record
    cycles: Singles2D  # (K - 1, E) each element's delay less the mean, between two knots


def focus_row(
    echoes: CompressedEchoes, row: int, poses: PoseTable, points_m: Floats, first: int, block: int, out: Floats32
) -> None:
    """Fills (1, 2, samples) with the mean of a row's elements, for poses at knots `block` samples apart from `first`.

    The elements of a row are within a fraction of a resolution cell of each other, so they are summed by phase
    alone, and only their sum is interpolated.
    """
    live = echoes.live[row]
    cycles_per_sample = echoes.head.carrier_hz / echoes.sample_rate_hz
    delay_samples = travel_time_residuals(poses, echoes.head.rx_position_m[row], points_m, echoes.sample_rate_hz)
    steering = _steering(delay_samples, live, first, block, cycles_per_sample)
    beam = mean_of_elements(echoes.samples[row], live, steering.edges, steering.cycles)
    regrid(beam, _FIRST_CHANNEL, first, block, steering.mean_delay_samples, cycles_per_sample, out)


@typed_kernel
def _steering(
    delay_samples: Contiguous[Floats2D], live: Flags1D, first: int, block: int, cycles_per_sample: float
) -> _Steering:
    """From each element's (K, E) delay at knots `block` samples apart from `first`."""
    knots, elements = delay_samples.shape
    live_mask = np.empty(len(live))
    count = 0
    mean = np.empty((knots, 1))
    edges = np.empty(knots, np.int64)
    cycles = np.empty((knots - 1, elements), np.float32)
    for e in range(elements):
        live_mask[e] = live[e]
        count += live[e]
    for k in range(knots):
        total = 0.0
        for e in range(elements):
            total += delay_samples[k, e] * live_mask[e]
        mean[k, 0] = total / max(count, 1)
        edges[k] = max(int(np.rint(first + k * block + mean[k, 0])), edges[k - 1] if k else 0)
    for k in range(knots - 1):
        twice_mean = mean[k, 0] + mean[k + 1, 0]
        for e in range(elements):
            cycles[k, e] = (delay_samples[k, e] + delay_samples[k + 1, e] - twice_mean) * (cycles_per_sample / 2)
    return _Steering(mean, edges, cycles)


@typed_kernel
def mean_of_elements(
    row: Contiguous[Complexes2D], live: Flags1D, edges: Contiguous[Ints1D], cycles: Contiguous[Singles2D]
) -> Complexes2D:
    """(1, N) the mean of the live among (E, N), each advanced in phase by its (K - 1, E) `cycles` between edges."""
    floats = row.view(np.float32)
    elements, count = row.shape
    out = np.zeros((1, row.shape[1]), np.complex64)
    sums = out.view(np.float32)
    weights = np.empty(elements, np.float32)
    flat = cycles.ravel()
    cos = aligned(len(flat))
    sin = aligned(len(flat))
    live_count = 0
    for n in range(len(flat)):
        cos[n], sin[n] = cos_sin_cycles(flat[n])
    for each in live:
        live_count += each
    for n in range(elements):
        weights[n] = live[n] / max(live_count, 1)
    if 2 * count < LANES:
        return out
    for first_element in range(0, elements, _ELEMENTS_AT_ONCE):
        for k in range(len(cycles)):
            stop = 2 * min(edges[k + 1], count)
            for at in range(2 * edges[k], stop, LANES):
                # Weighting I and Q alike keeps the loop free of shuffles. They are exchanged once, at the end.
                i = min(at, 2 * count - LANES)
                by_cos = broadcast(0.0)
                by_sin = broadcast(0.0)
                for e in range(np.uint64(first_element), np.uint64(min(first_element + _ELEMENTS_AT_ONCE, elements))):
                    samples = load(floats, 2 * count * np.int64(e) + i) * weights[e]
                    j = np.uint64(k * elements) + e
                    by_cos = by_cos + cos[j] * samples
                    by_sin = by_sin + sin[j] * samples
                store(sums, i, load(sums, i) + only(by_cos + times_j(by_sin), at - i, stop - i))
    return out
