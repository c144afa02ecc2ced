"""The delay stage's own coarse estimate of velocity, from which it predicts the overlap."""

import math
from typing import NamedTuple

import numpy as np

from rtsas.arrays import Floats
from rtsas.kernels.jit import inlined
from rtsas.kernels.typed import Contiguous, Floats1D, Floats2D, typed_kernel
from rtsas.kernels.vectors import Vector, cross, dot, put, quadratic, row, vector
from rtsas.messages import Dvl

# These are empirical.
_MIN_ACCELERATION_M_S2 = 0.1  # process noise
_MAX_ACCELERATION_M_S2 = 5.0
_ACCELERATION_DECAY_S = 5.0
_INITIAL_SIGMA_M_S = 3.0
_MANOEUVRE_CHI_SQUARE = 16.0  # of a correction, against the prior covariance
_MANOEUVRE_NOISE_INFLATION = 2
_MANOEUVRE_COVARIANCE_INFLATION = 100
_DVL_SCALE_SIGMA = 0.005
_DVL_FLOOR_M_S = 1e-6  # a DVL may state a sigma of zero
_IDENTITY = np.eye(3)


class _Correction(NamedTuple):
    change_m_s: Floats1D  # (3,)
    covariance: Floats2D  # (3, 3) afterwards
    chi_square: float  # of the change, against the covariance before


class CoarseVelocityFilter:
    """A small Kalman filter of body-frame velocity. It takes only measurements that have no cycle ambiguity."""

    def __init__(self) -> None:
        self.velocity_m_s: Floats = np.zeros(3)
        self._acceleration_m_s2 = _MIN_ACCELERATION_M_S2
        self.reset_covariance()

    def reset_covariance(self) -> None:
        self._covariance: Floats = _IDENTITY * _INITIAL_SIGMA_M_S**2

    def predict(self, dt_s: float) -> None:
        decayed_m_s2 = self._acceleration_m_s2 * math.exp(-dt_s / _ACCELERATION_DECAY_S)
        self._acceleration_m_s2 = max(_MIN_ACCELERATION_M_S2, decayed_m_s2)
        self._covariance = self._covariance + _IDENTITY * min(self._acceleration_m_s2 * dt_s, _INITIAL_SIGMA_M_S) ** 2

    def fuse_dvl(self, dvl: Dvl, now_s: float) -> None:
        """Its latest sample, with a sigma that allows for its scale error and its age."""
        velocity_m_s = dvl.velocity_m_s[-1]
        sigma_m_s = dvl.sigma_m_s + _DVL_SCALE_SIGMA * math.hypot(*velocity_m_s) + _DVL_FLOOR_M_S
        sigma_m_s += self._acceleration_m_s2 * abs(now_s - dvl.time_s[-1]) / 2
        self.update(_IDENTITY, velocity_m_s - self.velocity_m_s, np.full(3, sigma_m_s))

    def update(self, jacobian: Floats, innovation: Floats, sigma: Floats, allow_manoeuvre: bool = False) -> None:
        """Fuse (N,) independent measurements of (N, 3) `jacobian` @ velocity.

        With `allow_manoeuvre`, a correction too large for the covariance inflates it, and the process noise too.
        """
        correction = _information_update(self._covariance, jacobian, innovation, sigma)
        if allow_manoeuvre and correction.chi_square > _MANOEUVRE_CHI_SQUARE:
            self._acceleration_m_s2 = min(_MANOEUVRE_NOISE_INFLATION * self._acceleration_m_s2, _MAX_ACCELERATION_M_S2)
            inflated = _MANOEUVRE_COVARIANCE_INFLATION * self._covariance
            correction = _information_update(inflated, jacobian, innovation, sigma)
        self.velocity_m_s = self.velocity_m_s + correction.change_m_s
        self._covariance = correction.covariance


@inlined
def _inverse(symmetric: Floats) -> Floats:
    a = row(symmetric, 0)
    b = row(symmetric, 1)
    c = row(symmetric, 2)
    out = np.empty((3, 3))
    for n, cofactors in enumerate((cross(b, c), cross(c, a), cross(a, b))):
        put(out, n, cofactors * (1 / dot(a, cross(b, c))))
    return out


@typed_kernel
def _information_update(
    covariance: Contiguous[Floats2D], jacobian: Floats2D, innovation: Floats1D, sigma: Floats1D
) -> _Correction:
    prior_information = _inverse(covariance)
    information = prior_information.copy()
    information_vector = Vector(0.0, 0.0, 0.0)
    for n in range(len(jacobian)):
        weighted = row(jacobian, n) * (1 / sigma[n] ** 2)
        information_vector += weighted * innovation[n]
        for i in range(3):
            put(information, i, row(information, i) + weighted * jacobian[n, i])
    posterior = _inverse(information)
    change = np.empty(3)
    for i in range(3):
        change[i] = dot(row(posterior, i), information_vector)
    return _Correction(change, posterior, quadratic(prior_information, vector(change)))
