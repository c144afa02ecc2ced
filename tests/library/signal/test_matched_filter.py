from dataclasses import replace

import numpy as np
import pytest
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st

from rtsas.signal.elements import _neighbour_coherence, correct_elements
from rtsas.signal.matched_filter import MAX_OVERSAMPLING, MIN_OVERSAMPLING, Compressor
from support import SMALL, as_complex, pings_of, scenario, simulated, speckle

HEAD = SMALL.heads()[0]


def chirp(t):
    return np.clip((1e-3 - abs(t - 1e-3)) / 1e-4, 0, 1) * np.exp(1j * np.pi * 3e7 * (t - 1e-3) ** 2)


def peak(compressed, rate_hz, first_sample_s):
    fine = scipy.signal.resample(compressed.ravel(), 64 * compressed.size)
    return first_sample_s + np.abs(fine).argmax() / (64 * rate_hz), fine[np.abs(fine).argmax()], np.abs(fine)


def test_equals_plain_correlation_within_the_band():
    record = speckle(np.random.default_rng(0), (2, 5, 1000), band=0.7) * np.hanning(1000)
    compressed = Compressor(HEAD, 1000, False, "none")(record)
    expected = np.array([[np.correlate(channel, HEAD.replica, "valid") for channel in row] for row in record])
    scale = np.vdot(compressed, expected).real / np.vdot(compressed, compressed).real
    assert compressed.dtype == np.complex64
    assert np.abs(compressed * scale - expected).max() < 1e-4 * np.abs(expected).max()


@pytest.mark.parametrize(
    ("rate_hz", "real"), [(75e3, False), (64e3, False), (400e3, False), (1e6, True), (240e3, True)], ids=str
)
def test_an_echo_peaks_at_its_travel_time_with_its_carrier_phase(rate_hz, real):
    travel_s = 0.0123456
    first_s = 0.00511

    def sampled(t, delay_s):
        baseband = chirp(t - delay_s) * np.exp(-2j * np.pi * HEAD.carrier_hz * delay_s)
        return (baseband * np.exp(2j * np.pi * HEAD.carrier_hz * t)).real if real else baseband

    head = replace(
        HEAD, sample_rate_hz=rate_hz, first_sample_s=first_s, replica=sampled(np.arange(0, 2e-3, 1 / rate_hz), 0)
    )
    record = sampled(first_s + np.arange(round(0.02 * rate_hz)) / rate_hz, travel_s)
    compressor = Compressor(head, len(record), real, "none")
    found_s, value, _ = peak(compressor(record[None, None]), compressor.sample_rate_hz, first_s)
    assert MIN_OVERSAMPLING <= compressor.sample_rate_hz / head.bandwidth_hz <= MAX_OVERSAMPLING
    assert abs(found_s - travel_s) < 0.02 / head.bandwidth_hz
    assert abs(np.angle(value * np.exp(2j * np.pi * HEAD.carrier_hz * travel_s))) < 0.02


@pytest.mark.parametrize(
    ("taper", "low_db", "high_db"), [("none", -14.5, -12.5), ("hann", -35, -28), ("hamming", -50, -32)]
)
def test_a_taper_lowers_the_side_lobes(taper, low_db, high_db):
    record = np.pad(HEAD.replica, 400)
    _, _, magnitude = peak(Compressor(HEAD, len(record), False, taper)(record[None, None]), 1, 0)
    first, second = np.sort(magnitude[scipy.signal.argrelmax(magnitude)])[:-3:-1]
    assert low_db < 20 * np.log10(second / first) < high_db


def compressed_ping():
    echoes = pings_of(simulated(scenario())[1])[0].heads[0]
    return Compressor(echoes.head, echoes.samples.shape[2], False, "none")(as_complex(echoes.samples))


def test_dead_elements_are_found_and_reversed_polarity_is_corrected():
    healthy = compressed_ping()
    faulty = healthy.copy()
    faulty[0, 2] = 0
    faulty[1, 7] = speckle(np.random.default_rng(0), healthy.shape[2:]) * healthy.std()
    faulty[0, 5] *= -1
    faulty[1, 0] *= -1
    live, polarity_reversed, energy, _ = correct_elements(faulty)
    assert (np.argwhere(polarity_reversed).tolist(), np.argwhere(energy == 0).tolist()) == ([[0, 5], [1, 0]], [[0, 2]])
    assert np.argwhere(~live).tolist() == [[0, 2], [1, 7]]
    assert np.array_equal(faulty[live], healthy[live])


def test_noise_alone_marks_no_element_dead():
    noise = speckle(np.random.default_rng(0), (2, 12, 3000)).astype(np.complex64)
    before = noise.copy()
    assert correct_elements(noise).live.all()
    assert np.array_equal(noise, before)


def test_neighbour_coherence_equals_numpy():
    rng = np.random.default_rng(0)
    row = (speckle(rng, (40, 300)) + speckle(rng, (300,))) * np.geomspace(1e-3, 1, 40)[:, None] + 1j
    blocks = row[:, np.array([[0], [172]]) + np.arange(128)]
    energy = np.vecdot(blocks, blocks).real
    coherence = np.vecdot(blocks[:-1], blocks[1:]) / np.sqrt(energy[:-1] * energy[1:])
    varying = blocks.var(axis=(1, 2)) > 1e-3 * np.abs(blocks.mean(axis=(1, 2))) ** 2
    power, live, in_phase, quadrature = _neighbour_coherence(row.astype(np.complex64))
    assert (live.tolist(), 10 < varying.sum() < 30) == (varying.tolist(), True)
    assert np.abs(power - energy.sum(axis=1)).max() < 1e-3
    common = coherence.sum(axis=0)
    assert np.abs(in_phase + 1j * quadrature - coherence @ common.conj() / np.abs(common).sum()).max() < 1e-5


@given(st.integers(1, 900), st.integers(1500, 5000), st.integers(1, 19), st.sampled_from(["i2", "i4", "c8", "c16"]))
def test_overlap_save_equals_an_fft_of_the_whole_record(pulse, count, channels, kind):
    rng = np.random.default_rng(count)
    part = np.linspace(-0.5, 0.5, pulse)
    head = replace(HEAD, replica=np.exp(0.8j * np.pi * pulse * part**2))
    # The whole record wraps round, so its ends are left silent.
    record = np.pad(rng.integers(-3000, 3000, (1, channels, count - 600, 2)), ((0, 0), (0, 0), (300, 300), (0, 0)))
    samples, scale = (record.astype(kind), 1.0) if "i" in kind else (as_complex(record).astype(kind), 0.25)
    compressor = Compressor(head, count, False, "none")
    whole = compressor._by_whole_fft(samples, scale)
    assert compressor._overlap_save
    assert np.abs(compressor(samples, scale) - whole).max() < 1e-3 * np.abs(whole).max()


def test_faint_half_floats_are_scaled_before_they_can_overflow():
    record = np.random.default_rng(0).normal(0, 2e-6, (1, 2, 2000, 2)).astype(np.float16)
    compress = Compressor(HEAD, 2000, False, "none")
    assert np.array_equal(compress(record, 2.0**17), compress(record.astype(float) * 2**17))
