"""Nodes of a user's own: the manual's and the example in a real chain, and faulty ones."""

import json
import shutil
import subprocess
import sys
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import pytest

import rtsas
from rtsas.bus.endpoints import endpoint
from rtsas.bus.inbox import Inbox
from rtsas.bus.wire import Envelope
from rtsas.config import load_config
from rtsas.formats.stored import read_table
from rtsas.nodes.own import Own
from rtsas.topside.alarms import worded
from rtsas.topside.node_watch import NodeWatch
from support import ROOT, TIMEOUT_S, in_process, manual_blocks, started

BUS = f"[bus]\ndirectory = 'bus'\nmax_age_s = {TIMEOUT_S}\nwatchdog_s = {TIMEOUT_S}\n[imaging]\nenabled = false\n"
DYING = """
import os, rtsas

class Dying(rtsas.Node):
    inputs = ("my-speed",)

    def process(self, report):
        if report.fields["ping"] == 3:
            os._exit(9)
        return {"after": report.fields["ping"]}
"""


def one_node(folder, code, settings="{}"):
    (folder / "mine.py").write_text(
        f"import numpy as np, rtsas\nclass Mine(rtsas.Node):\n    process = print\n    {code}\n"
    )
    table = f"[[node]]\nname = 'my-node'\ncode = 'mine.py:Mine'\nsettings = {settings}"
    (path := folder / "rtsas.toml").write_text(BUS + table)
    return path


def program(stack, heading, folder):
    (code,) = manual_blocks("python.md", heading)
    process = stack.enter_context(
        subprocess.Popen([sys.executable, "-c", code], cwd=folder, stdout=subprocess.PIPE, text=True)
    )
    stack.callback(process.kill)
    return process


def test_the_manuals_examples_run_beside_a_node_that_dies(survey, short_folder):
    code, table = manual_blocks("python.md", "Add a node")
    (short_folder / "speed.py").write_text(code), (short_folder / "dying.py").write_text(DYING)
    shutil.copy(ROOT / "examples/shoal_watch.py", short_folder)
    example = (ROOT / "examples/shoal_watch.toml").read_text()
    dying = "[[node]]\nname = 'my-dying'\ncode = 'dying.py:Dying'\n[output]\ndirectory = 'live'\n"
    (config := short_folder / "rtsas.toml").write_text(example + table + dying + BUS)
    with ExitStack() as stack:
        chain = stack.enter_context(started("run", "--config", config, "--once"))
        assert chain.stdout.readline().startswith("Ready: 10 nodes")
        plain = program(stack, "From another language", short_folder)
        follower = program(stack, "Subscribe to a topic", short_folder)
        reports = stack.enter_context(rtsas.subscribe("my-speed", "my-shoal-watch", config=config))
        assert follower.stdout.readline() == "listening\n"
        assert in_process("status", "--config", config, "--wait", TIMEOUT_S)[0] == 0
        stack.enter_context(started("replay", survey, "--config", config))
        found = []
        while not isinstance(message := reports.receive(TIMEOUT_S), rtsas.End):
            found.append(message)
        (*followed, last), heard = follower.communicate(timeout=TIMEOUT_S)[0].splitlines(), plain.stdout.readline()
        log = chain.communicate(timeout=TIMEOUT_S)[1]
    assert (chain.returncode, "the my-dying node ended with status 9, and is being restarted" in log) == (0, True), log
    rows, depths = (read_table(short_folder / "live" / name) for name in ("navigation.csv", "soundings.csv"))
    track = np.column_stack([rows[name] for name in ("ping", "north_m", "east_m", "down_m")])
    assert (np.abs(np.loadtxt(followed) - track).max() < 1e-6, last, len(track)) == (True, "0 lost", 12)
    assert heard.strip() in followed
    speeds = [each.fields for each in found if each.node == "my-speed"]
    assert [each["ping"] for each in speeds] == list(range(12))
    assert abs(speeds[-1]["speed_m_s"] - 1.5) < 0.05
    *shoals, total = (each.fields for each in found if each.node == "my-shoal-watch")
    assert total == {"pings_with_shoals": len(set(depths["ping"]))}
    assert abs(min(each["depth_m"] for each in shoals) - depths["down_m"].min()) < 1e-3
    assert json.loads((short_folder / "live/summary.json").read_text())["pings_dropped"] == 0


@pytest.mark.parametrize(
    ("code", "settings", "cause"),
    [
        ("def process(self:", "{}", "SyntaxError"),
        ("import not_there", "{}", "mine.py, line 4: ModuleNotFoundError"),
        ("raise SystemExit(3)", "{}", "line 4: SystemExit"),
        ("pass\nMine = 3", "{}", "has no subclass of rtsas.Node named Mine"),
        ("inputs = 'navigation'", "{}", "Mine.inputs must be a tuple"),
        ("inputs = ['my-node']", "{}", "'my-node' is none of the topics navigation, soundings"),
        ("inputs = ['tiles']", "{}", "needs imaging.enabled"),
        ("del process", "{}", "Mine has no method named process"),
        ("async def process(self, message): pass", "{}", "Mine.process must be a plain method"),
        ("max_wait_s = 'never'", "{}", "Mine.max_wait_s must be a number"),
        ("pass", "{ depth = 3 }", "its settings do not suit Mine: got an unexpected keyword argument 'depth'"),
    ],
)
def test_code_that_will_not_do_is_refused_in_one_line(tmp_path, code, settings, cause):
    status, said = in_process("check", one_node(tmp_path, code, settings))
    assert (status, said.count("\n"), said.startswith("rtsas: my-node: "), cause in said) == (2, 1, True, True), said


def test_a_constructor_that_fails_is_named(tmp_path):
    config = load_config(one_node(tmp_path, "def __init__(self, n): 1 / n", "{ n = 0 }"))
    with pytest.raises(rtsas.InputError, match=r"my-node: .*mine\.py, line 4: ZeroDivisionError"):
        Own(config.node[0], config)


@pytest.mark.parametrize(
    ("given", "outcome"),
    [
        ("{'a': np.arange(2), 'b': np.float32(1), 'c': (b'x', None)}", [{"a": [0, 1], "b": 1.0, "c": [b"x", None]}]),
        ("({'n': n} for n in range(2))", [{"n": 0}, {"n": 1}]),
        ("None", []),
        ("1 / 0", "ZeroDivisionError"),
        ("'words'", "TypeError"),
        ("{1: 2}", "TypeError"),
        ("{'a': {1: 2}}", "ValueError"),
        ("{'a': 1j}", "TypeError"),
        ("{'a': np.zeros(10_000)}", "ValueError"),
        ("iter(dict, 1)", "ValueError"),
    ],
)
def test_what_process_gives_is_published_or_costs_that_message(tmp_path, given, outcome):
    config = load_config(one_node(tmp_path, f"def process(self, message): return {given}"))
    worker, failed = Own(config.node[0], config), isinstance(outcome, str)
    reports = worker.handle(Envelope("navigation", 0, rtsas.Report("", 7.0, {})))
    assert reports == ([] if failed else [rtsas.Report("my-node", 7.0, fields) for fields in outcome])
    assert worker.dropped == ({f"error in its code ({outcome})": 1} if failed else {})


@pytest.mark.parametrize(
    ("given", "cause"),
    [("'shoal'", "shoal."), ("['x' * 999]", "x" * 160 + "."), ("1 / 0", "its alarms() fails with ZeroDivisionError.")],
)
def test_its_alarm_reaches_the_ship_as_its_own(tmp_path, given, cause):
    config = load_config(one_node(tmp_path, f"def alarms(self): return {given}"))
    status = rtsas.Status("my-node", 1, True, 0, 0, {}, {}, {}, 0.0, "", 0)
    (watch := NodeWatch(["my-node"])).add(replace(status, alarms=Own(config.node[0], config).alarms()), 0.0)
    (alarm,) = map(worded, watch.alarms(0.0))
    assert (alarm["title"], alarm["cause"]) == ("Alarm from my-node", cause)


def test_each_place_that_fails_is_logged_once(tmp_path, caplog):
    code = "def process(self, message): return {'a': np.zeros(10_000)} if message.time_s else int('x')"
    config = load_config(one_node(tmp_path, code))
    worker = Own(config.node[0], config)
    for time_s in 0, 0, 1, 1:
        worker.handle(Envelope("navigation", 0, rtsas.Report("", time_s, {})))
    assert (len(caplog.records), "a report may have 65536 bytes" in caplog.text) == (2, True)


@pytest.mark.parametrize(("code", "stale"), [("pass", True), ("max_wait_s = np.inf", False)])
def test_it_chooses_whether_to_take_messages_that_have_waited(tmp_path, code, stale):
    config = load_config(one_node(tmp_path, code))
    inbox = Inbox(np.inf, Own(config.node[0], config).max_wait_s)
    for sequence, sent_s in enumerate([0.0, 999.0]):  # both are of old pings, as tiles are
        inbox.put(Envelope("tiles", sequence, None, 0.0, sent_s), 1)
    assert [inbox.take(1000.0)[2] for _ in range(2)] == [stale, False]


def test_it_may_have_a_host_of_its_own(tmp_path):
    path, hosts = one_node(tmp_path, "pass"), "hosts = { default = '127.0.0.1', my-node = '127.0.0.2' }"
    path.write_text(path.read_text().replace("[bus]", f"[bus]\nnodes = ['my-node']\n{hosts}"))
    config = load_config(path)
    assert (config.nodes_here, endpoint(config.bus, tmp_path, "my-node")) == (("my-node",), "tcp://127.0.0.2:7632")
