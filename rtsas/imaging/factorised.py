"""Factorised backprojection: a row's elements are formed into beams, and only the beams go to the pixels.

The beams are in slant range and in the angle to the row as it lies at reception, so they do not depend on the surface.
Each has true time delays and is focused at its own range. Only those that the pixels need are formed.
"""

import numpy as np

from rtsas.arrays import Complexes, Floats, Floats32, Ints, Samples
from rtsas.imaging.beam import weight_of
from rtsas.imaging.direct import add_turned, sample_span
from rtsas.imaging.records import PHASES, TAPS, filter_taps, upsample
from rtsas.imaging.sight import CURVATURE, LEAN, PATH, SINE, expansion, path_span_m, within
from rtsas.kernels.jit import inlined, kernel
from rtsas.kernels.lanes import (
    LANES,
    aligned,
    alternate,
    clip,
    load,
    neighbours,
    phasor,
    spread,
    store,
    store_whole,
    times_j,
)
from rtsas.signal.matched_filter import MIN_OVERSAMPLING

RATE = 2  # of the beams, in sample rates
BLURS = PHASES, RATE
BEAMS_IN_CELL = 2.5
_RUN = 2 * LANES  # samples of a beam that share one focus
_HALF_TAPS = filter_taps(1 / MIN_OVERSAMPLING, 1.0, (), False)[PHASES // 2]
_EDGE = TAPS // 2  # samples that those need on each side


@inlined
def _needed(
    lit: Ints, legs: Floats, radius_m: Floats, row: int, scales: Floats, first: int, runs: int, step: float
) -> tuple[Ints, Ints]:
    """For each run of samples, the first and last beams that some block reads. Beam b looks at sine b `step`."""
    low = np.full(runs, 1 << 40)
    high = np.full(runs, -1 << 40)
    for n in range(len(lit)):
        spare = radius_m[lit[n]] * legs[n, row, CURVATURE]
        spare *= 1.1 + spare
        lowest = max(legs[n, row, SINE] - spare, -1.0) / step
        highest = min(legs[n, row, SINE] + spare, 1.0) / step
        short_m, long_m = path_span_m(lit, legs, radius_m, n, row)
        start = (short_m - scales[0]) * scales[1] - first
        stop = (long_m - scales[0]) * scales[1] - first
        for run in range(max(int((start - _EDGE) / _RUN), 0), min(int((stop + 1 + _EDGE) / _RUN) + 1, runs)):
            low[run] = min(low[run], int(np.floor(lowest)))
            high[run] = max(high[run], int(np.floor(highest)) + 1)
    return low, high


@inlined
def _sum_run(
    fine: Floats32, first: int, starts: Samples, factors: Floats32, count: int, out: Floats32, at: int
) -> None:
    """One run of one beam: the sum of `count` runs of fine samples, each times a complex factor."""
    a = b = c = d = ja = jb = jc = jd = spread(0.0)
    for n in range(count):
        start = first + starts[n]
        cos = factors[0, n]
        sin = factors[1, n]
        w = load(fine, start)
        x = load(fine, start + LANES)
        y = load(fine, start + 2 * LANES)
        z = load(fine, start + 3 * LANES)
        a = a + cos * w
        b = b + cos * x
        c = c + cos * y
        d = d + cos * z
        ja = ja + sin * w
        jb = jb + sin * x
        jc = jc + sin * y
        jd = jd + sin * z
    store(out, at, a + times_j(ja)), store(out, at + LANES, b + times_j(jb))
    store(out, at + 2 * LANES, c + times_j(jc)), store(out, at + 3 * LANES, d + times_j(jd))


@inlined
def _doubled(coarse: Floats32, low: Ints, high: Ints) -> Complexes:
    """The beams at twice the rate, so that straight lines between their samples will do."""
    lowest = low.min()
    length = 2 * RATE * _RUN * len(low)
    out = aligned(len(coarse) * length)
    for b in range(len(coarse)):
        for run in range(len(low)):
            for i in range(2 * _RUN * run, 2 * _RUN * (run + 1), LANES):
                at = b * coarse.shape[1] + LANES + i
                even = spread(0.0)
                odd = spread(0.0)
                if low[run] <= lowest + b <= high[run]:
                    even = load(coarse, at)
                    for tap in range(_EDGE):
                        odd += _HALF_TAPS[_EDGE + tap] * (load(coarse, at - 2 * tap) + load(coarse, at + 2 * tap + 2))
                    even, odd = alternate(even, odd)
                store(out, b * length + 2 * i, even), store(out, b * length + 2 * i + LANES, odd)
    return out.view(np.complex64).reshape(len(coarse), -1)


@kernel()
def _beams(
    records: Samples,
    weights: Floats,
    taps: Floats32,
    scales: Floats,
    beam: Floats,
    element_m: Floats,
    tx_along_m: float,
    step: float,
    first: int,
    low: Ints,
    high: Ints,
) -> Complexes:
    """(beams, samples), from beam `low.min()` on. `element_m` (E, 3) is along, towards the pixels, and in all."""
    f = np.float32
    used = np.flatnonzero(weights)
    lowest = low.min()
    padded = len(used) + -len(used) % LANES
    spare = 4 * (int(element_m[:, 2].max() * scales[1] / 4) + 1)
    count = len(low) * _RUN + 2 * spare
    fine = aligned(len(used) * 2 * PHASES * count).reshape(-1, 2 * PHASES * count)
    scratch = aligned(2 * (count + TAPS))
    terms = np.zeros((4, padded), f)
    for n, e in enumerate(used):
        upsample(records[e], first - spare, count, taps, False, scratch, fine[n])
        # Interpolation between beams dims the ends of the row, so they start the brighter.
        terms[0, n] = element_m[e, 0]
        terms[1, n] = element_m[e, 1]
        terms[2, n] = element_m[e, 2] ** 2
        terms[3, n] = weights[e] / np.sinc(element_m[e, 0] * step * scales[2]) ** 2
    beams = high.max() - lowest + 1
    length = 2 * len(low) * _RUN + 2 * LANES
    room = len(used) + padded
    coarse = aligned(beams * length).reshape(beams, length)
    coarse[:] = 0
    # Each element is read between two fine samples, so it has two starts and two factors.
    places = np.empty((beams, padded), np.int32)
    starts = np.empty(room, np.int64)
    factors = np.empty((beams, 2, room), f)
    for run in range(len(low)):
        range_m = max(f((scales[0] + (first + (run + 0.5) * _RUN) / scales[1]) / 2), f(1e-9))
        for b in range(low[run] - lowest, high[run] - lowest + 1):
            sine = f((lowest + b) * step)
            level = max(f(1) - sine * sine, f(0))
            for i in range(padded - LANES, -1, -LANES):  # backwards, since the padding spills over the later factors
                along = load(terms, i)
                weight = load(terms, 3 * padded + i)
                ahead = along * sine + load(terms, padded + i) * np.sqrt(level)
                square = load(terms, 2 * padded + i) - (range_m + range_m) * ahead
                more_m = square / (np.sqrt(abs(range_m * range_m + square)) + range_m)
                centre_sine = sine - (along + f(tx_along_m)) * (level / (range_m + range_m))
                weight = weight * weight_of(centre_sine, f(beam[0]), f(beam[1]), f(beam[2]))
                place = clip((more_m * f(scales[1]) + f(spare)) * f(PHASES), 0.0, f(2 * PHASES * spare - 2))
                (cos, sin) = phasor(more_m * f(scales[2]))
                late = store_whole(places, b * padded + i, place) * weight
                at = 2 * b * room + i
                store(factors, at, (weight - late) * cos), store(factors, at + room, (weight - late) * sin)
                store(factors, at + len(used), late * cos), store(factors, at + room + len(used), late * sin)
        for b in range(low[run] - lowest, high[run] - lowest + 1):
            for side in range(2):
                for n in range(len(used)):
                    place = places[b, n] + side
                    starts[side * len(used) + n] = 2 * ((PHASES * n + (place & 3)) * count + (place >> 2))
            at = b * length + LANES + 2 * run * _RUN
            _sum_run(fine, 2 * run * _RUN, starts, factors[b], 2 * len(used), coarse, at)
    return _doubled(coarse, low, high)


@kernel(
    "void(u2[:, ::1], f8[::1], f4[:, ::1], f8[::1], f8[::1], i8[::1], f8[:, :, ::1], f8[::1], f4[:, :, ::1],"
    " f4[:, :, ::1], i8, f8[:, ::1], f8[::1], f8[::1], f8)"
)
def add_beams(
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
    row: int,
    rx_m: Floats,
    axis: Floats,
    towards: Floats,
    step: float,
) -> None:
    """As `add_elements`, but the legs are to the rows' centres, from which this row's elements lie (E, 3) `rx_m`."""
    points = offset_m.shape[2]
    f = np.float32
    first, count = sample_span(lit, legs, radius_m, row, scales)
    first -= _EDGE
    low, high = _needed(lit, legs, radius_m, row, scales, first, -(-(count + 2 * _EDGE) // _RUN), step)
    middle = len(lit) // 2
    curvature = legs[middle, row, CURVATURE]
    level = max(1 - legs[middle, row, SINE] ** 2, 0.01)
    tx_along_m = -2 * legs[middle, row, LEAN] / (curvature * level)
    # Beyond the weighting's reach a beam is zero, and one such beam on each side serves for all.
    reach = beam[1] + (abs(tx_along_m) + np.abs(rx_m).max()) * legs[:, row, CURVATURE].max()
    lowest = int(np.floor((beam[0] - reach) / step))
    highest = int(np.floor((beam[0] + reach) / step)) + 1
    low = np.minimum(np.maximum(low, lowest), highest)
    high = np.maximum(np.minimum(high, highest), lowest)
    lowest = low.min()
    highest = high.max()
    if highest <= lowest or not weights.any():
        return
    out = towards - axis * (axis * towards).sum()
    out /= max(np.sqrt((out * out).sum()), 1e-12)
    element_m = np.empty((len(rx_m), 3))
    for e in range(len(rx_m)):
        x, y, z = rx_m[e, 0], rx_m[e, 1], rx_m[e, 2]
        element_m[e, 0] = x * axis[0] + y * axis[1] + z * axis[2]
        element_m[e, 1] = x * out[0] + y * out[1] + z * out[2]
        element_m[e, 2] = np.sqrt(x * x + y * y + z * z)
    beams = _beams(records, weights, taps, scales, beam, element_m, tx_along_m, step, first, low, high)

    length = beams.shape[1]
    index = aligned(points).view(np.int32)
    beam_index = aligned(points).view(np.int32)
    kept = aligned(4 * points)
    per_m = f(RATE * scales[1])
    cycles_per_m = f(scales[2])
    per_sine = f(1 / step)
    last = f(length - 2)
    last_beam = f((highest - lowest) * (1 - 1e-6))
    for n in range(len(lit)):
        block = lit[n]
        terms = expansion(legs, n, row)
        path_m = legs[n, row, PATH]
        place = f(RATE * ((path_m - scales[0]) * scales[1] - first))
        cycles = f(path_m * scales[2] % 1)
        beam_place = f(legs[n, row, SINE] / step - lowest)
        for i in range(0, points, LANES):
            more_m, more_sine = within(offset_m, block, i, terms)
            cos, sin = phasor(cycles + more_m * cycles_per_m)
            store(kept, i, store_whole(index, i, clip(place + more_m * per_m, 0.0, last)))
            store(kept, points + i, store_whole(beam_index, i, clip(beam_place + more_sine * per_sine, 0.0, last_beam)))
            store(kept, 2 * points + i, cos), store(kept, 3 * points + i, sin)
        for i in range(points):
            index[i] += beam_index[i] * np.int32(length)
        for i in range(0, points, LANES):
            (a, b, c, d) = neighbours(beams, 0, index, i)
            part = load(kept, i)
            real = a + part * (c - a)
            imag = b + part * (d - b)
            (a, b, c, d) = neighbours(beams, length, index, i)
            across = load(kept, points + i)
            real = real + across * (a + part * (c - a) - real)
            imag = imag + across * (b + part * (d - b) - imag)
            add_turned(sums, 2 * points * block + i, real, imag, load(kept, 2 * points + i), load(kept, 3 * points + i))
