"""Two points, one over the other, from the nine circles (after Marston and Kennedy 2016, Fig. 6)."""

import shutil
import tempfile
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from rtsas.arrays import Floats
from rtsas.sim.circles import RADIUS_M, nine_circles
from rtsas.sim.scenario import Target
from rtsas.sim.simulate import simulate

from .common import Report, table
from .imaging_common import pictures
from .repeats import run

CASES = range(9)
RAISED_M = np.array([0.3, 0.45])
HEIGHT_M = 1.0
SIZE_M = 0.5
POINTS = tuple(Target(0.05, RADIUS_M - 0.03, 1.0, each_m) for each_m in RAISED_M)
BEAMFORMERS = ("plain", "sparse")
PRODUCTS = ("coherent", "sub-apertures")
CLEAR_M = 0.2
GAIN_DB = 10.0
DIP_DB = -6.0


def measure(n: int) -> Path:
    scenario = nine_circles(None, 2)[n]
    path = Path(tempfile.mkdtemp(), f"circle-{n + 1}.h5")
    simulate(replace(scenario, things=(), targets=(*scenario.targets, *POINTS)), path)
    return path


def report(paths: list[Path]) -> Report:
    try:
        found = _volumes(paths)
    finally:
        for path in paths:
            shutil.rmtree(path.parent)
    figure, axes = pictures(1, 4, 4.6)
    rows = []
    lobes_db = {}
    resolved = True
    for (beamformer, product), (up_m, power) in found.items():
        level_db = 10 * np.log10(np.maximum(power / power.max(), 1e-9))
        profile_db = level_db.max(axis=(1, 2))
        peaks = [np.where(np.abs(up_m - each_m) < 0.075, profile_db, -99).argmax() for each_m in RAISED_M]
        # Between the two, on their own vertical.
        column_db = level_db[:, *np.unravel_index(power.argmax(), power.shape)[1:]]
        dip_db = column_db[peaks[1] : peaks[0]].min() - column_db[peaks].min()
        away = (np.abs(up_m[:, None] - RAISED_M).min(axis=1) > CLEAR_M) & (np.abs(up_m) > 0.06)  # nor the seafloor
        lobes_db[beamformer, product] = profile_db[away].max()
        heights = " and ".join(f"{up_m[each]:.3f}" for each in peaks)
        rows.append(
            [beamformer, product, f"{heights} m", f"{dip_db:.1f} dB", f"{lobes_db[beamformer, product]:.1f} dB"]
        )
        resolved &= beamformer == "plain" or (dip_db < DIP_DB and np.abs(up_m[peaks] - RAISED_M).max() < 0.03)
        axes[PRODUCTS.index(product) + 2].plot(profile_db, up_m, label=beamformer)
        if product == PRODUCTS[1]:
            each = axes[BEAMFORMERS.index(beamformer)]
            shown = each.imshow(
                level_db.max(axis=1), "copper", vmin=-35, vmax=0, extent=(-SIZE_M / 2, SIZE_M / 2, up_m[-1], up_m[0])
            )
            each.set(title=f"{beamformer}, from the south", xlabel="east, m", ylabel="over the seafloor, m")
    figure.colorbar(shown, label="dB")
    for each, product in zip(axes[2:], PRODUCTS, strict=True):
        each.set(title=product, xlabel="brightest at each height, dB", xlim=(-60, 2))
        each.grid(alpha=0.3)
    axes[2].legend()
    targets = {"two points 15 cm apart in height are resolved": bool(resolved)}
    for product in PRODUCTS:
        targets[f"grating lobes lie {GAIN_DB:g} dB under backprojection's ({product})"] = (
            lobes_db["sparse", product] < lobes_db["plain", product] - GAIN_DB
        )
    return Report(figure, table(("beamformer", "volume", "peaks", "dip between them", "worst lobe"), rows), targets)


def _volumes(paths: list[Path]) -> dict[tuple[str, str], tuple[Floats, Floats]]:
    """Heights over the true seafloor, and powers."""
    out = paths[0].parent
    found = {}
    with h5py.File(paths[0].with_suffix(".truth.h5")) as truth:
        floor_m = truth["targets/position_m"][-1, 2] + RAISED_M[-1]
    run("align", *paths, "--autofocus", "--out", out / "aligned")
    for beamformer in BEAMFORMERS:
        flags = "--size", SIZE_M, SIZE_M, "--height", HEIGHT_M, "--beamformer", beamformer, "--centre", 0, RADIUS_M
        run("tomography", *paths, "--aligned", out / "aligned", "--out", out / beamformer, *flags)
        with h5py.File(out / beamformer / "volume.h5") as file:
            powers = np.abs(file["volume"][:]) ** 2, file["sub_apertures/power"][:]
            found |= {
                (beamformer, product): (floor_m - file["down_m"][:], power)
                for product, power in zip(PRODUCTS, powers, strict=True)
            }
    return found
