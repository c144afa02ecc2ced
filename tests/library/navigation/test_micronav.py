"""What the filter learns, what it turns away, and what it publishes."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtsas.chain import Chain
from rtsas.config import Config, MicronavConfig
from rtsas.geodesy import local_m, origin_deg
from rtsas.messages import Attitude, Depth, Dvl, Fix, Position
from rtsas.navigation.micronav.stage import Micronav
from rtsas.sim.assess import rms, trial
from rtsas.sim.sensors import EPOCH_S, SensorErrors
from support import SMALL, assert_navigates, scenario, simulated, without

ONE_SIDE = replace(SMALL, sides=("port",), range_m=20)
LONG = scenario(200, ONE_SIDE, errors=SensorErrors(attitude_bias_deg=(0, 0.1, 0.5), dvl_scale=0.01, fix_sigma_m=0.01))


def published(topic, messages):
    return [message for name, message in Chain(Config(), last="micronav").run(messages) if name == topic]


def navigate(unwrapped, **settings):
    stage = Micronav(MicronavConfig(**settings))
    return [navigation for message in unwrapped for navigation in stage.process(message)]


def position_errors_m(simulation, navigations):
    return np.array([n.position_m for n in navigations]) - simulation.path.position_m(simulation.ping_s)


def step_errors_m(simulation, navigations):
    steps_m = np.array([n.steps[0].displacement_m for n in navigations[1:]])
    return steps_m - np.diff(simulation.path.position_m(simulation.ping_s), axis=0)


def checks_of(navigations, source):
    return [verdict for n in navigations for verdict in n.verdicts if verdict.source == source]


@cache
def long_run():
    simulation, messages = simulated(LONG)
    return simulation, published("unwrapped", messages)


def without_aiding(unwrapped, *sources):
    """Of the "fixes" or the "depth"."""
    none = {"fixes": Fix(np.empty(0), np.empty((0, 2)), True, np.empty(0)), "depth": Depth(np.empty(0), np.empty(0))}
    return [replace(m, context=replace(m.context, **{source: none[source] for source in sources})) for m in unwrapped]


@pytest.mark.long
@pytest.mark.accuracy
def test_dvl_errors_are_estimated_from_echoes_and_used_without_them():
    simulation, unwrapped = long_run()
    unwrapped = without_aiding(unwrapped, "fixes")
    measured = navigate(unwrapped)
    learned = measured[-1].dvl_errors
    true = np.array([0.01, *np.radians([0.1, 0.3])])
    assert (np.abs(learned.value - true) < [1.5e-3, *np.radians([0.1, 0.1])]).all()
    assert (np.abs(learned.value - true) < 4 * learned.sigma).all()

    def coasting_drift_m(echoes_until):
        coasted = navigate([m if m.context.number < echoes_until else replace(m, heads=()) for m in unwrapped])
        assert {n.source for n in coasted[100:]} == {"coast"}
        return np.linalg.norm(
            (step_errors_m(simulation, coasted) - step_errors_m(simulation, measured))[100:].sum(axis=0)
        )

    assert coasting_drift_m(100) < 0.04 < 0.12 < coasting_drift_m(0)


def test_the_track_is_the_sum_of_its_steps():
    navigations = navigate(without_aiding(long_run()[1], "fixes", "depth"))
    summed_m = np.sum([n.steps[-1].displacement_m for n in navigations[3:]], axis=0)
    assert np.abs(navigations[-4].position_m - summed_m).max() < 1.2e-3


def test_depth_bounds_the_heave_drift_of_a_pitch_bias():
    simulation, unwrapped = long_run()
    held, free = (
        position_errors_m(simulation, navigate(without_aiding(unwrapped, *lost)))[:, 2] for lost in ([], ["depth"])
    )
    assert np.abs(held[20:]).max() < 0.006
    assert abs(free[-1] - free[0]) > 0.045


def test_fixes_bound_the_drift_of_a_heading_bias_without_making_the_steps_jump():
    simulation, unwrapped = long_run()
    fixed = navigate(unwrapped)
    free = navigate(without_aiding(unwrapped, "fixes"))
    assert np.abs(position_errors_m(simulation, fixed)[100:, :2]).max() < 0.025
    assert np.linalg.norm(position_errors_m(simulation, free)[-1]) == pytest.approx(30 * np.radians(0.5), abs=0.02)
    assert np.linalg.norm(position_errors_m(simulation, free)[-1]) < 3 * np.linalg.norm(free[-1].position_sigma_m)
    assert np.abs(step_errors_m(simulation, fixed)[100:]).max() < 0.6e-3


@pytest.mark.parametrize("wrong", [(0, 1), (8, 9)], ids=["first", "later"])
def test_the_track_recovers_from_an_outlying_fix(wrong):
    simulation, unwrapped = long_run()
    having = [n for n, m in enumerate(unwrapped) if len(m.context.fixes.time_s)][slice(*wrong)]

    def moved(m):
        return replace(
            m,
            context=replace(m.context, fixes=replace(m.context.fixes, coordinates=m.context.fixes.coordinates + 3e-4)),
        )

    navigations = navigate([moved(m) if n in having else m for n, m in enumerate(unwrapped)])
    refused = [verdict for verdict in checks_of(navigations, "fix") if not verdict.accepted]
    assert len(refused) == (1 if wrong[0] else 5)
    assert np.abs(refused[0].innovation) == pytest.approx([33.3, 24.1], abs=0.2)
    assert np.abs(position_errors_m(simulation, navigations)[120:]).max() < 0.04
    assert np.abs(step_errors_m(simulation, navigations)).max() < 3e-3


def test_fixes_alone_set_the_origin():
    messages = without(simulated(scenario(errors=SensorErrors(fix_sigma_m=0.01)))[1], Position)
    assert published("navigation", messages)[-1].origin_deg == pytest.approx([44, 9.5], abs=1e-6)


def spoiled(messages, kind, field, change, start_s, stop_s):
    def each(m):
        values = getattr(m, field).copy()
        chosen = (m.time_s >= EPOCH_S + start_s) & (m.time_s < EPOCH_S + stop_s)
        values[chosen] = change(values[chosen])
        return replace(m, **{field: values})

    return [each(m) if isinstance(m, kind) else m for m in messages]


@pytest.mark.parametrize(
    ("kind", "field", "change"),
    [
        (Dvl, "velocity_m_s", lambda x: 0 * x),
        (Dvl, "velocity_m_s", lambda x: -x),
        (Dvl, "velocity_m_s", lambda x: x + 0.3),
        (Dvl, "altitude_m", lambda x: 3 * x),
        (Depth, "depth_m", lambda x: 0 * x),
    ],
    ids=["DVL at rest", "DVL astern", "DVL off", "altitude", "depth"],
)
@pytest.mark.long
def test_recovers_from_a_bad_start(kind, field, change):
    simulation, messages = simulated(scenario(30))
    errors = trial(simulation, spoiled(messages, kind, field, change, -1, 0.1))
    assert_navigates(errors, (0.3, 0.03, 0.06), share=0.9)
    assert errors.sonar[3:].all()
    assert abs(errors.position_m[-1, 2]) < 0.01


def test_without_echoes_a_dvl_rejection_time_out_resets_the_velocity():
    simulation, messages = simulated(scenario(30))
    unwrapped = published("unwrapped", spoiled(messages, Dvl, "velocity_m_s", lambda x: -x, -1, 0.7))
    navigations = navigate([replace(message, heads=()) for message in unwrapped])
    assert np.abs(navigations[-1].velocity_m_s - simulation.path.velocity_m_s(simulation.ping_s[-1:])).max() < 0.04


def test_a_faulty_dvl_is_rejected_for_as_long_as_echoes_are_accepted():
    simulation, messages = simulated(scenario(30))
    navigations = published("navigation", spoiled(messages, Dvl, "velocity_m_s", lambda x: x + 0.2, 1, 9))
    assert [verdict.accepted for verdict in checks_of(navigations[10:], "dvl")] == [False] * 10
    assert checks_of(navigations, "dvl")[-1].innovation == pytest.approx([0.2] * 3, abs=0.03)
    assert np.abs(step_errors_m(simulation, navigations)).max() < 0.3e-3
    sources = {"depth", "delay port", "delay starboard", "surge port", "surge starboard"}
    assert {verdict.source for verdict in navigations[-1].verdicts if verdict.accepted} == sources


@pytest.mark.parametrize("cycles", [(1, 0), (-1, 2)])
def test_a_wrap_shared_by_a_whole_ping_is_caught(cycles):
    simulation, messages = simulated(scenario(rig=replace(SMALL, bandwidth_hz=10e3, range_m=60)))
    unwrapped = published("unwrapped", messages)
    wrapped = [
        replace(h, delay_s=h.delay_s + n * h.head.between_pings[:, None] / h.head.carrier_hz)
        for h, n in zip(unwrapped[6].heads, cycles, strict=True)
    ]
    navigations = navigate([*unwrapped[:6], replace(unwrapped[6], heads=tuple(wrapped)), *unwrapped[7:]])
    assert all(verdict.accepted for verdict in navigations[6].verdicts)
    assert np.abs(step_errors_m(simulation, navigations) - step_errors_m(simulation, navigate(unwrapped))).max() < 1e-6


def test_echoes_measure_a_turn_that_the_attitude_sensor_misses():
    simulation, messages = simulated(scenario())

    def drifting(m):
        return replace(m, angles_deg=m.angles_deg + np.outer(m.time_s - EPOCH_S, [0, 0, 0.5]))

    navigations = published("navigation", [drifting(m) if isinstance(m, Attitude) else m for m in messages])
    yaw_deg, sigma_deg = np.degrees([(n.yaw_rad.value[0], n.yaw_rad.sigma[0]) for n in navigations[1:]]).T
    error_deg = yaw_deg - np.degrees(np.diff(simulation.path.angles_rad(simulation.ping_s + 0.02)[:, 2]))
    assert abs(error_deg.mean()) < 0.01  # the sensor is out by 0.05 on each ping
    assert 0.4 < rms(error_deg / sigma_deg) < 2


@pytest.mark.accuracy
def test_control_points_lie_on_the_seafloor():
    simulation, messages = simulated(scenario())
    floors = [floor for n in published("navigation", messages) for floor in n.floor]
    points_m, sigma_m = (np.concatenate([getattr(f, name) for f in floors]) for name in ("position_m", "sigma_down_m"))
    error_m = np.abs(points_m[:, 2] - simulation.floor.down_m(points_m[:, :2]))
    assert len(error_m) > 11 * 50
    assert np.median(error_m) < 0.006
    assert 0.4 < np.median(error_m / sigma_m) / 0.6745 < 2


def test_the_slant_plane_baseline_measures_only_along_its_line_of_sight():
    simulation, messages = simulated(scenario(30))
    unwrapped = published("unwrapped", messages)
    baseline, full = (step_errors_m(simulation, navigate(unwrapped, method=m)) for m in ("slant-plane", "full"))
    heading_rad, depression_rad = np.radians([60 - 90, 18])
    sight = np.array([np.cos(heading_rad), np.sin(heading_rad), np.tan(depression_rad)]) * np.cos(depression_rad)
    assert rms(baseline @ sight) < 0.15e-3
    assert rms(baseline[:, 2]) > 10 * rms(full[:, 2])


def test_degrees_match_published_lengths():
    # One degree at 45 degrees on WGS 84 is 111,131.8 m of latitude and 78,846.8 m of longitude.
    assert local_m(np.array([45.5, -179.5]), np.array([44.5, 179.5])) == pytest.approx([111_131.8, 78_846.8], abs=0.1)


@given(st.floats(-80, 80), st.floats(-180, 180), st.floats(-5000, 5000), st.floats(-5000, 5000))
def test_an_origin_puts_its_point_back(latitude_deg, longitude_deg, north_m, east_m):
    at_deg = np.array([latitude_deg, longitude_deg])
    position_m = np.array([north_m, east_m])
    assert local_m(at_deg, origin_deg(at_deg, position_m)) == pytest.approx(position_m, abs=1e-3)
