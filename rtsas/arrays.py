"""Array types, and the decorator for hot loops."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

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

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering lets sums vectorise. NaN keeps its meaning, but only `isnan` can be trusted to find it, not `isfinite`.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}
_OPTIONS = {"fastmath": _FAST_MATH, "error_model": "numpy", "no_cfunc_wrapper": True}
INLINE = {**_OPTIONS, "forceinline": True}
_NEXT, _LAST = np.array([1, 2, 0]), np.array([2, 0, 1])


def kernel(signature: str | None = None) -> Callable[[Function], Function]:
    """Compile with numba. With a signature that happens at import, so a node that has started is warm."""
    import numba

    from rtsas.kernels.cache import KernelCache

    def compiled(function: Function) -> Function:
        dispatcher = numba.njit(nogil=True, **_OPTIONS)(function)
        dispatcher._cache = KernelCache(function)
        if signature:
            dispatcher.compile(signature)
            dispatcher.disable_compile()
        return cast(Function, dispatcher)

    return compiled


def inlined(function: Function) -> Function:
    """A part of a kernel, whose call must not break up the loop that it is in. Called from Python, it stays Python."""
    from numba.extending import register_jitable

    return cast(Function, register_jitable(**INLINE)(function))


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
