"""What the parts share. Each part is a module whose `measure` takes a scratch folder and gives rows."""

import os
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from importlib import import_module
from multiprocessing import get_context
from pathlib import Path
from statistics import median
from typing import NamedTuple

from rtsas.tuning import tune_process

PINGS = 100


class Row(NamedTuple):
    what: str
    target: str
    measured: str
    holds: bool
    basis: str


def alone(part: str, folder: Path) -> list[Row]:
    """In a process of its own, which is tuned as every command's is."""
    with ProcessPoolExecutor(1, get_context("spawn"), tune_process) as pool:
        return pool.submit(_measure, part, folder).result()


def _measure(part: str, folder: Path) -> list[Row]:
    return import_module(f"{__package__}.{part}").measure(folder)


def one_core() -> None:
    """Threads too, which libraries have started already or count cores for later."""
    core = {max(os.sched_getaffinity(0))}
    for thread in Path("/proc/self/task").iterdir():
        os.sched_setaffinity(int(thread.name), core)


def survey(preset: str, folder: Path, pings: int = PINGS, **rig: float) -> Path:
    """Simulated once for all the parts."""
    from rtsas.sim.simulate import preset_scenario, simulate

    if not (path := folder / f"{preset}-{pings}-{'-'.join(map(str, rig.values()))}.h5").exists():
        scenario = preset_scenario(preset, pings, 0)
        simulate(
            replace(scenario, engine="fast", **{"rig": replace(scenario.rig, **rig), "targets": ()} if rig else {}),
            path,
        )
    return path


def pings_of(path: Path) -> list:
    """As ingest gives them."""
    from rtsas.chain import Chain
    from rtsas.config import Config
    from rtsas.formats.survey import Survey

    with Survey(path) as opened:
        return [message for topic, message in Chain(Config(), "ingest").run(opened.messages()) if topic == "pings"]


def by_turns(rivals: dict[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """The median seconds of each. Taking turns, they share whatever the machine does meanwhile."""
    seconds: dict[str, list[float]] = {name: [] for name in rivals}
    for _ in range(rounds + 1):
        for name, run in rivals.items():
            start_s = time.process_time()
            run()
            seconds[name].append(time.process_time() - start_s)
    return {name: median(each[1:]) for name, each in seconds.items()}
