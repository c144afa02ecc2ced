"""The delay stage's own rough idea of the motion."""

import numpy as np

from rtsas.arrays import Floats

_CALM_M_S2, _VIOLENT_M_S2 = 0.1, 5.0
_SETTLE_TIME_S = 5.0
_UNKNOWN_M_S = 3.0
_SURPRISE = 16.0  # chi-square of a change that the guess did not allow for


class VelocityGuess:
    """A small Kalman filter of body-frame velocity. It takes only what cannot be wrapped."""

    def __init__(self) -> None:
        self.velocity_m_s: Floats = np.zeros(3)
        self.acceleration_m_s2 = _CALM_M_S2  # how fast it may be changing
        self.forget()

    def forget(self) -> None:
        self._covariance: Floats = np.eye(3) * _UNKNOWN_M_S**2

    def advance(self, seconds: float) -> None:
        self.acceleration_m_s2 = max(_CALM_M_S2, self.acceleration_m_s2 * np.exp(-seconds / _SETTLE_TIME_S))
        self._covariance = self._covariance + np.eye(3) * min(self.acceleration_m_s2 * seconds, _UNKNOWN_M_S) ** 2

    def update(self, directions: Floats, speed_m_s: Floats, sigma_m_s: Floats | float, insist: bool = False) -> None:
        """Take speeds along (N, 3) body-frame directions. With `insist`, a surprise is the guess's fault."""
        rows = directions / np.reshape(sigma_m_s, (-1, 1))
        pull = rows.T @ ((speed_m_s - directions @ self.velocity_m_s) / sigma_m_s)
        prior = np.linalg.inv(self._covariance)
        covariance = np.linalg.inv(prior + rows.T @ rows)
        change = covariance @ pull
        if insist and change @ prior @ change > _SURPRISE:
            self.acceleration_m_s2 = min(2 * self.acceleration_m_s2, _VIOLENT_M_S2)
            covariance = np.linalg.inv(prior / 100 + rows.T @ rows)
        self.velocity_m_s, self._covariance = self.velocity_m_s + covariance @ pull, covariance
