"""Vectors of three for kernels. They stay in registers, where an array of three would be allocated."""

import operator
from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload

from rtsas.arrays import Floats
from rtsas.kernels.jit import INLINE, inlined


class Vector(NamedTuple):
    x: float
    y: float
    z: float

    def __add__(self, other: "Vector") -> "Vector":  # type: ignore[override]
        return Vector(self.x + other.x, self.y + other.y, self.z + other.z)

    def __sub__(self, other: "Vector") -> "Vector":
        return Vector(self.x - other.x, self.y - other.y, self.z - other.z)

    def __mul__(self, other: float) -> "Vector":  # type: ignore[override]
        return Vector(self.x * other, self.y * other, self.z * other)


def _compile_as(operation: Any, method: Any) -> None:
    def choose(self, other):  # type: ignore[no-untyped-def]  # numba wants these to match the method's
        return bare if getattr(self, "instance_class", None) is Vector else None

    bare = type(method)(method.__code__, method.__globals__)  # without annotations
    overload(operation, jit_options=INLINE)(choose)


_compile_as(operator.add, Vector.__add__)
_compile_as(operator.iadd, Vector.__add__)
_compile_as(operator.sub, Vector.__sub__)
_compile_as(operator.mul, Vector.__mul__)


@inlined
def vector(values: Floats) -> Vector:
    return Vector(values[0], values[1], values[2])


@inlined
def row(table: Floats, n: int) -> Vector:
    return Vector(table[n, 0], table[n, 1], table[n, 2])


@inlined
def put(table: Floats, n: int, value: Vector) -> None:
    table[n, 0], table[n, 1], table[n, 2] = value


@inlined
def dot(a: Vector, b: Vector) -> float:
    return a.x * b.x + a.y * b.y + a.z * b.z


@inlined
def cross(a: Vector, b: Vector) -> Vector:
    return Vector(a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x)


@inlined
def norm(a: Vector) -> float:
    return np.sqrt(dot(a, a))


@inlined
def quadratic(matrix: Floats, a: Vector) -> float:
    """a @ matrix @ a."""
    return a.x * dot(row(matrix, 0), a) + a.y * dot(row(matrix, 1), a) + a.z * dot(row(matrix, 2), a)
