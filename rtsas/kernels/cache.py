"""numba's cache, made to notice a change in what a kernel takes from other files, and to load sooner."""

import hashlib
import sys
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from types import CodeType
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from numba.core.caching import CompileResultCacheImpl, FunctionCache


class _SourceOnDemand(CompileResultCacheImpl):  # type: ignore[misc]
    """Beside a kernel's machine code numba keeps its LLVM code, and half of loading is reading that. Only compiling a
    caller needs it, so numba is handed the names alone."""

    def reduce(self, compiled: Any) -> Any:
        (name, kind, (machine_code, bitcode)), *rest = super().reduce(compiled)
        names = (each.name for each in llvm.parse_bitcode(bitcode).functions if not each.is_declaration)
        outline = llvm.parse_assembly("".join(f'define void @"{each}"() {{ unreachable }}\n' for each in names))
        return ((name, kind, (machine_code, outline.as_bitcode())), *rest), bitcode

    def rebuild(self, context: Any, payload: Any) -> Any:
        compiled = super().rebuild(context, payload[0])
        compiled.library._get_module_for_linking = cache(partial(llvm.parse_bitcode, payload[1]))
        return compiled


class KernelCache(FunctionCache):  # type: ignore[misc]
    """Left alone, it looks only at the kernel's own file, and an upgrade could go on running old code."""

    if numba.version_info.short == (0, 68):  # it leans on numba's insides, so only where it has been tested
        _impl_class = _SourceOnDemand

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except (AttributeError, ImportError):
            # An earlier release's index names the class of a NamedTuple that has since been moved or renamed.
            self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        _say_why_it_is_slow()
        super().save_overload(signature, compiled)

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        options = tuple(_source(Path(__file__).with_name(name)) for name in ("cache.py", "jit.py", "typed.py"))
        return *super()._index_key(signature, codegen), _fingerprint(self._py_func), options


@cache
def _say_why_it_is_slow() -> None:
    if sys.stderr and sys.stderr.isatty():
        print("rtsas: compiling kernels for this processor, which takes a few minutes, once", file=sys.stderr)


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
