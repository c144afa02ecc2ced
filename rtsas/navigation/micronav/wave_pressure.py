"""The pressure of waves overhead, which a depth gauge takes for depth.

It is a damped oscillation in the navigation filter's state. Its size and period are not stated anywhere, so a bank of
filters picks them from the gauge's readings less the heave that the echoes measure.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rtsas.arrays import Floats
from rtsas.navigation.micronav.filter_bank import FilterBank

# These are empirical.
_DAMPING = 0.15  # which gives each model a band about a third as wide as its frequency
_SIGMAS_M = 0.015, 0.04, 0.1, 0.25, 0.6, 1.5
_PERIODS_S = 5.5, 8.5, 13.0
_CALM_MARGIN_NATS = 6.0  # by which waves must be likelier than none
_MEMORY_S = 60.0
_DRIFT_SIGMA_M_S = 0.015  # of echo heave, from an error in pitch
_DRIFT_TIME_S = 300.0
_MAX_GAP_S = 10.0  # between readings; after a longer one the bank starts again
_OFFSET_SIGMA_M = 10.0

_PRESSURE, _QUADRATURE, _OFFSET, _DRIFT = range(4)


class WaveModel(NamedTuple):
    sigma_m: float = 0.0
    period_s: float = _PERIODS_S[1]

    def transition(self, dt_s: float) -> tuple[Floats, float]:
        """(2, 2) for the pressure and its quadrature, and the sigma of the process noise on the second."""
        phase_rad = 2 * math.pi * dt_s / self.period_s
        decay = math.exp(-_DAMPING * phase_rad)
        cos = decay * math.cos(phase_rad)
        sin = decay * math.sin(phase_rad)
        return np.array([[cos, sin], [-sin, cos]]), self.sigma_m * math.sqrt(2 * (1 - decay**2))


CALM = WaveModel()
_MODELS = CALM, *(WaveModel(sigma_m, period_s) for sigma_m in _SIGMAS_M for period_s in _PERIODS_S)
_LOG_PRIOR = np.array([_CALM_MARGIN_NATS * (model is CALM) for model in _MODELS])
_JACOBIAN = np.tile([1.0, 0.0, 1.0, 0.0], (len(_MODELS), 1))


class WaveEstimator:
    def __init__(self) -> None:
        self.model = CALM
        self._bank: FilterBank | None = None
        self._time_s = 0.0
        self._zero_m = 0.0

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
        count = len(_MODELS)
        self._bank.update(_JACOBIAN, np.full(count, residual_m - self._zero_m), np.full(count, sigma_m))
        self.model = _MODELS[int((self._bank.log_likelihood + _LOG_PRIOR).argmax())]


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
