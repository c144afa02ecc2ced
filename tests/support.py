"""What the tests share: a small sonar that is quick to simulate, and ways to change what it sends."""

import io
import os
import re
import shutil
import socket
import subprocess
import sys
import urllib.request
from contextlib import contextmanager, redirect_stderr
from dataclasses import replace
from functools import lru_cache
from itertools import count
from pathlib import Path
from unittest.mock import patch

import h5py
import numpy as np
import pytest

from rtsas.cli.main import main
from rtsas.messages import AttitudeTrack, RawPing
from rtsas.sim.assess import rms
from rtsas.sim.course import Course
from rtsas.sim.files import write_survey
from rtsas.sim.flaws.mistakes import Mistakes
from rtsas.sim.rigs import PRESETS
from rtsas.sim.scenario import Scenario, Simulation
from rtsas.sim.scene.floor import Shape

ROOT = Path(__file__).parents[1]
TIMEOUT_S = 120
#: `make test-long` runs the tests marked `accuracy` again with other values, and so on other seafloors and noise.
SEED_OFFSET = int(os.environ.get("RTSAS_SEED_OFFSET", "0"))
SMALL = replace(PRESETS["muscle"], range_m=30, altitude_m=5, snr_db=10)
SLOW = replace(SMALL, range_m=20, altitude_m=4, ping_period_s=0.25, speed_m_s=0.6)


def scenario(pings=12, rig=SMALL, relief=1.0, ramps=(), seed=0, **changes):
    return Scenario(
        rig, pings, seed + SEED_OFFSET, **{"scatterers_per_cell": 3, "shape": Shape(relief, ramps)} | changes
    )


#: Many seconds of much motion in few pings, for the checks that need both.
LIVELY = scenario(56, SLOW, engine="fast", course=Course(wander=2))


@lru_cache(maxsize=4)
def simulated(scenario):
    """The simulation and its messages, which must not be changed in place."""
    simulation = Simulation(scenario)
    return simulation, tuple(simulation.messages())


def misreported(base, *flaws, **mistakes):
    """The messages of `base` with flaws and mistakes that change no echo, and so need no new simulation."""
    wrong = Simulation(replace(base, flaws=flaws, mistakes=Mistakes(**mistakes)))
    return [wrong.reported(message) for message in simulated(base)[1]]


def written(messages, folder):
    write_survey(path := folder / "survey.h5", messages)
    return path


def pings_of(messages):
    return [message for message in messages if isinstance(message, RawPing)]


def with_echoes(messages, change):
    """`change(number, echoes)` gives each head's new echoes."""
    return [
        replace(m, heads=tuple(change(m.number, echoes) for echoes in m.heads)) if isinstance(m, RawPing) else m
        for m in messages
    ]


def without(messages, *kinds):
    return [message for message in messages if not isinstance(message, kinds)]


def as_complex(samples):
    return samples[..., 0] + 1j * samples[..., 1].astype(np.float32)


def steady_attitude(angles_rad=(0, 0, 0), rate_rad_s=(0, 0, 0)):
    offset_s = np.linspace(0, 0.3, 33)
    return AttitudeTrack(offset_s, np.add(angles_rad, np.outer(offset_s, rate_rad_s)), np.zeros(3), np.zeros(3))


def speckle(rng, shape, band=0.8):
    """Complex noise of unit power that fills that share of the sample rate."""
    spectrum = rng.standard_normal(shape) + 1j * rng.standard_normal(shape)
    spectrum *= np.abs(np.fft.fftfreq(shape[-1])) < band / 2
    return np.fft.ifft(spectrum) * np.sqrt(shape[-1] / (2 * band))


def delayed(signal, samples, cycles_per_sample):
    """Baseband of the same echo, so many samples later."""
    return np.fft.ifft(
        np.fft.fft(signal) * np.exp(-2j * np.pi * (np.fft.fftfreq(signal.shape[-1]) + cycles_per_sample) * samples)
    )


def split(signals):
    return np.ascontiguousarray(np.stack([np.real(signals), np.imag(signals)], axis=1), np.float32)


def assert_navigates(errors, limits_mm=(0.3, 0.02, 0.05), share=1.0):
    """Small absolute errors where echoes measured, and sigmas that cover the errors everywhere."""
    assert errors.sonar.mean() >= share
    assert (1e3 * rms(errors.step_m[errors.sonar]) < limits_mm).all(), 1e3 * rms(errors.step_m[errors.sonar])
    assert_honest(errors)


def assert_honest(errors):
    assert np.abs(errors.step_m / errors.step_sigma_m).max() < 5, np.abs(errors.step_m / errors.step_sigma_m).max(
        axis=0
    )


def damage_ping(path, index):
    with h5py.File(path, "r+") as file:
        samples = file.pop("heads/port/samples")[:]
        data = file.create_dataset("heads/port/samples", data=samples, chunks=(1, *samples.shape[1:]), compression=1)
        data.id.write_direct_chunk((index, 0, 0, 0, 0), b"rubbish")


_PORTS = count(10_000 + os.getpid() % 50 * 400)  # below those that the system hands out, and apart for each worker


def free_port(span=1):
    """The first of so many in a row."""
    while True:
        ports = [next(_PORTS) for _ in range(span)]
        try:
            for port in ports:
                for kind in (socket.SOCK_STREAM, socket.SOCK_DGRAM):
                    with socket.socket(type=kind) as trial:
                        trial.bind(("127.0.0.1", port))
        except OSError:
            continue
        return ports[0]


def fetched(address):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(address, timeout=TIMEOUT_S) as page:
        return page.read().decode()


def command(*arguments):
    return [sys.executable, "-P", "-m", "rtsas", *map(str, arguments)]


def rtsas(*arguments, **options):
    return subprocess.run(
        command(*arguments), capture_output=True, text=True, timeout=TIMEOUT_S, check=False, **options
    )


def in_process(*arguments):
    """The command's status and its standard error, without the second that a new process takes."""
    with redirect_stderr(io.StringIO()) as said, patch("signal.signal"), patch("rtsas.cli.main.tune_process"):
        try:
            status = main(list(map(str, arguments)))
        except SystemExit as exit_:
            status = exit_.code
    return status, said.getvalue()


@contextmanager
def started(*arguments, **options):
    with subprocess.Popen(
        command(*arguments), stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def manual_blocks(page, heading):
    """The blocks of code under that heading."""
    section = (ROOT / "docs" / page).read_text().split(f"## {heading}\n")[1].split("\n## ")[0]
    return re.findall(r"^```\w+\n(.*?)^```", section, re.DOTALL | re.MULTILINE)


def needs(program, *other_names):
    """Skips the test without it, except in CI."""
    if not (path := next(filter(None, map(shutil.which, (program, *other_names))), None)):
        assert not os.environ.get("RTSAS_REQUIRE_PROGRAMS"), f"{program} is not installed"
        pytest.skip(f"needs {program}")
    return path
