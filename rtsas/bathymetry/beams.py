"""One focused beam for each row, read at the points of a prior seafloor (Sæbø 2010, 5.1 and 5.1.1)."""

import numpy as np

from rtsas.arrays import Complexes, Flags, Floats, Floats32, Ints
from rtsas.geometry import View, lateness
from rtsas.kernels.jit import kernel
from rtsas.kernels.lanes import LANES, aligned, load, only, spread, store, times_j
from rtsas.messages import CompressedEchoes
from rtsas.signal.regrid import regrid, turn

_ONLY = np.zeros(1, np.int64)
_AT_ONCE = 8  # elements: a processor follows only so many streams of memory


def focus_row(
    echoes: CompressedEchoes, row: int, view: View, points_m: Floats, first: int, block: int, out: Floats32
) -> None:
    """Fills (1, 2, samples) with the mean of a row's elements, for a view of knots `block` samples apart from `first`.

    The elements of a row are within a fraction of a resolution cell of each other, so they are summed by phase
    alone, and only their sum is interpolated.
    """
    live = echoes.live[row]
    cycles_per_sample = echoes.head.carrier_hz / echoes.sample_rate_hz
    late = lateness(view, echoes.head.rx_position_m[row], points_m, echoes.sample_rate_hz)
    mean, edges, cycles = _steering(late, live, first, block, cycles_per_sample)
    regrid(
        mean_of_elements(echoes.samples[row], live, edges, cycles), _ONLY, first, block, mean, cycles_per_sample, out
    )


@kernel("(f8[:, ::1], b1[:], i8, i8, f8)")
def _steering(
    late: Floats, live: Flags, first: int, block: int, cycles_per_sample: float
) -> tuple[Floats, Ints, Floats32]:
    """From (K, E) samples of delay: their (K, 1) mean, the knots' own samples, and (K - 1, E) cycles between knots."""
    (knots, elements) = late.shape
    share = np.empty(len(live))
    count = 0
    mean = np.empty((knots, 1))
    edges = np.empty(knots, np.int64)
    cycles = np.empty((knots - 1, elements), np.float32)
    for e in range(elements):
        share[e] = live[e]
        count = count + live[e]
    for k in range(knots):
        total = 0.0
        for e in range(elements):
            total += late[k, e] * share[e]
        mean[k, 0] = total / max(count, 1)
        edges[k] = max(int(np.rint(first + k * block + mean[k, 0])), edges[k - 1] if k else 0)
    for k in range(knots - 1):
        both = mean[k, 0] + mean[k + 1, 0]
        for e in range(elements):
            cycles[k, e] = (late[k, e] + late[k + 1, e] - both) * (cycles_per_sample / 2)
    return mean, edges, cycles


@kernel("c8[:, ::1](c8[:, ::1], b1[:], i8[::1], f4[:, ::1])")
def mean_of_elements(row: Complexes, live: Flags, edges: Ints, cycles: Floats32) -> Complexes:
    """(1, N) of the live ones among (E, N), each advanced between two rising edges by its (K - 1, E) `cycles`."""
    floats = row.view(np.float32)
    (elements, count) = row.shape
    out = np.zeros((1, row.shape[1]), np.complex64)
    sums = out.view(np.float32)
    weights = np.empty(elements, np.float32)
    flat = cycles.ravel()
    cos = aligned(len(flat))
    sin = aligned(len(flat))
    living = 0
    for n in range(len(flat)):
        cos[n], sin[n] = turn(flat[n])
    for each in live:
        living += each
    for n in range(elements):
        weights[n] = live[n] / max(living, 1)
    for some in range(0, elements if 2 * count >= LANES else 0, _AT_ONCE):
        for k in range(len(cycles)):
            stop = 2 * min(edges[k + 1], count)
            for at in range(2 * edges[k], stop, LANES):
                # Weighting I and Q alike keeps the loop free of shuffles. They are crossed once, at the end.
                i = min(at, 2 * count - LANES)
                straight = spread(0.0)
                crossed = spread(0.0)
                for e in range(np.uint64(some), np.uint64(min(some + _AT_ONCE, elements))):
                    samples = load(floats, 2 * count * np.int64(e) + i) * weights[e]
                    j = np.uint64(k * elements) + e
                    straight = straight + cos[j] * samples
                    crossed = crossed + sin[j] * samples
                store(sums, i, load(sums, i) + only(straight + times_j(crossed), at - i, stop - i))
    return out
