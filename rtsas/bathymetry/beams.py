"""One focused beam for each row, read at the points of a prior seafloor (Sæbø 2010, 5.1 and 5.1.1)."""

import numpy as np

from rtsas.arrays import Flags, Floats, Floats32, kernel
from rtsas.geometry import View
from rtsas.messages import CompressedEchoes
from rtsas.signal.regrid import regrid, turn


def focused_beam(echoes: CompressedEchoes, row: int, view: View, points_m: Floats, block: int) -> Floats32:
    """(2, samples) real and imaginary parts, for knots `block` samples apart at `view.travel_s`.

    The elements of a row are within a fraction of a resolution cell of each other, so they are summed by phase
    alone, and only their sum is interpolated.
    """
    head, rate_hz, knot_s = echoes.head, echoes.sample_rate_hz, view.travel_s
    travel_s = view.travel_times(head.rx_position_m[row], points_m)
    live = echoes.live[row]
    mean_s = live @ travel_s / max(live.sum(), 1)
    first = (knot_s[0] - head.first_sample_s) * rate_hz
    edges = np.round((mean_s - head.first_sample_s) * rate_hz).astype(np.int64)
    edges = np.maximum.accumulate(np.clip(edges, 0, echoes.samples.shape[2]))
    beam = sum_elements(echoes.samples[row].view(np.float32), live, edges, (travel_s - mean_s) * head.carrier_hz)
    delay_samples = ((mean_s - knot_s) * rate_hz)[None]
    samples = beam.view(np.complex64)[None]
    return regrid(samples, np.zeros(1, np.int64), first, block, delay_samples, head.carrier_hz / rate_hz)[0]


@kernel("f4[::1](f4[:, ::1], b1[:], i8[::1], f8[:, ::1])")
def sum_elements(row: Floats32, live: Flags, edges: np.ndarray, cycles: Floats) -> Floats32:
    """Sum interleaved I and Q (E, 2 N), advancing each element between two edges by its mean `cycles` (E, K)."""
    straight, crossed = np.zeros(row.shape[1], np.float32), np.zeros(row.shape[1], np.float32)
    cos, sin = np.empty(len(edges) - 1, np.float32), np.empty(len(edges) - 1, np.float32)
    for e in range(len(row)):
        if not live[e]:
            continue
        for k in range(len(cos)):
            cos[k], sin[k] = turn(np.float32((cycles[e, k] + cycles[e, k + 1]) / 2))
        record = row[e]
        for k in range(len(cos)):
            # Weighting I and Q alike keeps the loop free of shuffles. They are crossed once, at the end.
            c, s = cos[k], sin[k]
            for i in range(np.uint64(2 * edges[k]), np.uint64(2 * edges[k + 1])):
                straight[i] += c * record[i]
                crossed[i] += s * record[i]
    for i in range(0, len(straight), 2):
        straight[i] -= crossed[i + 1]
        straight[i + 1] += crossed[i]
    return straight
