import re
from dataclasses import asdict
from pathlib import Path

import pytest

from rtsas.config import Config, InputConfig, NodeConfig, VelocityConfig, load_config
from rtsas.errors import InputError
from rtsas.names import NODES

EXAMPLE = Path(__file__).parents[2] / "systemd" / "rtsas.toml"


def test_the_example_shows_every_setting_at_its_default():
    assert load_config(EXAMPLE) == Config()
    _, *parts = re.split(r"^(?:# )?\[+(\w+)\]+$", EXAMPLE.read_text(), flags=re.MULTILINE)
    shown = {
        table: set(re.findall(r"^(?:# )?(\w+) = ", section, re.MULTILINE))
        for table, section in zip(parts[::2], parts[1::2], strict=True)
    }
    tables = asdict(Config()) | {"input": asdict(InputConfig("")), "velocity": asdict(VelocityConfig(""))}
    tables["node"] = asdict(NodeConfig("", ""))
    del tables["bus"]["own_nodes"]
    assert shown == {table: set(settings) for table, settings in tables.items()}


def test_what_the_example_comments_out_is_valid_and_its_ports_are_at_their_defaults(tmp_path):
    text = re.sub(r"^# (?=\[\[|\w+ = )", "", EXAMPLE.read_text(), flags=re.MULTILINE)
    (path := tmp_path / "c.toml").write_text(text)
    config = load_config(path)
    assert (config.nodes, config.nodes_here) == ((*NODES, "my-shoal-watch"), ("writer", "recorder"))
    assert config.input == (InputConfig("udp://127.0.0.1:7501"),)
    assert config.velocity == (VelocityConfig("tcp-listen://127.0.0.1:7502"),)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_reads_files_as_editors_save_them(tmp_path, encoding, newline):
    path = tmp_path / "c.toml"
    path.write_text('[Matched-Filter]\nTaper = "Hann"\n[output]\ndirectory = "Ålesund"\n', encoding, newline=newline)
    config = load_config(path)
    assert (config.matched_filter.taper, config.output.directory) == ("hann", str(tmp_path / "Ålesund"))


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        (b"[unwrap]\nmax_trails = 3", "unwrap.max_trails is not a setting; did you mean unwrap.max_trials"),
        (b"[unwrap]\nmax_trials = 0", "unwrap.max_trials is 0; it must be a whole number from 1"),
        (b"[unwrap]\nmax_trials = true", "unwrap.max_trials is True"),
        (b"[bus]\nmax_age_s = nan", "bus.max_age_s is nan"),
        (b"[[node]]\nname = 'writer'\ncode = 'a:B'", "name is 'writer'; it must be .my-. and then"),
        (b"[[node]]\nname = 'my-a'\ncode = 'a.py'", "code is 'a.py'; it must be as .file.py:Class"),
        (b"[[node]]\nname = 'my-a'\ncode = 'a:B'\n" * 2, "name is the same as node"),
        (b"[bus]\nnodes = ['my-a']", "bus.nodes names my-a, and no"),
        (b"[bus]\nown_nodes = ['my-a']", "bus.own_nodes is not a setting"),
        (b"[bus]\ndirectory = 3", "bus.directory is 3"),
        (b"[matched_filter]\ntaper = 'kaiser'", "must be one of none, tukey"),
        (b"[[input]]\nbaud = 9600", r"input\[1\].address is missing"),
        (b"[[input]]\nadress = 'udp://:1'", r"did you mean input\[1\].address"),
        (b"[[input]]\naddress = 'udp://ins.local:1'", "must be an IPv4 address"),
        (b"[[input]]\naddress = 'udp://:1'\nlever_arm_m = [1, 2]", "lever_arm_m is .1, 2.; it must be three"),
        (b"[[input]]\naddress = 'udp://:1'\n[[input]]\naddress = 'udp://localhost:1'", "is the same as input"),
        (b"[[input]]\naddress = 'serial:///a'\n[modem]\naddress = 'serial:///a'", "modem.baud must be 115200, as"),
        (b"[sonar]\naddress = 'udp://:7500'", "must be tcp-listen://HOST:PORT or"),
        (b"[sonar]\naddress = 'tcp-listen://0.0.0.0:7500'", "sonar.address listens beyond loopback.*insecure = true"),
        (b"[monitor]\naddress = 'http://192.0.2.1:80'", "monitor.address listens beyond loopback"),
        (b"[bus]\nhosts = {default = '192.0.2.1'}", "beyond loopback, with no keys.*bus.insecure = true"),
        (b"[bus]\nhosts = {writer = '127.0.0.1'}", "bus.hosts.default is missing"),
        (b"[bus]\nsecret_key = 'a'", "go together"),
        (b"bus = 3", "bus must be a table"),
        (b"version = 2", "version is 2"),
        (b"[bus\n", "not valid TOML.*line 1"),
        (b"\n# caf\xe9", "line 2 is not UTF-8"),
    ],
)
def test_faults_are_named(tmp_path, text, complaint):
    (path := tmp_path / "c.toml").write_bytes(text)
    with pytest.raises(InputError, match=f"c.toml: .*{complaint}"):
        load_config(path)
