"""numba's cache, made to notice a change in what a kernel takes from other files."""

import hashlib
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from types import CodeType
from typing import Any

import numpy as np
from numba.core.caching import FunctionCache


class KernelCache(FunctionCache):  # type: ignore[misc]
    """Left alone, it looks only at the kernel's own file, and an upgrade could go on running old code."""

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return *super()._index_key(signature, codegen), _fingerprint(self._py_func)


@cache
def _fingerprint(function: Any) -> str:
    """Of its source file, and of the functions and constants that it names, all the way down."""
    digest = hashlib.sha256(_source(Path(function.__code__.co_filename)))
    for name in sorted(set(_names(function.__code__))):
        value = function.__globals__.get(name)
        module = getattr(value, "__module__", None) or ""
        if isinstance(value, int | float | tuple | slice):
            digest.update(repr(value).encode())
        elif isinstance(value, np.ndarray):
            digest.update(value.tobytes())
        elif module.startswith("rtsas.") and (inner := getattr(value, "py_func", value)) is not function:
            # Instructions and operators have no body to follow, so their whole file counts.
            whole = _source(Path(sys.modules[module].__file__ or ""))
            digest.update(_fingerprint(inner).encode() if hasattr(inner, "__code__") else whole)
    return digest.hexdigest()


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for each in code.co_consts:
        if isinstance(each, CodeType):
            yield from _names(each)


@cache
def _source(path: Path) -> bytes:
    return hashlib.sha256(path.read_bytes()).digest()
