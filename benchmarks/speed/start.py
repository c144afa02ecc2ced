"""From starting a command to its first output, with the kernels compiled and the files in the cache."""

import asyncio
import subprocess
import time
from pathlib import Path
from statistics import median

from rtsas.bus.sockets import Bus
from rtsas.bus.watch import StatusWatcher
from rtsas.config import load_config
from rtsas.formats.survey import Survey
from rtsas.sim.feeder import Feeder, play
from rtsas.sim.replay import with_their_samples

from ..real_time import RTSAS, rtsas
from .common import Row, survey

MOST_S, MOST_HELP_S, RUNS = 3.0, 0.3, 5


async def _first_soundings_s(pings: list, folder: Path) -> float:
    (path := folder / "start.toml").write_text('bus.directory = "bus"\noutput.directory = "live"')
    with Bus(load_config(path).bus) as bus:
        feeder, watcher, start_s = (
            Feeder(bus, follows=False),
            StatusWatcher(bus, ["bathymetry"], "soundings"),
            time.monotonic(),
        )
        with subprocess.Popen(
            [*RTSAS, "run", path, "--overwrite"], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        ) as chain:
            try:
                await feeder.join(60)
                await play(iter(pings), feeder)
                async with asyncio.timeout(60):
                    while not (envelopes := await watcher.listen(1)):
                        pass
                await feeder.end(complete=True)
            finally:
                chain.terminate()
    return envelopes[0].sent_s - start_s


def measure(folder: Path) -> list[Row]:
    with Survey(path := survey("muscle", folder, 3)) as opened:
        pings = list(with_their_samples(opened.messages()))
    process = "process", path, "--out", folder / "out", "--overwrite", "--no-export"
    rtsas("compile")
    ways = {
        "`rtsas run`, to its first soundings": (MOST_S, lambda: asyncio.run(_first_soundings_s(pings, folder))),
        "`rtsas process`, three pings to the end": (MOST_S, lambda: rtsas(*process)[0]),
        "`rtsas --help`": (MOST_HELP_S, lambda: rtsas("--help")[0]),
    }
    found_s = {what: median(run() for _ in range(RUNS)) for what, (_, run) in ways.items()}
    return [
        Row(what, f"{most_s:g} s", f"{found_s[what]:.2f} s", found_s[what] < most_s, "")
        for what, (most_s, _) in ways.items()
    ]
