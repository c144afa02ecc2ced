"""Horizontal resolution, as the length over which soundings climb a sheer step (Sæbø 2010, 7.1)."""

from dataclasses import replace

import numpy as np

from rtsas.arrays import Floats
from rtsas.config import BathymetryConfig, Config
from rtsas.sim.course import Course
from rtsas.sim.rigs import PRESETS
from rtsas.sim.scenario import Scenario, Simulation
from rtsas.sim.scene.floor import Ramp, Shape

from .common import EXACT_SENSORS, Report, panels, soundings, table

RIG = replace(PRESETS["hisas"], sides=("starboard",), snr_db=30, speed_m_s=0.75)
STEP_M = 0.5
AHEAD_M = 5.0
MAX_LENGTH_RATIO = 1.1
RANGES_M = 40.0, 60.0, 80.0, 100.0, 120.0, 140.0
# Offsets from a step.
ABEAM_M = np.arange(-4, 4.01, 0.1)
ALONG_M = np.arange(-3, 3.01, 0.2)
CASES = ["abeam", "along"]


def measure(case: str) -> Floats:
    """(ranges, places) the share of each step that the soundings have climbed, as the median over pings or range."""
    scenario = Scenario(RIG, 50, course=Course(wander=0), errors=EXACT_SENSORS)
    if case == "along":
        found = soundings(
            Simulation(replace(scenario, shape=Shape(0, (Ramp(AHEAD_M, AHEAD_M + 1e-3, STEP_M, ahead=True),))))
        )
        step_fraction = (RIG.depth_m + RIG.altitude_m - found.down_m) / STEP_M
        near = [np.abs(found.abeam_m - range_m) < 10 for range_m in RANGES_M]
        return np.array([_profile(found.ahead_m[each] - AHEAD_M, step_fraction[each], ALONG_M) for each in near])
    ramps = tuple(Ramp(range_m, range_m + 1e-3, STEP_M * (-1) ** n) for n, range_m in enumerate(RANGES_M))
    fine = Config(bathymetry=BathymetryConfig(spacing_m=0.1))
    found = soundings(
        Simulation(replace(scenario, shape=Shape(0, ramps), rig=replace(RIG, speed_m_s=1.9), pings=24)), fine
    )
    step_fraction = (RIG.depth_m + RIG.altitude_m - found.down_m) / STEP_M
    return np.array(
        [
            _profile(found.abeam_m - r, 1 - step_fraction if n % 2 else step_fraction, ABEAM_M)
            for n, r in enumerate(RANGES_M)
        ]
    )


def _profile(at_m: Floats, step_fraction: Floats, offsets_m: Floats) -> Floats:
    """NaN where fewer than a quarter of the usual soundings fell."""
    groups = [step_fraction[np.abs(at_m - offset_m) < np.diff(offsets_m)[0] / 2] for offset_m in offsets_m]
    enough = max(map(len, groups)) / 4
    return np.array([np.median(group) if len(group) > enough else np.nan for group in groups])


def flank_m(step_fraction: Floats, offsets_m: Floats) -> float:
    """From a tenth of the step to nine tenths, scaled to a straight flank's whole length. A gap counts as flank."""
    on_levels = np.isfinite(step_fraction)
    offsets_m = offsets_m[on_levels]
    step_fraction = step_fraction[on_levels]
    low = np.flatnonzero(step_fraction < 0.1)[-1]
    high = np.flatnonzero(step_fraction > 0.9)[0]
    leaves_m = np.interp(0.1, step_fraction[low : low + 2], offsets_m[low : low + 2])
    arrives_m = np.interp(0.9, step_fraction[high - 1 : high + 1], offsets_m[high - 1 : high + 1])
    return float(arrives_m - leaves_m) / 0.8


def report(results: list[Floats]) -> Report:
    figure, all_axes = panels(2)
    lengths_m = []
    for axes, profiles, offsets_m, name in zip(all_axes, results, (ABEAM_M, ALONG_M), ("across", "along"), strict=True):
        for n, (range_m, step_fraction) in enumerate(zip(RANGES_M, profiles, strict=True)):
            axes.plot(offsets_m, STEP_M * step_fraction, ".-", color=f"C{n}", markersize=3, label=f"at {range_m:g} m")
        axes.set(xlabel=f"{name} track from the step, m", ylabel="climb, m")
        lengths_m.append(np.array([flank_m(step_fraction, offsets_m) for step_fraction in profiles]))
    all_axes[1].legend()
    patch_m = Config().bathymetry.patch_m
    beam_m = 1500 / RIG.carrier_hz / (RIG.elements * RIG.spacing_m) * np.hypot(RANGES_M, RIG.altitude_m)
    # The same measure, taken of the power that a uniform array's beam has on one side of an edge.
    beams = np.linspace(-50, 50, 10_001)
    ideal_m = beam_m * flank_m(np.cumsum(np.sinc(beams) ** 2) / np.sum(np.sinc(beams) ** 2), beams)
    rows = [
        [name, *(f"{x:.2f} m" for x in values), f"{np.mean(values):.2f} m"]
        for name, values in (
            ("across track", lengths_m[0]),
            ("along track", lengths_m[1]),
            ("an ideal beam's, measured alike", ideal_m),
            ("the beam's width, Sæbø 7.3", beam_m),
        )
    ]
    targets = {
        "flank across track within 1.1 patches": bool(lengths_m[0].mean() < MAX_LENGTH_RATIO * patch_m),
        "flank along track within 1.1 of an ideal beam's": bool(
            lengths_m[1].mean() < MAX_LENGTH_RATIO * ideal_m.mean()
        ),
    }
    return Report(figure, table(["flank at", *(f"{x:g} m" for x in RANGES_M), "mean"], rows), targets)
