"""`rtsas bench`. Whether this computer keeps up is not tested, only that the verdict follows from what is measured."""

import json
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtsas.bus.status import Status
from rtsas.config import load_config
from rtsas.imaging.stage import COARSENED
from rtsas.names import PER_PING_STAGES
from rtsas.sim.capacity import trial_settings
from rtsas.sim.capacity_report import Capacity, NodeLoad, in_words
from support import in_process, rtsas

IDLE = Status("imaging", 1, True, 0, 0, {}, {}, {}, 0.0, "", 0, cpu_s=2.0)
VEHICLE = """
bus = {directory = "/run/elsewhere", max_age_s = 30}
output.directory = "results"
sonar.address = "tcp-listen://127.0.0.1:9"
recorder.directory = "recordings"
modem.address = "serial:///dev/absent"
ingest.mounting_yaw_deg = 0.25
imaging.coarsen = 4
"""


def capacity(cores, **cpu_ms):
    return Capacity(100, 0.1, cores, {name: NodeLoad(each / 1e3, 0.0, 100, ()) for name, each in cpu_ms.items()})


@given(st.integers(1, 8), st.lists(st.integers(1, 150), min_size=3, max_size=3))
def test_it_keeps_up_if_each_node_fits_a_core_and_all_fit_the_cores(cores, cpu_ms):
    found = capacity(cores, **dict(zip(("delay", "writer", "imaging"), (each + 0.1 for each in cpu_ms), strict=True)))
    assert found.keeps_up == (max(cpu_ms) < 100 and sum(cpu_ms) < 100 * cores)
    assert ("does not keep up" in in_words(found)) != found.keeps_up


def test_the_verdict_names_the_margin_and_what_sets_it():
    assert "keeps up, with a margin of 4.0x, set by delay." in in_words(capacity(2, delay=25, writer=5))
    tight = in_words(capacity(1, delay=20, imaging=60))
    assert "1.2x, set by the nodes together. That leaves little to spare" in tight
    assert "all the rest would have 5.0x" in tight


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"dropped": {"too old": 50}, "pings_out": 50}, "dropped 50 of 100 pings: too old"),
        ({"mended": {COARSENED: 3}}, "lowered the resolution of 3 of its tiles"),
        ({"pid": 2}, "was restarted"),
    ],
)
def test_a_node_that_gave_way_fails_it_whatever_the_margin(changes, said):
    after = replace(IDLE, **{"pings_out": 100, "cpu_s": 3.0} | changes)
    found = Capacity(100, 0.1, 2, {"imaging": NodeLoad.between(IDLE, after, 100)})
    assert found.cpu_s == pytest.approx({"dropped": 0.02, "mended": 0.01, "pid": 0.03}[next(iter(changes))])
    assert (found.keeps_up, f"imaging {said}" in in_words(found)) == (False, True)


def test_the_trial_keeps_the_processing_and_none_of_the_vehicles_ports_or_folders(tmp_path):
    (path := tmp_path / "vehicle.toml").write_text(VEHICLE)
    (trial := tmp_path / "trial" / "rtsas.toml").parent.mkdir()
    trial.write_text(trial_settings(given := load_config(path)))
    config = load_config(trial)
    assert (config.processing, config.imaging) == (given.processing, given.imaging)
    assert set(given.nodes) - set(config.nodes) == {"sonar"}
    assert list(config.ports()) == ["downlink"]
    assert all(each.directory.startswith(str(trial.parent)) for each in (config.bus, config.output, config.recorder))


def test_too_few_pings_and_a_missing_file_are_refused(survey, tmp_path):
    assert in_process("bench", "--preset", "hisas", "--seconds", 1) == (
        2,
        "rtsas: the preset: has 4 pings in 1 s; 8 are needed\n",
    )
    status, said = in_process("bench", tmp_path / "absent.h5")
    assert (status, "absent.h5" in said) == (2, True)


@pytest.mark.long
def test_the_command_times_every_node_of_a_configuration_and_leaves_nothing(survey, tmp_path):
    (path := tmp_path / "vehicle.toml").write_text(VEHICLE)
    done = rtsas("bench", survey, "--config", path, "--json", cwd=tmp_path)
    found = json.loads(done.stdout)
    assert (done.returncode, found["pings"], round(found["period_s"], 3)) == (not found["keeps_up"], 12, 0.1)
    assert set(found["nodes"]) == {*PER_PING_STAGES, "imaging", "writer", "recorder", "downlink"}
    assert all(node["cpu_s"] > 1e-4 and node["latency_p99_s"] > 0 for node in found["nodes"].values())
    assert done.stderr == "rtsas: not timed, since they would open the vehicle's own ports: sonar\n"
    assert list(tmp_path.iterdir()) == [path]
