"""`rtsas bench`: whether this computer keeps up with a configuration, found by running its nodes."""

import asyncio
import json
import os
import socket
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import numpy as np
import tomli_w

from rtsas.bus.sockets import Bus
from rtsas.bus.status import HEARTBEAT_S, Status
from rtsas.bus.watch import StatusWatcher
from rtsas.config import Config, load_config
from rtsas.errors import InputError, RunError
from rtsas.formats.config_text import changed_settings
from rtsas.formats.sources import counted, open_source
from rtsas.messages import Input
from rtsas.names import BACKGROUND_STAGES
from rtsas.node_table import STAGES
from rtsas.reporter import Reporter
from rtsas.tether import ChildProcess
from rtsas.times import running_time_s

from .capacity_report import Capacity, NodeLoad, in_words
from .commands import running
from .feeder import Feeder, play
from .hil.own_chain import free_port
from .replay import with_their_samples
from .rigs import PRESETS
from .simulate import preset_scenario, simulate

_FEWEST_PINGS = 8
_SETTLE_S = 2.0  # for the last pings to come through, or be counted as lost
_STALL_S = 600.0  # a first start compiles the kernels


@dataclass(frozen=True)
class CapacityRequest:
    survey: Path | None
    preset: str | None
    config: Path | None
    seconds: float
    json: bool


def run(request: CapacityRequest, reporter: Reporter) -> int:
    given = load_config(request.config)
    with tempfile.TemporaryDirectory(prefix="rtsas-") as scratch:
        folder = Path(scratch)
        with open_source(
            request.survey or _simulated(request.preset or "muscle", request.seconds, folder, reporter)
        ) as survey:
            played_s = running_time_s(survey.times_s())
            if len(played_s := played_s[played_s < request.seconds]) < _FEWEST_PINGS:
                source = request.survey or "the preset"
                raise InputError(
                    f"{source}: has {len(played_s)} pings in {request.seconds:g} s; {_FEWEST_PINGS} are needed"
                )
            (path := folder / "rtsas.toml").write_text(trial_settings(given), encoding="utf-8")
            config = load_config(path)
            with (
                running("run", path, "--once", grace_s=30) as chain,
                reporter.progress("Timing", len(played_s)) as advance,
            ):
                pings = islice(with_their_samples(counted(survey.messages(), advance)), len(played_s))
                loads = asyncio.run(_measure(config, chain, pings, len(played_s)))
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    found = Capacity(len(played_s), float(np.median(np.diff(played_s))), cores, loads)
    print(json.dumps(found.as_json(), indent=2) if request.json else in_words(found))
    if untried := [name for name in given.nodes if name not in (*config.nodes, *given.own_nodes)]:
        reporter.warn(f"not timed, since they would open the vehicle's own ports: {', '.join(untried)}")
    if given.own_nodes:
        reporter.warn(f"not timed, since they are your own and may reach anything: {', '.join(given.own_nodes)}")
    if given.bus.hosts or given.bus.nodes:
        reporter.warn("every node ran here, whichever host the configuration gives it")
    return int(not found.keeps_up)


def trial_settings(config: Config) -> str:
    """Its processing, with a bus, folders and loopback ports of the trial's own."""
    tables = {name: changed_settings(getattr(config, name)) for name in config.settings_of(STAGES)}
    tables |= {
        "bus": {"directory": "bus", "max_age_s": config.bus.max_age_s, "watchdog_s": config.bus.watchdog_s},
        "output": {"directory": "results"},
    }
    if config.recorder.directory:
        tables["recorder"] = {"directory": "recordings", "reserve_mb": 100}
    if config.monitor.address:
        tables["monitor"] = {"address": f"http://127.0.0.1:{free_port(socket.SOCK_STREAM)}"}
    if "downlink" in config.nodes:
        address = f"tcp-listen://127.0.0.1:{free_port(socket.SOCK_STREAM)}"
        tables["downlink"] = {"address": address, "budget_kbit_s": config.downlink.budget_kbit_s}
    return tomli_w.dumps(tables)


def _simulated(preset: str, seconds: float, folder: Path, reporter: Reporter) -> Path:
    """Beforehand, so that the simulator takes no core from the chain."""
    pings = max(round(seconds / PRESETS[preset].ping_period_s), 2)
    path = folder / "survey.h5"
    scenario = replace(preset_scenario(preset, pings, 0), engine="fast", scatterers_per_cell=3)
    simulate(scenario, path, reporter)
    return path


async def _measure(
    config: Config, chain: ChildProcess, pings: Iterator[list[Input]], count: int
) -> dict[str, NodeLoad]:
    with Bus(config.bus) as bus:
        watcher = StatusWatcher(bus, config.nodes)
        feeder = Feeder(bus, follows=False)

        async def until(condition: Callable[[], bool], seconds: float = _STALL_S) -> dict[str, Status]:
            deadline_s = time.monotonic() + seconds
            while not condition() and time.monotonic() < deadline_s:
                stopped = chain.poll() is not None
                await watcher.listen(HEARTBEAT_S)
                if stopped and not condition():
                    raise RunError("the chain stopped before it had been timed")
                await asyncio.sleep(HEARTBEAT_S / 2)  # this process should cost little
            if not condition() and seconds == _STALL_S:
                raise RunError(f"the chain has not answered for {_STALL_S:g} s")
            return dict(watcher.status)

        await until(lambda: watcher.ready)
        await feeder.join(config.bus.start_wait_s)
        before = await until(lambda: False, HEARTBEAT_S)
        playing = asyncio.create_task(play(pings, feeder))
        try:
            while not playing.done():
                await until(playing.done, _SETTLE_S)
        finally:
            playing.cancel()
        playing.result()
        after = await until(lambda: _all_through(watcher.status, count), _SETTLE_S)
        await feeder.end(complete=True)
        # A background stage lags the pings, so all of its work is there only once it has finished the survey.
        lagging = [name for name in BACKGROUND_STAGES if name in after]
        last = await until(lambda: all(watcher.status[name].ended or watcher.status[name].restarts for name in lagging))
        for name in lagging:
            after[name] = replace(after[name], cpu_s=last[name].cpu_s)
    return {name: NodeLoad.between(before[name], after[name], count) for name in config.nodes}


def _all_through(status: dict[str, Status], count: int) -> bool:
    return all(each.pings_out >= count for name, each in status.items() if name != "monitor")
