"""A wreck that stands more than a cycle of phase above the seafloor (Sæbø 2010, 8.3)."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import binary_erosion

from rtsas.arrays import Floats
from rtsas.imaging.pixels import PixelGrid
from rtsas.interferometry.depth import fine_depths
from rtsas.interferometry.options import InterferometryOptions
from rtsas.products.feed import Focus
from rtsas.sim.scenario import Simulation
from rtsas.sim.scene.solids import Thing

from .common import Report, table
from .imaging_common import HISAS, apertures_at, depth_map, level_scene, pictures, show

RIG = replace(HISAS, range_m=66)
CASES = [0]
FLOOR_M = float(RIG.depth_m + RIG.altitude_m)
TOLERANCE_M = 0.15
MIN_CORRECT_FRACTION = 0.95
GRID = PixelGrid.around(np.array([16.0, 46.0]), np.array([19.2, 16.0]), 0.025)
MAP = PixelGrid.around(GRID.centre_m, GRID.size_m, 0.1)
#: Broken in two: the bow rises out of the sand, and the stern stands clear of it.
PARTS = (
    Thing(12.5, 45, size_m=(9, 4, 3), pitch_deg=-16, raised_m=-2.3, strength_db=6),
    Thing(21, 45, size_m=(5, 4, 2.6), heading_deg=12, strength_db=6),
)
METHODS = {
    "path unwrapping": InterferometryOptions(split_band=False, refocus=0),
    "split bandwidth": InterferometryOptions(refocus=0),
    "split bandwidth, refocused": InterferometryOptions(),
}


def measure(seed: int) -> tuple[Floats, Floats, Floats]:
    """Heights by each method, the true ones, and the image. All start from a level plane."""
    simulation = Simulation(level_scene(RIG, 30, 2500, things=PARTS, seed=seed))
    (aperture,) = apertures_at(simulation.messages(), GRID, Focus(down_m=FLOOR_M))
    plane_m = np.full(GRID.shape, FLOOR_M)
    found_m = [FLOOR_M - depth_map(fine_depths(aperture, GRID, plane_m, options), MAP) for options in METHODS.values()]
    true_m = np.zeros(MAP.shape)
    heights_m = np.arange(0, 4, 0.005)
    for solid in (part.solids(simulation.floor, (0,))[0] for part in PARTS):
        for height_m in heights_m:
            within = (MAP.points_m(np.full(MAP.shape, FLOOR_M - height_m)) - solid.centre_m) @ solid.unit_from_world.T
            true_m[np.abs(within).max(axis=-1) <= 1] = height_m
    return np.array(found_m), true_m, np.abs(aperture.image(GRID, plane_m)[1]) ** 2


def report(results: list[tuple[Floats, Floats, Floats]]) -> Report:
    ((found_m, true_m, power),) = results
    figure, axes = pictures(1, 4, 3.8)
    # A cell on a wall has every height, so those are left out.
    deck = binary_erosion(true_m > 0.2, iterations=2)
    floor = binary_erosion(true_m == 0, iterations=2)
    rows = []
    correct = []
    for name, each_m in zip(METHODS, found_m, strict=True):
        found = np.isfinite(each_m)
        error_m = np.abs(each_m - true_m)
        correct.append(np.mean(error_m[deck & found] < TOLERANCE_M))
        fractions = found[deck].mean(), correct[-1], np.mean(error_m[floor & found] < TOLERANCE_M)
        rows.append([name, *(f"{each:.1%}" for each in fractions), f"{1e3 * np.median(error_m[deck & found]):.0f} mm"])
    show(axes[0], GRID, 10 * np.log10(power / np.median(power)), "image", -20, 15, "copper")
    for each, values_m, name in zip(axes[1:], (true_m, *found_m[[0, 2]]), ("truth", *[*METHODS][::2]), strict=True):
        drawn = show(each, MAP, values_m, name, -1, 3.2)
    figure.colorbar(drawn, ax=axes[-1], label="height, m", shrink=0.8)
    header = "method", "deck with a depth", "of that, within 15 cm", "seafloor within 15 cm", "median error on deck"
    only_split_band_succeeds = correct[0] < MIN_CORRECT_FRACTION <= min(correct[1:])
    target = {"split bandwidth finds a wreck that path unwrapping loses": only_split_band_succeeds}
    return Report(figure, table(header, rows), target)
