from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtsas.chain import Chain
from rtsas.config import Config, UnwrapConfig
from rtsas.navigation.ransac import _best_model, unwrap_1d, unwrap_2d
from rtsas.navigation.screen import _robust_misfit, screen
from rtsas.kernels.small_solve import fitted
from rtsas.navigation.unwrap import Unwrap
from rtsas.signal.correlate import Cycles
from support import scenario, simulated

X = np.linspace(-1, 1, 80)
BASIS = np.vander(X, 3)
AGE, WINDOW = np.indices((6, 60)).reshape(2, -1)


def measured(true, coarse_sigma, rng):
    coarse, fine = rng.normal(true, coarse_sigma), rng.normal(true, 0.03)
    sigmas = np.full(len(true), 0.03), np.full(len(true), float(coarse_sigma))
    return Cycles(fine + np.round(coarse - fine), sigmas[0], coarse, sigmas[1])


@given(st.tuples(st.floats(-1, 1), st.floats(-1, 1), st.floats(-5, 5)), st.floats(0.05, 1.0), st.integers(0, 99))
def test_1d_corrects_every_wrap(coefficients, coarse_sigma, seed):
    rng, true = np.random.default_rng(seed), np.polyval(coefficients, X)
    consensus = unwrap_1d(X, measured(true, coarse_sigma, rng), rng, UnwrapConfig())
    assert consensus.inliers.all()
    assert np.abs(consensus.delays - true).max() < 0.15


def test_1d_discards_delays_off_the_model():
    rng, off = np.random.default_rng(0), np.arange(80) % 7 == 0
    consensus = unwrap_1d(X, measured(0.3 * X + 0.5 * off, 0.2, rng), rng, UnwrapConfig())
    assert np.array_equal(consensus.inliers, ~off)


def test_trials_adapt_to_the_share_of_wraps_and_stop_at_the_cap():
    rng, config = np.random.default_rng(0), UnwrapConfig(max_trials=300)
    clean, wrapped, hopeless = (
        unwrap_1d(X, measured(0 * X, sigma, rng), rng, config).trials for sigma in (0.05, 0.5, 5)
    )
    assert clean < 30 < wrapped < 300 == hopeless
    assert unwrap_2d(WINDOW, 1.0 * WINDOW, AGE, measured(0.0 * AGE, 5, rng), rng, config).trials == 6 * 300


@pytest.mark.parametrize("count", [1, 2, 5])
def test_few_windows_get_a_simpler_model(count):
    rng = np.random.default_rng(0)
    consensus = unwrap_1d(X[:count], measured(np.full(count, 2.2), 0.1, rng), rng, UnwrapConfig())
    assert np.abs(consensus.delays - 2.2).max() < 0.15


@given(st.floats(-1.5, 1.5), st.floats(-0.1, 0.1), st.integers(0, 99))
def test_2d_corrects_a_ping_whose_own_delays_are_mostly_wrong_and_rejects_cells_off_the_model(rate, curve, seed):
    rng, off = np.random.default_rng(seed), (AGE == 0) & (WINDOW % 9 == 4)
    true = rate * AGE + curve * AGE**2 + 0.6 * np.sin(WINDOW / 15) + 0.5 * off
    cycles = measured(true, 2.0, rng)
    cycles = replace(cycles, fine=np.where(AGE > 0, rng.normal(true, 0.03), cycles.fine))
    consensus = unwrap_2d(WINDOW, 1.0 * WINDOW, AGE, cycles, rng, UnwrapConfig())
    assert np.mean(np.abs(cycles.fine - true)[:60] < 0.15) < 0.5
    assert not consensus.inliers[off[:60]].any()
    assert consensus.inliers.sum() >= 45
    assert np.abs(consensus.delays - true[:60])[consensus.inliers].max() < 0.15


def test_a_jolt_of_one_whole_cycle_is_not_smoothed_away():
    raw = [m for topic, m in Chain(Config(), last="delay").run(simulated(scenario())[1]) if topic == "delays"]

    def jolted(h):
        cycle_s = h.head.between_pings[:, None] / h.head.carrier_hz
        return replace(h, delay_s=h.delay_s + cycle_s, coarse_s=h.coarse_s + cycle_s)

    def last(messages):
        stage = Unwrap(UnwrapConfig())
        return [stage.process(message)[0] for message in messages][-1].heads[0]

    plain, moved = last(raw), last([*raw[:-1], replace(raw[-1], heads=tuple(map(jolted, raw[-1].heads)))])
    assert moved.valid.mean() > 0.95
    assert np.abs(moved.delay_s - jolted(plain).delay_s)[moved.valid & plain.valid].max() < 1e-12


def test_best_model_is_the_one_that_numpy_picks():
    rng = np.random.default_rng(1)
    cycles, draws = measured(X**2, 2.0, rng), rng.random((40, 3))
    models = []
    for drawn in (draws * 80).astype(int):
        if len(set(drawn)) == 3:
            model = BASIS @ np.linalg.solve(BASIS[drawn], cycles.fine[drawn])
            lead = cycles.coarse - model
            models.append(model + np.round(lead[np.abs(lead) < 8].mean()))
    misfit, lead = cycles.fine - np.array(models), cycles.coarse - np.array(models)
    scores = np.maximum(0, 1 - (3 * (misfit - np.round(misfit))) ** 2) - np.minimum(3, lead**2 / 8)
    best, trials = _best_model(BASIS, cycles.fine, np.ones(80), cycles.coarse, cycles.coarse_sigma, draws, 0.999)
    assert trials == 40
    assert np.abs(best - models[scores.sum(axis=1).argmax()]).max() < 1e-6


def numpy_fit(basis, values, weights):
    root = np.sqrt(weights)
    return basis @ np.linalg.lstsq(basis * root[:, None], values * root)[0]


def test_fitting_kernels_equal_numpy():
    rng = np.random.default_rng(2)
    values, sigma = rng.standard_cauchy(80), rng.uniform(0.5, 2, 80)
    assert np.abs(fitted(BASIS, values, sigma) - numpy_fit(BASIS, values, sigma)).max() < 1e-9
    misfit = (values - 0.3) / sigma
    for _ in range(5):
        misfit = (values - numpy_fit(BASIS, values, 1 / (sigma**2 * (1 + (misfit / 2.5) ** 2)))) / sigma
    assert np.abs(_robust_misfit(BASIS, values, sigma, 0.3) - misfit).max() < 1e-9


def test_one_tile_votes_as_1d_does_with_its_model():
    rng, age = np.random.default_rng(3), np.zeros(20, int)
    cycles = measured(0.05 * np.arange(20) + 0.5 * (np.arange(20) == 7), 0.5, rng)
    tiled = unwrap_2d(np.arange(20), X[:20], age, cycles, rng, UnwrapConfig())
    plain = unwrap_1d(X[:20], cycles, rng, UnwrapConfig())
    assert np.array_equal(tiled.inliers, plain.inliers)
    assert np.array_equal(tiled.delays, plain.delays)


def test_wrong_values_at_one_end_do_not_bend_the_curve_that_judges_them():
    wrong = np.arange(80) < 12
    values = np.random.default_rng(4).normal(30 * X + 200 * wrong, 2)
    inliers, scale = screen(BASIS[:, ::-1], values, np.ones(80))
    assert (np.array_equal(inliers, ~wrong), scale) == (True, pytest.approx(2, abs=0.3))
