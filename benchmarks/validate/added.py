"""An object that was laid between two passes, beside one that both saw."""

import json
import tempfile
from pathlib import Path

import numpy as np
import rasterio

from rtsas.arrays import Floats
from rtsas.imaging.pixels import PixelGrid
from rtsas.sim.scene.floor import Shape
from rtsas.sim.scene.solids import Thing
from rtsas.sim.sensors import SensorErrors

from .common import Report, table
from .imaging_common import level_scene, pictures, show
from .repeats import RIG, run, two_passes

CASES = [0]
OLD = Thing(7.5, 22.0, size_m=(1.2, 0.8, 0.6), heading_deg=10, strength_db=3)
NEW = Thing(4.5, 23.0, "cylinder", (0.8, 0.2, 0.2), heading_deg=25)  # it scatters no more than the sand does
SHOWN = PixelGrid.around(np.array([6.0, 23.5]), np.array([6.0, 6.0]), 0.05)
CELL_M = 0.05


def measure(seed: int) -> tuple[Floats, list[dict[str, float]], float]:
    """The map's bands on the grid that is shown, the list, and the area that was compared."""
    scene = level_scene(RIG, 12, 3000, things=(OLD,), shape=Shape(), errors=SensorErrors(), seed=seed)
    with tempfile.TemporaryDirectory() as scratch:
        run(
            "change",
            *two_passes(Path(scratch), scene, (0.1, -0.2, -0.15), things=(OLD, NEW)),
            "--out",
            scratch,
            "--cell",
            CELL_M,
        )
        changes = json.loads(Path(scratch, "changes.json").read_text())["changes"]
        with rasterio.open(Path(scratch, "change.tif")) as raster:
            # The grid's north is turned from the true by a third of a degree, which is under a cell here.
            reference = changes[0] if changes else {"x": 0, "y": 0, "north_m": 0, "east_m": 0}
            north_m, east_m = SHOWN.points_m(np.zeros(SHOWN.shape)).reshape(-1, 3).T[:2]
            xy = zip(
                east_m + reference["x"] - reference["east_m"],
                north_m + reference["y"] - reference["north_m"],
                strict=True,
            )
            bands = np.array(list(raster.sample(xy))).T.reshape(-1, *SHOWN.shape)
            return bands, changes, np.isfinite(raster.read(3)).sum() * CELL_M**2


def report(results: list[tuple[Floats, list[dict[str, float]], float]]) -> Report:
    ((bands, changes, area_m2),) = results
    figure, axes = pictures(1, 4)
    styles = (
        ("coherence", 0, 1, "viridis"),
        ("phase, rad", -np.pi, np.pi, "twilight"),
        ("change", 0, 1, "inferno"),
        ("brighter, dB", -12, 12, "coolwarm"),
    )
    for each, band, (title, low, high, colours) in zip(axes, bands, styles, strict=True):
        each.set_facecolor("0.6")
        figure.colorbar(show(each, SHOWN, band, title, low, high, colours), shrink=0.7)
    axes[0].set(ylabel="along track, m")
    distance_m = [np.hypot(each["north_m"] - NEW.north_m, each["east_m"] - NEW.east_m) for each in changes]
    north_m, east_m = SHOWN.axes_m
    behind = np.ix_(np.abs(north_m - OLD.north_m) < 0.4, np.abs(east_m - OLD.east_m - 1.4) < 0.6)
    masked = np.isnan(bands[0][behind]).mean()
    false_alarms = sum(each > 1 for each in distance_m)
    rows = [
        ["The largest change's middle, from the new object", f"{distance_m[0]:.2f} m" if changes else "none"],
        ["Its area, shadow included", f"{changes[0]['area_m2']:.2f} m²" if changes else "none"],
        [f"Other changes listed, in {area_m2:.0f} m²", f"{false_alarms}"],
        ["The old object's shadow that is masked", f"{masked:.0%}"],
        ["Median coherence in the picture", f"{np.nanmedian(bands[0]):.2f}"],
    ]
    targets = {
        "change finds the new object": bool(changes) and distance_m[0] < 0.5,
        "change finds nothing else": not false_alarms,
        "a lasting shadow is masked": masked > 0.9,
    }
    return Report(figure, table(("what", "found"), rows), targets)
