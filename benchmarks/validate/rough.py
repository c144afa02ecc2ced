"""Alignment on rough ground, with the bathymetry and with a flat bottom (Marston and Kennedy's report, Fig. 13)."""

import tempfile
from pathlib import Path

import h5py
import numpy as np

from rtsas.arrays import Floats, interpolate_columns
from rtsas.sim.files import truth_path
from rtsas.sim.scene.floor import Ripples, Shape
from rtsas.sim.sensors import SensorErrors

from .common import Report, panels, table
from .imaging_common import level_scene
from .repeats import RIG, run, two_passes

CASES = [0]
MODELS = "bathymetry", "flat bottom"
ROUGH = Shape(2.0, ripples=(Ripples(11, 0.5, 60), Ripples(1.3, 0.04, 100)))


def measure(seed: int) -> tuple[Floats, Floats]:
    """For each model (P, 5): the distance north, errors north, east and down, and the sound speed's. And the depths."""
    scene = level_scene(RIG, 30, 1000, shape=ROUGH, errors=SensorErrors(), seed=seed)
    found = []
    with tempfile.TemporaryDirectory() as scratch:
        paths = two_passes(Path(scratch), scene, (0.1, -0.1, -0.3))
        with h5py.File(truth_path(paths[0])) as first, h5py.File(truth_path(paths[1])) as second:
            true_m = first["pings/position_m"][:], second["pings/position_m"][:]
            north_m = first["seafloor/north_m"][:]
            east_m = first["seafloor/east_m"][:]
            down_m = first["seafloor/down_m"][:][np.ix_((north_m > 0) & (north_m < 30), (east_m > 5) & (east_m < 44))]
        for flags in [], ["--down", down_m.mean()]:
            run("align", *paths, "--out", scratch, "--overwrite", *flags)
            tables = [
                np.genfromtxt(Path(scratch, path.stem, "navigation.csv"), delimiter=",", names=True) for path in paths
            ]
            old_m, new_m = (
                np.column_stack([each[f"{axis}_m"] for axis in ("north", "east", "down")]) - truth
                for each, truth in zip(tables, true_m, strict=True)
            )
            error_m = new_m - interpolate_columns(true_m[1][:, 0], true_m[0][:, 0], old_m)
            found.append(
                np.column_stack([true_m[1][:, 0], error_m, tables[1]["sound_speed_m_s"] - scene.sound_speed_m_s])
            )
    return np.array(found), down_m


def report(results: list[tuple[Floats, Floats]]) -> Report:
    ((found, down_m),) = results
    figure, axes = panels(3)
    for each, column, name in zip(axes, (2, 3, 4), ("across, mm", "down, mm", "sound speed, m/s"), strict=True):
        for model, errors in zip(MODELS, found, strict=True):
            each.plot(errors[:, 0], errors[:, column] * (1 if column == 4 else 1e3), label=model)
        each.set(xlabel="along track, m", ylabel=f"error {name}")
    axes[0].legend()
    rms = np.sqrt(np.mean(found[..., 1:] ** 2, axis=1)) * [1e3, 1e3, 1e3, 1]
    header = f"model, on {np.ptp(down_m):.1f} m of relief", "along, mm", "across, mm", "down, mm", "sound speed, m/s"
    rows = [[model, *(f"{each:.2f}" for each in row)] for model, row in zip(MODELS, rms, strict=True)]
    targets = {
        "the bathymetry beats a flat bottom, across, down and in sound speed": bool(
            (rms[0, 1:] < rms[1, 1:] / 2).all()
        ),
    }
    return Report(figure, table(header, rows), targets)
