"""The simulated experiment of Thomas 2020, 6.5, solved ping by ping."""

from dataclasses import replace

import numpy as np

from rtsas.arrays import Floats
from rtsas.chain import Chain
from rtsas.config import Config, MicronavConfig
from rtsas.navigation.micronav.stage import Micronav
from rtsas.sim.course import Course
from rtsas.sim.rigs import PRESETS
from rtsas.sim.scenario import Scenario, Simulation, Target

from .common import Report, panels, table

CASES = list(range(5))
PINGS = 250
METHODS = "rtsas, live", "rtsas, smoothed", "one side, live", "slant plane, live"
Result = tuple[Floats, Floats, Floats]


def measure(seed: int) -> Result:
    """Step errors and sigmas (methods, pings, 3), and the depth errors of the control points."""
    rig = replace(PRESETS["muscle"], speed_m_s=1.3)
    targets = tuple(Target(ahead_m, -across_m, 3) for ahead_m, across_m in ((8, 30), (16, 45), (24, 38)))
    simulation = Simulation(Scenario(rig, PINGS, seed, Course(0, climb=-1 / 32.5), targets=targets))
    one_side = Micronav(MicronavConfig())
    slant_plane = Micronav(MicronavConfig(method="slant-plane"))
    steps = {}
    floor_m = []
    for topic, message in Chain(Config(), last="micronav").run(simulation.messages()):
        if topic == "unwrapped":
            steps[2, message.context.number] = one_side.process(replace(message, heads=message.heads[:1]))[0].steps[0]
            steps[3, message.context.number] = slant_plane.process(message)[0].steps[0]
        if topic == "navigation":
            steps |= {(0, message.number): message.steps[0]} | {(1, step.number): step for step in message.steps}
            floor_m += [h.position_m[:, 2] - simulation.floor.down_m(h.position_m[:, :2]) for h in message.floor]
    # The course is due north, so north, east and down are along, across and down.
    found = np.array([[(steps[m, n].displacement_m, steps[m, n].sigma_m) for n in range(1, PINGS)] for m in range(4)])
    true_m = np.diff(simulation.path.position_m(simulation.ping_s), axis=0)
    return found[:, :, 0] - true_m, found[:, :, 1], np.concatenate(floor_m)


def report(results: list[Result]) -> Report:
    error_mm, sigma_mm = (1e3 * np.concatenate([result[n] for result in results], axis=1) for n in (0, 1))
    floor_mm = 1e3 * np.abs(np.concatenate([result[2] for result in results]))
    half_sway_mm = np.median(np.abs(error_mm[..., 1]), axis=1)
    heave_bias_mm = np.median(error_mm[..., 2], axis=1)
    seed_bias_mm = np.array([1e3 * np.median(result[0][0, :, 2]) for result in results])

    figure, axes = panels(3)
    for n, (each, name) in enumerate(zip(axes, ("along", "across", "down"), strict=True)):
        labels = [method.replace(", ", "\n") for method in METHODS[:3]]
        each.boxplot(error_mm[:3, :, n].T, tick_labels=labels, flierprops={"markersize": 2})
        each.set(title=name, ylabel="error of one step, mm")
    axes[1].axhspan(-0.02, 0.02, color="C1", alpha=0.15, label="thesis: half of the errors")
    axes[2].axhspan(-0.07, -0.06, color="C1", alpha=0.4, label="thesis: median")
    for each in axes[1:]:
        each.legend(loc="upper left")

    def triple(values: Floats, digits: int) -> str:
        return " / ".join(f"{x:.{digits}f}" for x in np.sqrt(np.mean(values**2, axis=0)))

    rows = [["thesis, whole track", "0.02", "-0.06 to -0.07", "", ""]] + [
        [
            method,
            f"{half_sway_mm[n]:.4f}",
            f"{heave_bias_mm[n]:+.4f}",
            triple(error_mm[n], 3),
            triple(error_mm[n] / sigma_mm[n], 1),
        ]
        for n, method in enumerate(METHODS)
    ]
    header = (
        "method",
        "half of sway errors within, mm",
        "median heave error, mm",
        "rms along / across / down, mm",
        "over sigma",
    )
    tables = table(header, rows) + (
        f"\nSeed by seed, the live median heave error lies between {seed_bias_mm.min():+.4f} and "
        f"{seed_bias_mm.max():+.4f} mm. "
        f"Half of the control points are\nwithin {np.median(floor_mm):.0f} mm of the seafloor and 90% within "
        f"{np.quantile(floor_mm, 0.9):.0f} mm; the thesis has 5 and 15 mm, about their median.\n"
    )
    targets = {
        "sway under the thesis's": half_sway_mm[0] < 0.02,
        "heave bias under the thesis's": np.abs(seed_bias_mm).max() < 0.06,
    }
    return Report(figure, tables, targets)
