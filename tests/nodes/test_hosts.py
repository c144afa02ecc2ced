"""Nodes on two hosts, which here are two loopback addresses."""

import json
import shutil
import stat

import pytest
import zmq
import zmq.auth
from zmq.utils.monitor import recv_monitor_message

from rtsas.bus.sockets import Bus
from rtsas.config import load_config
from support import TIMEOUT_S, free_port, rtsas, started

HOSTS = {
    "127.0.0.2": ["ingest", "matched-filter", "delay", "unwrap"],
    "127.0.0.3": ["micronav", "bathymetry", "writer"],
}


@pytest.fixture
def configs(short_folder):
    """Each host's file, with keys made and swapped as the deployment guide says."""
    (short_folder / "allowed").mkdir()
    port, paths = free_port(15), []
    for host, nodes in HOSTS.items():
        assert rtsas("keygen", host, "--out", short_folder / host).returncode == 0
        shutil.copy(short_folder / host / f"{host}.key", short_folder / "allowed")
        paths.append(short_folder / host / "rtsas.toml")
        paths[-1].write_text(f"""
            [bus]
            directory = "bus"
            max_age_s = {TIMEOUT_S}
            watchdog_s = {TIMEOUT_S}
            hosts = {{ default = "127.0.0.2", micronav = "127.0.0.3", bathymetry = "127.0.0.3", writer = "127.0.0.3" }}
            first_port = {port}
            nodes = {json.dumps(nodes)}
            secret_key = "{host}.key_secret"
            allowed_keys = "../allowed"
            [imaging]
            enabled = false
            [output]
            directory = "live"
        """)
    return paths


@pytest.mark.long
def test_two_hosts_with_keys_give_the_files_of_process(survey, configs, tmp_path):
    with started("run", configs[0]), started("run", configs[1], "--once") as second:
        assert rtsas("replay", survey, "--config", configs[0], "--speed", "max").returncode == 0
        assert second.wait(TIMEOUT_S) == 0
    assert rtsas("process", survey, "--out", tmp_path, "--no-export").returncode == 0
    for name in ("navigation.csv", "soundings.csv"):
        assert (configs[1].parent / "live" / name).read_bytes() == (tmp_path / name).read_bytes()


@pytest.mark.parametrize(
    ("client", "outcome"),
    [("allowed", zmq.EVENT_HANDSHAKE_SUCCEEDED), ("unlisted", zmq.EVENT_HANDSHAKE_FAILED_AUTH), ("keyless", None)],
)
def test_only_a_key_on_the_list_is_let_in(configs, client, outcome):
    config, folder = load_config(configs[0]).bus, configs[0].parents[1]
    failures = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_DISCONNECTED
    with Bus(config) as bus, zmq.Context() as context, context.socket(zmq.SUB) as link:
        publisher = bus.publisher("ingest")
        if client != "keyless":
            listed = zmq.auth.load_certificate(folder / "127.0.0.3" / "127.0.0.3.key_secret")
            link.curve_publickey, link.curve_secretkey = listed if client == "allowed" else zmq.curve_keypair()
            link.curve_serverkey = zmq.auth.load_certificate(folder / "allowed" / "127.0.0.2.key")[0]
        with link.get_monitor_socket(zmq.EVENT_HANDSHAKE_SUCCEEDED | failures) as events:
            events.rcvtimeo, link.linger = 1000 * TIMEOUT_S, 0
            link.connect(publisher.socket.last_endpoint.decode())
            event = recv_monitor_message(events)["event"]
            link.disable_monitor()
    assert event == outcome if outcome else event & failures


def test_a_secret_key_is_private_and_is_never_replaced(tmp_path):
    assert rtsas("keygen", "ship", "--out", tmp_path).returncode == 0
    secret = (tmp_path / "ship.key_secret").read_bytes()
    assert stat.S_IMODE((tmp_path / "ship.key_secret").stat().st_mode) == 0o600
    assert b"secret-key" not in (tmp_path / "ship.key").read_bytes()
    again = rtsas("keygen", "ship", "--out", tmp_path)
    assert (again.returncode, (tmp_path / "ship.key_secret").read_bytes()) == (2, secret)


def test_check_names_a_key_that_is_missing(configs):
    assert "bus: TCP, encrypted, allowing 2 keys" in rtsas("check", configs[0]).stdout
    (configs[0].parents[1] / "allowed" / "127.0.0.3.key").unlink()
    refused = rtsas("check", configs[0])
    assert (refused.returncode, "has no 127.0.0.3.key; copy it from that host" in refused.stderr) == (2, True)
