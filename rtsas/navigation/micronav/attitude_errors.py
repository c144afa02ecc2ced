"""How the attitude sensor's errors rotate the filter's vectors."""

import math
from typing import NamedTuple

import numpy as np

from rtsas.arrays import Floats
from rtsas.kernels.scalars import sin_cos
from rtsas.kernels.typed import Floats1D, Floats2D, typed_kernel
from rtsas.kernels.vectors import Vector, cross, put, quadratic, row, vector
from rtsas.messages import AttitudeTrack
from rtsas.navigation.micronav.state import ATTITUDE_BIAS

_FIRST_BIAS = ATTITUDE_BIAS.start


class WorldVector(NamedTuple):
    value: Floats1D  # (3,) north, east, down
    covariance: Floats2D  # (3, 3)
    track_sigma: Floats1D  # (3,) along the heading, across it and down


def error_rotation_vectors(attitude: AttitudeTrack, error_rad: Floats) -> Floats:
    """(3, 3) world-frame rotation vectors, by rows, for (3,) errors in roll, pitch and heading."""
    heading_rad = attitude.angles_rad[0, 2]
    cos = math.cos(heading_rad)
    sin = math.sin(heading_rad)
    roll, pitch, heading = error_rad.tolist()
    return np.array([[cos * roll, sin * roll, 0.0], [-sin * pitch, cos * pitch, 0.0], [0.0, 0.0, heading]])


@typed_kernel
def attitude_jacobian(rotation_vectors: Floats2D, value: Floats1D) -> Floats2D:
    """(3, 3) the change in a (3,) vector for each of `error_rotation_vectors`, by columns."""
    changes = np.empty((3, 3))
    for n in range(3):
        put(changes, n, cross(row(rotation_vectors, n), vector(value)))
    return changes.T


@typed_kernel
def bias_corrected(
    mean: Floats1D, covariance: Floats2D, first: int, heading_rad: float, bias_sigma_rad: Floats1D
) -> WorldVector:
    """The state's vector at index `first`, rotated by the estimated attitude bias and with that bias's uncertainty."""
    sin, cos = sin_cos(heading_rad)
    track_axes = Vector(cos, sin, 0.0), Vector(-sin, cos, 0.0), Vector(0.0, 0.0, 1.0)
    # The transposed Jacobian with respect to six states: the vector's three and the bias's three.
    jacobian = np.zeros((6, 3))
    index = np.empty(6, np.int64)
    for n in range(3):
        jacobian[n, n] = 1
        index[n] = first + n
        index[3 + n] = _FIRST_BIAS + n
        put(jacobian, 3 + n, cross(track_axes[n] * bias_sigma_rad[n], vector(mean[first:])))
    value = np.zeros(3)
    world_covariance = np.zeros((3, 3))
    for i in range(3):
        for n in range(6):
            value[i] += jacobian[n, i] * mean[index[n]]
            for m in range(6):
                term = row(jacobian, m) * (jacobian[n, i] * covariance[index[n], index[m]])
                put(world_covariance, i, row(world_covariance, i) + term)
    track_sigma = np.empty(3)
    for n in range(3):
        track_sigma[n] = np.sqrt(abs(quadratic(world_covariance, track_axes[n])))
    return WorldVector(value, world_covariance, track_sigma)
