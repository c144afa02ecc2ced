"""What real vehicles and real seas bring. Each must give a right step or an honest sigma, and no finding."""

from dataclasses import replace

import numpy as np
import pytest

import rtsas
from rtsas.messages import Navigation, Soundings
from rtsas.navigation.micronav.stamp_jitter import StampJitter
from rtsas.sim.assess import rms, trial
from rtsas.sim.course import Course, Mowing
from rtsas.sim.flaws.channels import ChannelErrors, ElementOffsets
from rtsas.sim.flaws.faults import DeadChannels
from rtsas.sim.flaws.instruments import MemsAttitude, PingJitter, SerialAttitude, WavePressure
from rtsas.sim.hil.plan import make_plan
from rtsas.sim.hil.scenario_file import SHIPPED, read_scenario
from rtsas.sim.rigs import PRESETS
from rtsas.sim.scenario import Target
from rtsas.sim.scene.floor import Ramp
from rtsas.sim.scene.water import Water
from support import LIVELY, SMALL, assert_honest, assert_navigates, misreported, scenario, simulated, written

WIDE = replace(PRESETS["hisas"], range_m=45, altitude_m=7, snr_db=18)
CRABS = {"steady": Course(crab_deg=12), "lively": Course(crab_deg=5, wander=4, wander_pace=1.5)}


def quiet_trial(made, messages=None):
    """The errors, and the navigation as it was published. There must be no finding."""
    heard = []
    simulation, own = simulated(made)
    errors = trial(simulation, messages or own, listen=lambda _, message: heard.append(message))
    assert {each.kind for m in heard if isinstance(m, Soundings) for each in m.findings} == set()
    return errors, [message for message in heard if isinstance(message, Navigation)]


def fast(pings, rig=SMALL, **changes):
    return scenario(pings, rig, engine="fast", **changes)


@pytest.mark.parametrize(("elements", "dead"), [(16, (2, 6, 10, 14)), (12, (3, 6, 9))], ids=["4 of 16", "3 of 12"])
@pytest.mark.accuracy
def test_a_row_with_a_quarter_of_its_elements_dead_still_sounds(elements, dead):
    rig = replace(SMALL, elements=elements)
    errors, _ = quiet_trial(fast(10, rig, flaws=(DeadChannels(0, rows=(1,), elements=dead),)))
    assert len(errors.depth_m) > 350
    assert np.median(np.abs(errors.depth_m)) < 0.01
    assert_navigates(errors)


@pytest.mark.accuracy
def test_stamps_that_jitter_leave_the_steps_right():
    errors, _ = quiet_trial(fast(40, flaws=(PingJitter(0.001), SerialAttitude())))
    assert_navigates(errors, (0.3, 0.05, 0.06))


@pytest.mark.parametrize("how", ["steady", "changing", "dithered"])
def test_right_stamps_are_given_no_jitter_whatever_their_rate(how):
    rng = np.random.default_rng(0)
    intervals_s = {"steady": [0.1] * 60, "changing": [0.1] * 30 + [0.16] * 30, "dithered": rng.uniform(0.08, 0.12, 60)}
    jitter = StampJitter()
    sigmas_s = [jitter.sigma_s(each, rng.normal(1.5 * each, 5e-5), 1.5) for each in intervals_s[how]]
    assert max(sigmas_s) < 1e-4


def test_the_jitter_of_stamps_is_measured():
    intervals_s = 0.1 + np.diff(np.random.default_rng(0).normal(0, 0.001, 200))
    jitter = StampJitter()
    assert abs(np.median([jitter.sigma_s(each, 0.15, 1.5) for each in intervals_s]) - 0.001) < 0.0003


@pytest.mark.accuracy
def test_waves_over_the_gauge_are_kept_out_of_the_depths():
    errors, navigation = quiet_trial(LIVELY, misreported(LIVELY, WavePressure(0.2, 7)))
    settled_m = errors.position_m[16:, 2]
    assert rms(settled_m) < 0.07  # half that of the pressure
    assert np.abs(settled_m / [each.position_sigma_m[2] for each in navigation[16:]]).max() < 4


@pytest.mark.long
@pytest.mark.accuracy
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_mismatched_and_misplaced_channels_leave_the_steps_right(seed):
    errors, _ = quiet_trial(scenario(30, flaws=(ChannelErrors(1.5, 15, seed), ElementOffsets(0.0003, seed))))
    assert_navigates(errors, (0.3, 0.3, 0.3))
    assert np.abs(errors.position_m).max() < 0.02


@pytest.mark.long
@pytest.mark.accuracy
def test_multipath_at_three_metres_spoils_neither_steps_nor_soundings():
    rig = replace(SMALL, depth_m=3, range_m=45)
    errors, _ = quiet_trial(fast(30, rig, water=Water(surface=0.9)))
    assert_navigates(errors, (0.3, 0.02, 0.05))
    assert len(errors.depth_m) > 600
    assert np.mean(np.abs(errors.depth_m) > 0.3) < 0.005


@pytest.mark.long
@pytest.mark.accuracy
def test_a_turn_of_twelve_degrees_a_second():
    made = fast(110, WIDE, course=Course(mowing=Mowing(10, 21)), scatterers_per_cell=5)
    errors, navigation = quiet_trial(made)
    simulation = simulated(made)[0]
    valid = np.array([each.body.valid for each in navigation])
    true_m_s = simulation.path.body_velocity_m_s(simulation.ping_s)
    velocity_m_s = [each.body.velocity_m_s for each in navigation] - true_m_s
    assert max(np.degrees(each.body.turn_rad_s[2]) for each in navigation) > 12
    assert valid.mean() > 0.75
    assert np.linalg.norm(rms(velocity_m_s[valid])) < 0.015
    assert np.abs(errors.step_m / errors.step_sigma_m).max() < 6


@pytest.mark.long
@pytest.mark.accuracy
@pytest.mark.parametrize("course", CRABS.values(), ids=CRABS)
def test_in_a_crab_the_along_track_sigma_is_true(course):
    errors, _ = quiet_trial(fast(60, WIDE, course=course, scatterers_per_cell=6))
    assert rms(errors.step_m / errors.step_sigma_m)[0] < 1.5
    assert_honest(errors)


@pytest.mark.long
@pytest.mark.accuracy
@pytest.mark.parametrize("height_m", [3, -3])
def test_over_a_cliff_the_sigmas_widen(height_m):
    rig = replace(PRESETS["muscle"], range_m=50, altitude_m=8)
    errors, _ = quiet_trial(fast(100, rig, ramps=(Ramp(7, 7.3, height_m, True),), scatterers_per_cell=6))
    assert np.abs(errors.step_m / errors.step_sigma_m).max() < 7


@pytest.mark.long
def test_with_a_mems_attitude_unit_the_echoes_focus_the_image(tmp_path):
    rig = replace(SMALL, range_m=45, altitude_m=7, snr_db=18)
    widths = []
    for flaws in (), (MemsAttitude(),):
        made = fast(130, rig, course=Course(0), targets=(Target(14, 35, 30),), flaws=flaws)
        simulation, messages = simulated(made)
        patch = rtsas.image(written(messages, tmp_path), simulation.targets_m[0, :2], (0.8, 0.8), pixel_m=0.002)
        widths.append(half_power_width_m(patch))
    assert widths[1] < 1.2 * widths[0]


def half_power_width_m(patch):
    """Along the track, which runs north."""
    power = np.abs(patch.image[0]) ** 2
    return (power.max(axis=1) > power.max() / 2).sum() * np.diff(patch.north_m[:2]).item()


@pytest.mark.long
def test_a_misfit_in_a_swell_does_not_inflate_the_process_noise_without_limit():
    file = replace(read_scenario(path := SHIPPED / "swell.toml"), seed=1, seconds=21)
    errors, _ = quiet_trial(make_plan(path, file).scenario)
    assert_navigates(errors, (0.4, 0.1, 0.1))
