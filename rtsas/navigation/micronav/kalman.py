"""The navigation Kalman filter: prediction, update and resets."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from rtsas.arrays import Floats
from rtsas.geometry import taylor_terms
from rtsas.messages import AttitudeTrack
from rtsas.navigation.micronav.attitude_errors import WorldVector, attitude_jacobian, bias_corrected
from rtsas.navigation.micronav.state import (
    ATTITUDE_BIAS,
    CALIBRATION,
    DOWN,
    DVL_ERRORS,
    EARLIER_RATES,
    JERK,
    MOUNTING,
    POSITION,
    RATES,
    SIZE,
    SOUND_SPEED,
    STAMP_ERROR,
    STEP,
    STEPS,
    SURGE_BIAS,
    VELOCITY,
    WAVE,
    per_axis,
)
from rtsas.navigation.micronav.wave_pressure import CALM, WaveModel

# The initial sigmas and the correlation times are tuning values.
INITIAL_JERK_SIGMA_M_S3 = 2.0
_INITIAL_VELOCITY_SIGMA_M_S = 3.0
_INITIAL_ACCELERATION_SIGMA_M_S2 = 1.0
_INITIAL_RATES_SIGMA = np.repeat(
    [_INITIAL_VELOCITY_SIGMA_M_S, _INITIAL_ACCELERATION_SIGMA_M_S2, INITIAL_JERK_SIGMA_M_S3], 3
)
_DVL_ERROR_SIGMA = np.array([0.01, np.radians(1), np.radians(1)])
_DIVERGED_VELOCITY_SIGMA_M_S = 10 * _INITIAL_VELOCITY_SIGMA_M_S  # faster than any vehicle
_ACCELERATION_DECAY_S = 20.0  # no acceleration lasts; this bounds a long coast


class _MarkovProcess(NamedTuple):
    states: slice
    correlation_time_s: Floats | float
    sigma: Floats | float
    mean_reverting: bool  # if not, it is a random walk with the same process noise


_PROCESSES = (
    _MarkovProcess(JERK, correlation_time_s=1.0, sigma=0.0, mean_reverting=True),  # `predict` is given its sigma
    _MarkovProcess(DVL_ERRORS, correlation_time_s=3600.0, sigma=_DVL_ERROR_SIGMA, mean_reverting=False),
    _MarkovProcess(ATTITUDE_BIAS, correlation_time_s=300.0, sigma=1.0, mean_reverting=True),
    _MarkovProcess(SOUND_SPEED, correlation_time_s=3600.0, sigma=1.0, mean_reverting=False),
    _MarkovProcess(SURGE_BIAS, correlation_time_s=np.array([600.0, 1.0]), sigma=1.0, mean_reverting=True),
)
_DECAY_RATE_HZ = np.zeros(SIZE)
_PROCESS_SIGMA = np.zeros(SIZE)
_MEAN_REVERTING = np.zeros(SIZE, bool)
for _process in _PROCESSES:
    _DECAY_RATE_HZ[_process.states] = 1 / _process.correlation_time_s
    _PROCESS_SIGMA[_process.states] = _process.sigma
    _MEAN_REVERTING[_process.states] = _process.mean_reverting

_IDENTITY = np.eye(SIZE)
_CLONE_TRANSITION = _IDENTITY.copy()
_CLONE_TRANSITION[EARLIER_RATES] = _IDENTITY[RATES]
_CLONE_TRANSITION[STEPS][3:] = _IDENTITY[STEPS][:-3]
_CLONE_TRANSITION[STEP] = 0


class Measurement(NamedTuple):
    jacobian: Floats  # (N, SIZE)
    innovation: Floats  # (N,)
    noise_covariance: Floats  # (N, N)


class NavigationFilter:
    """Velocities and steps are in the attitude sensor's biased frame; `in_world` corrects them."""

    def __init__(self, mounting_sigma_rad: float = 0.0) -> None:
        self.mean: Floats = np.zeros(SIZE)
        sigma = np.zeros(SIZE)
        sigma[RATES] = _INITIAL_RATES_SIGMA
        sigma[DVL_ERRORS] = _DVL_ERROR_SIGMA
        sigma[ATTITUDE_BIAS] = 1
        sigma[CALIBRATION] = 1
        sigma[MOUNTING] = mounting_sigma_rad
        self.covariance: Floats = np.diag(sigma**2)
        self.waves = CALM

    def copy(self) -> "NavigationFilter":
        other = object.__new__(NavigationFilter)
        other.mean = self.mean.copy()
        other.covariance = self.covariance.copy()
        other.waves = self.waves
        return other

    def begin_step(self) -> None:
        """Clone the present motion as the earlier ping's, and start a new step from zero."""
        self.mean = _CLONE_TRANSITION @ self.mean
        self.covariance = _CLONE_TRANSITION @ self.covariance @ _CLONE_TRANSITION.T

    def predict(self, dt_s: float, jerk_sigma_m_s3: float, bias_rotations: Floats) -> None:
        """`bias_rotations` (3, 3) holds the `error_rotation_vectors` of one sigma of attitude bias."""
        decay = np.exp(-dt_s * _DECAY_RATE_HZ)
        transition = _IDENTITY * np.where(_MEAN_REVERTING, decay, 1.0)
        terms = taylor_terms(dt_s)
        acceleration_terms = 0.0, math.exp(-dt_s / _ACCELERATION_DECAY_S), dt_s
        from_rates = per_axis(np.array([terms[1:], terms[:3], acceleration_terms]))
        displacement_from_rates = from_rates[:3]
        transition[: JERK.start, RATES] = from_rates
        transition[STEP, RATES] = displacement_from_rates
        transition[POSITION, ATTITUDE_BIAS] = attitude_jacobian(
            bias_rotations, displacement_from_rates @ self.mean[RATES]
        )

        transition[WAVE, WAVE], wave_noise_m = self.waves.transition(dt_s)

        sigma = _PROCESS_SIGMA.copy()
        sigma[JERK] = jerk_sigma_m_s3
        process_noise = _IDENTITY * (sigma * sigma * (1 - decay * decay))
        process_noise[WAVE.stop - 1, WAVE.stop - 1] = wave_noise_m**2
        self.mean = transition @ self.mean
        self.covariance = transition @ self.covariance @ transition.T + process_noise

    def allow_stamp_error(self, sigma_s: float) -> None:
        """Call after predicting to a ping's stamp. The state is that of the true time of transmission."""
        if not (sigma_s or self.covariance[STAMP_ERROR, STAMP_ERROR]):
            return
        rate = np.zeros(SIZE)  # of the state with time
        rate[: JERK.start] = self.mean[RATES]
        rate[STEP] = self.mean[VELOCITY]
        rate[STAMP_ERROR] = 1
        transition = _IDENTITY.copy()
        transition[:, STAMP_ERROR] -= rate  # takes out the earlier stamp's error
        self.mean = transition @ self.mean
        self.covariance = transition @ self.covariance @ transition.T + np.outer(rate, rate) * sigma_s**2

    def doubt_speed(self, fraction: float, since_ping_s: float) -> None:
        """Add one sigma of so much of the velocity, as an error that it has had since the earlier ping."""
        error = np.zeros(SIZE)
        error[VELOCITY] = error[EARLIER_RATES][:3] = fraction * self.mean[VELOCITY]
        error[POSITION] = error[STEP] = error[VELOCITY] * since_ping_s
        self.covariance = self.covariance + np.outer(error, error)

    def doubt_attitude(self, sigmas: Floats) -> None:
        """Let the attitude bias walk by (3,) of the sensor's sigmas, up to the variance that it started with."""
        states = np.arange(SIZE)[ATTITUDE_BIAS]
        self.covariance[states, states] += np.clip(1 - self.covariance[states, states], 0, sigmas**2)

    def set_waves(self, waves: WaveModel, depth_share: float, lag_m: float) -> None:
        """If they are larger than was allowed for, so much of their pressure has already been taken for depth.

        `lag_m` is by how much the old model has fallen behind the gauge.
        """
        extra_m2 = waves.sigma_m**2 - self.waves.sigma_m**2
        if waves.sigma_m and waves != self.waves:
            self.covariance = self.covariance.copy()
            self.covariance[WAVE.start, WAVE.start] += lag_m**2
        self.waves = waves
        if extra_m2 > 0:
            error = np.zeros(SIZE)
            error[DOWN] = depth_share
            error[WAVE.start] = -1
            self.covariance = self.covariance + np.outer(error, error) * extra_m2
            self.covariance[WAVE.stop - 1, WAVE.stop - 1] += extra_m2

    def innovation_covariance(self, measurement: Measurement) -> Floats:
        return measurement.jacobian @ self.covariance @ measurement.jacobian.T + measurement.noise_covariance

    def nis(self, measurement: Measurement) -> float:
        """The normalised innovation squared."""
        return float(measurement.innovation @ _solve(self.innovation_covariance(measurement), measurement.innovation))

    def update(self, measurement: Measurement, consider: slice = SURGE_BIAS) -> None:
        """A Schmidt-Kalman update: the `consider` states' uncertainty counts, but they are not estimated.

        It is in Joseph form, which holds for any gain.
        """
        jacobian = measurement.jacobian
        noise = measurement.noise_covariance
        cross_covariance = jacobian @ self.covariance
        constant_bias = SURGE_BIAS.start
        if np.count_nonzero(jacobian[:, constant_bias]):
            # The constant surge bias's Jacobian is computed from the measured surge, so it shares that noise. A gain
            # that used it would take the noise for evidence of the bias, and shift the whole track.
            with_bias = self.covariance[constant_bias]
            cross_covariance = cross_covariance - (jacobian @ with_bias / with_bias[constant_bias])[:, None] * with_bias
        gain = _solve(cross_covariance @ jacobian.T + noise, cross_covariance).T
        gain[consider] = 0
        joseph_factor = _IDENTITY - gain @ jacobian
        self.mean = self.mean + gain @ measurement.innovation
        covariance = joseph_factor @ self.covariance @ joseph_factor.T + gain @ noise @ gain.T
        self.covariance = (covariance + covariance.T) / 2

    def reset(self, states: slice, value: Floats | float, sigma: Floats | float) -> None:
        """Set some states, uncorrelated with the rest."""
        self.mean[states] = value
        self.covariance[states, :] = 0
        self.covariance[:, states] = 0
        self.covariance[states, states] = np.eye(states.stop - states.start) * sigma**2

    @property
    def diverged(self) -> bool:
        return bool(max(self.covariance.diagonal()[VELOCITY].tolist()) > _DIVERGED_VELOCITY_SIGMA_M_S**2)

    def reinitialise(self, displacement_m: Floats, sigma_m: float) -> None:
        """Add a dead-reckoned displacement, and restart the rates uncorrelated with the position."""
        self.reset(RATES, np.concatenate([self.mean[VELOCITY], np.zeros(6)]), _INITIAL_RATES_SIGMA)
        self.reset(EARLIER_RATES, 0.0, 0.0)
        for states in (POSITION, STEP):
            self.mean[states] += displacement_m
            self.covariance[states, states] += np.eye(3) * sigma_m**2

    def inflate_motion_covariance(self, since_ping_s: float) -> None:
        """Add the initial uncertainty of the rates at the earlier ping, propagated over the time since."""
        terms = taylor_terms(since_ping_s)
        noise_input = np.zeros((SIZE, 9))
        noise_input[POSITION] = per_axis(np.array([terms[1:]]))
        noise_input[STEP] = noise_input[POSITION]
        noise_input[RATES] = per_axis(np.array([terms[:3], [0, *terms[:2]], [0, 0, 1]]))
        noise_input[EARLIER_RATES] = np.eye(9)
        self.covariance = self.covariance + noise_input * _INITIAL_RATES_SIGMA**2 @ noise_input.T

    def in_world(self, first: int, attitude: AttitudeTrack) -> WorldVector:
        """The vector whose first index that is, corrected for attitude bias."""
        return bias_corrected(self.mean, self.covariance, first, attitude.angles_rad[0, 2], attitude.sigma_rad)


def _solve(matrix: Floats, values: Floats) -> Floats:
    """As `numpy.linalg.solve`, which on these sizes spends longer on checks than on solving."""
    *_, solution, singular = lapack.dgesv(matrix, values)
    if singular:
        raise np.linalg.LinAlgError("singular matrix")
    return solution
