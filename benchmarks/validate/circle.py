"""A circle refocused by multilateration, and its roll calibrated by entropy (Marston and Kennedy's report)."""

from dataclasses import replace

import numpy as np

from rtsas.arrays import Floats
from rtsas.imaging.aperture import Aperture
from rtsas.imaging.pixels import PixelGrid
from rtsas.imaging.sub_apertures import sub_aperture_images
from rtsas.messages import with_sound_speed
from rtsas.multipass.circle.multilateration import corrected_aperture
from rtsas.multipass.circle.refocus import refocus_circle
from rtsas.multipass.seafloor import SeafloorModel
from rtsas.products.feed import Focus
from rtsas.sim.circles import CENTRE_M, RADIUS_M, RIG, round_scene
from rtsas.sim.scenario import Simulation, Target
from rtsas.sim.scene.floor import Ripples, Shape
from rtsas.sim.sensors import SensorErrors

from .common import Report, table
from .imaging_common import apertures_at, level_scene, pictures, show, with_true_navigation

CASES = ["focus", "roll"]
PATHS = ("DVL", "DVL, autofocus", "micronavigation", "micronavigation, autofocus", "true path")
MAX_WIDTH_RATIO = 1.3
POINT = Target(0.7, RADIUS_M - 0.5, 2.0)
ROLL_DEG = 0.5
SCATTERERS_PER_M2 = 2000
WRONG = SensorErrors(attitude_bias_deg=(0, 0.01, 0), sound_speed_m_s=2.0)
WHOLE = PixelGrid.around(np.array(CENTRE_M), np.full(2, 8.0), 0.1)
CENTRE = np.array(CENTRE_M)
NEAR_M = 0.4
PIXEL_M = 0.0004


def measure(case: str) -> object:
    scene = replace(
        round_scene(RIG, RADIUS_M, 1), scatterers_per_cell=level_scene(RIG, 1, SCATTERERS_PER_M2).scatterers_per_cell
    )
    if case == "roll":
        shape = Shape(ripples=(Ripples(4.0, 0.2, 40),), anchor_m=CENTRE_M)
        return _calibrated(
            Simulation(replace(scene, shape=shape, errors=SensorErrors(attitude_bias_deg=(ROLL_DEG, 0, 0))))
        )
    simulation = Simulation(replace(scene, targets=(*scene.targets, POINT), errors=WRONG))
    messages = list(simulation.messages())
    images = []
    for vehicle in True, False:
        (aperture,) = apertures_at(messages, WHOLE, Focus(vehicle))
        seafloor = SeafloorModel.of(aperture.pings)
        sharp = corrected_aperture(aperture, refocus_circle(aperture, CENTRE, seafloor, True, False).shift_m)
        grid = _about_the_point(sharp, seafloor)
        images += [_powers(each, grid, seafloor) for each in (aperture, sharp)]
    exact = (
        with_sound_speed(each, at_sonar_m_s=scene.sound_speed_m_s)
        for each in with_true_navigation(simulation, messages)
    )
    (aperture,) = apertures_at(exact, WHOLE, Focus(True, simulation.targets_m[-1, 2]))
    seafloor = SeafloorModel.of(aperture.pings, simulation.targets_m[-1, 2])
    return np.array([*images, _powers(aperture, _about_the_point(aperture, seafloor), seafloor)])


def _about_the_point(aperture: Aperture, seafloor: SeafloorModel) -> PixelGrid:
    around = PixelGrid.around(np.array([POINT.ahead_m, POINT.starboard_m]), np.ones(2), 0.006)
    pixel = np.unravel_index(_powers(aperture, around, seafloor)[1].argmax(), around.shape)
    return PixelGrid.around(around.first_m + around.pixel_m * np.array(pixel), np.full(2, NEAR_M), PIXEL_M)


def _powers(aperture: Aperture, grid: PixelGrid, seafloor: SeafloorModel) -> Floats:
    """(2, I, J) of the whole circle, and of its sub-apertures."""
    parts = np.array(
        [image[0] for _, image in sub_aperture_images(aperture, 24, grid, seafloor.depths_on_grid_m(grid))]
    )
    return np.abs([parts.sum(axis=0) ** 2, (np.abs(parts) ** 2).sum(axis=0)])


def _calibrated(simulation: Simulation) -> object:
    (aperture,) = apertures_at(simulation.messages(), WHOLE, Focus())
    seafloor = SeafloorModel.of(aperture.pings)
    found = refocus_circle(aperture, CENTRE, seafloor, True, True)
    grid = found.heights.grid
    true_m = simulation.floor.down_m(grid.points_m(np.zeros(grid.shape))[..., :2])
    after = SeafloorModel.of(corrected_aperture(aperture, found.shift_m, found.roll_rad).pings)
    return (
        grid,
        np.array([true_m, found.heights.down_m, seafloor.depths_on_grid_m(grid), after.depths_on_grid_m(grid)]),
        found.calibration,
    )


def report(results: list) -> Report:
    power, (cells, depths_m, calibration) = results
    figure, axes = pictures(3, len(PATHS), 3.1)
    # A blurred point breaks into specks that are as narrow as a sharp one, so its width is taken from its energy.
    width_mm = 1e3 * PIXEL_M * np.sqrt(power.sum(axis=(2, 3)) / power.max(axis=(2, 3)))
    level_db = 10 * np.log10(power / power[-1].max(axis=(1, 2))[:, None, None])
    grid = PixelGrid.around(np.zeros(2), np.full(2, NEAR_M), PIXEL_M)
    for path, product in np.ndindex(power.shape[:2]):
        title = f"{PATHS[path]}\n{('coherent', '24 parts')[product]}"
        each = axes[product * len(PATHS) + path]
        show(each, grid, level_db[path, product], title, (-45, -30)[product], 0, "copper")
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
    ratio = width_mm / width_mm[-1]
    peak_db = level_db.max(axis=(2, 3))
    header = "path", "coherent width", "over the true path's", "peak", "width in 24 parts", "over the true path's"
    rows = [
        [name, f"{w[0]:.1f} mm", f"{r[0]:.2f}", f"{p[0]:+.1f} dB", f"{w[1]:.1f} mm", f"{r[1]:.2f}"]
        for name, w, r, p in zip(PATHS, width_mm, ratio, peak_db, strict=True)
    ]
    errors_mm = 1e3 * np.nanmedian(np.abs(depths_m[1:] - depths_m[0]), axis=(1, 2))
    roll_deg = -np.degrees(calibration.roll_rad)
    more = [
        ["Roll error found", f"{roll_deg:.3f}° ± {np.degrees(calibration.roll_sigma_rad):.3f}°, of {ROLL_DEG:g}°"],
        [
            f"Median depth error by entropy, in the {np.isfinite(depths_m[1]).mean():.0%} of cells that give one",
            f"{errors_mm[0]:.0f} mm",
        ],
        ["The same from soundings, before and after", f"{errors_mm[1]:.0f} mm, {errors_mm[2]:.0f} mm"],
    ]
    targets = {
        "the circle is blurred without autofocus": bool((ratio[[0, 2]] > MAX_WIDTH_RATIO).all()),
        f"autofocus brings it within {MAX_WIDTH_RATIO} times the true path's width": bool(
            (ratio[[1, 3]] < MAX_WIDTH_RATIO).all()
        ),
        "entropy finds the roll within 0.1 degrees": abs(roll_deg - ROLL_DEG) < 0.1,
    }
    return Report(figure, table(header, rows) + "\n" + table(("what", "found"), more), targets)
