import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtsas.signal import correlate as c
from rtsas.signal.regrid import cos_sin_cycles, regrid
from support import delayed, speckle, split

PAIR = np.array([[0, 1]])


@given(st.floats(-30, 30, width=32))
def test_turn_equals_numpy(cycles):
    assert abs(complex(*cos_sin_cycles(np.float32(cycles))) - np.exp(2j * np.pi * cycles)) < 1e-5


@given(st.floats(-20, 20), st.floats(-1e-3, 1e-3), st.sampled_from([8, 16]))
def test_regrid_equals_fourier_interpolation(delay, stretch, block):
    record = speckle(np.random.default_rng(1), (2, 512))
    knots = np.arange(0, 257, block)
    outputs = np.arange(256)
    (moved,) = out = np.empty((1, 2, 256), np.float32)
    regrid(record.astype(np.complex64), np.array([1]), 100.25, block, (delay + stretch * knots)[:, None], 4.0, out)
    delays = delay + stretch * outputs
    expected = (
        np.exp(2j * np.pi * np.outer(100.25 + outputs + delays, np.fft.fftfreq(512))) @ np.fft.fft(record[1]) / 512
    )
    assert np.abs(moved[0] + 1j * moved[1] - expected * np.exp(2j * np.pi * 4 * delays)).std() < 0.02


@pytest.mark.parametrize("first", [-1e9, -100.0, 600.0, 1e18])
def test_regrid_gives_zeros_beyond_the_record(first):
    out = np.ones((1, 2, 24), np.float32)
    regrid(np.ones((1, 512), np.complex64), np.array([0]), first, 8, np.zeros((4, 1)), 4.0, out)
    assert not out.any()


@given(st.sampled_from([3, 8]), st.integers(0, 184), st.integers(0, 184))
def test_correlate_and_energies_equal_numpy(half, one, other):
    a, b = (signals := speckle(np.random.default_rng(2), (2, 200)))
    start, stop = sorted([one + half, other + half])
    window = np.array([start]), np.array([stop])
    expected = [np.vdot(a[start:stop], b[start + lag : stop + lag]) for lag in range(-half, half + 1)]
    assert np.abs(c.correlate(split(signals), PAIR, *window, half)[0, 0] - expected).max() < 1e-3
    assert np.abs(c.energies(split(signals), *window)[:, 0] - np.vecdot(*[signals[:, start:stop]] * 2)).max() < 1e-3


@given(st.floats(-1.5, 1.5))
def test_coarse_and_fine_delay(delay):
    echo = speckle(np.random.default_rng(3), (4096,))
    peak = c.find_peak(c.correlate(split([echo, delayed(echo, delay, 4.0)]), PAIR, np.array([8]), np.array([4088]), 3))
    assert peak.inside.all()
    assert abs(peak.lag.item() - delay) < 0.02
    assert abs(c.fine_delay_cycles(peak.value, 4 * peak.lag).item() / 4 - delay) < 1e-3


@pytest.mark.parametrize("snr_db", [3, 15])
def test_errors_match_the_cramer_rao_bound(snr_db):
    rng = np.random.default_rng(4)
    starts = np.arange(1, 1000) * 80
    signals = split(speckle(rng, (81920,)) + speckle(rng, (2, 81920)) * 10 ** (-snr_db / 20))
    peak = c.find_peak(c.correlate(signals, PAIR, starts, starts + 80, 3))
    sigma_rad = c.phase_crlb_rad(np.array(1 / (1 + 10 ** (-snr_db / 10))), 64)
    assert 0.9 < np.angle(peak.value).std() / sigma_rad < 1.15
    assert 0.8 < peak.lag.std() / c.envelope_crlb_s(sigma_rad, 0.8, 64) < 1.2


def test_noise_seldom_passes_for_an_echo():
    starts = np.arange(1, 4000) * 40
    signals = split(speckle(np.random.default_rng(5), (2, 163840)))
    peak = c.find_peak(c.correlate(signals, PAIR, starts, starts + 40, 3))
    coherence = np.abs(peak.value) / np.sqrt(c.energies(signals, starts, starts + 40).prod(axis=0))
    assert (coherence > c.coherence_threshold(32)).sum() <= 2
    assert (coherence > 0.8 * c.coherence_threshold(32)).sum() > 2


def test_find_peak_equals_numpy():
    correlation = speckle(np.random.default_rng(6), (5, 40, 7)).astype(np.complex64)
    fine = correlation @ c._UPSAMPLE.T
    power = np.abs(fine) ** 2
    peak = c.find_peak(correlation)
    index = np.clip(power.argmax(axis=2), 1, len(c._GRID) - 2)
    before, at, after = np.take_along_axis(power, index[..., None] + [-1, 0, 1], 2).transpose(2, 0, 1)
    assert (peak.inside == (index == power.argmax(axis=2))).all()
    assert (
        np.abs(peak.lag - c._GRID[index] - (after - before) / (2 * at - before - after) / 32)[peak.inside].max() < 1e-4
    )
    assert np.abs(peak.value - np.take_along_axis(fine, index[..., None], 2)[..., 0]).max() < 1e-5
