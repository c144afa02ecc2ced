"""What the imaging experiments share."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rtsas.arrays import Floats
from rtsas.config import Config
from rtsas.export.fine_depth import gridded
from rtsas.imaging.aperture import Aperture
from rtsas.imaging.offline import patch_apertures
from rtsas.imaging.pixels import PixelGrid
from rtsas.interferometry.depth import DepthEstimates
from rtsas.messages import Depth, Input, Position, RawPing
from rtsas.products.feed import Feed, Focus
from rtsas.sim.course import Course
from rtsas.sim.rigs import PRESETS, Rig
from rtsas.sim.scenario import Scenario, Simulation
from rtsas.sim.scene.floor import Shape

from .common import EXACT_SENSORS

HISAS = replace(PRESETS["hisas"], sides=("starboard",))


def level_scene(rig: Rig, length_m: float, per_m2: float, **overrides: object) -> Scenario:
    """A line to the north over a level seafloor, with so many scatterers that an image's speckle is fully developed."""
    cell_m2 = 1500 / rig.carrier_hz / np.hypot(rig.tx_length_m, rig.spacing_m) * rig.range_m * 375 / rig.bandwidth_hz
    pings = round(length_m / (rig.speed_m_s * rig.ping_period_s)) + 1
    defaults = {"course": Course(heading_deg=0), "shape": Shape(0), "errors": EXACT_SENSORS, "engine": "fast"}
    return Scenario(rig, pings, scatterers_per_cell=per_m2 * cell_m2, **defaults | overrides)


def with_true_navigation(simulation: Simulation, messages: Iterable[Input]) -> Iterator[Input]:
    """With a vehicle whose own position and depth are exact."""
    for message in messages:
        if isinstance(message, RawPing):
            time_s = np.array([message.time_s])
            position_m = simulation.path.position_m(time_s - simulation.scenario.origin.time_s)
            yield from (Position(time_s, position_m[:, :2], False), Depth(time_s, position_m[:, 2], 0.005))
        if not isinstance(message, Position | Depth):
            yield message


def apertures_at(
    messages: Iterable[Input], grid: PixelGrid, focus: Focus, config: Config | None = None
) -> list[Aperture]:
    config = config or Config()
    return patch_apertures(Feed(config, focus).pings(messages), grid, focus.down_m, config.imaging)


def depth_map(depths: DepthEstimates, grid: PixelGrid) -> Floats:
    """(I, J) on that grid, as the command grids them; NaN where no point fell."""
    cells = (depths.point_m[depths.found][:, 1::-1] - grid.first_m[::-1]) / grid.pixel_m + 0.5
    (x, y), layers = gridded(depths, depths.found, cells)
    north, east = np.indices(grid.shape) - np.array([y, x])[:, None, None]
    inside = (north >= 0) & (north < layers.shape[1]) & (east >= 0) & (east < layers.shape[2])
    depth_m, coherence = layers[[0, 3]][:, north * inside, east * inside]
    return np.where(inside & (coherence > 0), depth_m, np.nan)


def pictures(rows: int, columns: int, height: float = 3.4) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(3.2 * columns, height * rows), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).ravel())


def show(axes: Axes, grid: PixelGrid, values: Floats, title: str, low: float, high: float, colours: str = "viridis"):
    south, west = grid.centre_m - grid.size_m / 2
    north, east = grid.centre_m + grid.size_m / 2
    axes.set_title(title, fontsize=10)
    axes.set(xlabel="across track, m")
    return axes.imshow(values, colours, vmin=low, vmax=high, origin="lower", extent=(west, east, south, north))
