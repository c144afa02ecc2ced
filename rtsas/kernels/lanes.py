"""Sixteen float32 values that a numba kernel works on at once.

LLVM's own vectoriser gives up on loops that read a table at computed places. These are its portable vector types, so
they become AVX-512, AVX2 or NEON as the processor allows. Nothing here checks bounds: `at` is an index into the
whole of a C-ordered array.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from rtsas.arrays import Floats32
from rtsas.kernels.jit import inlined
from rtsas.kernels.typed import typed_kernel

LANES = 16
Lanes = Any  # exists only inside a kernel

_I32 = ir.IntType(32)
_F32 = ir.FloatType()
_FLOATS = ir.VectorType(_F32, LANES)
_WHOLES = ir.VectorType(_I32, LANES)


class _LanesType(types.Type):  # type: ignore[misc]
    pass


_LANES = _LanesType("lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS)


def _instruction(arguments: int, result: Any = _LANES) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Makes `emit(builder, *values)` callable in a kernel. It gets floats as lanes, and arrays as their data."""

    def decorate(emit: Callable[..., Any]) -> Callable[..., Any]:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            made = emit(
                builder, *(_native(context, builder, *each) for each in zip(signature.args, values, strict=True))
            )
            if isinstance(made, tuple):
                return context.make_tuple(builder, result, made)
            return context.get_dummy_value() if made is None else made

        typers = (
            lambda _, a: (result(a), generate),
            lambda _, a, b: (result(a, b), generate),
            lambda _, a, b, c: (result(a, b, c), generate),
            lambda _, a, b, c, d: (result(a, b, c, d), generate),
        )
        instruction = intrinsic(typers[arguments - 1])
        instruction.__module__ = __name__  # for the cache
        return cast(Callable[..., Any], instruction)

    return decorate


def _native(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, types.Array):
        assert kind.layout == "C"
        return context.make_array(kind)(context, builder, value).data
    if isinstance(kind, types.BaseTuple):
        return [
            _native(context, builder, *each) for each in zip(kind, cgutils.unpack_tuple(builder, value), strict=True)
        ]
    if isinstance(kind, types.Float):
        one = builder.insert_element(_FLOATS(None), context.cast(builder, value, kind, types.float32), _I32(0))
        return _picked(builder, one, one, [0] * LANES)
    return value


def _picked(builder: Any, a: Any, b: Any, places: Sequence[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(_I32, len(places))(list(places)))


def _address(builder: Any, data: Any, at: Any, kind: Any) -> Any:
    return builder.bitcast(builder.gep(data, [at]), kind.as_pointer())


@_instruction(1)
def broadcast(builder: Any, value: Any) -> Any:
    """A float in every lane."""
    return value


@_instruction(2)
def load(builder: Any, floats: Any, at: Any) -> Any:
    return builder.load(_address(builder, floats, at, _FLOATS), align=4)


@_instruction(3, types.void)
def store(builder: Any, floats: Any, at: Any, values: Any) -> None:
    builder.store(values, _address(builder, floats, at, _FLOATS), align=4)


@_instruction(3)
def store_whole(builder: Any, int32s: Any, at: Any, values: Any) -> Any:
    """Stores the whole parts of values that are not negative, and gives the fractions."""
    whole = builder.fptosi(values, _WHOLES)
    builder.store(whole, _address(builder, int32s, at, _WHOLES), align=4)
    return builder.fsub(values, builder.sitofp(whole, _FLOATS))


@_instruction(3)
def clip(builder: Any, values: Any, low: Any, high: Any) -> Any:
    """NaN becomes `low`, so the result is safe as an index."""
    values = builder.select(builder.fcmp_ordered(">", values, low), values, low)
    return builder.select(builder.fcmp_ordered("<", values, high), values, high)


@_instruction(4)
def where_greater(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), then, otherwise)


@_instruction(3)
def only(builder: Any, values: Any, first: Any, stop: Any) -> Any:
    """The lanes from `first` to before `stop`, and zero in the others."""
    places = _WHOLES(list(range(LANES)))
    zero = _FLOATS([0.0] * LANES)
    first, stop = (builder.insert_element(_WHOLES(None), builder.trunc(end, _I32), _I32(0)) for end in (first, stop))
    first, stop = (_picked(builder, end, end, [0] * LANES) for end in (first, stop))
    inside = builder.and_(builder.icmp_signed(">=", places, first), builder.icmp_signed("<", places, stop))
    return builder.select(inside, values, zero)


@_instruction(1, types.float32)
def total(builder: Any, values: Any) -> Any:
    while (half := values.type.count // 2) > 0:
        values = builder.fadd(*(_picked(builder, values, values, range(n, n + half)) for n in (0, half)))
    return builder.extract_element(values, _I32(0))


@_instruction(1)
def totals(builder: Any, sixteen: list[Any]) -> Any:
    """The `total` of each of a tuple of sixteen, in a lane of its own."""
    while len(sixteen) > 1:
        sixteen = [builder.fadd(*_dealt(builder, *sixteen[n : n + 2])) for n in range(0, len(sixteen), 2)]
    return sixteen[0]


def _dealt(builder: Any, a: Any, b: Any) -> tuple[Any, ...]:
    return tuple(_picked(builder, a, b, range(part, 2 * LANES, 2)) for part in (0, 1))


#: The real and the imaginary parts of two runs of eight complex numbers.
parts = _instruction(2, types.UniTuple(_LANES, 2))(_dealt)


@_instruction(2, types.void)
def transpose(builder: Any, source: list[Any], target: list[Any]) -> None:
    """Copies a square of floats with rows for columns. Each side is (array, at, floats from one row to the next)."""

    def addresses(floats: Any, at: Any, stride: Any) -> list[Any]:
        return [
            _address(builder, floats, builder.add(at, builder.mul(stride, at.type(n))), _FLOATS) for n in range(LANES)
        ]

    rows = [builder.load(address, align=4) for address in addresses(*source)]
    half = LANES // 2
    zips = [[first + n // 2 + n % 2 * LANES for n in range(LANES)] for first in (0, half)]
    for _ in range(LANES.bit_length() - 1):
        rows = [_picked(builder, rows[n], rows[n + half], places) for n in range(half) for places in zips]
    for values, address in zip(rows, addresses(*target), strict=True):
        builder.store(values, address, align=4)


@_instruction(4, types.UniTuple(_LANES, 4))
def neighbours(builder: Any, complexes: Any, first: Any, int32s: Any, at: Any) -> tuple[Any, ...]:
    """Real and imaginary parts of complexes[first + n], and then of the one after, for each n in int32s[at:]."""
    pair = ir.VectorType(_F32, 4)
    start = builder.gep(complexes, [first])
    places = builder.gep(int32s, [at])
    pairs = [
        builder.load(_address(builder, start, builder.load(builder.gep(places, [_I32(lane)])), pair), align=4)
        for lane in range(LANES)
    ]

    def joined(a: Any, b: Any) -> Any:
        return _picked(builder, a, b, range(2 * a.type.count))

    def mixed(a: Any, b: Any, *places: int) -> Any:
        return _picked(builder, a, b, [4 * quarter + place for quarter in range(4) for place in places])

    # One load for each lane beats a gather instruction, and the transposition stays within 128 bits.
    a, b, c, d = (joined(joined(*pairs[n:8:4]), joined(*pairs[n + 8 :: 4])) for n in range(4))
    ab, cd = ([mixed(*two, n, n + LANES, n + 1, n + LANES + 1) for n in (0, 2)] for two in ((a, b), (c, d)))
    return tuple(mixed(ab[half], cd[half], n, n + 1, n + LANES, n + LANES + 1) for half in (0, 1) for n in (0, 2))


@_instruction(2, types.UniTuple(_LANES, 2))
def alternate(builder: Any, a: Any, b: Any) -> tuple[Any, ...]:
    """Of two runs of eight complex numbers: one from each in turn."""
    places = [2 * n + run + part for n in range(LANES // 2) for run in (0, LANES) for part in (0, 1)]
    return _picked(builder, a, b, places[:LANES]), _picked(builder, a, b, places[LANES:])


@_instruction(1)
def times_j(builder: Any, complexes: Any) -> Any:
    swapped = _picked(builder, complexes, complexes, [lane ^ 1 for lane in range(LANES)])
    return builder.fmul(swapped, _FLOATS([-1.0, 1.0] * (LANES // 2)))


def _arithmetic(name: str, *operators: Any) -> None:
    apply = _instruction(2)(lambda builder, a, b: getattr(builder, name)(a, b, flags=("contract",)))
    for each in operators:
        overload(each, jit_options={"forceinline": True})(
            lambda a, b: (lambda a, b: apply(a, b)) if _LANES in (a, b) else None
        )


def _function(name: str, function: Any) -> None:
    def emit(builder: Any, values: Any) -> Any:
        kind = ir.FunctionType(_FLOATS, [_FLOATS])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f32"), [values])

    apply = _instruction(1)(emit)
    overload(function, jit_options={"forceinline": True})(lambda a: (lambda a: apply(a)) if a == _LANES else None)


_arithmetic("fadd", operator.add, operator.iadd)
_arithmetic("fsub", operator.sub)
_arithmetic("fmul", operator.mul)
_arithmetic("fdiv", operator.truediv)
_function("rint", np.rint)
_function("sqrt", np.sqrt)
_function("fabs", abs)


@inlined
def phasor(cycles: Lanes) -> tuple[Lanes, Lanes]:
    """Cosine and sine of 2 pi cycles, to about a thousandth."""
    x = cycles - np.rint(cycles)
    y = x * x
    return 0.998565 + y * (-19.55261 + y * (61.1056 + y * -59.5748)), x * (
        6.278550 + y * (-41.09096 + y * (77.9079 + y * -56.0345))
    )


@typed_kernel
def aligned(count: int) -> Floats32:
    """Room for so many floats, such that no load of whole lanes straddles two lines of the cache."""
    room = np.empty(count + LANES, np.float32)
    first = -np.int64(room.ctypes.data // 4) % LANES
    return room[first : first + count]
