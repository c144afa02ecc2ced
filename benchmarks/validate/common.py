"""What the experiments share. They stand outside the processor, so they may hold it against the truth."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rtsas.arrays import Floats
from rtsas.bathymetry import angles
from rtsas.chain import Chain
from rtsas.config import Config
from rtsas.geometry import Motion
from rtsas.messages import Context, Delays, Trace
from rtsas.navigation.micronav.echo_model import line_of_sight_displacements
from rtsas.sim.scenario import Simulation
from rtsas.sim.sensors import SensorErrors

EXACT_SENSORS = SensorErrors(attitude_sigma_deg=0, depth_sigma_m=1e-4)


@dataclass(frozen=True)
class Report:
    figure: Figure | None
    tables: str
    targets: dict[str, bool]


@dataclass(frozen=True)
class Found:
    """A one-sided run's S soundings, in the frame of its course."""

    ahead_m: Floats
    abeam_m: Floats
    down_m: Floats
    error_m: Floats
    sigma_m: Floats
    coherence: Floats
    traces: list[Trace]


def soundings(simulation: Simulation, config: Config | None = None) -> Found:
    pings = [message for topic, message in Chain(config or Config()).run(simulation.messages()) if topic == "soundings"]
    position_m, sigma_m, coherence = (
        np.concatenate([getattr(ping.heads[0], name) for ping in pings])
        for name in ("position_m", "sigma_down_m", "coherence")
    )
    level_m = position_m[:, :2] @ [1, 1j] * np.exp(-1j * np.radians(simulation.scenario.course.heading_deg))
    error_m = position_m[:, 2] - simulation.floor.down_m(position_m[:, :2])
    traces = [ping.traces[0] for ping in pings]
    return Found(level_m.real, level_m.imag, position_m[:, 2], error_m, sigma_m, coherence, traces)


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
    view, depression_rad = motions[1].poses(delays.head, sound_speed_m_s, delays.travel_s), delays.depression_rad
    origin_m, range_m, _ = angles.rays_to_profile(view, delays.array_position_m[1:], np.zeros(1), np.zeros(1))
    for _ in range(8):
        points_m = angles.points(view, origin_m, depression_rad)
        below_m = simulation.floor.down_m(points_m[:, :2]) - points_m[:, 2]
        depression_rad = np.clip(depression_rad + below_m / range_m, -1.3, 1.3)
    known = replace(delays, depression_rad=depression_rad, valid=np.ones_like(delays.valid))
    lines = line_of_sight_displacements(known, motions, sound_speed_m_s)
    return -lines.displacements.residual_m / lines.half_wavelength_m


def _true_motion(simulation: Simulation, context: Context) -> Motion:
    offset_s = context.attitude.offset_s
    path_m = simulation.path.position_m(simulation.ping_s[context.number] + offset_s)
    return Motion(
        np.polynomial.polynomial.polyfit(offset_s, path_m, 3) * np.array([[1], [1], [2], [6]]), context.attitude
    )
