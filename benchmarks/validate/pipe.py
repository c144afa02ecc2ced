"""A pipe of 30 cm, crossed by the track and passed on both sides (Sæbø 2010, 8.6)."""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from rtsas.arrays import Floats
from rtsas.export.canvas import Canvas
from rtsas.export.fine_depth import LAYERS, FineDepth
from rtsas.imaging.pixels import PixelGrid
from rtsas.imaging.surface import focus_surface
from rtsas.interferometry.depth import fine_depths
from rtsas.interferometry.options import InterferometryOptions
from rtsas.products.feed import Focus
from rtsas.sim.scenario import Simulation
from rtsas.sim.scene.solids import Pipe

from .common import Report, table
from .imaging_common import HISAS, apertures_at, level_scene, pictures, show

RIG = replace(HISAS, range_m=58)
CASES = ["track across it", "one track beside it", "a track on each side"]
DIAMETER_M = 0.3
LIMIT_M = 0.03
FLOOR_M = float(RIG.depth_m + RIG.altitude_m)
CENTRE_M = np.array([9.0, 42.0])
FILTERS = "box", "adaptive"
MAP = PixelGrid.around(np.zeros(2), np.array([4.0, 3.0]), 0.025)  # along the pipe and across it


def measure(case: str) -> Floats:
    """(filters, I, J) heights. A pass on the far side is this one turned half round, over other speckle."""
    crossed = case == CASES[0]
    sides = 2 if case == CASES[2] else 1
    along = np.eye(2)[int(crossed)]
    grid = PixelGrid.around(CENTRE_M, np.full(2, 5.0), 0.025)
    pipe = Pipe(tuple(CENTRE_M - 4.5 * along), tuple(CENTRE_M + 4.5 * along), DIAMETER_M, strength_db=6)
    scenes = (level_scene(RIG, 2 * CENTRE_M[0], 4000, things=(pipe,), seed=side) for side in range(sides))
    apertures = [apertures_at(Simulation(scene).messages(), grid, Focus())[0] for scene in scenes]
    maps_m = []
    for kind in FILTERS:
        with tempfile.TemporaryDirectory() as scratch, Canvas(LAYERS, np.full(2, MAP.pixel_m), Path(scratch)) as canvas:
            fine = FineDepth(canvas)
            for side, aperture in enumerate(apertures):
                depths = fine_depths(aperture, grid, focus_surface([aperture], grid), InterferometryOptions(kind))
                horizontal_m = (depths.point_m[depths.found][:, :2] - CENTRE_M) * (-1) ** side
                fine.add(depths, depths.found, horizontal_m if crossed else horizontal_m[:, ::-1], 0.0, 0.0)
            size = np.array(MAP.shape[::-1])
            depth_m, coherence = canvas.get(-size // 2, size)[[0, 3]]
        maps_m.append(np.where(coherence > 0, FLOOR_M - depth_m, np.nan))
    return np.array(maps_m)


def profile_m(height_m: Floats) -> Floats:
    """The mean along the pipe where a third of the cells have a depth, over the seafloor at the map's sides."""
    count = np.isfinite(height_m).sum(axis=0)
    mean_m = np.where(count > len(height_m) / 3, np.nansum(height_m, axis=0) / np.maximum(count, 1), np.nan)
    return mean_m - np.nanmedian(mean_m[np.abs(MAP.axes_m[1]) > 1.1])


def report(results: list[Floats]) -> Report:
    figure, axes = pictures(2, 3, 3.0)
    across_m = MAP.axes_m[1]
    heights_m = np.array([[np.nanmax(profile_m(m)) for m in each] for each in results])
    for n, maps_m in enumerate(results):
        drawn = show(axes[n], MAP, maps_m[0], CASES[n], -0.05, 0.33)
        turn_rad = np.linspace(0, 2 * np.pi, 80)
        axes[n].set_xlabel("across the pipe, m")
        axes[n + 3].fill(DIAMETER_M / 2 * np.sin(turn_rad), DIAMETER_M / 2 * (1 - np.cos(turn_rad)), color="0.85")
        for name, height_m in zip(FILTERS, maps_m, strict=True):
            axes[n + 3].plot(across_m, profile_m(height_m), ".-", label=name, linewidth=1, markersize=3)
        axes[n + 3].set(xlim=(-0.6, 0.6), ylim=(-0.15, 0.55), xlabel="across the pipe, m", aspect=1)
    figure.colorbar(drawn, ax=axes[2], label="height, m", shrink=0.8)
    axes[3].set_ylabel("mean height, m")
    axes[3].legend(fontsize=8)
    rows = [[case, *(f"{100 * each:.1f} cm" for each in row)] for case, row in zip(CASES, heights_m, strict=True)]
    target = {"a crossed pipe's height is within 3 cm": bool((np.abs(heights_m[0] - DIAMETER_M) <= LIMIT_M).all())}
    return Report(figure, table(("view", *FILTERS), rows), target)
