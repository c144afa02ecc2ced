"""What each release wrote must open in this one. Its folder is never changed; a new format's version gets a new one.

Each holds twelve simulated pings of a small sonar: the survey, a configuration, the recording and the results that
they gave, their alignment with a second pass, a campaign's list, and a scenario.
"""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import rtsas
from rtsas.campaign.ledger import Ledger
from rtsas.cli.parser import build_parser
from rtsas.cli.passes import Passes
from rtsas.config import load_config
from rtsas.formats.exports import FORMATS
from rtsas.formats.sidescan import read_lines
from rtsas.formats.sources import open_source
from rtsas.formats.stored import Stored
from rtsas.messages import AnyPing
from rtsas.sim.hil.scenario_file import read_scenario
from support import in_process


@pytest.fixture(params=sorted(Path(__file__).parent.glob("[0-9]*")), ids=lambda path: path.name)
def release(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "release")


def table(path):
    return np.genfromtxt(path, delimiter=",", names=True, dtype=None, encoding="utf-8")


@pytest.mark.parametrize("name", ["survey.h5", "recording.mcap"])
def test_every_sample_is_read_and_gives_the_same_survey(release, name):
    with h5py.File(release / "survey.h5") as file, open_source(release / name) as source:
        samples = [each.heads[0].samples for each in source.messages() if isinstance(each, AnyPing)]
        assert (np.array_equal(samples, file["heads/starboard/samples"]), source.notes) == (True, [])
    config = release / "rtsas.toml" if name == "survey.h5" else None  # a recording holds its own
    summary = rtsas.process(release / name, release / "again", config=config)
    old_summary = json.loads((release / "results/summary.json").read_text())
    assert old_summary.keys() <= summary.keys()
    assert abs(summary["origin_latitude_deg"] - old_summary["origin_latitude_deg"]) < 1e-8
    assert (summary["pings_sonar"], summary["settings"]["bathymetry"]["spacing_m"]) == (11, 0.8)
    for path in (release / "results").glob("*.csv"):
        if path.name != "applied_tide.csv":
            old, new = (
                each.read_text().partition("\n")[0].split(",") for each in (path, release / "again" / path.name)
            )
            assert set(old) <= set(new)
    old, new = (table(release / each / "navigation.csv") for each in ("results", "again"))
    assert max(np.abs(old[axis] - new[axis]).max() for axis in ("north_m", "east_m", "down_m")) < 0.005
    old, new = (table(release / each / "soundings.csv")["down_m"] for each in ("results", "again"))
    assert (abs(len(old) - len(new)) < 10, abs(np.median(old) - np.median(new)) < 0.01) == (True, True)


def test_the_results_are_read_whole_and_exported(release):
    folder = release / "results"
    read = np.concatenate([batch.soundings["down_m"] for batch in Stored(folder).batches()])
    assert np.array_equal(read, down_m := table(folder / "soundings.csv")["down_m"])
    assert [line.traces[0].level_db.size > 50 for line in read_lines(folder / "sidescan.msgpack")] == [True] * 12
    assert in_process("export", folder, *(word for name in FORMATS for word in ("--format", name))) == (0, "")
    depth_m = np.loadtxt(folder / FORMATS["xyz"].file)[:, 2]
    assert np.abs(np.abs(depth_m) - (down_m - 1.2)).max() < 1e-3  # with the tide that was kept


def test_the_configuration_and_the_scenario_mean_the_same(release):
    config = load_config(release / "rtsas.toml")
    assert {"sonar", "sensors", "velocity", "recorder"} <= set(config.nodes)
    assert (config.velocity[0].format, config.matched_filter.taper, config.imaging.enabled) == ("pd6", "tukey", False)
    scenario = read_scenario(release / "scenario.toml")
    assert (scenario.seconds, [fault.at_s for fault in scenario.fault]) == (36, [4, 8, 14, 20, 24, 30])


def test_the_alignment_gives_its_track(release):
    words = "tomography", release / "survey.h5", "--aligned", release / "aligned", "--out", release
    track = Passes(build_parser().parse_args(map(str, words)), release, fewest=1).first().track
    assert np.array_equal(track.position_m[:, 0], table(release / "aligned/survey/navigation.csv")["north_m"])


def test_the_campaign_knows_its_line(release):
    (release / "campaign/survey").mkdir()
    (line,) = Ledger(release / "campaign", "process").lines([Path("/surveys/survey.h5")], None)
    assert line.name == "survey"
