"""Eleven cylinders, and the filters of the interferogram (Lorentzen and others 2024, III-A and III-B)."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import distance_transform_edt

from rtsas.arrays import Floats
from rtsas.imaging.pixels import PixelGrid
from rtsas.interferometry.depth import fine_depths
from rtsas.interferometry.options import FILTERS, InterferometryOptions
from rtsas.products.feed import Focus
from rtsas.sim.course import Course
from rtsas.sim.scenario import Simulation
from rtsas.sim.scene.solids import Thing

from .common import Report, table
from .imaging_common import HISAS, apertures_at, depth_map, level_scene, pictures, show, with_true_navigation

RIG = replace(HISAS, range_m=34, altitude_m=15, snr_db=20, tx_length_m=0.04, tx_position_m=HISAS.rx_centre_m)
TOP_DB = 17.0
LID_M = 0.002
SEEDS = 3
SIDES_DB = {"dull": 0.0, "bright": TOP_DB}  # the paper does not say how strongly they echo
CASES = [(sides, seed) for sides in SIDES_DB for seed in range(SEEDS)]
FLOOR_M = float(RIG.depth_m + RIG.altitude_m)
CORNER_M = np.array([7.5, 21.3])
MIN_ERROR_REDUCTION = 0.3
GRID = PixelGrid.around(CORNER_M + 0.65, np.array([3.02, 3.02]), 0.02)
OFFSETS_M = 0.0, 0.3, 0.7, 1.3  # which leave gaps of 10, 20 and 40 cm
HEIGHTS_M = 0.1, 0.15, 0.2, 0.25
#: Ahead and abeam of the corner, height and diameter. The first four are the row that is sliced.
CYLINDERS = [
    *((ahead, 0.0, height, 0.2) for ahead, height in zip(OFFSETS_M, HEIGHTS_M, strict=True)),
    *((0.0, abeam, height, 0.2) for abeam, height in zip(OFFSETS_M[1:], HEIGHTS_M[1:], strict=True)),
    (1.3, 0.3, 0.15, 0.1),
    (1.3, 0.7, 0.15, 0.05),
    (1.3, 1.3, 0.1, 0.2),
    (0.7, 1.3, 0.2, 0.2),
]


def truth_m() -> Floats:
    horizontal_m = GRID.points_m(np.zeros(GRID.shape))[..., :2] - CORNER_M
    height_m = np.zeros(GRID.shape)
    for *centre_m, top_m, width_m in CYLINDERS:
        height_m[np.linalg.norm(horizontal_m - centre_m, axis=-1) < width_m / 2] = top_m
    return height_m


def measure(case: tuple[str, int]) -> Floats:
    """(filters, I, J) heights, then the image. A cell that no point fell in takes the nearest one's."""
    sides, seed = case
    things = tuple(
        Thing(*CORNER_M + np.array(at_m), "cylinder", (tall_m, width_m, width_m), 0, 90, raised_m, strength_db)
        for *at_m, top_m, width_m in CYLINDERS
        for tall_m, raised_m, strength_db in ((top_m - LID_M, 0, SIDES_DB[sides]), (LID_M, top_m - LID_M, TOP_DB))
    )
    scene = level_scene(RIG, 15, 10_000, things=things, seed=seed, course=Course(heading_deg=0, wander=0))
    simulation = Simulation(scene)
    wide = GRID.widened(30)
    (aperture,) = apertures_at(
        with_true_navigation(simulation, simulation.messages()), wide, Focus(vehicle=True, down_m=FLOOR_M)
    )
    plane_m = np.full(wide.shape, FLOOR_M)
    maps_m = []
    for kind in FILTERS:
        depths = fine_depths(
            aperture, wide, plane_m, InterferometryOptions(kind, min_coherence=0.05, split_band=False, refocus=0)
        )
        height_m = FLOOR_M - depth_map(depths, GRID)
        maps_m.append(height_m[tuple(distance_transform_edt(np.isnan(height_m), return_indices=True)[1])])
    return np.array([*maps_m, np.abs(aperture.image(GRID, np.full(GRID.shape, FLOOR_M))[1]) ** 2])


def report(results: list[Floats]) -> Report:
    error_cm = 100 * (np.array(results)[:, :-1] - truth_m()).reshape(len(SIDES_DB), SEEDS, -1, *GRID.shape)
    row, column = np.rint((CORNER_M - GRID.first_m) / GRID.pixel_m).astype(int)
    slices = {
        "along, 1 pixel": error_cm[..., column : column + 1],
        "along, 10 pixels": error_cm[..., column - 5 : column + 5],
        "across, 1 pixel": error_cm[..., row : row + 1, :],
        "bare seafloor": error_cm[..., :20],
    }
    rms_cm = np.stack([np.sqrt((each**2).mean(axis=(1, 3, 4))) for each in slices.values()], axis=-1)
    change = rms_cm / rms_cm[:, :1] - 1
    rows = []
    power = results[0][-1]
    figure, axes = pictures(2, 3, 3.2)
    for scene, kind in np.ndindex(rms_cm.shape[:2]):
        cells = [f"{each:.2f} cm" for each in rms_cm[scene, kind]]
        if kind > 0:  # the two slices along the track are compared with the box filter's
            for n in range(2):
                cells[n] += f" ({change[scene, kind, n]:+.0%})"
        rows.append([[*SIDES_DB][scene], FILTERS[kind], *cells])
    show(axes[0], GRID, 10 * np.log10(power / np.median(power)), "image", -10, 25, "copper")
    for each, name in zip(axes[1:4], ("truth", "box", "segments"), strict=True):
        show(each, GRID, truth_m() if name == "truth" else results[0][FILTERS.index(name)], name, -0.03, 0.28)
    figure.colorbar(
        show(axes[4], GRID, results[0][-2], "adaptive", -0.03, 0.28), ax=axes[4], label="height, m", shrink=0.8
    )
    axes[5].fill_between(GRID.axes_m[0], truth_m()[:, column], color="0.85", step="mid")
    for name in ("box", "segments"):
        axes[5].plot(GRID.axes_m[0], results[0][FILTERS.index(name)][:, column], label=name, linewidth=1.2)
    axes[5].set(xlabel="along track, m", xlim=CORNER_M[0] + np.array([-0.4, 1.7]))
    axes[5].set_title("through the nearest row", fontsize=10)
    axes[5].legend(fontsize=8)
    target = {"segments cut the error along the track by 30%": bool((change[0, 2:, :2] <= -MIN_ERROR_REDUCTION).all())}
    return Report(figure, table(("sides", "filter", *slices), rows), target)
