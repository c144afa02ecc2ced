"""Corrects a poor attitude sensor with the rotation that the echoes measure from ping to ping.

Summed, the echoes' own errors drift (Thomas 2020, 4.3.1), so they help only if the sensor wanders faster than that.
A stated accuracy does not say how fast. For each angle a bank of filters therefore tries several rates of wander, one
of which is none. While that one is far the likeliest, the sensor is used as it is.
"""

import math
from functools import lru_cache
from itertools import product

import numpy as np
from scipy.linalg import expm

from rtsas.arrays import Floats
from rtsas.echo_rotation import HEADING, PITCH, ROLL, RotationErrors
from rtsas.messages import AttitudeTrack
from rtsas.navigation.micronav.filter_bank import FilterBank

# These are empirical.
_WANDER_PERIODS_S = math.inf, 100.0, 30.0, 10.0
_NOISE_SCALES = 1.3, 4.0  # of the echoes' CRLB; the second is for an overlap of few elements
_UNSEEN_BIASES_RAD = 3e-5, 3e-3  # of the echoes' angle; the second is for a bent row, which looks like a wavefront
_BENT_MARGIN_NATS = 5.0
_MAX_CORRECTION_SIGMAS = 4.0  # of the sensor's; a larger error is a fault, which the integrity monitor reports
_GOOD_AND_POOR_DEG = 0.025, 0.075  # stated sigmas of roll and pitch
_QUIET_AND_NOISY_DEG = 0.0007, 0.002  # of their jitter
_SIGMA_OVER_TILT = np.array([1.0, 1.0, 4.0])  # of one instrument's three angles
_STEADY_MARGIN_NATS = 8.0  # by which wander must be likelier than none
_POOR_NATS = 2.0  # less for a poor unit
_NOISY_NATS = 8.0  # and less again if it is noisy
_MIN_WANDER_PROBABILITY = 0.5
_TURN_ERROR = 0.01  # of the change in heading, in the echoes' roll and pitch
_DAMPING = 0.7
_MEMORY_S = 60.0
_BIAS_TIME_S = 100.0
_MODEL_ERROR = 0.005  # of the rotation, as a lasting error
_LEAK_TIME_S = 60.0  # over which the correction follows the estimate of the error itself; faster would blur images
_MAX_GAP_S = 10.0
_CORRELATED_PINGS = 10  # over which the error left in the rate of wander lasts

# The states. All but the echoes' bias, which is in its own sigmas, are corrections to the sensor's angle.
_WANDER, _WANDER_RATE, _JITTER, _EARLIER, _ECHO_BIAS = range(5)
_PERIOD_S, _NOISE_SCALE, _UNSEEN_BIAS_RAD = np.array(
    list(product(_WANDER_PERIODS_S, _NOISE_SCALES, _UNSEEN_BIASES_RAD))
).T
_MODELS = len(_PERIOD_S)  # for each angle
_WANDERS = np.isfinite(_PERIOD_S)
_BIAS_LOG_PRIOR = -_BENT_MARGIN_NATS * (min(_UNSEEN_BIASES_RAD) < _UNSEEN_BIAS_RAD).reshape(len(_WANDER_PERIODS_S), -1)
_CHANGE = np.array([1.0, 0.0, 1.0, -1.0, 0.0])  # in the correction, since the earlier ping


class AttitudeFusion:
    def __init__(self) -> None:
        #: (3,) to add to the sensor's roll, pitch and heading on the latest ping
        self.correction_rad: Floats = np.zeros(3)
        #: (3,) one sigma by which the error that is left may have wandered since the ping before
        self.wander_rad: Floats = np.zeros(3)
        self._bank: FilterBank | None = None

    def add(self, dt_s: float, attitude: AttitudeTrack, rotation_rad: Floats, echoes: RotationErrors) -> None:
        """`rotation_rad` (3,) is the sensor's own, over the `dt_s` since the ping before."""
        sigma_rad = attitude.sigma_rad.repeat(_MODELS)
        jitter_rad = attitude.jitter_rad.repeat(_MODELS)
        if not 0 < dt_s < _MAX_GAP_S:
            self._bank = _new_bank(sigma_rad, jitter_rad)
            self.correction_rad = np.zeros(3)
            self.wander_rad = np.zeros(3)
            return
        self._bank = self._bank or _new_bank(sigma_rad, jitter_rad)  # after a restart
        transition, unit_noise = _transitions(round(dt_s, 3))
        noise_sigma = unit_noise.copy()
        noise_sigma[:, _WANDER_RATE] *= sigma_rad
        noise_sigma[:, _JITTER] = jitter_rad
        self._bank.predict(dt_s, transition, noise_sigma)

        turn_rad = _TURN_ERROR * rotation_rad[HEADING] * np.array([1, 1, 0])
        bias_rad = np.hypot(np.hypot(echoes.bias_rad, _MODEL_ERROR * rotation_rad), turn_rad)
        jacobian = np.tile(_CHANGE, (3 * _MODELS, 1))
        jacobian[:, _ECHO_BIAS] = np.hypot(bias_rad[:, None], _UNSEEN_BIAS_RAD).ravel()
        noise_rad = np.outer(np.hypot(echoes.sigma_rad, turn_rad), _NOISE_SCALE).ravel()
        self._bank.update(jacobian, echoes.error_rad.repeat(_MODELS), noise_rad)
        self._follow(self._bank, dt_s, attitude)

    def _follow(self, bank: FilterBank, dt_s: float, attitude: AttitudeTrack) -> None:
        """Images need the correction's changes to be right, more than its value. So those are summed."""
        weights = _wander_weights(bank.log_likelihood, attitude)
        if not (weights.any() or self.correction_rad.any()):
            return
        mean = (weights[:, None] @ bank.mean.reshape(3, _MODELS, -1))[:, 0]
        summed_rad = self.correction_rad + mean @ _CHANGE
        summed_rad += dt_s / _LEAK_TIME_S * (mean[:, _WANDER] + mean[:, _JITTER] - summed_rad)
        limit_rad = _MAX_CORRECTION_SIGMAS * attitude.sigma_rad
        self.correction_rad = np.clip(summed_rad, -limit_rad, limit_rad)
        rate_variance = np.abs(bank.covariance[:, _WANDER_RATE, _WANDER_RATE]).reshape(3, _MODELS)
        self.wander_rad = dt_s * np.sqrt(_CORRELATED_PINGS * np.vecdot(weights, rate_variance))


def _wander_weights(log_likelihood: Floats, attitude: AttitudeTrack) -> Floats:
    """(3, models) the probability of each model that wanders; zero for an angle that most likely does not."""
    by_period = log_likelihood.reshape(3, len(_WANDER_PERIODS_S), -1) + _BIAS_LOG_PRIOR
    # One instrument gives roll and pitch, so each is evidence of how fast the other wanders.
    by_period[[ROLL, PITCH]] += by_period[[PITCH, ROLL]].max(axis=2, keepdims=True)
    by_period[:, 0] += _steady_margins_nats(attitude)
    by_model = by_period.reshape(3, _MODELS)
    weights = np.exp(by_model - by_model.max(axis=1, keepdims=True))
    weights *= _WANDERS / weights.sum(axis=1, keepdims=True)
    return weights * (weights.sum(axis=1, keepdims=True) > _MIN_WANDER_PROBABILITY)


def _steady_margins_nats(attitude: AttitudeTrack) -> Floats:
    """(3, 1) the prior odds against wander. A poor stated accuracy may be only a bias, unless the unit is noisy too."""
    noisy = _between(float(attitude.jitter_rad[[ROLL, PITCH]].min()), *_QUIET_AND_NOISY_DEG)
    poor = [_between(each, *_GOOD_AND_POOR_DEG) for each in (attitude.sigma_rad / _SIGMA_OVER_TILT).tolist()]
    return _STEADY_MARGIN_NATS - (_POOR_NATS + _NOISY_NATS * noisy) * np.array(poor)[:, None]


def _between(value_rad: float, low_deg: float, high_deg: float) -> float:
    """From 0 to 1, on a log scale."""
    return math.log(min(max(math.degrees(value_rad), low_deg), high_deg) / low_deg) / math.log(high_deg / low_deg)


def _new_bank(sigma_rad: Floats, jitter_rad: Floats) -> FilterBank:
    """From each filter's (K,) sigmas."""
    sigma = np.zeros((3 * _MODELS, len(_CHANGE)))
    sigma[:, _WANDER] = sigma_rad
    sigma[:, _WANDER_RATE] = sigma_rad * np.tile(2 * np.pi / _PERIOD_S, 3)
    sigma[:, _JITTER] = jitter_rad
    sigma[:, _ECHO_BIAS] = 1
    return FilterBank(sigma, _MEMORY_S)


@lru_cache(maxsize=64)
def _transitions(dt_s: float) -> tuple[Floats, Floats]:
    """(K, 5, 5), and (K, 5) process noise for a stated sigma of one. Wander is a second-order Gauss-Markov process."""
    transition = np.zeros((_MODELS, len(_CHANGE), len(_CHANGE)))
    noise_sigma = np.zeros((_MODELS, len(_CHANGE)))
    rate_rad_s = 2 * np.pi / _PERIOD_S
    dynamics = np.array([[[0, 1], [-(each**2), -2 * _DAMPING * each]] for each in rate_rad_s])
    transition[:, :_JITTER, :_JITTER] = expm(dynamics * dt_s)
    noise_sigma[:, _WANDER_RATE] = rate_rad_s * np.sqrt(1 - np.exp(-4 * _DAMPING * rate_rad_s * dt_s))
    transition[:, _EARLIER, [_WANDER, _JITTER]] = 1
    transition[:, _ECHO_BIAS, _ECHO_BIAS] = math.exp(-dt_s / _BIAS_TIME_S)
    noise_sigma[:, _ECHO_BIAS] = math.sqrt(1 - math.exp(-2 * dt_s / _BIAS_TIME_S))
    return np.tile(transition, (3, 1, 1)), np.tile(noise_sigma, (3, 1))
