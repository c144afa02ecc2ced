import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtsas.config import UnwrapConfig
from rtsas.navigation.ransac import _best_model, quadratic_basis, ransac_unwrap
from rtsas.signal.correlate import Cycles

X = np.linspace(-1, 1, 80)
BASIS = quadratic_basis(X)


def measured(true, coarse_sigma, rng):
    coarse, fine = rng.normal(true, coarse_sigma), rng.normal(true, 0.03)
    return Cycles(fine + np.round(coarse - fine), np.full(len(true), 0.03), coarse, np.full(len(true), coarse_sigma))


@given(st.tuples(st.floats(-1, 1), st.floats(-1, 1), st.floats(-5, 5)), st.floats(0.05, 1.0), st.integers(0, 99))
def test_every_wrap_is_corrected(coefficients, coarse_sigma, seed):
    rng, true = np.random.default_rng(seed), np.polyval(coefficients, X)
    consensus = ransac_unwrap(BASIS, measured(true, coarse_sigma, rng), rng, UnwrapConfig())
    assert consensus.inliers.all()
    assert np.abs(consensus.delays - true).max() < 0.15


def test_delays_off_the_model_are_discarded():
    rng, off = np.random.default_rng(0), np.arange(80) % 7 == 0
    consensus = ransac_unwrap(BASIS, measured(0.3 * X + 0.5 * off, 0.2, rng), rng, UnwrapConfig())
    assert np.array_equal(consensus.inliers, ~off)


def test_trials_adapt_to_the_share_of_wraps_and_stop_at_the_cap():
    rng = np.random.default_rng(0)
    clean, wrapped, hopeless = (
        ransac_unwrap(BASIS, measured(0 * X, sigma, rng), rng, UnwrapConfig(max_trials=300)).trials
        for sigma in (0.05, 0.5, 5.0)
    )
    assert clean < 30 < wrapped < 300 == hopeless


@pytest.mark.parametrize("count", [1, 2, 5])
def test_few_windows_get_a_simpler_model(count):
    rng = np.random.default_rng(0)
    consensus = ransac_unwrap(quadratic_basis(X[:count]), measured(np.full(count, 2.2), 0.1, rng), rng, UnwrapConfig())
    assert np.abs(consensus.delays - 2.2).max() < 0.15


def test_kernel_picks_the_model_that_numpy_picks():
    rng = np.random.default_rng(1)
    cycles, draws = measured(X**2, 2.0, rng), rng.random((40, 3))
    models = []
    for drawn in (draws * 80).astype(int):
        if len(set(drawn)) == 3:
            model = BASIS @ np.linalg.solve(BASIS[drawn], cycles.fine[drawn])
            lead = cycles.coarse - model
            models.append(model + np.round(lead[np.abs(lead) < 8].mean()))
    misfit = cycles.fine - np.array(models)
    scores = np.maximum(0, 1 - (3 * (misfit - np.round(misfit))) ** 2) - np.minimum(
        3, (cycles.coarse - np.array(models)) ** 2 / 8
    )
    best, trials = _best_model(BASIS, cycles.fine, np.ones(80), cycles.coarse, cycles.coarse_sigma, draws, 0.999)
    assert trials == 40
    assert np.abs(best - models[scores.sum(axis=1).argmax()]).max() < 1e-6
