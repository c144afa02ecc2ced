import numpy as np
import pytest

from rtsas.navigation.micronav.aiding import Gate, dvl_measurement, position_measurement
from rtsas.navigation.micronav.state import (
    DVL_ERRORS,
    EARLIER_RATES,
    POSITION,
    RATES,
    SIZE,
    STEPS,
    SURGE_BIAS,
    VELOCITY,
    Measurement,
    State,
)


def test_advance_follows_the_cubic_and_keeps_the_earlier_steps():
    state, rates = State(), np.array([[1.5, 0, 0], [0, 0.1, 0], [0, 0, 0.6]])
    state.mean[RATES] = rates.ravel()
    state.begin_step()
    state.advance(0.1, 0.05, np.zeros((3, 3)))
    step_m = [0.15, 0.0005, 0.0001]
    assert state.mean[POSITION] == pytest.approx(step_m, abs=1e-12)
    assert state.mean[EARLIER_RATES] == pytest.approx(rates.ravel(), abs=1e-12)
    state.begin_step()
    assert state.mean[STEPS][:6] == pytest.approx([0, 0, 0, *step_m], abs=1e-12)


def test_update_equals_the_information_form():
    rng, state = np.random.default_rng(0), State()
    root = rng.normal(size=(SIZE, SIZE))
    state.covariance = prior = root @ root.T + np.eye(SIZE)
    rows, innovation = rng.normal(size=(5, SIZE)), rng.normal(size=5)
    rows[:, SURGE_BIAS] = 0
    state.update(Measurement(rows, innovation, 0.25 * np.eye(5)), held=slice(0))
    covariance = np.linalg.inv(np.linalg.inv(prior) + 4 * rows.T @ rows)
    assert np.abs(state.covariance - covariance).max() < 1e-9
    assert np.abs(state.mean - covariance @ rows.T @ (4 * innovation)).max() < 1e-9


def test_dvl_rows_predict_the_change_in_its_innovation():
    state, rotation = State(), np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1.0]])
    state.mean[VELOCITY] = 0.2, 1.5, -0.1
    before = dvl_measurement(state, 0.05, np.zeros(3), rotation, 0.01, 0.05)
    assert before.innovation == pytest.approx([-1.5, 0.2, 0.1], abs=1e-12)
    change = np.zeros(SIZE)
    change[RATES], change[DVL_ERRORS] = np.random.default_rng(0).normal(0, 1e-4, 9), [1e-4, -2e-4, 3e-4]
    state.mean += change
    after = dvl_measurement(state, 0.05, np.zeros(3), rotation, 0.01, 0.05)
    assert before.innovation - after.innovation == pytest.approx(before.rows @ change, abs=2e-7)


def test_a_gate_turns_away_a_spike_and_insists_after_a_run_of_them():
    state, gate = State(), Gate("depth")
    state.reset(POSITION, np.array([0, 0, 20]), 0.01)

    def offer(depth_m):
        return gate.fuse(state, position_measurement(state, 0.0, slice(2, 3), np.array([depth_m]), 0.01, 0.05))

    assert offer(20.01).accepted
    for _ in range(5):
        assert not gate.insistent
        verdict = offer(21.0)
    assert (verdict.accepted, gate.insistent) == (False, True)
    assert (state.mean[2], verdict.innovation[0]) == pytest.approx((20.005, 0.995), abs=1e-6)
