from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from plain.delay import numpy_fit
from rtsas.chain import Chain
from rtsas.config import Config, UnwrapConfig
from rtsas.kernels.small_solve import weighted_fit
from rtsas.navigation.outliers import screen_outliers
from rtsas.navigation.unwrap.ransac import MAX_TERMS, unwrap_1d, unwrap_2d
from rtsas.navigation.unwrap.stage import Unwrap
from rtsas.signal.correlate import DelayCycles
from support import scenario, simulated

X = np.linspace(-1, 1, 80)
BASIS = X ** np.c_[:3]
AGE = np.repeat(np.arange(6), 60)
WINDOW = np.tile(np.arange(60.0), 6)


def measured(true, coarse_sigma, rng):
    coarse = rng.normal(true, coarse_sigma)
    fine = rng.normal(true, 0.03)
    return DelayCycles(
        fine + np.round(coarse - fine), np.full(len(true), 0.03), coarse, np.full(len(true), float(coarse_sigma))
    )


def draws_and_confidence(rng, trials=500):
    return rng.random((trials, MAX_TERMS)), UnwrapConfig().confidence


@given(st.tuples(st.floats(-1, 1), st.floats(-1, 1), st.floats(-5, 5)), st.floats(0.05, 1.0), st.integers(0, 99))
def test_1d_corrects_every_wrap(coefficients, coarse_sigma, seed):
    rng = np.random.default_rng(seed)
    true = np.polyval(coefficients, X)
    consensus = unwrap_1d(X, measured(true, coarse_sigma, rng), *draws_and_confidence(rng))
    assert consensus.inliers.all()
    assert np.abs(consensus.delays - true).max() < 0.15


def test_1d_discards_delays_off_the_model():
    rng = np.random.default_rng(0)
    off = np.arange(80) % 7 == 0
    consensus = unwrap_1d(X, measured(0.3 * X + 0.5 * off, 0.2, rng), *draws_and_confidence(rng))
    assert np.array_equal(consensus.inliers, ~off)


def test_trials_adapt_to_the_share_of_wraps_and_stop_at_the_cap():
    rng = np.random.default_rng(0)
    clean, wrapped, hopeless = (
        unwrap_1d(X, measured(0 * X, sigma, rng), *draws_and_confidence(rng, 300)).trials for sigma in (0.05, 0.5, 5)
    )
    assert clean < 30 < wrapped < 300 == hopeless
    assert (
        unwrap_2d(WINDOW, WINDOW, AGE, measured(0.0 * AGE, 5, rng), *draws_and_confidence(rng, 300)).trials == 6 * 300
    )


@pytest.mark.parametrize("count", [1, 2, 5])
def test_few_windows_get_a_simpler_model(count):
    rng = np.random.default_rng(0)
    consensus = unwrap_1d(X[:count], measured(np.full(count, 2.2), 0.1, rng), *draws_and_confidence(rng))
    assert np.abs(consensus.delays - 2.2).max() < 0.15


def test_2d_corrects_a_ping_whose_own_delays_are_mostly_wrong_and_rejects_cells_off_the_model():
    off = (AGE == 0) & (WINDOW % 9 == 4)
    kept = []
    for rng in map(np.random.default_rng, range(100)):
        true = rng.uniform(-1.5, 1.5) * AGE + rng.uniform(-0.1, 0.1) * AGE**2 + 0.6 * np.sin(WINDOW / 15) + 0.5 * off
        cycles = measured(true, 2.0, rng)
        cycles.fine[:] = np.where(AGE > 0, rng.normal(true, 0.03), cycles.fine)
        consensus = unwrap_2d(WINDOW, WINDOW, AGE, cycles, *draws_and_confidence(rng))
        assert np.mean(np.abs(cycles.fine - true)[:60] < 0.15) < 0.5
        assert not consensus.inliers[off[:60]].any()
        assert np.abs(consensus.delays - true[:60])[consensus.inliers].max() < 0.15
        kept.append(consensus.inliers.sum())
    assert np.percentile(kept, 2) >= 45  # of 53; now and then a tile's coarse delays agree on a wrong cycle


def test_a_jolt_of_one_whole_cycle_is_not_smoothed_away():
    raw = [m for topic, m in Chain(Config(), last="delay").run(simulated(scenario())[1]) if topic == "delays"]

    def jolted(h):
        cycle_s = h.head.between_pings[:, None] / h.head.carrier_hz
        return replace(h, delay_s=h.delay_s + cycle_s, coarse_s=h.coarse_s + cycle_s)

    def last(messages):
        stage = Unwrap(UnwrapConfig())
        return [stage.process(message)[0] for message in messages][-1].heads[0]

    plain = last(raw)
    moved = last([*raw[:-1], replace(raw[-1], heads=tuple(map(jolted, raw[-1].heads)))])
    assert moved.valid.mean() > 0.95
    assert np.abs(moved.delay_s - jolted(plain).delay_s)[moved.valid & plain.valid].max() < 1e-12


def test_a_fit_equals_numpy():
    rng = np.random.default_rng(2)
    values = rng.standard_cauchy(80)
    sigma = rng.uniform(0.5, 2, 80)
    assert np.abs(weighted_fit(BASIS, values, sigma) - numpy_fit(BASIS, values, sigma)).max() < 1e-9


def test_one_tile_votes_as_1d_does_with_its_model():
    rng = np.random.default_rng(3)
    age = np.zeros(20, int)
    cycles = measured(0.05 * np.arange(20) + 0.5 * (np.arange(20) == 7), 0.5, rng)
    tiled = unwrap_2d(np.arange(20.0), X[:20], age, cycles, *draws_and_confidence(rng))
    plain = unwrap_1d(X[:20], cycles, *draws_and_confidence(rng))
    assert np.array_equal(tiled.inliers, plain.inliers)
    assert np.array_equal(tiled.delays, plain.delays)


def test_outliers_at_one_end_do_not_bend_the_robust_fit():
    wrong = np.arange(80) < 12
    values = np.random.default_rng(4).normal(30 * X + 200 * wrong, 2)
    inliers, scale = screen_outliers(BASIS, values, np.ones(80))
    assert (np.array_equal(inliers, ~wrong), scale) == (True, pytest.approx(2, abs=0.3))
