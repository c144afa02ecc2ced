"""Does the chain last? All the nodes, fed the `muscle` preset through their real ports.

    python benchmarks/endurance.py [restarts] [overload] [soak] [--minutes N]

Needs Linux. Prints the tables of docs/figures.md, and exits 1 if a figure misses its target.
"""

import argparse
import asyncio
import os
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections import defaultdict, deque
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from pathlib import Path

import numpy as np

from rtsas.addresses import parse_address
from rtsas.bus.sockets import Bus
from rtsas.bus.status import Status
from rtsas.bus.watch import StatusWatcher
from rtsas.config import Config, load_config
from rtsas.messages import Input, RawPing
from rtsas.names import NODES, PER_PING_STAGES
from rtsas.sim.cables import Cables
from rtsas.sim.endless import looped
from rtsas.sim.rigs import PRESETS
from rtsas.sim.scenario import Simulation
from rtsas.sim.simulate import preset_scenario

PERIOD_S, LAP_PINGS = PRESETS["muscle"].ping_period_s, 100
MAX_BACK_S, MAX_GROWTH, MAX_NODE_MB = 3.0, 1.05, 350  # imaging has its own benchmark
DOWNLINK = 'downlink.address = "tcp-listen://127.0.0.1:17504"\n'
OTHER_NODES = f"""{DOWNLINK}
recorder = {{directory = "recordings", file_mb = 300}}
monitor.address = "http://127.0.0.1:17503"
"""
CONFIG = """
bus.directory = "bus"
output.directory = "results"
sonar.address = "tcp-listen://127.0.0.1:17500"
[[input]]
address = "udp://127.0.0.1:17501"
use = ["attitude", "heading", "position", "gga-depth", "velocity", "altitude"]
[[velocity]]
address = "tcp-listen://127.0.0.1:17502"
"""


class Vehicle(threading.Thread):
    """Pings at a set pace, reads our velocity as an INS would, and deletes old recordings so that they fit."""

    def __init__(self, config: Config, lap: list[Input]) -> None:
        super().__init__(daemon=True)
        self._config, self._lap = config, lap
        times_s = [message.time_s for message in lap if isinstance(message, RawPing)]
        self._true_period_s = self.period_s = np.ptp(times_s) / (len(times_s) - 1)
        self.sent, self.velocities, self.stopping = 0, 0, False

    def run(self) -> None:
        due_s, velocity = time.monotonic(), parse_address(self._config.velocity[0].address)
        with Cables(self._config) as cables, socket.create_connection((velocity.host, velocity.port)) as ins:
            threading.Thread(target=self._read, args=[ins.makefile("rb")], daemon=True).start()
            for message in looped(self._lap, self._true_period_s, sys.maxsize):
                cables.send(message)
                if isinstance(message, RawPing):
                    self.sent, due_s = self.sent + 1, max(due_s + self.period_s, time.monotonic() - 1)
                    if self.stopping:
                        return
                    if self.sent % LAP_PINGS == 0 and self._config.recorder.directory:
                        threading.Thread(target=self._tidy).start()
                    time.sleep(max(0, due_s - time.monotonic()))

    def _read(self, lines) -> None:
        for _ in lines:
            self.velocities += 1

    def _tidy(self) -> None:
        for path in sorted(Path(self._config.recorder.directory).glob("*/*.mcap"))[:-2]:
            path.unlink(missing_ok=True)


class Trial:
    def __init__(self, path: Path, config: Config, bus: Bus, lap: list[Input]) -> None:
        self.path, self.config, self.bus = path, config, bus
        self.watcher, self.vehicle = StatusWatcher(bus, config.nodes), Vehicle(config, lap)
        self.history: dict[str, list[Status]] = defaultdict(list)

    async def until(self, condition: Callable[[dict[str, Status]], bool]) -> None:
        while not condition(self.watcher.status):
            await self.watcher.listen(0.1)

    async def watch(self, seconds: float) -> None:
        """Keeps a status of each node each second."""
        for due_s in time.monotonic() + np.arange(1, seconds + 1):
            await self.until(lambda _, due_s=due_s: time.monotonic() > due_s)
            for name, status in self.watcher.status.items():
                self.history[name].append(status)

    async def stop(self) -> dict[str, Status]:
        self.vehicle.stopping = True
        await self.watch(4)
        return self.watcher.status


@asynccontextmanager
async def trial(lap: list[Input], settings: str = OTHER_NODES) -> AsyncIterator[Trial]:
    with tempfile.TemporaryDirectory(prefix="rtsas-") as scratch:
        (path := Path(scratch, "rtsas.toml")).write_text(settings + CONFIG)
        config, command = load_config(path), [sys.executable, "-P", "-m", "rtsas", "run", path]
        with Bus(config.bus) as bus, subprocess.Popen(command, stdout=subprocess.DEVNULL) as chain:
            running = Trial(path, config, bus, lap)
            try:
                await running.until(lambda _: running.watcher.ready or chain.poll() is not None)
                await running.watch(1)
                running.vehicle.start()
                yield running
            finally:
                running.vehicle.stopping = True
                chain.terminate()


async def restarts(running: Trial, _: float) -> bool:
    """Output is a ping more than the node's checkpoint held; for the two that handle no pings, a status."""
    print("\n| node killed | seconds until its output is back | pings that it missed |\n| --- | --- | --- |")
    worst_s = 0.0
    for name in NODES:
        await running.watch(3)
        before, killed_s = running.watcher.status[name], time.monotonic()
        os.kill(before.pid, signal.SIGKILL)

        def back(status: dict[str, Status], name: str = name, pid: int = before.pid) -> bool:
            worked = status[name].latency_p99_s > 0 or name in ("sensors", "monitor")
            return status[name].pid != pid and status[name].ready and worked

        await running.until(back)
        worst_s = max(worst_s, back_s := time.monotonic() - killed_s)
        await running.watch(1)
        missed = sum(running.watcher.status[name].dropped.values()) - sum(before.dropped.values())
        print(f"| `{name}` | {back_s:.1f} | {missed} |", flush=True)
    return worst_s <= MAX_BACK_S


async def overload(running: Trial, _: float) -> bool:
    await running.watch(10)
    status = running.watcher.status
    each_s = [status[name].busy_s / status[name].pings_in for name in PER_PING_STAGES]
    running.vehicle.period_s = max(*each_s, sum(each_s) / len(os.sched_getaffinity(0))) / 2
    start = running.vehicle.sent, status["micronav"].pings_out
    await running.watch(30)
    sent_hz, out_hz = np.subtract((running.vehicle.sent, running.watcher.status["micronav"].pings_out), start) / 30
    running.vehicle.period_s = PERIOD_S  # a loss shows only in the number of the next ping that gets through
    await running.watch(3)
    status = await running.stop()
    path = [status[name] for name in ("sonar", *PER_PING_STAGES[:-1])]
    dropped = sum(sum(node.dropped.values()) for node in path)
    uncounted = running.vehicle.sent - dropped - status["micronav"].pings_out
    latency_s = max(each.latency_s for name in PER_PING_STAGES for each in running.history[name])
    peak_mb = max(node.peak_memory_bytes for name, node in status.items() if name != "imaging") / 1e6
    print("\n| pings sent | navigated | neither navigated nor counted | longest latency | largest node |")
    print(
        f"{'| --- ' * 5}|\n| {sent_hz:.0f} Hz | {out_hz:.0f} Hz | {uncounted} | {latency_s:.2f} s | {peak_mb:.0f} MB |"
    )
    return (
        sent_hz >= 2 * out_hz and not uncounted and latency_s < 1.5 * Config().bus.max_age_s and peak_mb < MAX_NODE_MB
    )


async def soak(running: Trial, minutes: float) -> bool:
    """Memory is the median over the last tenth of the run, against that over the second tenth."""
    link = parse_address(running.config.downlink.address)
    ship = socket.create_connection((link.host, link.port))  # without one, the downlink would hoard the map
    threading.Thread(target=deque, args=[iter(lambda: ship.recv(1 << 16), b""), 0], daemon=True).start()
    await running.watch(60 * minutes)
    status, sent = await running.stop(), running.vehicle.sent
    print(f"\n{minutes:g} minutes: {sent} pings sent, and {running.vehicle.velocities} velocities received")
    print(f"\n| node | pings out | dropped | restarts | 99% latency | memory | growth |\n{'| --- ' * 7}|")
    holds = running.vehicle.velocities == sent
    for name, node in ((name, status[name]) for name in NODES):
        tenths = np.array_split([each.memory_bytes for each in running.history[name]], 10)
        early, late, dropped = np.median(tenths[1]), np.median(tenths[-1]), sum(node.dropped.values())
        latency = f"{1e3 * node.latency_p99_s:.0f} ms" * (node.latency_p99_s > 1e-4)
        print(f"| `{name}` | {node.pings_out} | {dropped} | {node.restarts} | {latency} |", end=" ")
        print(f"{late / 1e6:.0f} MB | {late / early:.3f}x |")
        holds &= node.pings_out == sent * (name not in ("sensors", "monitor"))
        holds &= not (dropped or node.restarts or node.rejected) and late / early <= MAX_GROWTH
    return holds


async def main() -> int:
    trials = {each.__name__: each for each in (restarts, overload, soak)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("trials", nargs="+", choices=trials)
    parser.add_argument("--minutes", type=float, default=30, help="of the soak")
    args, missed = parser.parse_args(), False
    lap = list(Simulation(preset_scenario("muscle", LAP_PINGS, 0)).messages())
    for name in args.trials:
        async with trial(lap) as running:
            if not await trials[name](running, args.minutes):
                print(f"MISSED: {name}", flush=True)
                missed = True
    return int(missed)


if __name__ == "__main__":
    sys.exit(asyncio.run(main()))
