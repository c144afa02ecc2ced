"""Each wrong installation is named, and what it spoils is withheld. A sound survey gets no finding."""

import re
from dataclasses import replace

import numpy as np
import pytest
from outcomes import processed

from rtsas.chain import Chain
from rtsas.config import Config
from rtsas.integrity.kinds import FINDING_KINDS
from rtsas.messages import Dvl, Position
from rtsas.sim.flaws.channels import RowPhase
from rtsas.topside.digests import Health
from rtsas.topside.packet import packet_of, read_packet
from support import LIVELY, ROOT, SMALL, in_process, misreported, scenario, simulated, without, written
from watching import digested, only

ORDER, VELOCITY = "order", "velocity"
MISTAKES = {
    "rows swapped": ({"rows_swapped": "both"}, "altimeter", {ORDER, VELOCITY}),
    "samples conjugated": ({"samples_conjugated": "both"}, "attitude-sign", {ORDER, VELOCITY}),
    "replica conjugated": ({"replica_conjugated": "both"}, "row-delay", {ORDER, VELOCITY}),
    "hardly any soundings": ({"replica_conjugated": "both"}, "few-soundings", {ORDER, VELOCITY}),
    "elements reversed": ({"elements_reversed": "both"}, "track", {ORDER, VELOCITY}),
    "one head's elements reversed": ({"elements_reversed": "port"}, "head-unused", set()),
    "sides swapped": ({"sides_swapped": True}, "attitude-sign", {ORDER, VELOCITY}),
    "roll negated": ({"roll_negated": True}, "attitude-sign", {ORDER, VELOCITY}),
    "pitch negated": ({"pitch_negated": True}, "attitude-sign", {ORDER, VELOCITY}),
    "heading from east": ({"heading_from_east": True}, "attitude-sign", {ORDER, VELOCITY}),
    "radians": ({"attitude_in_radians": True}, "attitude", {ORDER, VELOCITY}),
    "a late clock": ({"sonar_clock_ahead_s": 0.3}, "attitude", {ORDER, VELOCITY}),
    "depth negated": ({"depth_negated": True}, "surface", {ORDER}),
    "DVL axes swapped": ({"dvl_axes": "y,x,z"}, "dvl", {VELOCITY}),
    "DVL up for down": ({"dvl_axes": "x,y,-z"}, "dvl-mounting", set()),
}


def test_a_sound_survey_has_no_finding_and_nothing_withheld(tmp_path):
    run = processed(simulated(LIVELY)[1], tmp_path)
    assert run.findings == []
    assert all(each.body.valid for each in run.navigation[1:])
    assert len(run.soundings["ping"]) > 1000
    assert "none" not in run.soundings["iho_order"]


@pytest.mark.parametrize("case", MISTAKES)
def test_a_mistake_is_found_and_what_it_spoils_is_withheld(case, tmp_path):
    mistakes, kind, withheld = MISTAKES[case]
    run = processed(misreported(LIVELY, **mistakes), tmp_path)
    assert kind in run.kinds
    assert (set(run.soundings["iho_order"]) == {"none"}) == (ORDER in withheld)
    assert (np.mean([each.body.valid for each in run.navigation[20:]]) < 0.1) == (VELOCITY in withheld)


@pytest.mark.parametrize("unaided", [(), (Dvl,)], ids=["DVL", "no DVL"])
def test_a_track_that_runs_backwards_is_not_sent_as_valid(unaided, tmp_path):
    run = processed(without(misreported(LIVELY, elements_reversed="both"), *unaided), tmp_path)
    astern = [each.number for each in run.navigation if each.body.valid and each.body.velocity_m_s[0] < 0]
    assert max(astern, default=0) <= (12 if unaided else 0)


@pytest.mark.long
def test_a_wrong_replica_is_found_though_it_leaves_the_rows_coherent(tmp_path):
    distant = scenario(60, replace(SMALL, range_m=50, altitude_m=8), engine="fast")
    run = processed(misreported(distant, replica_conjugated="both"), tmp_path)
    assert np.median(run.soundings["coherence"]) > 0.7
    assert ("row-delay" in run.kinds, set(run.soundings["iho_order"])) == (True, {"none"})


def test_a_phase_between_the_rows_is_found_from_their_envelope(tmp_path):
    run = processed(simulated(replace(LIVELY, flaws=(RowPhase(60, "port"),)))[1], tmp_path)
    (finding,) = run.findings
    assert (finding["kind"], finding["subject"], finding["first_ping"]) == ("row-phase", "port", 0)
    assert abs(int(re.search(r"(\d+) degrees", finding["cause"])[1]) - 60) < 15


def test_echoes_that_measure_nothing_are_reported(tmp_path):
    fast = replace(LIVELY, pings=26, rig=replace(LIVELY.rig, speed_m_s=1.2))
    assert processed(simulated(fast)[1], tmp_path).kinds == {"no-echo-navigation"}


def test_a_position_that_parts_from_ours_late_in_the_survey_is_reported(tmp_path):
    messages = simulated(replace(LIVELY, pings=100))[1]
    jump_s = messages[-1].time_s - 13

    def jumped(message):
        return replace(message, coordinates=message.coordinates + 0.001 * (message.time_s > jump_s)[:, None])

    run = processed([jumped(m) if isinstance(m, Position) else m for m in messages], tmp_path)
    assert run.kinds == {"position"}
    assert abs(run.summary["origin_latitude_deg"] - 44) < 1e-6


def test_the_order_is_taken_back_from_pings_that_were_graded_before_the_finding(tmp_path):
    run = processed(misreported(LIVELY, pitch_negated=True), tmp_path)
    assert run.sounded[1].findings == ()
    assert (run.sounded[1].heads[0].iho_order != run.sounded[-1].heads[0].iho_order[0]).all()
    assert set(run.soundings["iho_order"][run.soundings["ping"] == 1]) == {"none"}


def test_a_finding_reaches_standard_error_and_the_report(tmp_path):
    survey = written(misreported(LIVELY, roll_negated=True), tmp_path)
    status, said = in_process("process", survey, "--out", tmp_path / "out")
    words = "integrity: attitude-sign, pings 0 to 55, velocity and IHO order withheld: The echoes measure roll in the"
    assert (status, words in said) == (0, True)
    report = (tmp_path / "out" / "report.html").read_text()
    assert (words in report, "none 100.0%" in report, "exclusive" in report) == (True, True, False)
    assert words in in_process("export", tmp_path / "out", "--format", "xyz")[1]


@pytest.mark.long
def test_calibration_refuses_a_survey_in_doubt_and_images_name_it(tmp_path):
    survey = written(misreported(LIVELY, roll_negated=True), tmp_path)
    status, said = in_process("calibrate", survey)
    assert (status, "A calibration would be wrong" in said) == (2, True)
    said = in_process("image", survey, "--centre", 10, -2, "--size", 0.3, 0.3, "--out", tmp_path / "patch.h5")[1]
    assert f"{survey}: integrity: attitude-sign" in said


@pytest.mark.parametrize(
    ("mistakes", "alarm"),
    [
        ({"depth_negated": True}, "soundings-doubted"),
        ({"dvl_axes": "y,x,z"}, "velocity-doubted"),
        ({"dvl_axes": "x,y,-z"}, "disagreement"),
    ],
)
def test_a_finding_reaches_the_ship_and_the_modem(mistakes, alarm):
    health = only(Health, digested(Chain(Config()).run(misreported(LIVELY, **mistakes))))[-2]
    kinds = [each.kind for each in health.alarms]
    assert alarm in kinds
    assert set(read_packet(packet_of(health, kinds, ())).alarms) == set(kinds)


def test_the_manual_has_every_kind_and_what_it_withholds():
    rows = re.findall(r"^\| `([\w-]+)` \|.*\| ([\w ,]+) \|$", (ROOT / "docs/integrity.md").read_text(), re.MULTILINE)
    documented = {kind: ("velocity" in words, "order" in words) for kind, words in rows}
    assert documented == {name: (each.withholds_velocity, each.withholds_order) for name, each in FINDING_KINDS.items()}
