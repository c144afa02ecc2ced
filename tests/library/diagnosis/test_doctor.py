"""`rtsas doctor` names each mistake, and its configuration mends it."""

import tomllib
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from outcomes import processed

from rtsas.chain import Chain
from rtsas.config import Config
from rtsas.formats.recording import RecordingFile
from rtsas.products.source import SurveyInputs, open_survey
from rtsas.reporter import SILENT
from rtsas.sim.course import Course
from rtsas.sim.flaws.channels import RowPhase
from rtsas.sim.flaws.faults import DeadChannels
from support import LIVELY, in_process, misreported, scenario, simulated, with_echoes, written


def heads(*names, **wiring):
    return [{"name": name, **wiring} for name in names or ("port", "starboard")]


#: The mistakes, words that name one, and the settings that mend them.
CASES = {
    "I and Q": ({"samples_conjugated": "both"}, "Q with the wrong sign", {"head": heads(conjugate_samples=True)}),
    "sweep": ({"replica_conjugated": "both"}, "sweeps the wrong way", {"head": heads(conjugate_replica=True)}),
    "elements": ({"elements_reversed": "both"}, "in reverse order", {"head": heads(reverse_elements=True)}),
    "one side's elements": ({"elements_reversed": "port"}, "Head port", {"head": heads("port", reverse_elements=True)}),
    "rows": ({"rows_swapped": "both"}, "rows are swapped", {"head": heads(reverse_rows=True)}),
    "sides": ({"sides_swapped": True}, "Port and starboard are swapped", {"swap_sides": True}),
    "roll": ({"roll_negated": True}, "Roll has the wrong sign", {"negate_roll": True}),
    "pitch": ({"pitch_negated": True}, "Pitch has the wrong sign", {"negate_pitch": True}),
    "radians": ({"attitude_in_radians": True}, "in radians", {"attitude_unit": "radians"}),
    "east": ({"heading_from_east": True}, "from east", {"negate_heading": True, "heading_offset_deg": 90}),
    "depth": ({"depth_negated": True}, "Depth has the wrong sign", {"negate_depth": True}),
    "DVL": ({"dvl_axes": "y,x,-z"}, "DVL", {"dvl_axes": "y,x,-z"}),
    "clock": ({"sonar_clock_ahead_s": 0.3}, "ahead of", {"sonar_clock_ahead_s": pytest.approx(0.3, abs=0.02)}),
    "sides and pitch": (
        {"sides_swapped": True, "pitch_negated": True},
        "Pitch has the wrong sign",
        {"swap_sides": True, "negate_pitch": True},
    ),
    "I and Q, and the clock": (
        {"samples_conjugated": "starboard", "sonar_clock_ahead_s": -0.4},
        "behind",
        {"head": heads("starboard", conjugate_samples=True), "sonar_clock_ahead_s": pytest.approx(-0.4, abs=0.005)},
    ),
}


@pytest.fixture
def doctor(capsys):
    def run(*arguments):
        """Its status, its explanation and its configuration."""
        return *in_process("doctor", *arguments), capsys.readouterr().out

    return run


def recorded(messages, folder, config=None):
    config = config or Config()
    with closing(RecordingFile(path := folder / "dive.mcap", config.processing)) as file:
        for topic, ping in Chain(config, "ingest").run(messages):
            if topic == "pings":
                file.add(ping, ping.context.time_s)
    return path


def assert_mends(text, survey, folder):
    (folder / "mended.toml").write_text(text)
    with open_survey(survey, SurveyInputs(folder / "mended.toml"), SILENT) as opened:
        run = processed(opened.messages(), folder, opened.config)
    simulation = simulated(LIVELY)[0]
    steps_m = np.column_stack([run.rows[f"step_{name}_m"] for name in ("north", "east", "down")])
    true_m = simulation.path.position_m(simulation.ping_s)[run.rows["ping"].astype(int)]
    assert np.median(np.abs(steps_m[1:] - np.diff(true_m, axis=0)), axis=0).max() < 1e-4
    assert (run.findings, len(run.soundings["ping"]) > 1200) == ([], True)


@pytest.mark.long
@pytest.mark.parametrize("store", [written, recorded], ids=["file", "recording"])
@pytest.mark.parametrize("case", CASES)
def test_a_mistake_is_named_and_mended(case, store, doctor, tmp_path):
    mistakes, words, settings = CASES[case]
    status, said, text = doctor(survey := store(misreported(LIVELY, **mistakes), tmp_path))
    assert (status, tomllib.loads(text)) == (1, {"version": 1, "installation": settings})
    assert any(line.startswith("MISTAKE") and words in line and "Evidence" in line for line in said.splitlines())
    assert_mends(text, survey, tmp_path)


def test_two_mistakes_are_mended_and_the_other_settings_are_kept(doctor, tmp_path):
    survey = written(misreported(LIVELY, rows_swapped="port", roll_negated=True, depth_negated=True), tmp_path)
    (tmp_path / "own.toml").write_text("[installation]\nnegate_depth = true\n[unwrap]\npings = 5\n")
    status, said, text = doctor(survey, "--config", tmp_path / "own.toml")
    mended = {"head": heads("port", reverse_rows=True), "negate_roll": True, "negate_depth": True}
    assert (status, said.count("MISTAKE")) == (1, 2)
    assert tomllib.loads(text) == {"version": 1, "installation": mended, "unwrap": {"pings": 5}}
    assert_mends(text, survey, tmp_path)


@pytest.mark.long
def test_a_correction_that_a_recording_should_not_have_had_is_taken_out(doctor, tmp_path):
    config = Config(installation=replace(Config().installation, negate_roll=True))
    status, _, text = doctor(survey := recorded(simulated(LIVELY)[1], tmp_path, config))
    assert (status, tomllib.loads(text)) == (1, {"version": 1})
    assert_mends(text, survey, tmp_path)


def test_a_sound_survey_passes_with_its_dead_channel_named_and_a_page_of_plots(doctor, tmp_path):
    made = replace(LIVELY, pings=24, flaws=(DeadChannels(0, side="port", rows=(2,), elements=(5,)),))
    status, said, text = doctor(written(simulated(made)[1], tmp_path), "--page", page := tmp_path / "doctor.html")
    assert (status, text.strip(), said.splitlines()[-1]) == (0, "version = 1", "No mistake was found.")
    assert "Head port has channels that are left out as dead: row 2 element 5." in said
    shown = page.read_text().lower()
    assert all(label in shown for label in ("channel level", "spectrum", "compressed pulse", "coherence"))
    assert shown.count("<svg") >= 8


@pytest.mark.long
def test_a_vehicle_that_hardly_moves_its_nose_is_told_what_that_cannot_show(doctor, tmp_path):
    calm = replace(LIVELY, course=Course(wander=0))
    status, said, text = doctor(written(misreported(calm, pitch_negated=True), tmp_path))
    assert (status, text.strip()) == (0, "version = 1")
    assert "cannot show the sign of pitch: the vehicle must change its pitch more" in said


@pytest.mark.long
def test_a_fault_that_no_setting_mends_is_still_reported(doctor, tmp_path):
    status, said, text = doctor(written(simulated(replace(LIVELY, flaws=(RowPhase(60),)))[1], tmp_path))
    assert (status, text.strip(), "NOT MENDED: integrity: row-phase" in said) == (1, "version = 1", True)


def test_a_survey_that_cannot_be_examined_is_refused_with_the_cause(doctor, survey, tmp_path):
    assert doctor(survey, "--stop", 0.5)[:2] == (
        2,
        f"rtsas: {survey}: has 6 pings between --start and --stop; the doctor needs 10 or more\n",
    )
    late = misreported(scenario(), sonar_clock_ahead_s=3600)
    status, said, text = doctor(written(late, tmp_path))
    assert (status, text, "attitude" in said) == (2, "", True)
    (page := tmp_path / "mine.html").write_text("mine")
    assert (doctor(survey, "--page", page)[0], page.read_text()) == (2, "mine")


@pytest.mark.long
@pytest.mark.parametrize("ahead_s", [18, -18])
def test_gps_time_is_found_on_a_line_that_is_shorter_than_its_offset(ahead_s, doctor, tmp_path):
    status, said, text = doctor(survey := written(misreported(LIVELY, sonar_clock_ahead_s=ahead_s), tmp_path))
    assert (status, said.count("MISTAKE")) == (1, 1)
    assert tomllib.loads(text)["installation"] == {"sonar_clock_ahead_s": pytest.approx(ahead_s, abs=0.005)}
    assert_mends(text, survey, tmp_path)


def test_a_silent_sonar_does_not_pass_and_a_mistyped_head_is_a_mistake(doctor, tmp_path):
    silent = with_echoes(simulated(scenario())[1], lambda _, echoes: replace(echoes, samples=0 * echoes.samples))
    status, said, _ = doctor(survey := written(silent, tmp_path))
    assert (status, said.splitlines()[-1][:12]) == (1, "NOT EXAMINED")
    (tmp_path / "own.toml").write_text('[installation]\nhead = [{name = "Port", reverse_rows = true}]\n')
    _, said, text = doctor(survey, "--config", tmp_path / "own.toml")
    assert ("names Port. Evidence: the heads are port, starboard" in said, text.strip()) == (True, "version = 1")
