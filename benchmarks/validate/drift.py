"""How far the track drifts in 500 m, and what a heading error adds."""

from dataclasses import replace

import numpy as np

from rtsas.arrays import Floats
from rtsas.chain import Chain
from rtsas.config import Config
from rtsas.geodesy import local_m
from rtsas.messages import Attitude, Position
from rtsas.navigation.micronav.stage import Micronav
from rtsas.sim.course import Course
from rtsas.sim.rigs import PRESETS
from rtsas.sim.scenario import Scenario, Simulation
from rtsas.sim.sensors import EPOCH_S, SensorErrors

from .common import Report, panels, table

DISTANCE_M = 501
HEADING_ERROR_DEG = 0.05
LEARNING_M = 100
LIMIT = 2e-4
#: Surge is biased by where the step falls between two phase centres, so `muscle` is also flown across one such gap.
SPEEDS_M_S = (1.365, 1.405, 1.445, 1.525)
SHORT_M = 50
CASES = [(name, rig.speed_m_s, DISTANCE_M) for name, rig in PRESETS.items()] + [
    ("muscle", x, SHORT_M) for x in SPEEDS_M_S
]
TRACKS = (
    "rtsas, true attitude",
    f"rtsas, heading {HEADING_ERROR_DEG}° out",
    f"rtsas, no echoes after {LEARNING_M} m",
    "DVL dead reckoning",
)


def measure(case: tuple[str, float, float]) -> Floats:
    """(tracks, pings) distance from the true position."""
    name, speed_m_s, distance_m = case
    rig = replace(PRESETS[name], speed_m_s=speed_m_s)
    step_m = speed_m_s * rig.ping_period_s
    errors = SensorErrors(attitude_sigma_deg=0)
    simulation = Simulation(Scenario(rig, round(distance_m / step_m) + 1, 0, Course(), errors, scatterers_per_cell=5))
    true = Chain(Config(), "micronav")
    heading_biased = Chain(Config(), "micronav")
    without_echoes = Micronav(Config().micronav)
    tracks_m: list[list[Floats]] = [[], [], []]
    reckoned = []
    for sent in simulation.messages():
        for topic, message in true.run([sent]):
            if topic == "navigation":
                tracks_m[0].append(message.position_m)
                origin_deg = message.origin_deg
            elif topic == "unwrapped":
                heads = message.heads if message.context.number * step_m < LEARNING_M else ()
                tracks_m[2].append(without_echoes.process(replace(message, heads=heads))[0].position_m)
        if isinstance(sent, Position):
            reckoned += zip(sent.time_s - EPOCH_S, sent.coordinates, strict=True)
        if isinstance(sent, Attitude):
            angles_deg = sent.angles_deg + np.array([0, 0, HEADING_ERROR_DEG])
            sent = replace(sent, angles_deg=angles_deg, heading_sigma_deg=HEADING_ERROR_DEG)
        tracks_m[1] += [message.position_m for topic, message in heading_biased.run([sent]) if topic == "navigation"]

    error_m = np.linalg.norm(np.array(tracks_m) - simulation.path.position_m(simulation.ping_s), axis=2)
    time_s = np.array([t for t, _ in reckoned])
    level_m = np.array([local_m(at, origin_deg) for _, at in reckoned])
    reckoned_m = np.linalg.norm(level_m - simulation.path.position_m(time_s)[:, :2], axis=1)
    return np.vstack([error_m, np.interp(simulation.ping_s, time_s, reckoned_m)])


def report(results: list[Floats]) -> Report:
    long = results[: len(PRESETS)]
    short = results[len(PRESETS) :]
    figure, axes = panels(len(PRESETS))
    for each, name, error_m in zip(axes, PRESETS, long, strict=True):
        distance_m = np.linspace(0, DISTANCE_M, error_m.shape[1])
        each.semilogy(distance_m, error_m.T, label=TRACKS, linewidth=1)
        each.semilogy(distance_m[1:], LIMIT * distance_m[1:], "k--", linewidth=1, label="0.02% of distance")
        each.set(title=name, xlabel="distance, m", ylabel="position error, m", ylim=(1e-4, 10))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)

    def cell(error_m: Floats, distance_m: float) -> str:
        return f"{error_m.max():.3f} m, {100 * error_m.max() / distance_m:.4f}%"

    tables = table(
        ["worst error in 500 m", *(f"`{name}`" for name in PRESETS)],
        [[track, *(cell(error_m[n], DISTANCE_M) for error_m in long)] for n, track in enumerate(TRACKS)],
    )
    tables += "\n" + table(
        ["`muscle` at", *(f"{speed} m/s" for speed in SPEEDS_M_S)],
        [[f"error after {SHORT_M} m", *(cell(error_m[0, -1:], SHORT_M) for error_m in short)]],
    )
    targets = {
        f"{name} drift under 0.02%": error_m[0].max() < LIMIT * DISTANCE_M
        for name, error_m in zip(PRESETS, long, strict=True)
    }
    return Report(figure, tables, targets)
