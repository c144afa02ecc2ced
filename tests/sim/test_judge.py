import math
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest

from rtsas.chain import Chain
from rtsas.config import Config
from rtsas.messages import Navigation, Soundings
from rtsas.sim.hil.bench import BenchOutcome
from rtsas.sim.hil.judge import Judge, PlotHistory
from rtsas.sim.hil.junit import write_junit
from rtsas.sim.hil.limits import Check
from rtsas.sim.hil.plan import Plan
from rtsas.sim.hil.player import Truth
from rtsas.sim.hil.report import write_report
from rtsas.sim.hil.scenario_file import ScenarioFile
from rtsas.sim.sensors import EPOCH_S
from support import scenario, simulated

AHEAD = np.array([0.5, np.sqrt(0.75), 0])  # the default course


@pytest.fixture(scope="module")
def published():
    return [m for _, m in Chain(Config()).run(simulated(scenario())[1]) if isinstance(m, Navigation | Soundings)]


def judged(published, change=lambda message: message):
    simulation, _ = simulated(scenario())
    judge, path, time_s = Judge(simulation.floor), simulation.path, simulation.ping_s
    for n, known in enumerate(zip(time_s, path.position_m(time_s), path.body_velocity_m_s(time_s), strict=True)):
        judge.sent(Truth(n, *known, EPOCH_S + known[0], 50.0))
    for message in filter(None, map(change, published)):
        judge.navigated(message, 50.04) if isinstance(message, Navigation) else judge.sounded(message)
    return judge


def test_a_good_run_has_small_figures(published):
    figures = judged(published).figures()
    small = {
        "max_step_along_mm": 0.3,
        "max_step_across_mm": 0.03,
        "max_step_sigmas": 4,
        "max_depth_mm": 5,
        "max_position_m": 0.01,
    }
    assert all(0 < figures[key] < most for key, most in small.items()), figures
    exact = {"min_valid_share": 11 / 12, "max_coast_s": 0.1, "max_missed_pings": 0, "max_latency_s": 0.04}
    assert {key: figures[key] for key in exact} == pytest.approx(exact, rel=0.011)


def test_errors_that_are_put_in_come_out(published):
    def spoil(found):
        if isinstance(found, Soundings):
            return replace(found, heads=tuple(replace(h, position_m=h.position_m - [0, 0, 0.2]) for h in found.heads))
        steps = tuple(
            replace(step, displacement_m=step.displacement_m + 0.01 * AHEAD - [0, 0, 0.004]) for step in found.steps
        )
        body = replace(found.body, velocity_m_s=found.body.velocity_m_s + np.array([0, 0.05, 0]))
        moved_m = found.position_m + 7 + AHEAD * (found.number == 9)
        return None if found.number in (4, 5, 6) else replace(found, steps=steps, body=body, position_m=moved_m)

    figures = judged(published, spoil).figures()
    expected = {"max_step_along_mm": 10, "max_step_down_mm": 4, "max_velocity_mm_s": 50, "max_position_m": 1}
    expected |= {"max_missed_pings": 3, "max_coast_s": 0.4, "min_valid_share": 8 / 12}
    assert {key: figures[key] for key in expected} == pytest.approx(expected, rel=0.02)
    assert figures["max_step_across_mm"] < 0.2
    assert figures["max_step_sigmas"] > 100
    depth_mm = judged(published, lambda m: spoil(m) if isinstance(m, Soundings) else m).figures()["max_depth_mm"]
    assert depth_mm == pytest.approx(200, rel=0.03)


def test_a_chain_that_says_nothing_fails_every_limit():
    figures = judged([]).figures()
    assert all(Check(key, value, 1e-3 if key.startswith("min") else 1).failed for key, value in figures.items())


def test_one_ping_says_nothing_of_position(published):
    assert math.isnan(judged(published[:1]).figures()["max_position_m"])


def test_a_long_history_stays_short_and_keeps_its_spikes():
    history = PlotHistory()
    for n in range(20_000):
        history.add(n, -5 if n == 7777 else math.nan if n % 2 else 0.1)
    time_s, values = history.columns()
    assert 500 <= len(time_s) <= 1000
    assert (np.diff(time_s) == 32).all()
    assert time_s[values == -5].tolist() == [7807]
    assert np.isfinite(values).all()


@pytest.mark.parametrize("heard", [True, False])
def test_the_reports_give_each_verdict_and_keep_names_as_text(published, tmp_path, heard):
    name = '<script>"&\x1b'
    plan = Plan(name, ScenarioFile(about=name), scenario(), None, ())
    checks = Check("max_depth_mm", 9, 5), Check("min_valid_share", 0.99, 0.9), Check("max_late_s", 3, None)
    outcome = BenchOutcome(plan, judged(published * heard), checks, {}, "", False, {name: 1}, EPOCH_S)
    write_junit(outcome, tmp_path / "junit.xml")
    write_report(outcome, tmp_path / "bench.html")
    (suite,) = ElementTree.parse(tmp_path / "junit.xml").getroot()
    assert (suite.get("tests"), suite.get("failures"), outcome.passed) == ("3", "1", False)
    failed = {case.get("name"): len(case) for case in suite.iter("testcase")}
    assert failed == {"ran_to_its_end": 0, "depth_mm": 1, "valid_share": 0}
    page = (tmp_path / "bench.html").read_text()
    assert ("<script" in page, "FAILED" in page, page.count("<svg"), "<img" in page) == (False, True, 8 * heard, heard)
