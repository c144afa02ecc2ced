"""From simulated echoes to the result files, held against the truth."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.signal

from rtsas.config import Config, MatchedFilterConfig
from rtsas.messages import Depth, Dvl, Echoes, Position
from rtsas.sim.assess import rms, trial
from rtsas.sim.course import Course
from rtsas.sim.rigs import PRESETS
from support import SMALL, as_complex, assert_honest, assert_navigates, scenario, simulated, with_echoes, without

ONE_SIDE = replace(SMALL, sides=("starboard",))


def assert_sounds(errors, median_mm, per_ping):
    assert len(errors.depth_m) > per_ping * len(errors.position_m)
    assert 1e3 * np.median(np.abs(errors.depth_m)) < median_mm
    assert 0.4 < np.median(np.abs(errors.depth_m / errors.depth_sigma_m)) / 0.6745 < 2.5


@pytest.mark.accuracy
def test_steps_and_soundings_are_right():
    errors = trial(*simulated(scenario()))
    assert_navigates(errors)
    assert 1e3 * np.abs(errors.position_m).max() < 12
    assert_sounds(errors, 8, 40)


@pytest.mark.parametrize(
    ("rig", "course", "limits_mm", "median_mm"),
    [
        (replace(PRESETS["hisas"], range_m=80, altitude_m=12, sides=("port",)), Course(359.9), (0.4, 0.06, 0.1), 12),
        (
            replace(ONE_SIDE, bandwidth_hz=10e3, pulse_s=4e-3, range_m=70, altitude_m=10),
            Course(215),
            (0.5, 0.03, 0.08),
            20,
        ),
        (replace(ONE_SIDE, rows=3, baseline_m=0.14), Course(130), (0.3, 0.02, 0.05), 8),
        (replace(ONE_SIDE, elements=8, speed_m_s=1.0, tx_position_m=(-0.2, 0.2, 0)), Course(290), (0.3, 0.03, 0.05), 8),
    ],
    ids=["hisas across north", "narrow band", "three rows", "transmitter astern"],
)
@pytest.mark.accuracy
def test_other_rigs(rig, course, limits_mm, median_mm):
    errors = trial(*simulated(scenario(12 if rig.speed_m_s > 1 else 24, rig, course=course, seed=1)))
    assert_navigates(errors, limits_mm, share=0.9)
    assert_sounds(errors, median_mm, 20)


@pytest.mark.accuracy
def test_steep_relief():
    errors = trial(*simulated(scenario(relief=3, seed=2)))
    assert_navigates(errors, (0.4, 0.03, 0.08))
    assert_sounds(errors, 15, 30)


@pytest.mark.accuracy
def test_one_row_navigates_from_the_altimeter_and_gives_no_soundings():
    errors = trial(*simulated(scenario(rig=replace(SMALL, rows=1))))
    assert_navigates(errors, (0.4, 0.1, 0.4))
    assert len(errors.depth_m) == 0


def test_one_element_coasts():
    errors = trial(*simulated(scenario(4, replace(ONE_SIDE, elements=1))))
    assert not errors.sonar.any()
    assert_honest(errors)


@pytest.mark.accuracy
def test_attitude_alone_is_enough():
    simulation, messages = simulated(scenario())
    errors = trial(simulation, without(messages, Dvl, Depth, Position))
    assert_navigates(errors)
    assert len(errors.depth_m) > 40 * 12
    # With no depth gauge, down counts from the first ping.
    assert 1e3 * np.median(np.abs(errors.depth_m + SMALL.depth_m)) < 8


def test_noise_alone_coasts_and_gives_no_soundings():
    errors = trial(*simulated(scenario(6, replace(SMALL, snr_db=-30))))
    assert not errors.sonar.any()
    assert len(errors.depth_m) == 0
    assert_honest(errors)


def test_order_of_rows_and_elements_does_not_matter():
    simulation, messages = simulated(scenario())
    order = np.array([[1], [0]]), np.random.default_rng(0).permuted(np.tile(np.arange(12), (2, 1)), axis=1)

    def shuffled(_, echoes):
        return Echoes(replace(echoes.head, rx_position_m=echoes.head.rx_position_m[order]), echoes.samples[order])

    assert np.array_equal(trial(simulation, with_echoes(messages, shuffled)).step_m, trial(simulation, messages).step_m)


def passband(_, echoes):
    head, factor = echoes.head, 12

    def real(baseband):
        fine = scipy.signal.resample(baseband, factor * baseband.shape[-1], axis=-1)
        carrier = np.exp(2j * np.pi * head.carrier_hz * np.arange(fine.shape[-1]) / (factor * head.sample_rate_hz))
        return (fine * carrier).real.astype(np.float32)

    rate_hz, skip = factor * head.sample_rate_hz, 1001
    changed = replace(head, sample_rate_hz=rate_hz, first_sample_s=skip / rate_hz, replica=real(head.replica))
    return Echoes(changed, real(as_complex(echoes.samples))[..., skip:])


@pytest.mark.parametrize(
    "change",
    [
        lambda _, echoes: replace(echoes, samples=as_complex(echoes.samples) * np.float32(1e-25)),
        lambda _, echoes: replace(echoes, samples=as_complex(echoes.samples).astype(complex) * 1e60),
        lambda _, echoes: replace(echoes, samples=echoes.samples.astype(np.int32) << 15),
        passband,
    ],
    ids=["tiny complex", "huge complex", "int32", "real passband"],
)
def test_every_kind_of_sample_gives_the_same_answer(change):
    simulation, messages = simulated(scenario(6))
    errors, plain = trial(simulation, with_echoes(messages, change)), trial(simulation, messages)
    assert errors.sonar.all()
    assert (1e3 * rms(errors.step_m - plain.step_m) < [0.1, 0.005, 0.01]).all()
    assert_sounds(errors, 8, 40)


def test_a_taper_costs_little():
    errors = trial(*simulated(scenario(6)), Config(matched_filter=MatchedFilterConfig("hamming")))
    assert_navigates(errors)
    assert_sounds(errors, 8, 40)
