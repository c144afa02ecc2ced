import numpy as np
import pytest

from rtsas.navigation.micronav.aiding import dvl_measurement
from rtsas.navigation.micronav.gates import InnovationGate, PositionSample, position_measurement
from rtsas.navigation.micronav.kalman import Measurement, NavigationFilter
from rtsas.navigation.micronav.state import (
    DVL_ERRORS,
    EARLIER_RATES,
    POSITION,
    RATES,
    SIZE,
    STEPS,
    SURGE_BIAS,
    VELOCITY,
)


def test_prediction_follows_the_cubic_and_keeps_the_earlier_steps():
    kalman = NavigationFilter()
    rates = np.array([[1.5, 0, 0], [0, 0.1, 0], [0, 0, 0.6]])
    kalman.mean[RATES] = rates.ravel()
    kalman.begin_step()
    kalman.predict(0.1, 0.05, np.zeros((3, 3)))
    step_m = [0.15, 0.0005, 0.0001]
    assert kalman.mean[POSITION] == pytest.approx(step_m, abs=1e-12)
    assert kalman.mean[EARLIER_RATES] == pytest.approx(rates.ravel(), abs=1e-12)
    kalman.begin_step()
    assert kalman.mean[STEPS][:6] == pytest.approx([0, 0, 0, *step_m], abs=1e-12)


def test_update_equals_the_information_form():
    rng = np.random.default_rng(0)
    kalman = NavigationFilter()
    root = rng.normal(size=(SIZE, SIZE))
    kalman.covariance = prior = root @ root.T + np.eye(SIZE)
    jacobian = rng.normal(size=(5, SIZE))
    innovation = rng.normal(size=5)
    jacobian[:, SURGE_BIAS] = 0
    kalman.update(Measurement(jacobian, innovation, 0.25 * np.eye(5)), consider=slice(0))
    covariance = np.linalg.inv(np.linalg.inv(prior) + 4 * jacobian.T @ jacobian)
    assert np.abs(kalman.covariance - covariance).max() < 1e-9
    assert np.abs(kalman.mean - covariance @ jacobian.T @ (4 * innovation)).max() < 1e-9


def test_the_dvl_jacobian_predicts_the_change_in_its_innovation():
    kalman = NavigationFilter()
    rotation = np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1.0]])
    kalman.mean[VELOCITY] = 0.2, 1.5, -0.1
    before = dvl_measurement(kalman, 0.05, np.zeros(3), rotation, 0.01, 0.05)
    assert before.innovation == pytest.approx([-1.5, 0.2, 0.1], abs=1e-12)
    change = np.zeros(SIZE)
    change[RATES] = np.random.default_rng(0).normal(0, 1e-4, 9)
    change[DVL_ERRORS] = [1e-4, -2e-4, 3e-4]
    kalman.mean += change
    after = dvl_measurement(kalman, 0.05, np.zeros(3), rotation, 0.01, 0.05)
    assert before.innovation - after.innovation == pytest.approx(before.jacobian @ change, abs=2e-7)


def test_a_gate_rejects_a_spike_and_times_out_after_a_run_of_them():
    kalman = NavigationFilter()
    gate = InnovationGate("depth")
    kalman.reset(POSITION, np.array([0, 0, 20]), 0.01)

    def offer(depth_m):
        return gate.fuse(
            kalman, position_measurement(kalman, PositionSample(0.0, slice(2, 3), np.array([depth_m]), 0.01), 0.05)
        )

    assert offer(20.01).accepted
    for _ in range(5):
        assert not gate.timed_out
        check = offer(21.0)
    assert (check.accepted, gate.timed_out) == (False, True)
    assert (kalman.mean[2], check.innovation[0]) == pytest.approx((20.005, 0.995), abs=1e-6)
