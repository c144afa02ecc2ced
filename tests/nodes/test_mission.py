"""One mission through all the nodes, from the sonar's and the sensors' bytes to the INS and the disk."""

import asyncio
import json
import os
import socket
import tempfile
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from mcap.reader import make_reader
from prometheus_client.parser import text_string_to_metric_families

from onboard import by_ping, onboard, write_config
from rtsas.addresses import parse_address
from rtsas.bus.sockets import Bus
from rtsas.bus.status import End
from rtsas.bus.watch import StatusWatcher
from rtsas.config import load_config
from rtsas.names import NODES
from rtsas.sim.assess import assess
from rtsas.sim.files import write_truth
from support import TIMEOUT_S, assert_navigates, fetched, in_process, rtsas, scenario, simulated, started

PINGS, LOST = 16, 9
FILES = "navigation.csv", "soundings.csv", "coarse_soundings.csv", "aiding.csv", "sidescan.msgpack"


@pytest.fixture(scope="module")
def mission():
    simulation, messages = simulated(scenario(PINGS))
    groups = by_ping(messages)
    with tempfile.TemporaryDirectory(prefix="rtsas-test-") as scratch:
        seen = SimpleNamespace(folder=Path(scratch), simulation=simulation)
        with onboard(config := write_config(seen.folder)) as vehicle:
            velocity_port = parse_address(vehicle.config.velocity[0].address).port
            with socket.create_connection(("127.0.0.1", velocity_port), TIMEOUT_S) as ins, ins.makefile() as lines:
                vehicle.heartbeats("velocity")
                for count, group in enumerate(groups[:-1], 1):
                    if count == LOST + 1:
                        vehicle.send(group[:-1])
                        continue
                    vehicle.step(group)
                    if count % 4 == 0 or count == PINGS - 1:  # on busy cores, imaging would fall a whole queue behind
                        vehicle.settle(count)
                vehicle.heartbeats("monitor")
                seen.metrics = fetched(vehicle.config.monitor.address + "/metrics")
                seen.status = rtsas("status", "--config", config, "--json", "--wait", TIMEOUT_S)
                seen.table = rtsas("status", "--config", config, "--wait", TIMEOUT_S)
                seen.summary, seen.results = vehicle.finish(groups[-1])
                vehicle.until(lambda: vehicle.tiles and isinstance(vehicle.tiles[-1], End))
                seen.tiles = [tile for tile in vehicle.tiles if not isinstance(tile, End)]
                seen.niceness = {n: os.getpriority(os.PRIO_PROCESS, s.pid) for n, s in vehicle.status.items()}
                seen.sessions = {os.getsid(status.pid) for status in vehicle.status.values()}
                seen.velocity = [json.loads(lines.readline()) for _ in range(PINGS - 1)]
        seen.log, seen.down = vehicle.log(), rtsas("status", "--config", config)
        (seen.recording,) = (seen.folder / "recordings").iterdir()
        yield seen


def test_navigation_from_the_hardware_protocols_is_as_good_as_from_a_file(mission):
    write_truth(mission.folder / "truth.h5", mission.simulation)
    errors = assess(mission.results, mission.folder / "truth.h5")
    assert_navigates(errors, share=13 / 14)
    assert np.median(np.abs(errors.depth_m)) < 0.02
    summary = mission.summary
    assert (summary["origin_latitude_deg"], summary["origin_longitude_deg"]) == pytest.approx((44, 9.5), abs=2e-7)
    assert (summary["complete"], summary["pings_navigated"]) == (True, PINGS - 1)
    assert (summary["dropped"], summary["rejected"]) == ({"sonar": {"never arrived whole": 1}}, {})


def test_the_ins_gets_the_true_velocity_at_its_time_and_is_told_when_coasting(mission):
    numbers, reports, path = np.delete(np.arange(PINGS), LOST), mission.velocity, mission.simulation.path
    assert [n for n, report in zip(numbers, reports, strict=True) if not report["velocity_valid"]] == [0, LOST + 1]
    valid = [report for report in reports if report["velocity_valid"]]
    time_s = np.array([report["time_of_validity"] / 1e6 - 1_750_000_000 for report in valid])
    assert np.abs(time_s - mission.simulation.ping_s[np.setdiff1d(numbers, [0, LOST + 1])]).max() < 2e-6
    true_m_s = np.einsum("kij,ki->kj", path.world_from_body(time_s), path.velocity_m_s(time_s))
    error_m_s = [[report[key] for key in ("vx", "vy", "vz")] for report in valid] - true_m_s
    assert np.abs(error_m_s[2:]).max() < 0.003
    assert np.abs(error_m_s / np.sqrt([np.diag(report["covariance"]) for report in valid])).max() < 5
    assert all(report["time_of_transmission"] > report["time_of_validity"] + 40_000 for report in valid)


def test_a_recording_processes_to_the_live_result(mission, tmp_path):
    assert in_process("process", mission.recording, "--out", tmp_path, "--no-export") == (0, "")
    for name in FILES:
        assert (tmp_path / name).read_bytes() == (mission.results / name).read_bytes()


def test_a_recording_images_to_the_live_tiles(mission, tmp_path):
    assert {tile.name for tile in mission.tiles} == {"port", "starboard"}
    tile = max(mission.tiles, key=lambda each: each.weight.sum())
    size_m = tile.pixel_m * np.array(tile.image.shape[1:])
    patch = "--centre", *(tile.first_m + (size_m - tile.pixel_m) / 2), "--size", *size_m, "--pixel", tile.pixel_m
    assert in_process("image", mission.recording, *patch, "--head", tile.name, "--out", tmp_path / "a.h5")[0] == 0
    with h5py.File(tmp_path / "a.h5") as file:
        direct = file["image"][:]
    assert np.vdot(direct, tile.image).real > 0.98 * np.linalg.norm(direct) * np.linalg.norm(tile.image) > 0


def test_imaging_gives_way_to_every_other_node(mission):
    assert mission.niceness["imaging"] == max(mission.niceness.values()) > mission.niceness["micronav"]
    assert len(mission.sessions) == 1  # niceness counts only within one


async def test_a_recording_replays_to_the_live_result(mission, short_folder):
    config = short_folder / "rtsas.toml"
    config.write_text(f'[bus]\ndirectory = "bus"\nmax_age_s = {TIMEOUT_S}\n[output]\ndirectory = "again"\n')
    with started("run", config, "--once") as chain, Bus(load_config(config).bus) as bus:
        watcher, tiles = StatusWatcher(bus, ["imaging"], "tiles"), []
        async with asyncio.timeout(TIMEOUT_S):
            while not watcher.ready:
                await watcher.listen(1)
            with started("replay", mission.recording, "--config", config, "--speed", "max") as replay:
                while not (tiles and isinstance(tiles[-1], End)):
                    tiles += [envelope.message for envelope in await watcher.listen(1)]
                assert replay.wait(TIMEOUT_S) == 0
        assert (chain.communicate(timeout=TIMEOUT_S)[1], chain.returncode) == ("", 0)
    assert [each.image.tobytes() for each in tiles[:-1]] == [each.image.tobytes() for each in mission.tiles]
    for name in FILES:
        assert (short_folder / "again" / name).read_bytes() == (mission.results / name).read_bytes()


def test_any_mcap_reader_finds_navigation_and_status_as_json(mission):
    with (mission.recording / "000001.mcap").open("rb") as file:
        found = list(make_reader(file, validate_crcs=True).iter_messages())
    assert {channel.topic for _, channel, _ in found} == {"/pings", "/navigation", *(f"/status/{n}" for n in NODES)}
    navigation = [json.loads(message.data) for _, channel, message in found if channel.topic == "/navigation"]
    assert [each["ping"] for each in navigation] == [n for n in range(PINGS) if n != LOST]
    for schema, channel, message in found:
        if channel.topic != "/pings":
            assert (schema.encoding, channel.message_encoding) == ("jsonschema", "json")
            assert set(json.loads(schema.data)["properties"]) == set(json.loads(message.data))


def test_inspect_describes_the_recording(mission):
    text = rtsas("inspect", mission.recording).stdout
    assert f"pings: {PINGS - 1} in 1.5 s from 2025-06-15" in text
    assert "head port: to port, 2 rows of 12 elements" in text


def test_prometheus_gets_each_node_and_each_cause(mission):
    samples = [sample for family in text_string_to_metric_families(mission.metrics) for sample in family.samples]
    values = {(sample.name, *(sample.labels[key] for key in sorted(sample.labels))): sample.value for sample in samples}
    assert {key[1] for key in values if key[0] == "rtsas_up"} == set(NODES)
    assert values["rtsas_pings_out_total", "micronav"] == PINGS - 2
    assert values["rtsas_pings_dropped_total", "never arrived whole", "sonar"] == 1
    assert values["rtsas_memory_bytes", "delay"] > 5e7


def test_status_shows_the_nodes_and_exits_by_their_state(mission):
    status = json.loads(mission.status.stdout)
    assert (tuple(status), status["bathymetry"]["pings_out"]) == (NODES, PINGS - 2)
    assert mission.status.returncode == any(node["alarms"] for node in status.values())
    assert [line.split()[0] for line in mission.table.stdout.splitlines()[1 : len(NODES) + 1]] == list(NODES)
    assert "sonar dropped 1: never arrived whole" in mission.table.stdout
    assert (mission.down.returncode, mission.down.stdout[:15]) == (3, "No node answers")
    assert "rtsas sonar: dropped a ping: never arrived whole (1 so far)\n" in mission.log
