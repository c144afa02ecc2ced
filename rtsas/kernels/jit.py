"""The decorators that compile hot loops."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

from rtsas.kernels.cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering lets sums vectorise. NaN keeps its meaning, but only `isnan` can be trusted to find it, not `isfinite`.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}
_OPTIONS = {"fastmath": _FAST_MATH, "error_model": "numpy", "no_cfunc_wrapper": True}
INLINE = {**_OPTIONS, "forceinline": True}


def kernel(signature: str | None = None) -> Callable[[Function], Function]:
    """Compile with numba. With a signature that happens at import, so a node that has started is warm."""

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
    return cast(Function, register_jitable(**INLINE)(function))
