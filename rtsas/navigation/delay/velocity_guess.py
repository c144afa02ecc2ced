"""The delay stage's own rough idea of the motion."""

import math

import numpy as np

from rtsas.arrays import Floats
from rtsas.kernels.jit import inlined, kernel
from rtsas.kernels.vectors import Vector, cross, dot, put, quadratic, row, vector

_CALM_M_S2 = 0.1
_VIOLENT_M_S2 = 5.0
_SETTLE_TIME_S = 5.0
_UNKNOWN_M_S = 3.0
_SURPRISE = 16.0  # chi-square of a change that the guess did not allow for
AXES = np.eye(3)


class VelocityGuess:
    """A small Kalman filter of body-frame velocity. It takes only what cannot be wrapped."""

    def __init__(self) -> None:
        self.velocity_m_s: Floats = np.zeros(3)
        self.acceleration_m_s2 = _CALM_M_S2  # how fast it may be changing
        self.forget()

    def forget(self) -> None:
        self._covariance: Floats = AXES * _UNKNOWN_M_S**2

    def advance(self, seconds: float) -> None:
        self.acceleration_m_s2 = max(_CALM_M_S2, self.acceleration_m_s2 * math.exp(-seconds / _SETTLE_TIME_S))
        self._covariance = self._covariance + AXES * min(self.acceleration_m_s2 * seconds, _UNKNOWN_M_S) ** 2

    def update(self, rows: Floats, misfit: Floats, sigma: Floats, insist: bool = False) -> None:
        """Take (N,) measurements of `rows` @ velocity, less the guess's. With `insist`, a surprise is its own fault."""
        change_m_s, covariance, surprise = _updated(self._covariance, rows, misfit, sigma)
        if insist and surprise > _SURPRISE:
            self.acceleration_m_s2 = min(2 * self.acceleration_m_s2, _VIOLENT_M_S2)
            change_m_s, covariance, _ = _updated(100 * self._covariance, rows, misfit, sigma)
        self.velocity_m_s = self.velocity_m_s + change_m_s
        self._covariance = covariance


@inlined
def _inverse(symmetric: Floats) -> Floats:
    a = row(symmetric, 0)
    b = row(symmetric, 1)
    c = row(symmetric, 2)
    out = np.empty((3, 3))
    for n, cofactors in enumerate((cross(b, c), cross(c, a), cross(a, b))):
        put(out, n, cofactors * (1 / dot(a, cross(b, c))))
    return out


@kernel("(f8[:, ::1], f8[:, :], f8[:], f8[:])")
def _updated(covariance: Floats, rows: Floats, misfit: Floats, sigma: Floats) -> tuple[Floats, Floats, float]:
    """The change, the new covariance, and the chi-square of that change by the old one."""
    prior = _inverse(covariance)
    pull = Vector(0.0, 0.0, 0.0)
    change = np.empty(3)
    information = prior.copy()
    for n in range(len(rows)):
        weighted = row(rows, n) * (1 / sigma[n] ** 2)
        pull += weighted * misfit[n]
        for i in range(3):
            put(information, i, row(information, i) + weighted * rows[n, i])
    covariance = _inverse(information)
    for i in range(3):
        change[i] = dot(row(covariance, i), pull)
    return change, covariance, quadratic(prior, vector(change))
