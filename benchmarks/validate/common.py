"""What the experiments share. They stand outside the processor, so they may hold it against the truth."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rtsas.arrays import Floats
from rtsas.geometry import Fan, Motion, View
from rtsas.messages import Context, Delays
from rtsas.navigation.echo_model import sightlines
from rtsas.sim.scenario import Simulation


@dataclass(frozen=True)
class Report:
    figure: Figure
    tables: str
    targets: dict[str, bool]


def panels(count: int) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(6.5 if count == 1 else 4.2 * count, 3.8), layout="constrained")
    axes = list(figure.subplots(1, count, squeeze=False)[0])
    for each in axes:
        each.grid(alpha=0.3)
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *rows))


def delay_errors(simulation: Simulation, message: Delays) -> Floats:
    """(Q,) cycles by which the delays of a one-row, one-sided sonar differ from the truth, valid or not."""
    assert message.earlier
    (delays,), sound_speed_m_s = message.heads, simulation.scenario.sound_speed_m_s
    motions = _true_motion(simulation, message.earlier), _true_motion(simulation, message.context)
    view = View(delays.head, motions[1], sound_speed_m_s, delays.travel_s)
    origin_m = view.phase_centres(delays.array_position_m[1:])[0]
    fan, depression_rad = (
        Fan(origin_m, view.axis, delays.head.side, delays.travel_s * sound_speed_m_s / 2),
        delays.depression_rad,
    )
    for _ in range(8):
        points_m = fan.points(depression_rad)
        below_m = simulation.floor.down_m(points_m[:, :2]) - points_m[:, 2]
        depression_rad = np.clip(depression_rad + below_m / fan.range_m, -1.3, 1.3)
    known = replace(delays, depression_rad=depression_rad, valid=np.ones_like(delays.valid))
    lines = sightlines(known, motions, sound_speed_m_s)
    return -lines.displacements.misfit_m / lines.half_wavelength_m


def _true_motion(simulation: Simulation, context: Context) -> Motion:
    offset_s = context.attitude.offset_s
    path_m = simulation.path.position_m(simulation.ping_s[context.number] + offset_s)
    return Motion(
        np.polynomial.polynomial.polyfit(offset_s, path_m, 3) * np.array([[1], [1], [2], [6]]), context.attitude
    )
