import json
import os
import subprocess
import sys
import tracemalloc
from dataclasses import replace

import h5py
import numpy as np
import pytest

from rtsas.cli.flags import simulated as flags
from rtsas.config import Config
from rtsas.formats.stored import read_table
from rtsas.messages import SoundSpeed
from rtsas.products.process import process_messages
from rtsas.sim.rigs import PRESETS
from support import TIMEOUT_S, damage_ping, in_process, rtsas, scenario, simulated


def test_help_loads_nothing_heavy_and_its_choices_are_the_real_ones():
    code = "import sys, rtsas.cli.main as m; m.build_parser(); print({'numpy', 'zmq', 'rich'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-P", "-c", code], text=True, timeout=TIMEOUT_S) == "set()\n"
    assert tuple(PRESETS) == flags.PRESETS


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        ("", "required: COMMAND; see rtsas --help"),
        ("process a.h5", "required: --out; see rtsas process --help"),
        ("process a.h5 --out b --overw", "unrecognized arguments: --overw"),
        ("process a.h5 --out b --sound-speed 1500", "--sound-speed: takes a cast's file, not a speed"),
        ("run a.toml --config b.toml", "not allowed with"),
        ("check --config absent.toml", "absent.toml: cannot be read"),
        ("check absent.toml", "absent.toml: cannot be read"),
        ("node micronavigation", "micronavigation is no node; the nodes are ingest, "),
    ],
)
def test_a_wrong_command_line_gets_one_line(words, complaint):
    status, said = in_process(*words.split())
    assert (status, said.count("\n"), said.startswith("rtsas: "), complaint in said) == (2, 1, True, True), said


def test_what_the_terminal_cannot_show_is_spelt_out(tmp_path):
    (path := tmp_path / "Ålesund.toml").touch()
    done = rtsas("check", path, env=os.environ | {"PYTHONIOENCODING": "ascii"}, cwd=tmp_path)
    assert (done.returncode, done.stdout.endswith("\\xc5lesund.toml is valid\n")) == (0, True)


def test_results_are_replaced_only_when_asked(survey, tmp_path):
    (tmp_path / "navigation.csv").write_text("mine")
    (tmp_path / "track.geojson").write_text("mine too")
    refused = rtsas("process", survey, "--out", tmp_path)
    assert (refused.returncode, refused.stderr.count("\n")) == (2, 1)
    assert "already holds navigation.csv" in refused.stderr
    assert (tmp_path / "navigation.csv").read_text() == "mine"
    assert in_process("process", survey, "--out", tmp_path, "--overwrite") == (0, "")
    assert read_table(tmp_path / "navigation.csv")["ping"].tolist() == list(range(12))
    assert (tmp_path / "track.geojson").read_text() == "mine too"


@pytest.mark.parametrize(
    ("name", "complaint"), [("absent.h5", "No such file"), ("text\x1b.h5", "not an HDF5 file"), ("", "Is a directory")]
)
def test_what_is_no_survey_gets_one_line_and_costs_no_results(tmp_path, name, complaint):
    (tmp_path / "text\x1b.h5").write_text("ping,time\n")
    (tmp_path / "summary.json").write_text("mine")
    refused = rtsas("process", tmp_path / name, "--out", tmp_path, "--overwrite")
    assert (refused.returncode, refused.stderr[:-1].isprintable()) == (2, True)
    assert complaint in refused.stderr
    assert (tmp_path / "summary.json").read_text() == "mine"


def test_a_survey_with_no_usable_ping_replaces_nothing(copy, tmp_path):
    with h5py.File(copy, "r+") as file:
        file["attitude/roll_deg"][:] = np.nan
    (tmp_path / "navigation.csv").write_text("mine")
    status, said = in_process("process", copy, "--out", tmp_path, "--overwrite")
    assert (status, "attitude sample is out of range" in said) == (2, True)
    assert (tmp_path / "navigation.csv").read_text() == "mine"


def test_damage_in_the_middle_keeps_the_pings_before_it(copy, tmp_path):
    damage_ping(copy, 7)
    refused = rtsas("process", copy, "--out", tmp_path / "out")
    assert (refused.returncode, refused.stderr.count("\n")) == (2, 1)
    assert "copy.h5: heads/port/samples is damaged at index 7" in refused.stderr
    assert len(read_table(tmp_path / "out" / "navigation.csv")) == 7
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["complete"] is False


def test_north_and_east_keep_the_files_frame(copy, tmp_path):
    with h5py.File(copy, "r+") as file:
        seconds = file["position/time_s"][:] - file["pings/time_s"][0]
        del file["position/latitude_deg"], file["position/longitude_deg"]
        file["position/north_m"], file["position/east_m"] = 6_500_000 + 0.75 * seconds, -300 + 1.3 * seconds
    assert in_process("process", copy, "--out", tmp_path / "out")[0] == 0
    rows = read_table(tmp_path / "out" / "navigation.csv")
    assert (rows["north_m"][0], rows["east_m"][0]) == pytest.approx((6_500_000, -300), abs=1e-6)
    assert np.abs(np.diff(rows["north_m"]) - rows["step_north_m"][1:]).max() < 1e-3


@pytest.mark.long
def test_memory_does_not_grow_with_the_survey(tmp_path):
    messages, held = simulated(scenario(6))[1], []

    def laps():
        for lap in range(12):
            for m in messages:
                m = m if isinstance(m, SoundSpeed) else replace(m, time_s=m.time_s + 2 * lap)
                yield replace(m, number=m.number + 20 * lap) if hasattr(m, "number") else m
            held.append(tracemalloc.get_traced_memory()[0])

    tracemalloc.start()
    try:
        summary = process_messages(laps(), Config(), tmp_path)
    finally:
        tracemalloc.stop()
    assert summary["pings_sonar"] == 60
    # The sensors' histories are still filling towards their bound. One ping's delays would be 30 kB.
    assert held[-1] - held[2] < 54 * 5000
