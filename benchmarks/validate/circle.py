"""A circle refocused by multilateration, and its roll calibrated by entropy (Marston and Kennedy's report)."""

from dataclasses import replace

import numpy as np

from rtsas.arrays import Floats
from rtsas.imaging.aperture import Aperture
from rtsas.imaging.pixels import PixelGrid
from rtsas.messages import with_sound_speed
from rtsas.multipass.circle.multilateration import moved
from rtsas.multipass.circle.refocus import refocus_circle
from rtsas.multipass.circle.sub_apertures import sub_aperture_images
from rtsas.multipass.seafloor import SeafloorModel
from rtsas.products.feed import Focus
from rtsas.sim.circles import CENTRE_M, RADIUS_M, RIG, round_scene
from rtsas.sim.scenario import Simulation, Target
from rtsas.sim.scene.floor import Ripples, Shape
from rtsas.sim.sensors import SensorErrors

from .common import Report, table
from .looks import level_scene, looks_at, pictures, show, truthful

CASES = ["focus", "roll"]
PATHS, LIMIT = ("DVL", "DVL, autofocus", "micronavigation", "micronavigation, autofocus", "true path"), 1.3
POINT, ROLL_DEG, PER_M2 = Target(0.7, RADIUS_M - 0.5, 2.0), 0.5, 2000
WRONG = SensorErrors(attitude_bias_deg=(0, 0.01, 0), sound_speed_m_s=2.0)
WHOLE, CENTRE = PixelGrid.around(np.array(CENTRE_M), np.full(2, 8.0), 0.1), np.array(CENTRE_M)
NEAR_M, PIXEL_M = 0.4, 0.0004


def measure(case: str) -> object:
    scene = replace(round_scene(RIG, RADIUS_M, 1), scatterers_per_cell=level_scene(RIG, 1, PER_M2).scatterers_per_cell)
    if case == "roll":
        shape = Shape(ripples=(Ripples(4.0, 0.2, 40),), anchor_m=CENTRE_M)
        return _calibrated(
            Simulation(replace(scene, shape=shape, errors=SensorErrors(attitude_bias_deg=(ROLL_DEG, 0, 0))))
        )
    simulation = Simulation(replace(scene, targets=(*scene.targets, POINT), errors=WRONG))
    messages, images = list(simulation.messages()), []
    for vehicle in True, False:
        (look,) = looks_at(messages, WHOLE, Focus(vehicle))
        floor = SeafloorModel.of(look.pings)
        sharp = moved(look, refocus_circle(look, CENTRE, floor, True, False).shift_m)
        grid = _about_the_point(sharp, floor)
        images += [_powers(each, grid, floor) for each in (look, sharp)]
    exact = (with_sound_speed(each, at_sonar_m_s=scene.sound_speed_m_s) for each in truthful(simulation, messages))
    (look,) = looks_at(exact, WHOLE, Focus(True, simulation.targets_m[-1, 2]))
    floor = SeafloorModel.of(look.pings, simulation.targets_m[-1, 2])
    return np.array([*images, _powers(look, _about_the_point(look, floor), floor)])


def _about_the_point(look: Aperture, floor: SeafloorModel) -> PixelGrid:
    around = PixelGrid.around(np.array([POINT.ahead_m, POINT.starboard_m]), np.ones(2), 0.006)
    place = np.unravel_index(_powers(look, around, floor)[1].argmax(), around.shape)
    return PixelGrid.around(around.first_m + around.pixel_m * np.array(place), np.full(2, NEAR_M), PIXEL_M)


def _powers(look: Aperture, grid: PixelGrid, floor: SeafloorModel) -> Floats:
    """(2, I, J) of the whole circle, and of its sub-apertures."""
    parts = np.array([image[0] for _, image in sub_aperture_images(look, 24, grid, floor.on(grid))])
    return np.abs([parts.sum(axis=0) ** 2, (np.abs(parts) ** 2).sum(axis=0)])


def _calibrated(simulation: Simulation) -> object:
    (look,) = looks_at(simulation.messages(), WHOLE, Focus())
    floor = SeafloorModel.of(look.pings)
    found = refocus_circle(look, CENTRE, floor, True, True)
    grid = found.heights.grid
    true_m = simulation.floor.down_m(grid.points_m(np.zeros(grid.shape))[..., :2])
    after = SeafloorModel.of(moved(look, found.shift_m, found.roll_rad).pings)
    return grid, np.array([true_m, found.heights.down_m, floor.on(grid), after.on(grid)]), found.calibration


def report(results: list) -> Report:
    (power, (cells, depths_m, calibration)), (figure, axes) = results, pictures(3, len(PATHS), 3.1)
    # A blurred point breaks into specks that are as narrow as a sharp one, so its width is taken from its energy.
    width_mm = 1e3 * PIXEL_M * np.sqrt(power.sum(axis=(2, 3)) / power.max(axis=(2, 3)))
    level_db, grid = (
        10 * np.log10(power / power[-1].max(axis=(1, 2))[:, None, None]),
        PixelGrid.around(np.zeros(2), np.full(2, NEAR_M), PIXEL_M),
    )
    for path, way in np.ndindex(power.shape[:2]):
        title = f"{PATHS[path]}\n{('coherent', '24 parts')[way]}"
        show(each := axes[way * len(PATHS) + path], grid, level_db[path, way], title, (-45, -30)[way], 0, "copper")
        each.set(xlabel="m")
    low_m, high_m = depths_m[0].mean() + np.array([-0.35, 0.35])
    for each, down_m, title in zip(
        axes[-len(PATHS) :],
        depths_m,
        ("true depth, m", "by entropy", "soundings", "soundings, calibrated"),
        strict=False,
    ):
        bar = show(each, cells, down_m, title, low_m, high_m, "viridis_r")
        each.set(xlabel="east, m")
    axes[-1].set_axis_off()
    figure.colorbar(bar, ax=axes[-1], fraction=0.9, aspect=12)
    ratio, peak_db = width_mm / width_mm[-1], level_db.max(axis=(2, 3))
    header = "path", "coherent width", "over the true path's", "peak", "width in 24 parts", "over the true path's"
    rows = [
        [name, f"{w[0]:.1f} mm", f"{r[0]:.2f}", f"{p[0]:+.1f} dB", f"{w[1]:.1f} mm", f"{r[1]:.2f}"]
        for name, w, r, p in zip(PATHS, width_mm, ratio, peak_db, strict=True)
    ]
    errors_mm, roll_deg = (
        1e3 * np.nanmedian(np.abs(depths_m[1:] - depths_m[0]), axis=(1, 2)),
        -np.degrees(calibration.roll_rad),
    )
    more = [
        ["Roll error found", f"{roll_deg:.3f}° ± {np.degrees(calibration.roll_sigma_rad):.3f}°, of {ROLL_DEG:g}°"],
        [
            f"Median depth error by entropy, in the {np.isfinite(depths_m[1]).mean():.0%} of cells that give one",
            f"{errors_mm[0]:.0f} mm",
        ],
        ["The same from soundings, before and after", f"{errors_mm[1]:.0f} mm, {errors_mm[2]:.0f} mm"],
    ]
    targets = {
        "the circle is blurred without autofocus": bool((ratio[[0, 2]] > LIMIT).all()),
        f"autofocus brings it within {LIMIT} times the true path's width": bool((ratio[[1, 3]] < LIMIT).all()),
        "entropy finds the roll within 0.1 degrees": abs(roll_deg - ROLL_DEG) < 0.1,
    }
    return Report(figure, table(header, rows) + "\n" + table(("what", "found"), more), targets)
