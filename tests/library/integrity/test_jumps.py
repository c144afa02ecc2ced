"""A depth, a position or a fix that is wild must not take over, and pings that it did mislead lose their order."""

from dataclasses import replace

import numpy as np
import pytest
from outcomes import processed

from rtsas.geodesy import local_m
from rtsas.messages import Depth, Position
from rtsas.sim.course import Course
from rtsas.sim.flaws.faults import StuckDepth, WildFix, WildPosition
from rtsas.sim.flaws.instruments import WavePressure
from rtsas.sim.sensors import SensorErrors
from support import LIVELY, misreported, simulated, without

CLIMBING = replace(LIVELY, course=Course(climb=0.15))
WITH_FIXES = replace(LIVELY, errors=SensorErrors(fix_sigma_m=1.0))


def position_errors_m(run, base):
    """(pings, 3) on the Earth, so that a wrong origin counts."""
    simulation = simulated(base)[0]
    origin_deg = np.array([run.summary["origin_latitude_deg"], run.summary["origin_longitude_deg"]])
    shift_m = [*local_m(origin_deg, np.array(base.origin.place_deg)), 0]
    rows_m = np.column_stack([run.rows[f"{name}_m"] for name in ("north", "east", "down")])
    return np.abs(rows_m + shift_m - simulation.path.position_m(simulation.ping_s))


def with_depths(base, change):
    return [replace(m, depth_m=change(m.depth_m)) if isinstance(m, Depth) else m for m in simulated(base)[1]]


def graded(run):
    """The pings that have a sounding with an order."""
    return np.unique(run.soundings["ping"][run.soundings["iho_order"] != "none"]).astype(int)


@pytest.mark.parametrize("fault", [StuckDepth(5, 2), StuckDepth(3), StuckDepth(3, depth_m=4)], ids=str)
def test_a_gauge_that_sticks_never_takes_over(fault, tmp_path):
    run = processed(misreported(LIVELY, fault), tmp_path)
    assert position_errors_m(run, LIVELY).max() < 0.02
    assert (run.kinds, len(graded(run))) == ({"depth-refused"}, LIVELY.pings)


def test_a_gauge_that_freezes_at_its_last_reading_does_not_hold_a_climbing_vehicle_down(tmp_path):
    depth_m = float(simulated(CLIMBING)[0].path.position_m(np.array([4.0]))[0, 2])
    run = processed(misreported(CLIMBING, StuckDepth(4, depth_m=depth_m)), tmp_path)
    assert position_errors_m(run, CLIMBING).max() < 0.02
    assert run.kinds == {"depth-refused"}


@pytest.mark.parametrize("depth_m", [0, 5])
def test_a_gauge_that_starts_wrong_is_outvoted_and_the_first_pings_lose_their_order(depth_m, tmp_path):
    run = processed(misreported(LIVELY, StuckDepth(-0.5, 2, depth_m)), tmp_path)
    errors_m = position_errors_m(run, LIVELY)
    assert errors_m[0, 2] > 10
    assert errors_m[graded(run)].max() < 0.02
    assert ("depth-reset" in run.kinds, len(graded(run)) > 35) == (True, True)


@pytest.mark.parametrize("base", [LIVELY, CLIMBING], ids=["level", "climbing"])
@pytest.mark.parametrize("how", ["coarse", "noisy"])
def test_a_gauge_that_is_worse_than_it_states_is_not_taken_for_a_heavy_swell(base, how, tmp_path):
    rng = np.random.default_rng(0)

    def worse(depth_m):
        return np.round(depth_m, 1) if how == "coarse" else rng.normal(depth_m, 0.05)

    run = processed(with_depths(base, worse), tmp_path)
    assert position_errors_m(run, base).max() < 0.12
    assert run.findings == []


def test_pings_from_before_a_heavy_swell_was_found_lose_their_order(tmp_path):
    run = processed(misreported(LIVELY, WavePressure(1.0, 12)), tmp_path)
    sigmas = position_errors_m(run, LIVELY)[:, 2] / [each.position_sigma_m[2] for each in run.navigation]
    assert ("waves" in run.kinds, sigmas[0] > 100) == (True, True)
    assert sigmas[graded(run)].max() < 5


@pytest.mark.parametrize("fault", [WildPosition(-0.5), WildPosition(-0.5, 1.5), WildPosition(5)], ids=str)
def test_a_wild_position_does_not_move_the_survey(fault, tmp_path):
    run = processed(misreported(LIVELY, fault), tmp_path)
    assert position_errors_m(run, LIVELY).max() < 0.02
    assert run.kinds == ({"origin"} if fault.at_s < 0 else set())


@pytest.mark.parametrize("unaided", [(), (Position,)], ids=["positions", "fixes alone"])
@pytest.mark.parametrize("fault", [WildFix(0, by_m=(6000, 0)), WildFix(8, 4, (600, 0))], ids=["first", "later"])
def test_a_wild_fix_does_not_move_the_survey(fault, unaided, tmp_path):
    run = processed(without(misreported(WITH_FIXES, fault), *unaided), tmp_path)
    assert position_errors_m(run, WITH_FIXES).max() < 3
    assert ("fixes-refused" in run.kinds) == (fault.at_s > 0 or bool(unaided))


def test_pings_that_a_plausible_but_wrong_first_fix_misplaced_lose_their_order(tmp_path):
    run = processed(misreported(WITH_FIXES, WildFix(0, by_m=(60, 0))), tmp_path)
    errors_m = position_errors_m(run, WITH_FIXES)
    assert (errors_m.max() > 50, "track-moved" in run.kinds) == (True, True)
    assert errors_m[graded(run)].max() < 3
    assert len(graded(run)) > 20


@pytest.mark.parametrize("scale", [0, 0.1, 3.281], ids=["frozen", "bar", "feet"])
def test_a_gauge_that_does_not_follow_the_heave_loses_every_order(scale, tmp_path):
    def scaled(depth_m):
        return depth_m * scale if scale else 0 * depth_m + 20

    run = processed(with_depths(CLIMBING, scaled), tmp_path)
    assert ("depth-scale" in run.kinds, len(graded(run))) == (True, 0)


def test_a_gauge_that_comes_alive_late_is_believed_at_once(tmp_path):
    run = processed(misreported(LIVELY, StuckDepth(-0.5, 9, 5)), tmp_path)
    assert position_errors_m(run, LIVELY)[graded(run)].max() < 0.05
    assert len(graded(run)) > 15
