"""Which elements of two pings share phase centres (Thomas 2020, 6.2).

An array is one row on one ping: the earlier ping's rows, then the later ping's. Places along the rows are
counted in phase-centre spacings.
"""

from typing import NamedTuple

import numpy as np

from rtsas.arrays import Flags, Floats, Ints
from rtsas.kernels.jit import kernel
from rtsas.kernels.vectors import dot, put, row, vector
from rtsas.sonar import Head

_MAX_PAIRS = 8  # in one diagonal; a slow vehicle overlaps more, at a cost and for little gain


class Overlap(NamedTuple):
    """N pairs of live elements, on three neighbouring diagonals of each of the P `Head.array_pairs`, in order."""

    earlier: Ints  # the elements that are used, counted across all rows
    later: Ints
    channels: Ints  # (N, 2) each pair's, counted through `earlier` and then `later`
    array_pair: Ints  # (N,)
    diagonal: Ints  # (N,) 0, 1 or 2
    place: Ints  # (N,) along its diagonal
    balanced: Flags  # (N,) on the middle diagonal, or on an outer one with its mirror image on the other
    counts: Ints  # (P, 3)
    offset: Floats  # (P, 3) how far a diagonal's second elements lie ahead of its first


def places(head: Head, surge_m: float) -> Floats:
    """(2 * rows, elements) where each element's phase centre lies."""
    along = head.along_m / head.spacing_m
    return np.concatenate([along, along + 2 * surge_m / head.spacing_m])


def _shared_m(head: Head, surge_m: float) -> tuple[float, float]:
    """Where the overlap begins and ends on the earlier ping's rows."""
    first_m, last_m = head.ends_m
    return first_m + 2 * max(surge_m, 0), last_m + 2 * min(surge_m, 0)


def shared_centres(head: Head, surge_m: float) -> Floats:
    """(2 * rows, 3) the point on each array, in the body frame, whose phase centre is the middle of the overlap."""
    return _centres(head.rows_m, head.axis, sum(_shared_m(head, surge_m)) / 2, surge_m)


@kernel("f8[:, ::1](f8[:, :], f8[:], f8, f8)")
def _centres(rows_m: Floats, axis: Floats, middle_m: float, surge_m: float) -> Floats:
    out = np.empty((2 * len(rows_m), 3))
    along = vector(axis)
    for n in range(len(out)):
        row_m = row(rows_m, n % len(rows_m))
        put(out, n, row_m + along * (middle_m - dot(row_m, along) - 2 * surge_m * (n >= len(rows_m))))
    return out


def longest_step_m(head: Head) -> float:
    """At which the last phase centre of one ping is the first of the next."""
    return (head.ends_m[1] - head.ends_m[0]) / 2


def overlaps(head: Head, surge_m: float) -> bool:
    start_m, stop_m = _shared_m(head, surge_m)
    return head.elements > 1 and stop_m >= start_m - head.spacing_m / 4


def find_overlap(head: Head, live: Flags, surge_m: float) -> Overlap | None:
    """`live` is (2 * rows, elements). None if the two pings share no phase centre."""
    if not overlaps(head, surge_m):
        return None
    start_m, stop_m = _shared_m(head, surge_m)
    return Overlap(
        *_paired(places(head, surge_m), live, head.array_pairs, start_m / head.spacing_m, stop_m / head.spacing_m)
    )


@kernel("(f8[:, :], b1[:, :], i8[:, :], f8, f8)")
def _paired(
    place: Floats, live: Flags, pairs: Ints, start: float, stop: float
) -> tuple[Ints, Ints, Ints, Ints, Ints, Ints, Flags, Ints, Floats]:
    (arrays, elements) = place.shape
    count = min(int(stop - start + 3.5), _MAX_PAIRS)
    slots = 1
    for a in range(arrays):
        slots = max(slots, int(np.rint(place[a, -1] - place[a, 0])) + 1)
    element_at = np.full((arrays, slots), -1)
    channel = np.full(arrays * elements, -1)
    for a in range(arrays):
        for e in range(elements):
            element_at[a, int(np.rint(place[a, e] - place[a, 0]))] = a * elements + e if live[a, e] else -1
    found = np.empty((len(pairs) * 3 * count, 5), np.int64)
    counts = np.zeros((len(pairs), 3), np.int64)
    offset = np.empty((len(pairs), 3))
    n = 0
    for p in range(len(pairs)):
        a, b = pairs[p, 0], pairs[p, 1]
        for d in range(3):
            shift = d - 1 - int(np.rint(place[b, 0] - place[a, 0]))  # slot in b less slot in a
            offset[p, d] = place[b, 0] - place[a, 0] + shift
            first = int(
                np.rint((start + stop) / 2 - offset[p, d] / 2 - place[a, 0] - (count - 1) / 2 + 1e-9)
            )  # often a tie
            for slot in range(max(first, 0, -shift), min(first + count, slots, slots - shift)):
                one, other = element_at[a, slot], element_at[b, slot + shift]
                if one >= 0 and other >= 0:
                    found[n, 0] = one
                    found[n, 1] = other
                    found[n, 2] = p
                    found[n, 3] = d
                    found[n, 4] = slot
                    channel[one] = 0
                    channel[other] = 0
                    counts[p, d] = counts[p, d] + 1
                    n = n + 1
    used = np.empty(len(channel), np.int64)
    earlier = 0
    total = 0
    balanced = np.empty(n, np.bool_)
    for e in range(len(channel)):
        if channel[e] == 0:
            channel[e], used[total], total, earlier = (
                total,
                e % (len(channel) // 2),
                total + 1,
                earlier + (2 * e < len(channel)),
            )
    for i in range(n):
        found[i, 0], found[i, 1], balanced[i] = channel[found[i, 0]], channel[found[i, 1]], found[i, 3] == 1
        # With the same neighbours on both outer diagonals, their speckle cancels from the surge.
        for j in range(max(i - 3 * count, 0), min(i + 3 * count, n)):
            mirrored = found[j, 3] == 2 - found[i, 3] and found[j, 4] == found[i, 4] + found[i, 3] - 1
            balanced[i] |= mirrored and found[j, 2] == found[i, 2]
    pairing = found[:n, :2], found[:n, 2], found[:n, 3], found[:n, 4]
    return used[:earlier], used[earlier:total], *pairing, balanced, counts, offset
