"""A chain of real processes with the simulator plugged into its ports, stepped by what its nodes report."""

import asyncio
import json
import subprocess
import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

from rtsas.bus.sockets import Bus
from rtsas.bus.watch import StatusWatcher
from rtsas.config import load_config
from rtsas.messages import Attitude, Navigation, RawPing
from rtsas.sim.cables import Cables
from rtsas.sim.replay import with_their_samples
from support import TIMEOUT_S, command, free_port

#: The node whose pings each one takes.
UPSTREAM = {
    "ingest": "sonar",
    "matched-filter": "ingest",
    "delay": "matched-filter",
    "unwrap": "delay",
    "micronav": "unwrap",
    "bathymetry": "matched-filter",
    "imaging": "matched-filter",
    "writer": "micronav",
    "velocity": "micronav",
    "recorder": "ingest",
    "downlink": "micronav",
}


def write_config(folder, bus=f"max_age_s = {TIMEOUT_S}\nwatchdog_s = {TIMEOUT_S}", everything=True):
    """Nothing in it is so short that a busy machine would cost a ping."""
    text = f"""
        [bus]
        directory = "bus"
        {bus}
        [output]
        directory = "live"
        [imaging]
        enabled = {json.dumps(everything)}
        [ingest]
        attitude_wait_s = 1
        [sonar]
        address = "tcp-listen://127.0.0.1:{free_port()}"
        max_ping_mb = 4
        [[input]]
        address = "udp://127.0.0.1:{free_port()}"
        use = ["attitude", "heading", "position", "gga-depth", "velocity", "altitude"]
    """
    more = f"""
        [[velocity]]
        address = "tcp-listen://127.0.0.1:{free_port()}"
        [recorder]
        directory = "recordings"
        reserve_mb = 1
        [monitor]
        address = "http://127.0.0.1:{free_port()}"
        [downlink]
        address = "tcp-listen://127.0.0.1:{free_port()}"
        [modem]
        address = "tcp-listen://127.0.0.1:{free_port()}"
        period_s = 1
    """
    (path := folder / "rtsas.toml").write_text(text + more * everything)
    return path


def by_ping(messages):
    """Lists of the sensors' messages, each ending in a ping. Attitude comes last, since a ping waits for it alone."""
    groups = with_their_samples(messages)
    return [sorted(group, key=lambda m: (isinstance(m, RawPing), isinstance(m, Attitude))) for group in groups]


class Onboard:
    def __init__(self, path, stack):
        self.path, self.folder, self.config = path, path.parent, load_config(path)
        # In a thread, since a browser's driver holds this one's event loop.
        self._runner, self._thread = asyncio.Runner(), stack.enter_context(ThreadPoolExecutor(1))
        stack.callback(self._thread.submit, self._runner.close)
        self.bus = stack.enter_context(Bus(self.config.bus))
        self._watcher = StatusWatcher(self.bus, self.config.nodes, "navigation", "tiles")
        self.cables = stack.enter_context(Cables(self.config))
        self.navigation, self.tiles, self.history = [], [], defaultdict(list)

    @property
    def status(self):
        return self._watcher.status

    def log(self):
        return (self.folder / "log").read_text()

    def listen(self, seconds):
        envelopes = self._thread.submit(self._runner.run, self._watcher.listen(seconds)).result()
        self.navigation += [envelope.message for envelope in envelopes if isinstance(envelope.message, Navigation)]
        self.tiles += [envelope.message for envelope in envelopes if envelope.topic == "tiles"]
        for name, status in self.status.items():
            if not self.history[name] or self.history[name][-1] is not status:
                self.history[name].append(status)

    def until(self, condition):
        deadline_s = time.monotonic() + TIMEOUT_S
        while not condition():
            assert time.monotonic() < deadline_s, "\n".join([*map(str, self.status.values()), self.log()])
            self.listen(1)

    def heartbeats(self, name, count=2):
        wanted = len(self.history[name]) + count
        self.until(lambda: len(self.history[name]) >= wanted)

    def wait_until_ready(self):
        self.until(lambda: self._watcher.ready)
        self.heartbeats("ingest")  # in which the senders find the ingress socket

    def send(self, *groups):
        for group in groups:
            for message in group:
                self.cables.send(message)

    def step(self, *groups):
        """Each ping is sent when the one before has been navigated."""
        for group in groups:
            self.send(group)
            self.until(lambda time_s=group[-1].time_s: self.navigation and self.navigation[-1].time_s == time_s)

    def settle(self, pings):
        """Until every node has accounted for all that it was sent."""

        def settled(name, status):
            sent = self.status[UPSTREAM[name]].pings_out if name in UPSTREAM else pings
            return status.pings_in == sent == status.pings_out + sum(status.dropped.values())

        self.until(lambda: all(settled(n, s) for n, s in self.status.items() if n in (*UPSTREAM, "sonar")))

    def finish(self, group):
        """Sends the survey's last ping. Gives its summary and its folder."""
        before = self.status["writer"].ended
        self.send(group[:-1])
        self.heartbeats("sensors")  # so that nothing is left over for the next survey
        self.cables.send(group[-1], last=True)
        self.until(lambda: all(self.status[n].ended != before for n in self.status if n in UPSTREAM))
        self.until(lambda: not self.status["sonar"].pings_in)
        newest = max((self.folder / "live").rglob("summary.json"), key=lambda path: path.stat().st_mtime_ns)
        return json.loads(newest.read_text()), newest.parent

    def counts(self, kind):
        return {name: Counter(getattr(each, kind)) for name, each in self.status.items() if getattr(each, kind)}


@contextmanager
def onboard(path):
    """Runs `rtsas run`, which must stop in good order."""
    with ExitStack() as stack:
        log = stack.enter_context((path.parent / "log").open("w"))
        # Through a pipe, since a test may forbid a node to write files.
        copier = stack.enter_context(subprocess.Popen("cat", stdin=subprocess.PIPE, stdout=log))
        chain = stack.enter_context(subprocess.Popen(command("run", path), stdout=copier.stdin, stderr=copier.stdin))
        stack.callback(chain.terminate)
        vehicle = Onboard(path, stack)
        vehicle.wait_until_ready()
        yield vehicle
        chain.terminate()
        assert chain.wait(TIMEOUT_S) == 0
    assert "Traceback" not in vehicle.log(), vehicle.log()
