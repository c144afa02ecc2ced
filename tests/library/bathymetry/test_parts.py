import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rtsas.bathymetry import levels
from rtsas.bathymetry.angles import combine_pairs
from rtsas.bathymetry.estimators import correlate_rows
from rtsas.bathymetry.patches import SUBPATCHES, SoundingPatches
from rtsas.iho import ORDERS, iho_order
from rtsas.signal.correlate import fine_delay_cycles
from support import split


def dilated_rows(delay, dilation, seed):
    """Scatterers heard by two rows, the second later by `delay` samples at sample 300; four cycles to a sample."""
    rng = np.random.default_rng(seed)
    at = rng.uniform(0, 600, 3000)
    amplitude = rng.normal(size=(3000, 2)) @ [1, 1j]
    times = [at, at + delay + dilation * (at - 300)]
    return split([np.sinc(0.8 * (np.arange(600)[:, None] - t)) @ (amplitude * np.exp(-8j * np.pi * t)) for t in times])


def estimated(beams, estimator):
    patch = SoundingPatches(np.array([1]), np.linspace(156.5, 444.5, SUBPATCHES + 1).astype(np.int64)[None])
    rows = correlate_rows(beams, patch, np.array([0, 1.0]), np.array([230.0]), 4.0, estimator)
    return (
        fine_delay_cycles(rows.peak.value, 4 * rows.peak.lag)[0, 0] / 4 + rows.shift_samples[0],
        rows.ramp_cycles[0] / 4 / 288,
        rows.coherence[0, 0],
    )


@settings(max_examples=15)
@given(st.floats(-2.8, 2.8), st.floats(-0.003, 0.003), st.sampled_from(["cuf", "auto"]), st.integers(0, 99))
def test_the_uncertainty_function_finds_delay_and_dilation(delay, dilation, estimator, seed):
    found, found_dilation, coherence = estimated(dilated_rows(delay, dilation, seed), estimator)
    assert (found, found_dilation) == (pytest.approx(delay, abs=0.004), pytest.approx(dilation, abs=1e-4))
    assert coherence > 0.97


def test_plain_correlation_is_as_good_without_dilation_and_lost_with_it():
    assert estimated(dilated_rows(0.7, 0, 0), "ccf") == pytest.approx((0.7, 0, 1), abs=0.004)
    assert estimated(dilated_rows(0.7, 0.001, 0), "ccf")[2] < 0.4


def test_pairs_combine_as_a_line_through_the_rows_phases():
    rng = np.random.default_rng(0)
    row_position = np.array([0, 3, 4, 10.0])
    pairs = np.array([(a, b) for a in range(4) for b in range(3, a, -1)])
    phases = 0.2 * row_position[:, None] + rng.normal(0, 0.05, (4, 4000))
    cycles = np.diff(phases[pairs], axis=1)[:, 0]
    slope = np.diff(row_position[pairs])[:, 0]
    angle, sigma = np.transpose([combine_pairs(pairs, each, np.full(6, 0.05 * 2**0.5), slope) for each in cycles.T])
    assert np.abs(angle - np.polyfit(row_position, phases, 1)[0]).max() < 1e-12
    assert sigma[0] == pytest.approx(angle.std(), rel=0.02)


@pytest.mark.parametrize("seed", range(4))
def test_block_weights_equal_numpy(seed):
    rng = np.random.default_rng(seed)
    leakage = np.array([0.9, 0.02, 1e-3, 1e-4])
    reach = 4
    power = rng.gamma(8, size=300) * rng.choice([1, 4.8, 8, 1e4], 300, p=[0.85, 0.06, 0.06, 0.03])
    contaminated = np.convolve(power, np.r_[leakage[:0:-1], 0, leakage[1:]], "same") >= 0.12 * power
    padded = np.pad(contaminated, 2)
    between_side_lobes = (padded[:-4] | padded[1:-3]) & (padded[3:-1] | padded[4:])
    near = [power[max(b - reach, 0) : b + reach + 1] for b in range(300)]
    cap = 4 * np.array([np.median(each) for each in near]) / power
    expected = np.where(contaminated | (between_side_lobes & (cap < 1)), 0, np.minimum(cap, 1))
    assert len(np.unique(np.ceil(expected) + np.floor(expected))) == 3
    assert np.abs(levels._weights(power, leakage, reach) - expected).max() < 1e-12


@pytest.mark.parametrize(
    ("depth_m", "allowed_m"),
    [(0, [0.15, 0.25, 0.5, 1.0]), (40, [0.335, 0.391, 0.721, 1.359]), (-3, [0.15, 0.25, 0.5, 1])],
)
def test_iho_orders_change_at_their_limits(depth_m, allowed_m):
    for margin_m, orders in ((-0.002, ORDERS[:4]), (0.002, ORDERS[1:])):
        assert (
            tuple(ORDERS[n] for n in iho_order(np.full(4, depth_m), (np.array(allowed_m) + margin_m) / 1.96)) == orders
        )
