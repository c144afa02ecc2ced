"""What the campaigns' tests share: lines to work on, a real Dask cluster, and a stand-in that needs no process."""

import io
import json
import os
import shutil
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, nullcontext, redirect_stderr
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import h5py
import psutil

from rtsas.campaign import job
from rtsas.campaign.record import RECORD
from support import TIMEOUT_S, in_process

LOOPBACK = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"


def moved(survey, path, north_deg=0.0, east_deg=0.0):
    """A copy of the survey that lies elsewhere."""
    path.parent.mkdir(exist_ok=True)
    with h5py.File(shutil.copy(survey, path), "r+") as file:
        file["position/latitude_deg"][:] += north_deg
        file["position/longitude_deg"][:] = (file["position/longitude_deg"][:] + east_deg + 180) % 360 - 180
    return path


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.name != RECORD}


def manifest(folder):
    return json.loads((folder / "campaign.json").read_text())["lines"]


def until(found):
    deadline_s = time.monotonic() + TIMEOUT_S
    while not (result := found()):
        assert time.monotonic() < deadline_s
        time.sleep(0.005)
    return result


def jobs_of(process, order="order.json"):
    """Its children that are at work on such an order, each with that order's path."""
    found = []
    for child in psutil.Process(process.pid).children():
        try:
            found += [(child, Path(word)) for word in child.cmdline() if word.endswith(order)]
        except psutil.Error:
            continue
    return found


def ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@contextmanager
def cluster(folder):
    """A scheduler as `dask scheduler` starts it. Gives its address, and a function that adds a worker."""
    with ExitStack() as held:

        def start(*arguments, **variables):
            environment = os.environ | {"DASK_TEMPORARY_DIRECTORY": str(folder)} | variables
            command = [sys.executable, "-P", "-m", "dask", *map(str, arguments), *LOOPBACK]
            log = held.enter_context((path := folder / f"dask-{time.monotonic_ns()}.log").open("w"))
            process = held.enter_context(subprocess.Popen(command, stderr=log, env=environment, cwd="/"))
            held.callback(process.kill)
            return process, path

        def add_workers(*variables):
            """One for each table of environment variables. Returns once they have joined."""
            started = [start("worker", address, "--nthreads", 1, "--no-nanny", **each) for each in variables]
            until(lambda: all("Registered to" in log.read_text() for _, log in started))
            return [process for process, _ in started]

        scheduler, _ = start("scheduler", "--port", 0, "--scheduler-file", card := folder / "scheduler.json")
        address = json.loads(until(lambda: card.exists() and card.read_text().endswith("}") and card.read_text()))
        address = address["address"]
        yield SimpleNamespace(address=address, add_workers=add_workers, scheduler=scheduler)


class Inline:
    """Stands in for a pool of one worker, whose jobs run in this process. `fate` may run each one another way."""

    name = "this process"

    def __init__(self, fate=None):
        self.slots, self.surveys, self._fate = {"worker": 1}, [], fate or (lambda order, run: run())

    def refresh(self):
        pass

    def submit(self, order, worker):
        def run():
            with redirect_stderr(io.StringIO()) as said:
                return job.main(order), said.getvalue().strip()

        self.surveys.append(Path(json.loads(order.read_text())["request"]["survey"]).name)
        result = self._fate(order, run)
        return SimpleNamespace(done=lambda: True, status="finished", result=lambda timeout: result)


def inline(*arguments, fate=None):
    """The command's status, its standard error, and the surveys that jobs were started for."""
    pool = Inline(fate)
    with (
        patch("rtsas.campaign.lines.worker_pool", lambda *_: nullcontext(pool)),
        patch("rtsas.campaign.dispatch._POLL_S", 0),
    ):
        return *in_process(*arguments, "--workers", 1), sorted(pool.surveys)


RELEASED = Path(__file__).with_name("released")
SURVEY_MTIME_S = 1_750_000_000  # a line's key holds it
RELEASED_COMMANDS = {
    "results": "process survey.h5 --config rtsas.toml --tide 1.2 --cell 2 --out results",
    "mosaic.tif.campaign": "image survey.h5 --config rtsas.toml --start 0.1 --stop 0.9 --autofocus --out mosaic.tif",
}


def enter_released(release, folder, monkeypatch):
    """Works in a copy of the campaigns that a release finished."""
    shutil.copytree(RELEASED / f"campaigns-{release}", folder, dirs_exist_ok=True)
    os.utime(shutil.copy(RELEASED / release / "survey.h5", folder), (SURVEY_MTIME_S, SURVEY_MTIME_S))
    monkeypatch.chdir(folder)
