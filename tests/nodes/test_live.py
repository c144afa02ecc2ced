"""The chain as real processes."""

import asyncio
import json
import os
import signal
from contextlib import ExitStack

import psutil
import pytest

from rtsas.bus.sockets import Bus
from rtsas.bus.watch import StatusWatcher
from rtsas.config import Config, load_config
from support import TIMEOUT_S, damage_ping, fetched, free_port, rtsas, started


@pytest.fixture
def config(short_folder):
    path = short_folder / "rtsas.toml"
    path.write_text(f'[bus]\ndirectory = "bus"\nmax_age_s = {TIMEOUT_S}\n[output]\ndirectory = "live"\n')
    return path


def family(process):
    return psutil.Process(process.pid).children(recursive=True)


def still_running(processes):
    """A process whose parent died may stay a zombie, where nothing reaps orphans."""
    for _ in range(TIMEOUT_S * 5):
        _, alive = psutil.wait_procs(processes, 0.2)
        if not (alive := [p for p in alive if p.is_running() and p.status() != psutil.STATUS_ZOMBIE]):
            break
    return alive


def assert_same_files(live, offline):
    for name in ("navigation.csv", "soundings.csv", "coarse_soundings.csv", "aiding.csv", "sidescan.msgpack"):
        assert (live / name).read_bytes() == (offline / name).read_bytes()
    summary, expected = (json.loads((folder / "summary.json").read_text()) for folder in (live, offline))
    del expected["survey"], expected["notes"]
    assert {key: summary[key] for key in expected} == expected
    assert expected["pings_sonar"] == 11
    assert 0 < summary["navigation_latency_p99_s"] <= summary["latency_p99_s"]


@pytest.fixture(scope="module")
def offline(survey, tmp_path_factory):
    folder = tmp_path_factory.mktemp("offline")
    assert rtsas("process", survey, "--out", folder).returncode == 0
    return folder


@pytest.mark.long
async def test_nodes_started_in_any_order_give_the_files_of_process_for_two_surveys(survey, config, offline):
    with ExitStack() as stack:
        watcher = StatusWatcher(stack.enter_context(Bus(load_config(config).bus)), Config().nodes)
        nodes = [stack.enter_context(started("node", name, "--config", config)) for name in sorted(Config().nodes)]
        ended = ""
        for _ in range(2):
            assert rtsas("replay", survey, "--config", config, "--speed", "max").returncode == 0
            async with asyncio.timeout(TIMEOUT_S):
                while "writer" not in watcher.status or watcher.status["writer"].ended in ("", ended):
                    await watcher.listen(1)
            ended = watcher.status["writer"].ended
        for node in nodes:
            node.send_signal(signal.SIGINT)
        assert [node.wait(TIMEOUT_S) for node in nodes] == [0] * 8
    assert_same_files(config.parent / "live", offline)
    assert_same_files(config.parent / "live" / "survey-2", offline)


def test_no_node_outlives_a_killed_supervisor(config):
    config.write_text('[bus]\ndirectory = "bus"\nnodes = ["ingest", "writer"]\n[output]\ndirectory = "live"\n')
    with started("run", config) as chain:
        assert chain.stdout.readline().startswith("Ready: 2 nodes")
        nodes = family(chain)
        assert len(nodes) == 2
        assert "another supervisor is already running" in rtsas("run", config).stderr
        chain.kill()
        assert (chain.communicate(timeout=TIMEOUT_S)[1], still_running(nodes)) == ("", [])


def test_a_replay_that_fails_midway_leaves_an_incomplete_survey(copy, config):
    damage_ping(copy, 7)
    with started("run", config, "--once") as chain:
        assert rtsas("replay", copy, "--config", config, "--speed", "max").returncode == 2
        assert chain.wait(TIMEOUT_S) == 0
    summary = json.loads((config.parent / "live" / "summary.json").read_text())
    assert (summary["complete"], summary["pings_in"], summary["pings_dropped"]) == (False, 7, 0)


def test_replay_without_a_chain_says_so(survey, config):
    config.write_text('[bus]\ndirectory = "bus"\nstart_wait_s = 0\n')
    result = rtsas("replay", survey, "--config", config)
    assert (result.returncode, "no ingest node came up" in result.stderr) == (1, True)


def test_the_demo_runs_until_ctrl_c_and_then_reports_draws_and_leaves_no_process(tmp_path):
    port, opened = free_port(), tmp_path / "opened"
    env = os.environ | {"BROWSER": f"sh -c 'echo $0 > {opened}' %s"}
    with started("demo", "--port", port, cwd=tmp_path, env=env) as demo:
        assert any(line.startswith("ping ") and " sonar " in line for line in demo.stdout)
        assert opened.read_text() == f"http://127.0.0.1:{port}/\n"
        while not json.loads(fetched(f"http://127.0.0.1:{port}/api/news"))["lines"]:
            assert demo.stdout.readline()
        processes = family(demo)
        demo.send_signal(signal.SIGINT)
        report, complaint = demo.communicate(timeout=TIMEOUT_S)
    assert (demo.returncode, "Traceback" in complaint, len(processes)) == (0, False, 12)
    assert [process for process in processes if process.is_running()] == []
    (folder,) = (tmp_path / "rtsas-demo").iterdir()
    assert all(
        (folder / name).read_bytes().startswith(b"\x89PNG") for name in ("survey.png", "sidescan.png", "image.png")
    )
    assert json.loads((folder / "summary.json").read_text())["complete"] is True
    assert float(report.split("step error")[1].split()[0]) < 1
    assert "99% latency" in report
