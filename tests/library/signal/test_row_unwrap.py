from itertools import product

import numpy as np

from rtsas.signal.row_unwrap import _STEP_NATS, PairDelayCycles, RowDelays, RowUnwrapper, _chain_costs


def measured(true, range_bin, coarse_sigma, rng):
    coarse = rng.normal(true, coarse_sigma)
    fine = rng.normal(true, 0.02)
    ones = np.ones(len(true))
    cycles = np.array([fine + np.round(coarse - fine), 0.02 * ones, coarse, coarse_sigma * ones])
    return RowDelays(
        range_bin, 15.0 + range_bin, 0.3 * ones, -19 * ones[None], PairDelayCycles(*cycles[:, None]), 0 * ones
    )


def test_chain_costs_equal_trying_every_chain():
    rng = np.random.default_rng(0)
    candidates = rng.normal(size=(4, 1)) + np.arange(3)
    misfit = 9 * rng.random((4, 3))
    sigma = np.array([0.2, 1, 0.5])
    expected = np.full((4, 3), np.inf)
    each = np.arange(4)
    for chain in product(range(3), repeat=4):
        links = np.minimum((np.diff(candidates[each, chain]) / sigma) ** 2 / 2, _STEP_NATS)
        expected[each, chain] = np.minimum(expected[each, chain], misfit[each, chain].sum() + links.sum())
    assert np.abs(_chain_costs(candidates[:, 0].copy(), misfit, sigma) - expected).max() < 1e-12


def test_a_step_beyond_a_shadow_does_not_carry_on_as_an_error():
    range_bin = np.r_[0:20, 30:50]
    true = np.where(range_bin < 25, 0.0, 2.3) + 0.4 * np.sin(range_bin / 5)
    cycles, resolved = RowUnwrapper().unwrap(measured(true, range_bin, 0.4, np.random.default_rng(1)))
    assert resolved.all()
    assert np.abs(cycles - true).max() < 0.1


def test_a_narrow_band_is_resolved_over_several_pings():
    rng = np.random.default_rng(2)
    unwrapper = RowUnwrapper()
    range_bin = np.arange(25)
    true = 1.2 + 0.5 * np.sin(range_bin / 4)
    results = [unwrapper.unwrap(measured(true, range_bin, 2.5, rng)) for _ in range(20)]
    assert not results[0][1].all()
    assert results[-1][1].all()
    assert max(np.abs(cycles - true)[resolved].max(initial=0) for cycles, resolved in results) < 0.1


def test_a_third_row_settles_the_cycle_that_a_narrow_band_cannot():
    rng = np.random.default_rng(3)
    range_bin = np.arange(12)
    true = 1.2 + 0.3 * np.sin(range_bin / 4)
    alone = measured(true, range_bin, 2.5, rng)
    third = measured(0.14 * true, range_bin, 2.5, rng)
    both = PairDelayCycles(*np.concatenate([alone.measured, third.measured], axis=1))
    cycles, resolved = RowUnwrapper().unwrap(
        alone._replace(measured=both, cycles_per_rad=alone.cycles_per_rad * [[1], [0.14]])
    )
    assert (resolved.sum() >= 8, RowUnwrapper().unwrap(alone)[1].any()) == (True, False)
    assert np.abs(cycles - true)[resolved].max() < 0.1
