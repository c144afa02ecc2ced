"""Array types, and small operations on arrays."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Floats32 = NDArray[np.float32]
Complexes = NDArray[np.complex64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]
Halves = NDArray[np.float16]
Octets = NDArray[np.uint8]
Samples = NDArray[Any]

_NEXT = np.array([1, 2, 0])
_LAST = np.array([2, 0, 1])


def unit(vectors: Floats) -> Floats:
    """(..., 3) vectors scaled to length one."""
    return vectors / np.sqrt(dot(vectors, vectors))[..., None]


def dot(a: Floats, b: Floats) -> Floats:
    """Dot product along the last axis, broadcasting over the others."""
    return np.vecdot(a, b)


def cross(a: Floats, b: Floats) -> Floats:
    """Cross product along the last axis; `numpy.cross` costs several times more on small arrays."""
    return a.take(_NEXT, -1) * b.take(_LAST, -1) - a.take(_LAST, -1) * b.take(_NEXT, -1)


def interpolate_columns(at: Floats, known_at: Floats, known: Floats) -> Floats:
    """Linear interpolation of each column of `known` (K, C) to (len(at), C)."""
    return np.stack([np.interp(at, known_at, column) for column in known.T], axis=-1)


def median(values: Samples) -> float:
    """Of a short vector; `numpy.median` spends most of its time on being general."""
    ordered = np.sort(values)
    return float(ordered[len(ordered) // 2] + ordered[(len(ordered) - 1) // 2]) / 2
