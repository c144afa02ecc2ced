"""Which elements of two pings have redundant phase centres (RPCs) (Thomas 2020, 6.2).

An array is one row on one ping: the earlier ping's rows, then the later ping's. Positions along the rows are counted
in phase-centre spacings, and a slot is a whole such position. In the matrix of one array's elements against
another's, a diagonal is all the pairs that are the same number of slots apart. The RPCs lie on or between diagonals,
so the three nearest are used.
"""

from typing import NamedTuple

import numpy as np

from rtsas.arrays import Flags, Floats, Ints
from rtsas.kernels.jit import inlined
from rtsas.kernels.typed import Flags1D, Flags2D, Floats1D, Floats2D, Ints1D, Ints2D, typed_kernel
from rtsas.kernels.vectors import dot, put, row, vector
from rtsas.sonar import Head

_MAX_PAIRS = 8  # in one diagonal; a slow vehicle overlaps more, at a cost and for little gain
_TIE_BREAK = 1e-9  # a diagonal's first slot often falls exactly halfway between two


class RpcOverlap(NamedTuple):
    """N pairs of live elements, on three neighbouring diagonals of each of the P `Head.array_pairs`, in order."""

    earlier: Ints1D  # the elements that are used on that ping, counted across all rows
    later: Ints1D
    channels: Ints2D  # (N, 2) each pair's, counted through `earlier` and then `later`
    array_pair: Ints1D  # (N,)
    diagonal: Ints1D  # (N,) 0, 1 or 2
    slot: Ints1D  # (N,) of the pair's first element
    balanced: Flags1D  # (N,) on the middle diagonal, or on an outer one with its mirror image on the other
    counts: Ints2D  # (P, 3) pairs on each diagonal
    offset: Floats2D  # (P, 3) spacings by which a diagonal's second phase centres lie ahead of its first


def phase_centre_positions(head: Head, surge_m: float) -> Floats:
    """(2 * rows, elements) along the rows, in phase-centre spacings."""
    along = head.along_m / head.spacing_m
    return np.concatenate([along, along + 2 * surge_m / head.spacing_m])


def _overlap_ends_m(head: Head, surge_m: float) -> tuple[float, float]:
    """Where the overlap begins and ends on the earlier ping's rows."""
    first_m, last_m = head.ends_m
    return first_m + 2 * max(surge_m, 0), last_m + 2 * min(surge_m, 0)


def overlap_centres(head: Head, surge_m: float) -> Floats:
    """(2 * rows, 3) the point on each array, in the body frame, whose phase centre is the middle of the overlap."""
    return _overlap_centres(head.rows_m, head.axis, sum(_overlap_ends_m(head, surge_m)) / 2, surge_m)


@typed_kernel
def _overlap_centres(rows_m: Floats2D, axis: Floats1D, middle_m: float, surge_m: float) -> Floats2D:
    out = np.empty((2 * len(rows_m), 3))
    along = vector(axis)
    for n in range(len(out)):
        row_m = row(rows_m, n % len(rows_m))
        astern_m = 2 * surge_m if n >= len(rows_m) else 0.0  # a phase centre moves half as far as its element
        put(out, n, row_m + along * (middle_m - dot(row_m, along) - astern_m))
    return out


def longest_step_m(head: Head) -> float:
    """The step at which the foremost phase centre of one ping is the aftmost of the next."""
    return (head.ends_m[1] - head.ends_m[0]) / 2


def overlaps(head: Head, surge_m: float) -> bool:
    """Whether two pings share a phase centre, to within a quarter of a spacing."""
    start_m, stop_m = _overlap_ends_m(head, surge_m)
    return head.elements > 1 and stop_m >= start_m - head.spacing_m / 4


def find_overlap(head: Head, live: Flags, surge_m: float) -> RpcOverlap | None:
    """`live` is (2 * rows, elements). None if the two pings share no phase centre."""
    if not overlaps(head, surge_m):
        return None
    start_m, stop_m = _overlap_ends_m(head, surge_m)
    position = phase_centre_positions(head, surge_m)
    return _pair_elements(position, live, head.array_pairs, start_m / head.spacing_m, stop_m / head.spacing_m)


@inlined
def _elements_by_slot(position: Floats, live: Flags) -> Ints:
    """(arrays, slots) each slot's element, counted across all arrays; -1 where there is no live one."""
    arrays, elements = position.shape
    slots = 1
    for a in range(arrays):
        slots = max(slots, int(np.rint(position[a, -1] - position[a, 0])) + 1)
    element_at = np.full((arrays, slots), -1)
    for a in range(arrays):
        for e in range(elements):
            element_at[a, int(np.rint(position[a, e] - position[a, 0]))] = a * elements + e if live[a, e] else -1
    return element_at


@inlined
def _number_channels(pairs: Ints, elements_per_ping: int) -> tuple[Ints, Ints]:
    """Renumber (N, 2) elements in place, counting only those in use. Returns those of each ping."""
    in_use = np.zeros(2 * elements_per_ping, np.bool_)
    for n in range(len(pairs)):
        in_use[pairs[n, 0]] = True
        in_use[pairs[n, 1]] = True
    channel_of = np.empty(len(in_use), np.int64)
    element_of = np.empty(len(in_use), np.int64)
    channels = 0
    earlier_channels = 0
    for e in range(len(in_use)):
        if in_use[e]:
            channel_of[e] = channels
            element_of[channels] = e % elements_per_ping
            channels += 1
            if e < elements_per_ping:
                earlier_channels += 1
    for n in range(len(pairs)):
        pairs[n, 0] = channel_of[pairs[n, 0]]
        pairs[n, 1] = channel_of[pairs[n, 1]]
    return element_of[:earlier_channels], element_of[earlier_channels:channels]


@inlined
def _balanced(array_pair: Ints, diagonal: Ints, slot: Ints, reach: int) -> Flags:
    """With the same neighbours on both outer diagonals, their speckle cancels from the surge."""
    balanced = np.empty(len(slot), np.bool_)
    for i in range(len(slot)):
        balanced[i] = diagonal[i] == 1
        for j in range(max(i - reach, 0), min(i + reach, len(slot))):
            mirrored = diagonal[j] == 2 - diagonal[i] and slot[j] == slot[i] + diagonal[i] - 1
            balanced[i] |= mirrored and array_pair[j] == array_pair[i]
    return balanced


@typed_kernel
def _pair_elements(position: Floats2D, live: Flags2D, array_pairs: Ints2D, start: float, stop: float) -> RpcOverlap:
    """The overlap runs from `start` to `stop`, in spacings."""
    element_at = _elements_by_slot(position, live)
    slots = element_at.shape[1]
    per_diagonal = min(int(stop - start + 3.5), _MAX_PAIRS)  # the overlap's slots, rounded, and one more at each end
    most = len(array_pairs) * 3 * per_diagonal
    channels = np.empty((most, 2), np.int64)
    array_pair = np.empty(most, np.int64)
    diagonal = np.empty(most, np.int64)
    slot = np.empty(most, np.int64)
    counts = np.zeros((len(array_pairs), 3), np.int64)
    offset = np.empty((len(array_pairs), 3))
    n = 0
    for p in range(len(array_pairs)):
        a = array_pairs[p, 0]
        b = array_pairs[p, 1]
        for d in range(3):
            shift = d - 1 - int(np.rint(position[b, 0] - position[a, 0]))  # slot in b less slot in a
            offset[p, d] = position[b, 0] - position[a, 0] + shift
            middle = (start + stop) / 2 - offset[p, d] / 2 - position[a, 0]
            first = int(np.rint(middle - (per_diagonal - 1) / 2 + _TIE_BREAK))
            for each in range(max(first, 0, -shift), min(first + per_diagonal, slots, slots - shift)):
                if element_at[a, each] >= 0 and element_at[b, each + shift] >= 0:
                    channels[n, 0] = element_at[a, each]
                    channels[n, 1] = element_at[b, each + shift]
                    array_pair[n] = p
                    diagonal[n] = d
                    slot[n] = each
                    counts[p, d] += 1
                    n += 1
    earlier, later = _number_channels(channels[:n], position.size // 2)
    balanced = _balanced(array_pair[:n], diagonal[:n], slot[:n], 3 * per_diagonal)
    return RpcOverlap(earlier, later, channels[:n], array_pair[:n], diagonal[:n], slot[:n], balanced, counts, offset)
