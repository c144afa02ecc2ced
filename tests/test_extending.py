"""The examples of docs/extending.md, applied to a copy of the source."""

import json
import os
import re
import shutil
import struct
import subprocess
import sys
import textwrap
import zlib
from contextlib import ExitStack

import numpy as np
import pytest

import rtsas
from rtsas.names import NODES
from rtsas.node_table import NODE_TABLE, STAGES
from rtsas.topics import TOPICS, VEHICLE
from support import ROOT, TIMEOUT_S, manual_blocks, started
from support import rtsas as run_command


@pytest.fixture
def source(tmp_path):
    """With its compiled kernels, and laid out as it is installed."""
    shutil.copytree(ROOT / "rtsas", tmp_path / "source/rtsas")
    for folder in "nodes", "sim":
        shutil.copytree(ROOT / folder, tmp_path / "source/rtsas" / folder)
    return tmp_path / "source"


def using(source):
    return {"env": os.environ | {"PYTHONPATH": str(source)}}


def file_of(source, block):
    return source / re.match(r"# In ([\w/.]+)", block)[1]


def insert(path, before, text):
    head, found, tail = path.read_text().partition(before)
    assert found
    path.write_text(head + text + found + tail)


def test_the_table_of_nodes_is_sound():
    assert [NODE_TABLE[name].port for name in NODES] == list(range(1, len(NODES) + 1))
    earlier = {VEHICLE}
    for name, spec in STAGES.items():
        assert {TOPICS[topic].publisher for topic in spec.inputs} <= earlier
        earlier.add(name)


@pytest.mark.long
def test_a_stage_is_its_message_its_settings_its_module_and_one_row(source, survey, short_folder):
    message, settings, module, row = manual_blocks("extending.md", "A stage")
    insert(file_of(source, message), "def ping_time_s", message)
    insert(file_of(source, settings), "@dataclass(frozen=True)\nclass Config:", settings)
    insert(file_of(source, settings), "    node: tuple[", "    shoalest: ShoalestConfig = table(ShoalestConfig)\n")
    file_of(source, module).write_text(module)
    insert(file_of(source, row), '    NodeSpec("writer"', textwrap.indent(row.rstrip() + ",\n", "    "))
    config = short_folder / "rtsas.toml"

    config.write_text('shoalest.enabled = true\nbus.hosts.default = "127.0.0.1"\nbus.first_port = 7000')
    ports = dict(re.findall(r"  ([\w-]+): tcp://127.0.0.1:(\d+)", run_command("check", config, **using(source)).stdout))
    assert [ports[name] for name in ("bathymetry", "writer", "imaging", "shoalest")] == ["7006", "7007", "7013", "7015"]

    program = """
import json, sys, rtsas
with rtsas.subscribe("shoalest", config=sys.argv[1]) as messages:
    print("listening", flush=True)
    live = []
    while not isinstance(message := messages.receive(), rtsas.End):
        live.append(message.down_m)
print(json.dumps([live, [each.down_m for each in rtsas.stream(sys.argv[2], "shoalest")]]))
"""
    config.write_text(
        'shoalest.enabled = true\nimaging.enabled = false\noutput.directory = "live"\n'
        f'bus.directory = "bus"\nbus.max_age_s = {TIMEOUT_S}'
    )
    arguments = [sys.executable, "-P", "-c", program, config, survey]
    with ExitStack() as stack:
        chain = stack.enter_context(started("run", config, "--once", **using(source)))
        assert chain.stdout.readline().startswith("Ready: 8 nodes")  # the edits may have kernels compiled again
        subscriber = stack.enter_context(
            subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True, **using(source))
        )
        try:
            assert subscriber.stdout.readline() == "listening\n"
            assert run_command("replay", survey, "--config", config, "--speed", "max", **using(source)).returncode == 0
            live, offline = json.loads(subscriber.communicate(timeout=TIMEOUT_S)[0])
        finally:
            subscriber.kill()
        assert chain.wait(TIMEOUT_S) == 0
    expected = [
        np.concatenate([head.position_m[head.coherence >= 0.7, 2] for head in each.heads]).min()
        for each in rtsas.stream(survey, "soundings")
    ]
    assert live == offline == expected
    assert len(expected) == 12


def test_a_binary_protocol_is_one_file(source, tmp_path):
    (code,) = manual_blocks("extending.md", "A sensor protocol")
    file_of(source, code).write_text(code)

    def frame(depth_m):
        body = b"\xa5\x5a" + struct.pack("<f", depth_m)
        return body + struct.pack("<I", zlib.crc32(body))

    data = b"\xff\n$junk" + frame(11) + frame(12)[:7] + frame(13) + frame(14.5)
    (log := tmp_path / "gauge.bin").write_bytes(data)
    assert run_command("inspect", log).returncode == 2
    assert run_command("inspect", log, **using(source)).stdout.splitlines()[1:] == [
        "depth: 3 readings, the last 14.5 with no time",
        "rejected 1: gauge: wrong checksum",
    ]

    # The sensors node, given a byte at a time.
    program = f"""
from rtsas.config import Config, InputConfig
from rtsas.nodes.sensors import Sensors
node = Sensors(Config(input=(InputConfig("udp://127.0.0.1:1"),)))
node.feed = lambda message: print(getattr(message, "depth_m", [""])[0], end=" ")
connection = node.ports[0]._reader()
connection.feed(b"$HEHDT,10.0,T*1E\\r\\n:000000  0000F 0000  0000\\r\\n", False)
for byte in {data!r}:
    connection.feed(bytes([byte]), False)
"""
    printed = subprocess.check_output(
        [sys.executable, "-P", "-c", program], text=True, timeout=TIMEOUT_S, **using(source)
    )
    assert printed.split() == ["11.0", "13.0", "14.5"]
