"""Holds a run's results against a simulated survey's truth."""

import tempfile
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.interpolate import RectBivariateSpline

from rtsas.arrays import Flags, Floats
from rtsas.config import Config
from rtsas.formats.results import NAVIGATION, SOUNDINGS
from rtsas.formats.stored import read_table
from rtsas.messages import Input
from rtsas.products.process import process_messages

from .files import write_truth
from .scenario import Simulation


@dataclass(frozen=True)
class Errors:
    """Estimate less truth. Steps start at the second row."""

    step_m: Floats  # (P - 1, 3) along the heading, across it, down
    step_sigma_m: Floats  # (P - 1, 3)
    sonar: Flags  # (P - 1,)
    position_m: Floats  # (P, 3)
    distance_m: float  # travelled
    depth_m: Floats  # (S,)
    depth_sigma_m: Floats  # (S,)


def assess(results: Path, truth_file: Path) -> Errors:
    rows = read_table(results / NAVIGATION)
    soundings = read_table(results / SOUNDINGS)
    with h5py.File(truth_file) as truth:
        true_m = truth["pings/position_m"][:][np.searchsorted(truth["pings/number"][:], rows["ping"])]
        floor = RectBivariateSpline(*(truth[f"seafloor/{name}"][:] for name in ("north_m", "east_m", "down_m")))

    def columns(pattern: str, names: tuple[str, ...] = ("north", "east", "down")) -> Floats:
        return np.column_stack([rows[pattern.format(name)] for name in names])

    north_m, east_m, down_m = (columns("step_{}_m")[1:] - np.diff(true_m, axis=0)).T
    level_m = (north_m + 1j * east_m) * np.exp(-1j * np.radians(rows["heading_deg"][1:]))
    return Errors(
        step_m=np.column_stack([level_m.real, level_m.imag, down_m]),
        step_sigma_m=columns("sigma_{}_m", ("along", "across", "down"))[1:],
        sonar=rows["source"][1:] == "sonar",
        position_m=columns("{}_m") - true_m,
        distance_m=float(np.linalg.norm(np.diff(true_m, axis=0), axis=1).sum()),
        depth_m=soundings["down_m"] - floor.ev(soundings["north_m"], soundings["east_m"]),
        depth_sigma_m=soundings["sigma_down_m"],
    )


def trial(
    simulation: Simulation,
    messages: Iterable[Input] | None = None,
    config: Config | None = None,
    listen: Callable[[str, Any], None] = lambda topic, message: None,
) -> Errors:
    """Process a simulation's messages, or a changed stream of them, and assess the files that come out."""
    with tempfile.TemporaryDirectory(prefix="rtsas-") as scratch:
        folder = Path(scratch)
        process_messages(
            simulation.messages() if messages is None else messages, config or Config(), folder, listen=listen
        )
        write_truth(folder / "truth.h5", simulation)
        return assess(folder, folder / "truth.h5")


def rms(values: Floats) -> Floats:
    """Down the first axis."""
    return np.sqrt(np.mean(values**2, axis=0))
