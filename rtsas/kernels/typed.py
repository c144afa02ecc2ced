"""Kernels whose numba signature is read from their annotations, so that they can take NamedTuples of arrays."""

import copy
from collections.abc import Callable
from typing import Annotated, Any, TypeVar, get_args, get_origin, get_type_hints

from numba import types
from numba.core.boxing import box_array, box_namedtuple
from numba.core.typeconv import Conversion
from numba.extending import box, lower_cast, models, register_model

from rtsas.arrays import Complexes, Flags, Floats, Floats32, Ints, Samples
from rtsas.kernels.jit import kernel

Function = TypeVar("Function", bound=Callable[..., Any])
Array = TypeVar("Array")

#: An array in C order with no gaps, which a vectorised loop needs. Any other may have any strides.
Contiguous = Annotated[Array, "C"]

Floats1D = Annotated[Floats, types.float64[:]]
Floats2D = Annotated[Floats, types.float64[:, :]]
Floats3D = Annotated[Floats, types.float64[:, :, :]]
Singles1D = Annotated[Floats32, types.float32[:]]
Singles2D = Annotated[Floats32, types.float32[:, :]]
Singles3D = Annotated[Floats32, types.float32[:, :, :]]
Complexes1D = Annotated[Complexes, types.complex64[:]]
Complexes2D = Annotated[Complexes, types.complex64[:, :]]
Complexes3D = Annotated[Complexes, types.complex64[:, :, :]]
Complexes4D = Annotated[Complexes, types.complex64[:, :, :, :]]
Ints1D = Annotated[Ints, types.int64[:]]
Ints2D = Annotated[Ints, types.int64[:, :]]
Shorts2D = Annotated[Samples, types.int16[:, :]]
Flags1D = Annotated[Flags, types.boolean[:]]
Flags2D = Annotated[Flags, types.boolean[:, :]]

_SCALARS = {float: types.float64, int: types.int64, bool: types.boolean}


def typed_kernel(function: Function) -> Function:
    """Compile at import, for the annotated parameters: scalars, the arrays above, and tuples or NamedTuples of them.

    A result that is annotated so is faster to return to Python. Any other is inferred, which keeps an array's layout
    for a kernel that calls this one.
    """
    hints = get_type_hints(function, include_extras=True)
    result = _result_type(hints.pop("return"))
    parameters = tuple(map(_numba_type, hints.values()))
    signature: Any = parameters if result is None else result(*parameters)
    return kernel(signature)(function)


def _result_type(hint: Any) -> Any:
    if get_origin(hint) is Annotated:
        array = _numba_type(hint)
        return _ResultArray(array.dtype, array.ndim, "A")
    if get_origin(hint) is tuple:
        items = [_result_type(each) for each in get_args(hint)]
        return None if None in items else types.BaseTuple.from_types(items)
    return _numba_type(hint) if hint in _SCALARS or hasattr(hint, "_fields") else None


def _numba_type(hint: Any) -> Any:
    if get_origin(hint) is Annotated:
        _, array, *layout = get_args(hint)
        return array.copy(layout="C") if layout else array
    if get_origin(hint) is tuple:
        return types.BaseTuple.from_types([_numba_type(each) for each in get_args(hint)])
    if hint in _SCALARS:
        return _SCALARS[hint]
    fields = get_type_hints(hint, include_extras=True)
    return _DeclaredNamedTuple([_numba_type(each) for each in fields.values()], hint)


class _DeclaredNamedTuple(types.NamedTuple):  # type: ignore[misc]
    """Accepts an instance whose fields each convert. numba's own type would refuse an array for its strides alone."""

    def __init__(self, field_types: list[Any], instance_class: Any) -> None:
        super().__init__(field_types, instance_class)
        self.name += str(self.fields)

    @property
    def key(self) -> Any:
        # With the names in the key, a cached kernel is compiled again when two fields of one type change places.
        return self.instance_class, self.types, self.fields

    def can_convert_from(self, context: Any, other: Any) -> Any:
        if getattr(other, "instance_class", None) is not self.instance_class:
            return None
        conversions = [context.can_convert(given, declared) for given, declared in zip(other, self, strict=True)]
        return None if None in conversions else max(Conversion.safe, *conversions)


class _ResultArray(types.Array):  # type: ignore[misc]
    """An array that `_array_to_python` returns."""


register_model(_DeclaredNamedTuple)(models.TupleModel)
register_model(_ResultArray)(models.ArrayModel)


@lower_cast(types.BaseNamedTuple, _DeclaredNamedTuple)  # type: ignore[untyped-decorator]
def _convert_fields(context: Any, builder: Any, given: Any, declared: Any, value: Any) -> Any:
    """For a call from one kernel to another."""
    fields = [context.cast(builder, builder.extract_value(value, n), given[n], each) for n, each in enumerate(declared)]
    return context.make_tuple(builder, declared, fields)


@box(_DeclaredNamedTuple)  # type: ignore[untyped-decorator]
def _named_tuple_to_python(declared: Any, value: Any, boxing: Any) -> Any:
    return box_namedtuple(declared, value, _with_constant_classes(boxing))


@box(_ResultArray)  # type: ignore[untyped-decorator]
def _array_to_python(declared: Any, value: Any, boxing: Any) -> Any:
    return box_array(declared, value, _with_constant_classes(boxing))


def _with_constant_classes(boxing: Any) -> Any:
    """Makes numba take a result's Python classes from the kernel's constants.

    It would unpickle each tuple's class and each array's on every call, which takes longer than a small kernel.
    """

    def constant(python_class: type) -> Any:
        reference = boxing.env_manager.read_const(boxing.env_manager.add_const(python_class))
        boxing.pyapi.incref(reference)
        return reference

    api = copy.copy(boxing.pyapi)
    api.serialize_object = lambda python_class: python_class
    api.unserialize = constant
    return boxing._replace(pyapi=api)
