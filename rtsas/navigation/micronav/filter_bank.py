"""Small Kalman filters run side by side, one for each model of a sensor's errors (multiple-model estimation)."""

import math

import numpy as np

from rtsas.arrays import Floats
from rtsas.kernels.typed import Contiguous, Floats1D, Floats2D, Floats3D, typed_kernel

_OUTLIER_NIS = 16.0  # beyond this a measurement's noise is widened, so that one outlier decides little


class FilterBank:
    """K filters of N states. Each one's log likelihood forgets, so that the best model may change."""

    def __init__(self, sigma: Floats, memory_s: float) -> None:
        """`sigma` (K, N) is that of the initial states."""
        self.mean: Floats = np.zeros(sigma.shape)
        self.covariance: Floats = sigma[:, :, None] ** 2 * np.eye(sigma.shape[1])
        self.log_likelihood: Floats = np.zeros(len(sigma))
        self._memory_s = memory_s

    def predict(self, dt_s: float, transition: Floats, noise_sigma: Floats) -> None:
        """With (K, N, N) transitions, and (K, N) independent process noise."""
        _predict_each(self.mean, self.covariance, transition, noise_sigma)
        self.log_likelihood *= math.exp(-dt_s / self._memory_s)

    def update(self, jacobian: Floats, value: Floats, sigma: Floats) -> None:
        """One scalar for each filter: (K, N), (K,) and (K,). A filter whose value is NaN is left as it is."""
        _update_each(self.mean, self.covariance, self.log_likelihood, jacobian, value, sigma)


@typed_kernel
def _predict_each(
    mean: Contiguous[Floats2D], covariance: Contiguous[Floats3D], transition: Floats3D, noise_sigma: Floats2D
) -> None:
    states = mean.shape[1]
    moved = np.empty(states)
    half = np.empty((states, states))
    for k in range(len(mean)):
        moved[:] = 0
        half[:] = 0
        for i in range(states):
            for m in range(states):
                moved[i] += transition[k, i, m] * mean[k, m]
                for j in range(states):
                    half[i, j] += transition[k, i, m] * covariance[k, m, j]
        for i in range(states):
            mean[k, i] = moved[i]
            for j in range(i + 1):
                total = noise_sigma[k, i] ** 2 if i == j else 0.0
                for m in range(states):
                    total += half[i, m] * transition[k, j, m]
                covariance[k, i, j] = total
                covariance[k, j, i] = total


@typed_kernel
def _update_each(
    mean: Contiguous[Floats2D],
    covariance: Contiguous[Floats3D],
    log_likelihood: Contiguous[Floats1D],
    jacobian: Floats2D,
    value: Floats1D,
    sigma: Floats1D,
) -> None:
    states = mean.shape[1]
    cross_covariance = np.empty(states)
    for k in range(len(mean)):
        if np.isnan(value[k]):
            continue
        innovation = value[k]
        variance = sigma[k] ** 2
        cross_covariance[:] = 0
        for i in range(states):
            for j in range(states):
                cross_covariance[i] += covariance[k, i, j] * jacobian[k, j]
            innovation -= jacobian[k, i] * mean[k, i]
            variance += jacobian[k, i] * cross_covariance[i]
        variance = max(variance, sigma[k] ** 2, innovation**2 / _OUTLIER_NIS)
        log_likelihood[k] -= (innovation**2 / variance + np.log(variance)) / 2
        for i in range(states):
            mean[k, i] += cross_covariance[i] * innovation / variance
            for j in range(states):
                covariance[k, i, j] -= cross_covariance[i] * cross_covariance[j] / variance
