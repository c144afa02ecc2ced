"""The units, and a node's side of what systemd expects."""

import os
import re
import shlex
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from rtsas.names import NODES
from support import TIMEOUT_S, command, needs

UNITS = Path(__file__).parents[2] / "systemd"


def test_systemd_accepts_the_units(tmp_path):
    for unit in (*UNITS.glob("*.service"), *UNITS.glob("*.slice"), *UNITS.glob("*.target")):
        (tmp_path / unit.name).write_text(unit.read_text().replace("/opt/rtsas/bin/rtsas", sys.executable))
    for folder in UNITS.glob("*.service.d"):
        shutil.copytree(folder, tmp_path / folder.name)
    names = ["rtsas.target", "rtsas-prepare.service", "system-rtsas.slice"]
    names += [f"rtsas@{node}.service" for node in ("ingest", "bathymetry", "imaging")]
    verify = [needs("systemd-analyze"), "verify", "--man=no", *(tmp_path / name for name in names)]
    done = subprocess.run(verify, capture_output=True, text=True, timeout=TIMEOUT_S, check=False)
    # It only warns of a setting that it does not know.
    assert (done.returncode, [line for line in done.stderr.splitlines() if "rtsas" in line]) == (0, [])


def test_the_target_wants_every_node_and_each_runs_only_if_it_has_work(tmp_path):
    assert sorted(re.findall(r"rtsas@([\w-]+)\.service", (UNITS / "rtsas.target").read_text())) == sorted(NODES)
    (config := tmp_path / "rtsas.toml").write_text('[recorder]\ndirectory = "."')
    (condition,) = re.findall(r"^ExecCondition=(.*)", (UNITS / "rtsas@.service").read_text(), re.MULTILINE)

    def skipped(name, program=None):
        line = condition.replace("/etc/rtsas/rtsas.toml", str(config)).replace("$$", "$").replace("%i", name)
        words = shlex.split(line.replace("/opt/rtsas/bin/rtsas", program or " ".join(command())))
        return subprocess.run(words, timeout=TIMEOUT_S, check=False).returncode

    assert [skipped("recorder"), skipped("sonar"), skipped("sonar", "false")] == [0, 1, 0]
    config.write_text("[recorder")
    assert not skipped("sonar")  # so that it starts, and says what is wrong


@pytest.mark.parametrize("abstract", [False, True])
def test_a_node_says_ready_feeds_the_watchdog_from_its_loop_and_logs_for_the_journal(short_folder, abstract):
    (config := short_folder / "rtsas.toml").write_text('[bus]\ndirectory = "bus"\nstart_wait_s = 0')
    name, (journal, stream) = str(short_folder / "notify"), socket.socketpair()
    stream_id = "{0.st_dev}:{0.st_ino}".format(os.fstat(stream.fileno()))
    environment = os.environ | {"NOTIFY_SOCKET": "@" * abstract + name, "JOURNAL_STREAM": stream_id}
    with journal, stream, socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind("\0" * abstract + name)
        manager.settimeout(TIMEOUT_S)
        with subprocess.Popen(command("node", "unwrap", "--config", config), env=environment, stderr=stream) as node:
            try:
                heard = [manager.recv(4096) for _ in range(3)]
                assert (short_folder / "bus" / "unwrap").is_socket()
            finally:
                node.send_signal(signal.SIGTERM)
            while (last := manager.recv(4096)).startswith(b"WATCHDOG"):
                pass
        assert heard == [b"READY=1", *[b"WATCHDOG=1\nSTATUS=0 pings, 0.0 Hz"] * 2]
        assert (last, node.returncode, journal.recv(4096)) == (b"STOPPING=1", 0, b"<4>starting without micronav\n")
