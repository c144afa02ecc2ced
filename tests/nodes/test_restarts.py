"""Nodes that die or hang, under `rtsas run`."""

import os
import signal

import numpy as np
import pytest

from onboard import UPSTREAM, by_ping, onboard, write_config
from rtsas.formats.recording import Recording
from rtsas.formats.stored import read_table
from rtsas.names import NODES
from rtsas.sim.assess import assess
from rtsas.sim.files import write_truth
from support import TIMEOUT_S, scenario, simulated

NAVIGATION_PATH = "sonar", "ingest", "matched-filter", "delay", "unwrap", "micronav"
BEFORE, DURING = 3, 2  # pings, for each node


@pytest.mark.parametrize("fault", ["killed", pytest.param("frozen", marks=pytest.mark.long)])
def test_each_node_in_turn_comes_back_and_what_it_missed_is_counted(short_folder, fault):
    total = len(NODES) * (BEFORE + DURING) + BEFORE
    simulation, messages = simulated(scenario(total))
    groups, missed = by_ping(messages), {}
    watchdog_s = 3 if fault == "frozen" else TIMEOUT_S
    with onboard(write_config(short_folder, f"max_age_s = {TIMEOUT_S}\nwatchdog_s = {watchdog_s}")) as vehicle:
        for n, name in enumerate(NODES):
            first = n * (BEFORE + DURING) + BEFORE
            vehicle.step(*groups[first - BEFORE : first])
            vehicle.settle(first)
            vehicle.heartbeats("recorder", 5 * (name == "recorder"))  # in which it flushes
            missed[name], pid = {first, first + 1}, vehicle.status[name].pid
            os.kill(pid, signal.SIGSTOP)
            during = groups[first : first + DURING]
            if name == "sensors":  # the pings go on, with the attitude held
                during = [group[-1:] for group in during]
            (vehicle.send if name in NAVIGATION_PATH else vehicle.step)(*during)
            if name in UPSTREAM:
                feeder = UPSTREAM[name]
                wanted = len(set(range(first + DURING)).difference(*map(missed.get, feeders(name, missed))))
                vehicle.until(lambda feeder=feeder, wanted=wanted: vehicle.status[feeder].pings_out == wanted)
            if fault == "killed":
                os.kill(pid, signal.SIGKILL)
            vehicle.until(lambda name=name, pid=pid: vehicle.status[name].pid != pid and vehicle.status[name].ready)
            vehicle.heartbeats(name)  # in which its neighbours find it
        vehicle.step(*groups[-BEFORE:-1])
        vehicle.settle(total - 1)
        dropped, restarts = vehicle.counts("dropped"), {name: each.restarts for name, each in vehicle.status.items()}
        summary, results = vehicle.finish(groups[-1])

    assert restarts == dict.fromkeys(NODES, 1)
    expected = {"sonar": {"never arrived whole": DURING}} | {name: {"node restarted": DURING} for name in UPSTREAM}
    expected["bathymetry"]["no navigation"] = 3 * DURING  # while delay, unwrap and micronav were down
    assert dropped == expected
    assert vehicle.log().count("has stopped answering") == len(NODES) * (fault == "frozen")
    navigated = sorted(set(range(total)).difference(*map(missed.get, NAVIGATION_PATH)))
    assert [each.number for each in vehicle.navigation] == navigated
    assert read_table(results / "navigation.csv")["ping"].tolist() == sorted(set(navigated) - missed["writer"])
    assert (results.name, summary["complete"], summary["restarts"]) == ("live", True, restarts)
    (folder,) = (short_folder / "recordings").iterdir()
    recorded = [ping.context.number for ping in Recording(folder).messages()]
    assert recorded == sorted(set(range(total)) - missed["sonar"] - missed["ingest"] - missed["recorder"])

    write_truth(short_folder / "truth.h5", simulation)
    errors = assess(results, short_folder / "truth.h5")
    assert errors.distance_m > 5
    assert np.abs(errors.position_m).max() < 0.03
    assert errors.sonar[-2:].all()
    assert np.median(np.abs(errors.depth_m)) < 0.02


def feeders(name, missed):
    """The nodes before this one that have been stopped so far."""
    while name := UPSTREAM.get(name):
        yield from [name] * (name in missed)
