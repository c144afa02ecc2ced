from itertools import product

import numpy as np

from rtsas.signal.row_wraps import _STEP_NATS, RowDelays, RowUnwrapper, _chain_costs


def measured(true, place, coarse_sigma, rng):
    coarse, fine = rng.normal(true, coarse_sigma), rng.normal(true, 0.02)
    ones = np.ones(len(true))
    cycles = np.array([fine + np.round(coarse - fine), 0.02 * ones, coarse, coarse_sigma * ones])
    return RowDelays(place, 15.0 + place, 0.3 * ones, -19 * ones[None], cycles[:, None], 0 * ones)


def test_chain_costs_equal_trying_every_chain():
    rng = np.random.default_rng(0)
    candidates, misfit, sigma = rng.normal(size=(4, 1)) + np.arange(3), 9 * rng.random((4, 3)), np.array([0.2, 1, 0.5])
    expected, each = np.full((4, 3), np.inf), np.arange(4)
    for chain in product(range(3), repeat=4):
        links = np.minimum((np.diff(candidates[each, chain]) / sigma) ** 2 / 2, _STEP_NATS)
        expected[each, chain] = np.minimum(expected[each, chain], misfit[each, chain].sum() + links.sum())
    assert np.abs(_chain_costs(candidates[:, 0].copy(), misfit, sigma) - expected).max() < 1e-12


def test_a_step_beyond_a_shadow_does_not_carry_on_as_an_error():
    place = np.r_[0:20, 30:50]
    true = np.where(place < 25, 0.0, 2.3) + 0.4 * np.sin(place / 5)
    cycles, sure = RowUnwrapper().unwrap(measured(true, place, 0.4, np.random.default_rng(1)))
    assert sure.all()
    assert np.abs(cycles - true).max() < 0.1


def test_a_narrow_band_becomes_sure_over_several_pings():
    rng, unwrapper, place = np.random.default_rng(2), RowUnwrapper(), np.arange(25)
    true = 1.2 + 0.5 * np.sin(place / 4)
    results = [unwrapper.unwrap(measured(true, place, 2.5, rng)) for _ in range(20)]
    assert not results[0][1].all()
    assert results[-1][1].all()
    assert max(np.abs(cycles - true)[sure].max(initial=0) for cycles, sure in results) < 0.1


def test_a_third_row_settles_the_cycle_that_a_narrow_band_cannot():
    rng, place = np.random.default_rng(3), np.arange(12)
    true = 1.2 + 0.3 * np.sin(place / 4)
    alone, third = measured(true, place, 2.5, rng), measured(0.14 * true, place, 2.5, rng)
    both = np.concatenate([alone.measured, third.measured], axis=1)
    cycles, sure = RowUnwrapper().unwrap(
        alone._replace(measured=both, cycles_per_rad=alone.cycles_per_rad * [[1], [0.14]])
    )
    assert (sure.sum() >= 8, RowUnwrapper().unwrap(alone)[1].any()) == (True, False)
    assert np.abs(cycles - true)[sure].max() < 0.1
