"""Which elements of two pings share phase centres (Thomas 2020, 6.2).

An array is one row on one ping: the earlier ping's rows, then the later ping's. Places along the rows are
counted in phase-centre spacings.
"""

from dataclasses import dataclass

import numpy as np

from rtsas.arrays import Flags, Floats, Ints
from rtsas.sonar import Head

_MAX_PAIRS = 8  # in one diagonal; a slow vehicle overlaps more, at a cost and for little gain


@dataclass(frozen=True)
class Overlap:
    """For each of the P `Head.array_pairs`, three neighbouring diagonals of up to M pairs of elements."""

    elements: Ints  # (P, 3, M, 2) counted across all arrays
    present: Flags  # (P, 3, M) both elements exist and are live
    balanced: Flags  # (P, 3, M) as `present`, but the outer diagonals mirror each other
    place: Floats  # (P, 3, M) of each pair along its diagonal
    offset: Floats  # (P, 3) how far a diagonal's second elements lie ahead of its first


def places(head: Head, surge_m: float) -> Floats:
    """(2 * rows, elements) where each element's phase centre lies."""
    along = head.rx_position_m @ head.axis / head.spacing_m
    return np.vstack([along, along + 2 * surge_m / head.spacing_m])


def shared_centres(head: Head, surge_m: float) -> Floats:
    """(2 * rows, 3) the point on each array, in the body frame, whose phase centre is the middle of the overlap."""
    place = places(head, surge_m)
    middle = (place[:, 0].max() + place[:, -1].min()) / 2
    row_m = np.tile(head.rx_position_m.mean(axis=1), (2, 1))
    return row_m + (middle - place.mean(axis=1))[:, None] * head.spacing_m * head.axis


def longest_step_m(head: Head) -> float:
    """At which the last phase centre of one ping is the first of the next."""
    along_m = head.rx_position_m @ head.axis
    return float(along_m[:, -1].min() - along_m[:, 0].max()) / 2


def overlaps(head: Head, surge_m: float) -> bool:
    place = places(head, surge_m)
    return head.elements > 1 and bool(place[:, -1].min() >= place[:, 0].max() - 0.25)


def find_overlap(head: Head, live: Flags, surge_m: float) -> Overlap | None:
    """`live` is (2 * rows, elements). None if the two pings share no phase centre."""
    place = places(head, surge_m)
    start, stop = place[:, 0].max(), place[:, -1].min()
    if not overlaps(head, surge_m):
        return None
    pairs = head.array_pairs
    slot = np.round(place - place[:, :1]).astype(int)
    element_at = np.full((len(place), slot.max() + 2), -1)  # the last column answers for all that is off the row
    arrays = np.arange(len(place))[:, None]
    element_at[arrays, slot] = np.where(live, arrays * head.elements + np.arange(head.elements), -1)

    lead = place[pairs[:, 1], 0] - place[pairs[:, 0], 0]
    shift = np.array([-1, 0, 1]) - np.round(lead).astype(int)[:, None]  # slot in b less slot in a
    offset = lead[:, None] + shift
    count = min(int(stop - start + 3.5), _MAX_PAIRS)
    middle = (start + stop) / 2 - offset / 2 - place[pairs[:, 0], :1]
    first = np.round(middle - (count - 1) / 2).astype(int)[..., None] + np.arange(count)
    slots = np.stack([first, first + shift[..., None]], axis=-1)
    slots[(slots < 0) | (slots > slot.max())] = -1
    elements = element_at[pairs[:, None, None, :], slots]
    present = (elements >= 0).all(axis=-1)

    # With the same neighbours on both outer diagonals, their speckle cancels from the surge.
    mirrored = first[:, 0, :, None] == first[:, 2, None, :] + 1
    mirrored &= present[:, 0, :, None] & present[:, 2, None, :]
    balanced = np.stack([mirrored.any(axis=2), present[:, 1], mirrored.any(axis=1)], axis=1)
    return Overlap(elements, present, balanced, first.astype(float), offset)
