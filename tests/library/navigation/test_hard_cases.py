"""In each of these the filter must measure rightly or say that it is coasting. Its sigmas must hold either way."""

from dataclasses import replace

import numpy as np
import pytest

from rtsas.chain import Chain
from rtsas.config import Config
from rtsas.messages import Dvl, RawPing, SoundSpeed
from rtsas.sim.assess import trial
from rtsas.sim.course import Course
from rtsas.sim.effects import ElementGains, OtherSonar
from rtsas.sim.scenario import Rescale, Target
from rtsas.sim.sensors import SensorErrors
from spoilers import DarkSide, MirroredSeafloor, Shoal
from support import SMALL, assert_honest, assert_navigates, scenario, simulated, with_echoes, without

PINGS = 14
SHALLOW = replace(SMALL, depth_m=3)
NORTH = Course(0)
FINE_MM = (0.2, 0.01, 0.02)
ROUGH_MM = (0.6, 0.05, 0.1)

MEASURED = {
    "hovering": (FINE_MM, {"rig": replace(SMALL, speed_m_s=0)}),
    "going astern": (FINE_MM, {"rig": replace(SMALL, speed_m_s=-1)}),
    "stopping and backing": (FINE_MM, {"rig": replace(SMALL, speed_m_s=0.2), "course": Course(acceleration_m_s2=-0.3)}),
    "a turn": (FINE_MM, {"course": Course(turn_deg_m=3)}),
    "ten degrees of crab": (FINE_MM, {"course": Course(crab_deg=10)}),
    "heavy swell": (ROUGH_MM, {"course": Course(wander=4, wander_pace=1.5)}),
    "one side dark": (FINE_MM, {"effects": (DarkSide("port"),)}),
    "one side dark for a while": (FINE_MM, {"effects": (DarkSide("starboard", 0.4, 0.9),)}),
    "dead elements": (FINE_MM, {"effects": (ElementGains(((0, 10, 0), (1, 2, 0))),)}),
    "reversed elements": (FINE_MM, {"effects": (ElementGains(((0, 10, -1), (1, 0, -1), (1, 5, -1))),)}),
    "a lone bright target": (FINE_MM, {"targets": (Target(1, 15, 300),)}),
    "a shoal": (FINE_MM, {"course": NORTH, "effects": (Shoal((1, 15, 3), 4, (0.1, 0.05), 300),)}),
    "a shoal in step": (ROUGH_MM, {"course": NORTH, "effects": (Shoal((1, 18, 3), 3, (0.05, 0.02), 300, 0.002),)}),
    "multipath from a rough surface": (FINE_MM, {"rig": SHALLOW, "effects": (MirroredSeafloor(1.0),)}),
    "multipath from a glassy surface": (ROUGH_MM, {"rig": SHALLOW, "effects": (MirroredSeafloor(0.3, glassy=True),)}),
    "another sonar": (FINE_MM, {"effects": (OtherSonar(0.013, 20),)}),
    "another sonar in step with ours": (FINE_MM, {"effects": (OtherSonar(0.1, 30),)}),
    "a change of range scale": (FINE_MM, {"rescale": Rescale(7, 20, 0.06)}),
    "sides mounted askew": (FINE_MM, {"errors": SensorErrors(mounting_deg=(0.2, -0.15, 0.25))}),
}


@pytest.mark.parametrize("dvl", [True, False], ids=["DVL", "no DVL"])
@pytest.mark.parametrize("case", MEASURED)
@pytest.mark.long
@pytest.mark.accuracy
def test_measures_every_ping(case, dvl):
    limits_mm, changes = MEASURED[case]
    simulation, messages = simulated(scenario(PINGS, **changes))
    assert_navigates(trial(simulation, messages if dvl else without(messages, Dvl)), limits_mm)


def test_coasts_when_too_fast_for_overlap():
    errors = trial(*simulated(scenario(PINGS, replace(SMALL, speed_m_s=2.3))))
    assert not errors.sonar.any()
    assert_honest(errors)


def test_measures_up_to_the_end_of_the_overlap_and_coasts_beyond():
    errors = trial(*simulated(scenario(30, replace(SMALL, speed_m_s=1.6), course=Course(acceleration_m_s2=0.25))))
    assert errors.sonar[:8].all()
    assert not errors.sonar[-3:].any()
    assert_navigates(errors, (1.0, *ROUGH_MM[1:]), share=0.3)


@pytest.mark.parametrize("speed_m_s", [1.5, 0.3])
@pytest.mark.accuracy
def test_coasts_over_lost_pings_and_measures_again_at_once(speed_m_s):
    simulation, messages = simulated(scenario(PINGS, replace(SMALL, speed_m_s=speed_m_s)))
    errors = trial(simulation, [m for m in messages if not (isinstance(m, RawPing) and m.number in (4, 5, 6, 10))])
    assert np.flatnonzero(~errors.sonar).tolist() == [3, 6]
    assert_navigates(errors, FINE_MM, share=0.75)


def test_follows_the_dvl_round_a_long_turn_with_the_sonar_off():
    rescale = Rescale(5, 30, 15.0)
    course = Course(turn_deg_m=4)
    simulation, messages = simulated(scenario(9, course=course, rescale=rescale))
    errors = trial(simulation, [m for m in messages if not (isinstance(m, RawPing) and m.number in (6, 7))])
    assert np.abs(errors.position_m[-1]).max() < 0.4
    assert_honest(errors)


@pytest.mark.parametrize("pause_s", [60, 6e5])
def test_after_a_pause_with_no_sensors_it_reinitialises_from_the_vehicles_own_position(pause_s):
    simulation, messages = simulated(scenario(PINGS))
    later = [m if isinstance(m, SoundSpeed) else replace(m, time_s=m.time_s + pause_s) for m in messages]
    later = [replace(m, number=m.number + 50) if isinstance(m, RawPing) else m for m in later]
    heard = [m for topic, m in Chain(Config(), "micronav").run([*messages, *later]) if topic == "navigation"]
    assert [n.source for n in heard] == 2 * (["coast"] + ["sonar"] * (PINGS - 1))
    assert np.abs([n.position_m for n in heard[PINGS:]] - simulation.path.position_m(simulation.ping_s)).max() < 0.03


@pytest.mark.parametrize("altitude_m", [0.5, 24, 99.9])
def test_the_rows_override_a_wrong_altimeter(altitude_m):
    simulation, messages = simulated(scenario(PINGS))
    wrong = [replace(m, altitude_m=0 * m.altitude_m + altitude_m) if isinstance(m, Dvl) else m for m in messages]
    errors = trial(simulation, wrong)
    assert_navigates(errors, FINE_MM)
    assert (len(errors.depth_m) > 35 * PINGS, np.median(np.abs(errors.depth_m)) < 0.008) == (True, True)


def test_a_stuck_converter_measures_nothing():
    simulation, messages = simulated(scenario(PINGS))
    stuck = with_echoes(messages, lambda _, echoes: replace(echoes, samples=np.full_like(echoes.samples, 32767)))
    errors = trial(simulation, stuck)
    assert (errors.sonar.any(), len(errors.depth_m)) == (False, 0)


def test_a_point_target_with_no_seafloor_measures_sway_but_no_surge():
    rig = replace(SMALL, snr_db=-15, sides=("starboard",))
    errors = trial(*simulated(scenario(PINGS, rig, targets=(Target(1, 15, 30),))))
    assert errors.sonar.any()
    assert errors.step_sigma_m[:, 0].min() > 0.5e-3
    assert errors.step_sigma_m[errors.sonar, 1].min() < 0.3e-3
    assert_honest(errors)


def test_sides_too_misaligned_to_agree_are_rejected():
    errors = trial(*simulated(scenario(PINGS, errors=SensorErrors(mounting_deg=(0.5, -1, 1)))))
    assert errors.step_sigma_m[:, 1].min() > 0.3e-3
    assert_honest(errors)


@pytest.mark.accuracy
def test_an_ordinary_attitude_sensor_widens_the_sigmas_enough():
    errors = trial(*simulated(scenario(PINGS, errors=SensorErrors(0.02, (0.02, 0.02, 0.1)))))
    assert_navigates(errors, (0.5, 0.4, 0.3))
