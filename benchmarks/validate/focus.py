"""One scene, focused along the DVL's path, the slant-plane method's and ours (Thomas 2020, 6.5)."""

from dataclasses import replace

import numpy as np

from rtsas.arrays import Floats
from rtsas.config import Config, MicronavConfig
from rtsas.imaging.pixels import PixelGrid
from rtsas.imaging.surface import focus_surface
from rtsas.products.feed import Focus
from rtsas.sim.course import Course
from rtsas.sim.rigs import PRESETS
from rtsas.sim.scenario import Simulation, Target
from rtsas.sim.scene.floor import Shape
from rtsas.sim.scene.solids import Thing
from rtsas.sim.sensors import SensorErrors

from .common import Report, table
from .imaging_common import apertures_at, level_scene, pictures, show, with_true_navigation

RIG = replace(PRESETS["muscle"], range_m=60)
CASES = [0]
AHEAD_M = 4.5
RANGES_M = (14.0, 30.0, 52.0)
LIMIT_DB = -1.0
PATHS = "DVL", "slant plane", "rtsas", "true path"
GRIDS = [PixelGrid.around(np.array([AHEAD_M, -range_m]), np.array([1.6, 1.6]), 0.005) for range_m in RANGES_M]


def measure(seed: int) -> Floats:
    """(paths, ranges, I, J) power. At each range are a block and, in front of it, three points."""
    targets = tuple(Target(AHEAD_M + x, 0.5 - r, 0.3) for r in RANGES_M for x in (-0.4, 0, 0.15))
    things = tuple(Thing(AHEAD_M, 0.05 - r, size_m=(0.7, 0.25, 0.12), heading_deg=20, strength_db=6) for r in RANGES_M)
    scene = {
        "course": Course(heading_deg=0, wander=3),
        "errors": SensorErrors(dvl_sigma_m_s=0.02, depth_sigma_m=0.05),
        "shape": Shape(),
        "seed": seed,
    }
    simulation = Simulation(level_scene(RIG, 2 * AHEAD_M, 3000, targets=targets, things=things, **scene))
    messages = list(simulation.messages())
    runs = (
        (messages, True, Config()),
        (messages, False, Config(micronav=MicronavConfig(method="slant-plane"))),
        (messages, False, Config()),
        (with_true_navigation(simulation, messages), True, Config()),
    )
    whole = PixelGrid.around(np.array([AHEAD_M, -33.0]), np.array([2.0, 42.0]), 0.1)
    apertures = [apertures_at(each, whole, Focus(vehicle), config)[0] for each, vehicle, config in runs]
    return np.array(
        [[np.abs(aperture.image(g, focus_surface([aperture], g))[0]) ** 2 for g in GRIDS] for aperture in apertures]
    )


def report(results: list[Floats]) -> Report:
    (power,) = results
    figure, axes = pictures(len(RANGES_M), len(PATHS), 3.1)
    peaks = power[..., power.shape[-1] * 3 // 4 :].max(axis=(2, 3))
    loss_db = 10 * np.log10(peaks / peaks[-1])
    for path, n in np.ndindex(power.shape[:2]):
        level_db = 10 * np.log10(power[path, n] / peaks[-1, n])
        title = f"{PATHS[path]}, {RANGES_M[n]:g} m"
        show(axes[n * len(PATHS) + path], GRIDS[n], level_db, title, -42, -8, "copper")
    header = "path", *(f"at {range_m:g} m" for range_m in RANGES_M)
    rows = [[name, *(f"{each:+.1f} dB" for each in row)] for name, row in zip(PATHS[:-1], loss_db, strict=False)]
    best = loss_db[2].min() > max(LIMIT_DB, loss_db[0].min(), loss_db[1].min())
    return Report(figure, table(header, rows), {"our navigation focuses best, and within 1 dB of the truth": best})
