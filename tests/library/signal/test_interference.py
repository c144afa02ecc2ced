from dataclasses import replace
from functools import lru_cache

import numpy as np
import pytest
import scipy.signal
from hypothesis import given, settings
from hypothesis import strategies as st

from plain.interference import spectrum_of_the_end
from rtsas.config import Config, MatchedFilterConfig
from rtsas.messages import Echoes, Ping
from rtsas.signal.interference import InterferenceFilter
from rtsas.signal.matched_filter import BURST_BLANKED, MUCH_BLANKED, SNAP_BLANKED, TONE_REMOVED, MatchedFilter
from rtsas.signal.spectral_lines import Periodogram, far_spectrum
from rtsas.sim.assess import trial
from rtsas.sim.flaws.mistakes import Mistakes
from rtsas.sim.flaws.noise import Bursts, Shrimp, Tone
from rtsas.sim.receiver import Losses
from rtsas.sim.scenario import Simulation, Target
from rtsas.sim.scene.solids import Thing
from support import SMALL, assert_navigates, pings_of, scenario, speckle

HEAD = replace(SMALL, elements=6).heads()[0]
RATE_HZ = HEAD.sample_rate_hz
COUNT = 4000
PULSE = len(HEAD.replica)
TIME_S = np.arange(COUNT) / RATE_HZ
OFF = MatchedFilterConfig(remove_tones=False, blank_impulses=False)


def echo_of(scatterers, head=HEAD):
    """Each unit of the scatterers' power gives about one of the echo's."""
    pulse = head.replica / np.linalg.norm(head.replica)
    return scipy.signal.fftconvolve(scatterers, pulse[None, None], axes=2)[..., :COUNT]


@lru_cache
def seafloor(fall_db=0.0):
    """Noise, and from a sixth of the way along an echo that is 10 dB over it at the end."""
    rng = np.random.default_rng(0)
    part = np.linspace(0, 1, COUNT)
    level = (part > 1 / 6) * np.maximum(part, 1 / 6) ** (-fall_db / 20 / np.log10(6))
    return echo_of(speckle(rng, (2, 6, COUNT)) * level) + 0.3 * speckle(rng, (2, 6, COUNT), 1)


def pickup(seed):
    return speckle(np.random.default_rng(seed), (2, 6), 1)[..., None]


def tone(frequency_hz, level_db, drift_hz_s=0.0):
    cycles = frequency_hz * TIME_S + drift_hz_s * TIME_S**2 / 2
    return 10 ** (level_db / 20) * pickup(abs(round(frequency_hz))) * np.exp(2j * np.pi * cycles)


def impulse(first, count, level_db, band=1.0, frequency_hz=0.0):
    wave = speckle(np.random.default_rng(first), (count,), max(band, 1 / count))
    wave = np.pad(wave / np.sqrt(np.mean(np.abs(wave) ** 2)), (first, COUNT))[:COUNT]
    return 10 ** (level_db / 20) * pickup(first) * wave * np.exp(2j * np.pi * frequency_hz * TIME_S)


def cleaned(samples, head=HEAD, config=None):
    real = samples.ndim == 3 and not np.iscomplexobj(samples)
    return InterferenceFilter(head, samples.shape[2], real, config or MatchedFilterConfig())(samples, 1.0)


def counts(found):
    return found.tones, found.snaps, found.bursts


def error_db(samples, clean):
    """Over the echo at the same range, or the far echo if that is more."""
    power = np.convolve(np.mean(np.abs(clean) ** 2, axis=(0, 1)), np.ones(51) / 51, "same")
    return 10 * np.log10(np.mean(np.abs(samples - clean) ** 2 / np.maximum(power, power[-100])))


def through_stage(stage, samples, head=HEAD):
    (echoes,) = stage.process(Ping(None, (Echoes(head, samples),), None))[0].heads
    return echoes.samples * np.where(echoes.polarity_reversed, -1, 1)[..., None] / 10 ** (echoes.gain_db / 20)


@pytest.mark.parametrize("fall_db", [0, 50])
@pytest.mark.parametrize(
    "tones",
    [
        [(0, 0)],
        [(7013, -14)],
        [(-21007, 30)],
        [(5000, 20, 800)],
        [(-3000, 10, -9000)],
        [(0, 25), (9000, 0), (-14000, -8), (22222, 12, 100)],
    ],
    ids=str,
)
def test_tones_are_taken_out(tones, fall_db):
    found = cleaned(seafloor(fall_db) + sum(tone(*each) for each in tones))
    assert counts(found) == (len(tones), 0, 0)
    assert error_db(found.samples, seafloor(fall_db)) < -24


@pytest.mark.parametrize("apart_hz", [90, 170, 260, 400])
def test_two_tones_that_beat_are_not_taken_for_one_that_drifts(apart_hz):
    """They are picked up almost alike, so no beam parts them."""
    waves = (np.exp(2j * np.pi * (5000 + n * apart_hz) * TIME_S) * (1 + 0.3 * pickup(n)) for n in (0, 1))
    assert error_db(cleaned(seafloor() + sum(waves)).samples, seafloor()) < -27


def test_seafloor_between_two_shadows_is_not_blamed_for_what_is_within_it():
    rng = np.random.default_rng(1)
    lit = np.abs(np.arange(COUNT) - 2000) < 500
    clean = echo_of(speckle(rng, (2, 6, COUNT)) * lit) + 0.3 * speckle(rng, (2, 6, COUNT), 1)
    snaps = [(first, 3) for first in range(1700, 2500, 70)]
    assert_blanked(cleaned(clean + sum(impulse(*each, 30) for each in snaps)), clean, *snaps)
    crowd = sum(impulse(first, 3, 35) for first in range(2560, 2660, 6))
    assert cleaned(clean + crowd).blanked_share < 0.05
    assert_blanked(cleaned(clean + impulse(1900, 300, 15) + impulse(2260, 2, 25)), clean, (1900, 300), (2260, 2))


def test_a_record_that_is_padded_with_zeros_keeps_them():
    recorded = np.arange(COUNT) < 2560
    found = cleaned((seafloor() + tone(7000, 10)) * recorded)
    assert not found.samples[..., ~recorded].any()
    assert error_db(found.samples[..., recorded], seafloor()[..., recorded]) < -24


def test_two_tones_in_one_bin_and_one_that_grows_with_the_gain():
    growing = tone(-8000, 20) * np.linspace(0, 1, COUNT) ** 2.5
    assert error_db(cleaned(seafloor() + tone(5000, 20) + tone(5030, 10) + growing).samples, seafloor()) < -22


def assert_blanked(found, clean, *stretches):
    """All of each, and little more; the other samples are as they were."""
    blanked = ~found.samples.any(axis=(0, 1))
    allowed = np.zeros(COUNT, bool)
    for first, count in stretches:
        assert blanked[first : first + count].all()
        margin = 8 if count < 10 else 40
        allowed[max(first - margin, 0) : first + count + margin] = True
    assert not (blanked & ~allowed).any()
    assert error_db(found.samples[..., ~blanked], clean[..., ~blanked]) < -24
    assert found.blanked_share == pytest.approx(blanked.mean())


@pytest.mark.parametrize("fall_db", [0, 50])
def test_snaps_are_blanked(fall_db):
    snaps = (300, 2, 25), (2500, 3, 45), (2540, 1, 35), (3900, 4, 15), (3985, 3, 30)
    found = cleaned(seafloor(fall_db) + sum(impulse(*each) for each in snaps))
    assert counts(found) == (0, 5, 0)
    assert_blanked(found, seafloor(fall_db), *(each[:2] for each in snaps))


@pytest.mark.parametrize(
    ("first", "count", "level_db", "band", "frequency_hz"),
    [
        (2500, PULSE, 20, 1, 0),
        (2500, 450, 10, 1, 0),
        (2400, 1200, 30, 0.5, 0),
        (2500, 60, 20, 1, 0),
        (2500, 450, 20, 0, 11000),
        (2500, 450, 12, 0, -20000),
        (2500, 600, 25, 0.04, 5000),
        (0, 450, 20, 1, 0),
        (3700, 300, 20, 1, 0),
        (3700, 300, 20, 0, -9000),
    ],
)
def test_a_burst_is_blanked(first, count, level_db, band, frequency_hz):
    found = cleaned(seafloor() + impulse(first, count, level_db, band, frequency_hz))
    assert counts(found) == ((0, 1, 0) if count < PULSE / 2 else (0, 0, 1))
    assert_blanked(found, seafloor(), (first, count))


def everything():
    """The strong tone hides both the weak one and the burst."""
    return tone(4000, 30) + tone(-7000, -3) + impulse(2600, 400, 15, 0, 15000) + impulse(1500, 3, 40)


def test_tones_and_impulses_together():
    found = cleaned(seafloor() + everything())
    assert counts(found) == (2, 1, 1)
    assert_blanked(found, seafloor(), (2600, 400), (1500, 3))


@pytest.mark.parametrize(("tones", "impulses", "expected"), [(True, False, (1, 0, 0)), (False, True, (0, 1, 0))])
def test_each_has_its_switch(tones, impulses, expected):
    config = MatchedFilterConfig(remove_tones=tones, blank_impulses=impulses)
    assert counts(cleaned(seafloor() + tone(4000, 0) + impulse(1500, 3, 40), config=config)) == expected


def passband(samples):
    fine = scipy.signal.resample_poly(samples, 4, 1, axis=-1)
    return (fine * np.exp(2j * np.pi * 0.23 * np.arange(fine.shape[-1]))).real


def in_counts(samples, scale, kind):
    return np.rint(scale * np.stack([samples.real, samples.imag], axis=-1)).astype(kind)


REAL_HEAD = replace(HEAD, sample_rate_hz=4 * RATE_HZ, carrier_hz=0.92 * RATE_HZ, replica=passband(HEAD.replica))
KINDS = {
    "int16": (HEAD, lambda x: in_counts(x, 50, np.int16)),
    "int32": (HEAD, lambda x: in_counts(x, 1e6, np.int32)),
    "tiny complex64": (HEAD, lambda x: (1e-25 * x).astype(np.complex64)),
    "huge complex128": (HEAD, lambda x: 1e60 * x),
    "real float32": (REAL_HEAD, lambda x: passband(x).astype(np.float32)),
    "real int16 with an offset": (REAL_HEAD, lambda x: np.rint(50 * passband(x) + 700).astype(np.int16)),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_sample_is_cleaned_and_counted_and_clean_ones_are_untouched(kind):
    head, convert = KINDS[kind]
    stage = MatchedFilter(MatchedFilterConfig())
    clean = through_stage(stage, convert(seafloor()), head)
    assert np.array_equal(clean, through_stage(MatchedFilter(OFF), convert(seafloor()), head))
    assert not stage.mended
    spoilt = convert(seafloor() + everything())
    before = spoilt.copy()
    found = through_stage(stage, spoilt, head)
    assert stage.mended == {TONE_REMOVED: 2, SNAP_BLANKED: 1, BURST_BLANKED: 1}
    assert np.array_equal(spoilt, before)
    assert error_db(found[..., :2300], clean[..., :2300]) < -20


@settings(max_examples=60, derandomize=True)
@given(
    first=st.integers(0, COUNT - PULSE),
    length=st.sampled_from([1, 2, 5, 20, 150, 600]),
    level_db=st.floats(0, 70),
    fall_db=st.sampled_from([0, 50]),
    conjugated=st.booleans(),
)
def test_an_echo_of_our_own_pulse_is_left_alone_however_bright_or_long(first, length, level_db, fall_db, conjugated):
    """It comes from one direction, so all the channels fade together."""
    profile = np.pad(speckle(np.random.default_rng(first), (length,), 1), (first, COUNT))[:COUNT]
    strength = 10 ** (level_db / 20) * np.sqrt(max(PULSE / length, 1))
    samples = seafloor(fall_db) + echo_of(strength * np.exp(1j * np.angle(pickup(1))) * profile)
    samples = samples.conj() if conjugated else samples
    assert cleaned(samples).samples is samples


def test_a_bright_echo_keeps_its_samples_among_interference():
    target = echo_of(1e3 * (np.arange(COUNT) == 2000) * np.ones((2, 6, 1)))
    found = cleaned(seafloor() + target + tone(3000, 10) + impulse(2350, 300, 20) + impulse(1960, 2, 45))
    assert counts(found) == (1, 1, 1)
    assert_blanked(found, seafloor() + target, (2350, 300), (1960, 2))
    assert error_db(found.samples[..., 2000:2150] - target[..., 2000:2150], seafloor()[..., 2000:2150]) < -20


def test_transmit_leakage_is_left_though_it_is_clipped_and_rings():
    ringing = np.pad(np.exp(-np.arange(100) / 10), (PULSE, COUNT))[:COUNT]
    leakage = 1e4 * (np.pad(HEAD.replica, (0, COUNT - PULSE)) + ringing) + impulse(0, PULSE, 75)
    samples = in_counts(seafloor() + leakage, 100, np.int32).clip(-32767, 32767)
    assert cleaned(samples).samples is samples


def test_without_compression_a_short_echo_is_no_impulse_but_a_tone_is_still_a_tone():
    head = replace(HEAD, replica=np.ones(1, np.complex64))
    samples = seafloor() + impulse(2000, 2, 50)
    assert cleaned(samples, head).samples is samples
    found = cleaned(samples + tone(6000, 5), head)
    assert counts(found) == (1, 0, 0)
    assert error_db(found.samples, samples) < -24


def test_dead_stuck_and_noisy_channels_neither_raise_nor_hide_anything():
    def spoilt(samples):
        samples = samples.copy()
        samples[0, 0] = 0
        samples[0, 1] = 3
        samples[1, 5] = 100 * speckle(np.random.default_rng(2), (COUNT,), 1)
        return samples

    samples = spoilt(seafloor())
    assert cleaned(samples).samples is samples
    found = cleaned(spoilt(seafloor() + tone(6000, 0) + impulse(2000, 3, 25)))
    assert counts(found) == (1, 1, 0)
    assert not found.samples[0, 0].any()
    live = np.s_[:, 2:5, 2100:]
    assert error_db(found.samples[live], seafloor()[live]) < -24


@settings(max_examples=100, derandomize=True)
@given(st.integers(PULSE, 900), st.integers(1, 2), st.integers(1, 3), st.sampled_from([0, 0.4, 100]), st.booleans())
def test_small_and_silent_records_stay_finite(count, rows, elements, scale, noisy):
    samples = seafloor() + noisy * (tone(4000, 20) + impulse(3900, 2, 45) + impulse(3500, 100, 35))
    samples = in_counts(samples[:rows, :elements, -count:], scale, np.int32)
    found = cleaned(samples)
    assert np.isfinite(found.samples).all()
    assert np.sum(np.abs(found.samples) ** 2.0) <= np.sum(samples**2.0)
    assert noisy or found.samples is samples


@pytest.mark.parametrize(("channels", "count", "parts"), [(4, 3000, 1), (3, 700, 2), (1, 200, 2)])
def test_the_quick_spectrum_equals_numpy_s_for_any_shape(channels, count, parts):
    rng = np.random.default_rng(0)
    weights = np.append(rng.random(count // 12 - 2), [0, 0])
    given = Periodogram.of(256, parts, 12), rng.standard_normal((channels, count * parts), "f4"), rng.random(channels)
    assert far_spectrum(*given, weights) == pytest.approx(spectrum_of_the_end(*given, weights), rel=1e-4)


def test_the_alarm_is_only_for_a_lasting_and_heavy_loss():
    stage = MatchedFilter(MatchedFilterConfig())
    light, heavy = (seafloor() + impulse(2000, count, 20) for count in (400, 1200))
    raised = []
    for samples in [heavy] + [light] * 20 + [heavy] * 20 + [light] * 20:
        through_stage(stage, samples)
        raised.append(stage.alarms() == [MUCH_BLANKED])
    assert (any(raised[:25]), all(raised[35:45]), any(raised[55:])) == (False, True, False)


@pytest.mark.parametrize(
    "changes",
    [
        {"losses": Losses(70, False)},
        {"things": (Thing(north_m=-8, east_m=12, size_m=(6, 3, 2), strength_db=25),), "losses": Losses(70)},
        {
            "targets": (Target(0.3, 12, 300), Target(0.3, -20, 30)),
            "rig": replace(SMALL, bandwidth_hz=10e3, pulse_s=4e-3),
        },
        {"mistakes": Mistakes(samples_conjugated="port", replica_conjugated="starboard"), "losses": Losses(70, False)},
    ],
    ids=["no gain", "a wreck", "bright points in a narrow band", "wrong sweeps"],
)
def test_nothing_is_taken_from_a_simulated_scene(changes):
    for ping in pings_of(Simulation(scenario(5, engine="fast", **changes)).messages()):
        assert all(cleaned(echoes.samples, echoes.head).samples is echoes.samples for echoes in ping.heads)


@pytest.mark.accuracy
def test_the_chain_navigates_and_sounds_through_interference_that_would_defeat_it():
    flaws = Tone(), Tone(9100, 10, 50), Shrimp(), Bursts(0.13, 0.003)
    simulation = Simulation(scenario(10, engine="fast", flaws=flaws))
    messages = list(simulation.messages())
    errors = trial(simulation, messages)
    assert_navigates(errors)
    assert len(errors.depth_m) > 300
    assert np.median(np.abs(errors.depth_m)) < 0.005
    defeated = trial(simulation, messages, Config(matched_filter=OFF))
    assert np.sum(np.abs(defeated.depth_m) < 0.02) < 100
