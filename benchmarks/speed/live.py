"""Latency from ingest to soundings, with everything on: the sonar's and sensors' ports, imaging, the downlink, the
topside server and one viewer. The sender is on the same cores."""

import asyncio
import multiprocessing
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil

from rtsas.bus.watch import StatusWatcher
from rtsas.formats.survey import Survey
from rtsas.imaging.stage import COARSENED, SKIPPED
from rtsas.sim.rigs import PRESETS

from ..endurance import DOWNLINK, trial
from ..topside import latencies_s, view
from .common import Row, survey

MOST, WARM_S, SECONDS = 0.5, 25, 90  # imaging is at full stretch only after its longest aperture


async def _latency(preset: str, path: Path) -> Row:
    with Survey(path) as opened:
        lap = list(opened.messages())
    spawn, period_s = multiprocessing.get_context("spawn"), PRESETS[preset].ping_period_s
    looking, answers = spawn.Value("b", False), spawn.Value("i", 0)
    async with trial(lap, DOWNLINK) as running:
        link = running.config.downlink.address.replace("tcp-listen", "tcp")
        command = [sys.executable, "-P", "-m", "rtsas", "topside", "--link", link, "--port", "0"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
            viewer = spawn.Process(
                target=view, args=(server.stdout.readline().split()[-1].rstrip("/"), looking, answers, 1)
            )
            try:
                viewer.start()
                await running.watch(WARM_S)
                looking.value, _ = True, psutil.cpu_times_percent()
                found_s = (await latencies_s(StatusWatcher(running.bus, ["bathymetry"], "soundings"), SECONDS))[
                    "soundings"
                ]
                used, status = psutil.cpu_times_percent(), await running.stop()
            finally:
                server.terminate()
                viewer.kill()
    assert answers.value > SECONDS
    dropped, imaging = sum(sum(node.dropped.values()) for node in status.values()), status["imaging"]
    hurried, (median_s, p99_s) = (
        imaging.mended.get(COARSENED, 0) + imaging.rejected.get(SKIPPED, 0),
        np.percentile(found_s, [50, 99]),
    )
    basis = f"{1e3 * p99_s:.0f} ms, median {1e3 * median_s:.0f}; {dropped} pings dropped, "
    basis += f"{hurried} tiles hurried; cores {100 - used.idle - used.steal:.0f}% busy, {used.steal:.0f}% stolen"
    holds = p99_s / period_s < MOST and not dropped
    return Row(f"Live 99% latency, `{preset}`", f"{MOST} periods", f"{p99_s / period_s:.2f}", holds, basis)


def measure(folder: Path) -> list[Row]:
    return [asyncio.run(_latency(preset, survey(preset, folder))) for preset in PRESETS]
