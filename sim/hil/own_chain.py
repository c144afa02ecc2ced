"""A chain on this host, set up for one plan and for no longer than its run."""

import json
import socket
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from rtsas.addresses import is_loopback, parse_address
from rtsas.config import Config, load_config
from rtsas.errors import InputError
from rtsas.tether import ChildProcess

from ..commands import running
from ..receiver import SPREADING_DB
from .plan import Plan


@contextmanager
def own_chain(plan: Plan, results: Path, overwrite: bool) -> Iterator[tuple[Config, ChildProcess, Path]]:
    """Gives its configuration, its process, and the configuration's file."""
    velocity = parse_address(plan.file.chain.velocity) if plan.file.chain.velocity else None
    if velocity and velocity.scheme == "tcp-listen" and not is_loopback(velocity.host):
        raise InputError(f"{plan.name}: chain.velocity listens beyond loopback; use --config for that")
    with tempfile.TemporaryDirectory(prefix="rtsas-") as scratch:
        if not str(results := results.absolute()).isprintable():
            raise InputError(f"{results}: the folder's name must be printable text")
        (path := Path(scratch, "rtsas.toml")).write_text(_settings(plan, Path(scratch), results), encoding="utf-8")
        config = load_config(path)
        flags = ["--overwrite"] if overwrite else []
        with running("run", path, *flags, grace_s=30) as chain:
            yield config, chain, path


def _settings(plan: Plan, folder: Path, results: Path) -> str:
    """It is told what an integrator would know: the sensors' noise, the sonar's gain, and a cast."""
    scenario = plan.scenario
    wanted = plan.file.chain
    errors = scenario.errors
    losses = scenario.losses
    port = f"serial://{folder}/tty" if wanted.sentences == "pty" else f"udp://127.0.0.1:{free_port(socket.SOCK_DGRAM)}"
    lines = [
        'bus.directory = "bus"',
        f"output.directory = {json.dumps(str(results), ensure_ascii=False)}",
        f'sonar.address = "tcp-listen://127.0.0.1:{free_port(socket.SOCK_STREAM)}"',
        "sonar.sound_speed_sigma_m_s = 0.01",
        f"imaging.enabled = {json.dumps(wanted.imaging)}",
    ]
    if scenario.water.profile:
        depth_m, speed_m_s = scenario.water.depth_and_speed
        at_m = np.union1d(depth_m[:-1], np.linspace(depth_m[0], depth_m[-2], 50)).round(3)
        rows = np.column_stack([at_m, np.interp(at_m, depth_m, speed_m_s)])
        np.savetxt(folder / "cast.csv", rows, "%.4f", ",", header="depth_m,speed_m_s", comments="")
        lines.append('ingest.cast = "cast.csv"')
    if losses and not losses.made_up:
        lines += [
            f"bathymetry.spreading_db = {SPREADING_DB}",
            f"bathymetry.absorption_db_km = {losses.absorption_db_km}",
        ]
    use = ["attitude", "heading", "position", "gga-depth", "velocity", "altitude"]
    lines += [
        "[[input]]",
        f"address = {json.dumps(port, ensure_ascii=False)}",
        f"use = {json.dumps([*use, 'fix'] if errors.fix_sigma_m else use)}",
        f"velocity_sigma_m_s = {errors.dvl_sigma_m_s}",
        f"depth_sigma_m = {errors.depth_sigma_m}",
    ]
    lines += [f"fix_sigma_m = {errors.fix_sigma_m}"] if errors.fix_sigma_m else []
    lines += ["[[velocity]]", f"address = {json.dumps(wanted.velocity, ensure_ascii=False)}"] if wanted.velocity else []
    return "\n".join(lines)


def free_port(kind: int) -> int:
    with socket.socket(type=kind) as trial:
        trial.bind(("127.0.0.1", 0))
        return trial.getsockname()[1]
