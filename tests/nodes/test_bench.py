"""`rtsas hil` and `rtsas replay`, one after another against a chain that is left running."""

import csv
import json
import os
import re
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from xml.etree import ElementTree

import pytest

from onboard import onboard, write_config
from rtsas.sim.sensors import EPOCH_S
from support import TIMEOUT_S, free_port, pings_of, rtsas, scenario, simulated, started

SCENE = "sonar = {range_m = 25, snr_db = 15, scatterers_per_cell = 3}\nseafloor.depth_m = 25\n"


@pytest.fixture(scope="module")
def chain():
    """As if on another host: its bus and its sonar port are at another address. Attitude comes on a serial line."""
    with tempfile.TemporaryDirectory(prefix="rtsas-test-") as scratch:
        bus = f"max_age_s = {TIMEOUT_S}\nwatchdog_s = {TIMEOUT_S}\n"
        bus += f"hosts.default = '127.0.0.2'\nfirst_port = {free_port(15)}"
        path = write_config(Path(scratch), bus, everything=False)
        text = path.read_text().replace("127.0.0.1", "127.0.0.2").replace('"attitude", "heading", ', "")
        text += f"\n[[input]]\naddress = 'serial://{scratch}/tty'\nuse = ['attitude', 'heading']"
        path.write_text(text + f"\n[[velocity]]\naddress = 'udp://127.0.0.1:{free_port()}'")
        with onboard(path) as vehicle:
            vehicle.cables.__exit__()  # the commands bring their own
            yield vehicle


def verdicts(folder):
    (suite,) = ElementTree.parse(folder / "junit.xml").getroot()
    figures = {each.get("name"): float(each.get("value")) for each in suite.iter("property")}
    return figures, [case.get("name") for case in suite.iter("testcase") if len(case)]


def test_a_scenario_with_faults_is_judged_limit_by_limit(chain, tmp_path):
    (path := tmp_path / "test.toml").write_text(
        f"""{SCENE}seconds = 1.6
        path = {{altitude_m = 5, kind = "circle"}}
        fault = [{{kind = "lost-pings", at_s = 0.6, for_s = 0.2}}, {{kind = "dvl-dropout", at_s = 1}}]
        limits = {{max_step_across_mm = 0.1, max_depth_mm = 20, max_missed_pings = 0, max_coast_s = 0.3}}"""
    )
    chain.cables.send(pings_of(simulated(scenario())[1])[0])  # as if from a bench that was killed
    chain.until(lambda: chain.status["ingest"].pings_in)
    result = rtsas("hil", path, "--config", chain.path, "--out", tmp_path)
    figures, failed = verdicts(tmp_path)
    assert (result.returncode, result.stderr, failed) == (1, "", ["coast_s"]), result.stdout
    assert (figures["coast_s"], figures["valid_share"]) == pytest.approx((0.4, 12 / 14), abs=1e-4)
    assert "sonar dropped 2: never arrived whole" in (tmp_path / "bench.html").read_text()
    assert json.loads((chain.folder / "live" / "summary.json").read_text())["pings_in"] == 14


def test_a_restart_after_the_last_ping_and_a_writer_that_cannot_write_fail_the_run(chain, tmp_path):
    (path := tmp_path / "test.toml").write_text(f"{SCENE}seconds = inf\npath.altitude_m = 5\nlimits.max_restarts = 0")
    chain.heartbeats("micronav")
    live, before, heard = chain.folder / "live", dict(chain.status), len(chain.navigation)
    live.rename(kept := live.with_name("kept"))
    live.write_text("not a folder")
    with started("hil", path, "--config", chain.path, "--out", tmp_path) as bench:
        chain.until(lambda: len(chain.navigation) > heard)
        os.kill(before["velocity"].pid, signal.SIGSTOP)
        bench.send_signal(signal.SIGINT)
        chain.until(lambda: chain.status["writer"].ended != before["writer"].ended)
        os.kill(before["velocity"].pid, signal.SIGKILL)
        report, _ = bench.communicate(timeout=TIMEOUT_S)
    live.unlink()
    kept.rename(live)
    assert (bench.returncode, verdicts(tmp_path)[1]) == (1, ["ran_to_its_end", "restarts"])
    assert "writer: results cannot be written" in report


@pytest.mark.long
def test_a_vehicle_steered_by_our_velocity_holds_its_line(chain, tmp_path):
    port, velocity = free_port(), chain.config.velocity[0].address.rpartition(":")[2]
    (path := tmp_path / "test.toml").write_text(
        f"""{SCENE}seconds = 8
        path = {{altitude_m = 5, kind = "live", address = "udp://:{port}", silence_s = {TIMEOUT_S}}}
        limits = {{max_velocity_mm_s = 3, min_valid_share = 0.8}}"""
    )
    example = [sys.executable, Path(__file__).parents[2] / "examples" / "closed_loop.py"]
    with subprocess.Popen(
        [*example, "--poses", str(port), "--velocity", velocity, "--quiet", str(TIMEOUT_S)],
        stdout=subprocess.PIPE,
        text=True,
    ) as vehicle:
        try:
            result = rtsas("hil", path, "--config", chain.path, "--out", tmp_path)
        finally:
            vehicle.send_signal(signal.SIGINT)
        off_m, believed_m, blind_m = map(
            float, re.findall(r"[+-]\d+\.\d+", vehicle.communicate(timeout=TIMEOUT_S)[0])[-3:]
        )
    assert (result.returncode, verdicts(tmp_path)[1]) == (0, []), result.stdout
    assert abs(off_m - believed_m) < 0.01
    assert abs(off_m) < 0.3 * blind_m


def replayed(chain, before, count):
    """The ping numbers of each survey that is new, once there are so many."""

    def summaries():
        return sorted(set((chain.folder / "live").rglob("summary.json")) - before, key=lambda p: p.stat().st_mtime_ns)

    chain.until(
        lambda: (
            len(summaries()) >= count and all(json.loads(p.read_text() or "{}").get("complete") for p in summaries())
        )
    )
    tables = [csv.DictReader((path.parent / "navigation.csv").read_text().splitlines()) for path in summaries()]
    return [[(int(row["ping"]), row["source"]) for row in table] for table in tables]


def test_replay_plays_a_stretch_round_again_and_obeys_what_is_typed(chain, survey):
    assert "has no ping from --start 0.41 s" in rtsas("replay", survey, "--start", 0.41, "--stop", 0.45).stderr
    before, options = set((chain.folder / "live").rglob("summary.json")), ("--config", chain.path)
    assert (
        rtsas("replay", survey, *options, "--start", 0.4, "--stop", 0.7, "--loop", 2, "--speed", "max").returncode == 0
    )
    assert replayed(chain, before, 2) == [[(4, "coast"), (5, "sonar"), (6, "sonar"), (7, "sonar")]] * 2

    before = set((chain.folder / "live").rglob("summary.json"))
    with started("replay", survey, *options, "--interactive", "--speed", 0.01, stdin=subprocess.PIPE) as replay:
        chain.until(lambda: any((each.number, each.time_s) == (0, EPOCH_S) for each in chain.navigation))
        _, complaint = replay.communicate("pause\nseek 99\nSeek 0.9\nspeed max\n", TIMEOUT_S)
    assert (replay.returncode, complaint) == (0, "rtsas: seek 99: must be a number from 0 to 1.10\n")
    first, second = replayed(chain, before, 2)
    assert (first[0][0], len(first) < 9, [number for number, _ in second]) == (0, True, [9, 10, 11])
