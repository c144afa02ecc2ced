"""Runs of cells whose power stands above that on both sides of them."""

from typing import NamedTuple

import numpy as np

from rtsas.arrays import Floats, Ints
from rtsas.kernels.jit import inlined
from rtsas.kernels.scalars import median
from rtsas.kernels.typed import Contiguous, Floats1D, Ints2D, typed_kernel

SKIRT_RATIO = 2.0  # of the background, down to which a run extends
STEP_RATIO = 2.5  # of the power on the two sides of a plateau's edge
SPAN_CELLS = 8  # over which the power is averaged, to find such an edge
_NEGLIGIBLE = 1e-3  # of a record's median power
_LEVEL_CELLS = 32  # that give that median


class PowerRuns(NamedTuple):
    cells: Ints2D  # (R, 2) the first of each, and the one after its last
    background: Floats1D  # (R,) the power on its louder side


@inlined
def _raised_floor(power: Floats, floor: float) -> float:
    """Under a time-varying gain the water column is nearly silent, and what stands out there is harmless."""
    return max(floor, _NEGLIGIBLE * median(power[:: len(power) // _LEVEL_CELLS + 1]))


@typed_kernel
def find_spikes(power: Contiguous[Floats1D], reach: int, ratio: float, floor: float) -> PowerRuns:
    """Cells over `ratio` times the median of the `reach` cells before them, and of those after, with their skirts.

    Every cell of an echo that lasts twice the reach has the echo on one side, and so is no spike.
    """
    count = len(power)
    floor = _raised_floor(power, floor)
    cells = np.empty((count, 2), np.int64)
    background = np.empty(count)
    found = 0
    done = 0
    near = (reach + 1) // 2
    for cell in range(1, count - 1):
        # Two cells stand in for the medians, until one of them is low enough.
        if power[cell] <= ratio * min(power[max(cell - near, 0)], power[min(cell + near, count - 1)]) or cell < done:
            continue
        level = max(median(power[max(cell - reach, 0) : cell]), median(power[cell + 1 : cell + 1 + reach]), floor)
        if power[cell] <= ratio * level:
            continue
        first = cell
        while first > max(done, cell - reach) and power[first - 1] > SKIRT_RATIO * level:
            first -= 1
        done = cell + 1
        while done < min(count, cell + 1 + reach) and power[done] > SKIRT_RATIO * level:
            done += 1
        cells[found, 0] = first
        cells[found, 1] = done
        background[found] = level
        found += 1
    return PowerRuns(cells[:found], background[:found])


@inlined
def _plateaus_after_a_rise(spans: Floats, longest: int, floor: float, runs: Ints, background: Floats) -> int:
    """Fills `runs` with those that rise in a step, and fall back in one or meet the end. Returns their count."""
    count = len(spans)
    found = 0
    first = 1
    while first < count:
        level = max(min(spans[first - 1], spans[max(first - 2, 0)]), floor)
        stop = first + 1
        if spans[first] > STEP_RATIO * level:
            # One low span may be a fade within a narrow band.
            while stop < count and max(spans[stop], spans[min(stop + 1, count - 1)]) > SKIRT_RATIO * level:
                stop += 1
            after = min(spans[stop], spans[min(stop + 1, count - 1)]) if stop < count else 0.0
            falls = max(spans[stop - 1], spans[max(stop - 2, first)]) > STEP_RATIO * after
            if stop - first <= longest and falls and median(spans[first:stop]) > STEP_RATIO * max(level, after):
                runs[found, 0] = first
                runs[found, 1] = stop
                background[found] = max(level, after)
                found += 1
        first += 1
    return found


@typed_kernel
def find_plateaus(power: Contiguous[Floats1D], longest_cells: int, floor: float) -> PowerRuns:
    """Stretches with a step up at the start and a step down at the end, to the nearest span. They may overlap.

    A stretch ends where the power is back at the level of its louder side, so the search is run from both ends.
    """
    count = len(power) // SPAN_CELLS
    floor = _raised_floor(power, floor)
    spans = np.zeros(count)
    for span in range(count):
        for n in range(SPAN_CELLS):
            spans[span] += power[span * SPAN_CELLS + n] / SPAN_CELLS
    runs = np.empty((2 * count, 2), np.int64)
    background = np.empty(2 * count)
    longest = longest_cells // SPAN_CELLS + 2
    forward = _plateaus_after_a_rise(spans, longest, floor, runs, background)
    found = forward + _plateaus_after_a_rise(spans[::-1].copy(), longest, floor, runs[forward:], background[forward:])
    for n in range(found):
        first = runs[n, 0] if n < forward else count - runs[n, 1]
        stop = runs[n, 1] if n < forward else count - runs[n, 0]
        runs[n, 0] = first * SPAN_CELLS
        runs[n, 1] = stop * SPAN_CELLS if stop < count else len(power)
    return PowerRuns(runs[:found], background[:found])
