"""The pressure of waves overhead, which a depth gauge takes for depth.

It is a damped oscillation in the navigation filter's state. Its size and period are not stated anywhere, so a bank of
filters picks them from the gauge's readings less the heave that the echoes measure. The bank also tries a gauge that
is noisier or coarser than it states, which would otherwise pass for large waves.
"""

import math
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from rtsas.arrays import Floats
from rtsas.navigation.micronav.filter_bank import FilterBank

# These are empirical.
_DAMPING = 0.15  # which gives each model a band about a third as wide as its frequency
_SIGMAS_M = 0.015, 0.04, 0.1, 0.25, 0.6, 1.5
_PERIODS_S = 5.5, 8.5, 13.0
_EXTRA_NOISES_M = 0.0, 0.012, 0.04
_CALM_MARGIN_NATS = 6.0  # by which waves must be likelier than none
_QUIET_MARGIN_NATS = 3.0  # and more noise than is stated
_MAX_SIGMA_RATIO = 3.0  # of the waves, over the swing that the readings have shown
_MEMORY_S = 60.0
_DRIFT_SIGMA_M_S = 0.015  # of echo heave, from an error in pitch
_DRIFT_TIME_S = 300.0
_MAX_GAP_S = 10.0  # between readings; after a longer one the bank starts again
_OFFSET_SIGMA_M = 10.0

_PRESSURE, _QUADRATURE, _OFFSET, _DRIFT = range(4)


class WaveModel(NamedTuple):
    sigma_m: float = 0.0
    period_s: float = _PERIODS_S[1]
    extra_noise_m: float = 0.0  # of the gauge, beyond its stated sigma

    def transition(self, dt_s: float) -> tuple[Floats, float]:
        """(2, 2) for the pressure and its quadrature, and the sigma of the process noise on the second."""
        phase_rad = 2 * math.pi * dt_s / self.period_s
        decay = math.exp(-_DAMPING * phase_rad)
        cos = decay * math.cos(phase_rad)
        sin = decay * math.sin(phase_rad)
        return np.array([[cos, sin], [-sin, cos]]), self.sigma_m * math.sqrt(2 * (1 - decay**2))


CALM = WaveModel()
_SEAS = CALM[:2], *product(_SIGMAS_M, _PERIODS_S)
_MODELS = [WaveModel(*sea, noise_m) for sea in _SEAS for noise_m in _EXTRA_NOISES_M]
_SIGMA_M, _, _EXTRA_NOISE_M = np.array(_MODELS).T
_LOG_PRIOR = _CALM_MARGIN_NATS * (_SIGMA_M == 0) + _QUIET_MARGIN_NATS * (_EXTRA_NOISE_M == 0)
_JACOBIAN = np.tile([1.0, 0.0, 1.0, 0.0], (len(_MODELS), 1))


class WaveEstimator:
    def __init__(self) -> None:
        self.model = CALM
        self._bank: FilterBank | None = None
        self._time_s = 0.0
        self._zero_m = 0.0
        self._lowest_m = self._highest_m = 0.0  # of the residuals, from that zero; they creep towards each other

    def restart(self) -> None:
        """After a jump in the gauge or in the heave. The model stands until there is new evidence."""
        self._time_s = -math.inf

    def add(self, time_s: float, residual_m: float, sigma_m: float, heave_sigma_m: float) -> None:
        """A reading less the heave so far. `heave_sigma_m` is of the heave since the last reading."""
        dt_s = time_s - self._time_s
        self._time_s = time_s
        if self._bank and 0 <= dt_s < _MAX_GAP_S:
            transition, noise_sigma = _bank_transition(round(dt_s, 3))
            noise_sigma = noise_sigma.copy()
            noise_sigma[:, _OFFSET] = heave_sigma_m
            self._bank.predict(dt_s, transition, noise_sigma)
        else:
            sigma = [[each.sigma_m, each.sigma_m, _OFFSET_SIGMA_M, _DRIFT_SIGMA_M_S] for each in _MODELS]
            earlier = self._bank
            self._bank = FilterBank(np.array(sigma), _MEMORY_S)
            if earlier:
                self._bank.log_likelihood = earlier.log_likelihood
            self._zero_m = residual_m
        residual_m -= self._zero_m
        self._bank.update(_JACOBIAN, np.full(len(_MODELS), residual_m), np.hypot(sigma_m, _EXTRA_NOISE_M))
        possible = _MAX_SIGMA_RATIO * self._swing_m(residual_m, dt_s) >= _SIGMA_M
        self.model = _MODELS[int(np.where(possible, self._bank.log_likelihood + _LOG_PRIOR, -np.inf).argmax())]

    def _swing_m(self, residual_m: float, dt_s: float) -> float:
        creep_m = (self._highest_m - self._lowest_m) * min(abs(dt_s), _MAX_GAP_S) / (2 * _MEMORY_S)
        self._lowest_m = min(self._lowest_m + creep_m, residual_m)
        self._highest_m = max(self._highest_m - creep_m, residual_m)
        return self._highest_m - self._lowest_m


@lru_cache(maxsize=64)
def _bank_transition(dt_s: float) -> tuple[Floats, Floats]:
    """(K, 4, 4) and (K, 4), for all the models."""
    transition = np.tile(np.eye(4), (len(_MODELS), 1, 1))
    noise_sigma = np.zeros((len(_MODELS), 4))
    for k, model in enumerate(_MODELS):
        transition[k, :_OFFSET, :_OFFSET], noise_sigma[k, _QUADRATURE] = model.transition(dt_s)
    transition[:, _OFFSET, _DRIFT] = dt_s
    noise_sigma[:, _DRIFT] = _DRIFT_SIGMA_M_S * math.sqrt(dt_s / _DRIFT_TIME_S)
    return transition, noise_sigma
