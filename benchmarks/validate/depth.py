"""The error of soundings against the Cramér-Rao bound, across the swath (Sæbø 2010, 7.1)."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from rtsas.arrays import Floats
from rtsas.config import Config
from rtsas.sim.receiver import COUNTS
from rtsas.sim.rigs import PRESETS
from rtsas.sim.scenario import Scenario, Simulation
from rtsas.sim.scene.floor import Shape

from .common import EXACT_SENSORS, Report, panels, soundings, table

PINGS = {"muscle": 300, "hisas": 120}
BANDS = 8
LIMIT = 1.3
CASES = list(PINGS)


def measure(preset: str) -> Floats:
    """(5, BANDS) ground range, rms error, rms bound, rms stated sigma, and the share of patches that were kept."""
    rig = replace(PRESETS[preset], sides=("starboard",))
    scenario = Scenario(rig, PINGS[preset], errors=EXACT_SENSORS, shape=Shape(relief=0))
    found = soundings(Simulation(scenario))
    # The SNR changes with range. It is taken from echoes without noise, not from the coherence under test.
    clean = soundings(Simulation(replace(scenario, pings=20, rig=replace(rig, snr_db=80))))
    power = np.mean([10 ** (trace.level_db / 10) for trace in clean.traces], axis=0)
    trace_m = (np.arange(len(power)) + 0.5) / len(power) * clean.traces[0].last_travel_s * scenario.sound_speed_m_s / 2
    noise = COUNTS**2 / 10 ** (rig.snr_db / 10) / rig.elements

    ground_m = found.abeam_m
    half_m = Config().bathymetry.patch_m / 2
    range_m = np.hypot(ground_m, rig.altitude_m)
    depression_rad = np.arctan2(rig.altitude_m, ground_m)
    near_m, far_m = (np.hypot(ground_m + side_m, rig.altitude_m) for side_m in (-half_m, half_m))
    snr = np.mean([np.interp(at_m, trace_m, power) for at_m in np.linspace(near_m, far_m, 32)], axis=0) / noise
    cells = (far_m - near_m) * 2 * rig.bandwidth_hz / scenario.sound_speed_m_s
    across_m = rig.baseline_m * np.cos(depression_rad - np.radians(rig.tilt_deg))
    metres_per_rad = (
        scenario.sound_speed_m_s * range_m * np.cos(depression_rad) / (2 * np.pi * rig.carrier_hz * across_m)
    )
    crlb_m = metres_per_rad * np.sqrt((1 / snr + 1 / (2 * snr**2)) / cells)

    edges_m = np.round(np.linspace(rig.altitude_m, ground_m.max() - 2, BANDS + 1)) + 0.5
    bands = [(ground_m > low) & (ground_m <= high) for low, high in pairwise(edges_m)]
    rms = [[np.sqrt(np.mean(x[band] ** 2)) for band in bands] for x in (found.error_m, crlb_m, found.sigma_m)]
    kept = np.sum(bands, axis=1) / np.diff(edges_m) / scenario.pings
    return np.array([(edges_m[1:] + edges_m[:-1]) / 2, *rms, kept])


def report(results: list[Floats]) -> Report:
    figure, all_axes = panels(len(CASES))
    tables = []
    for axes, preset, (ground_m, error_m, crlb_m, sigma_m, kept) in zip(all_axes, CASES, results, strict=True):
        axes.fill_between(ground_m, 1e3 * crlb_m, 1e3 * LIMIT * crlb_m, alpha=0.2, label="the bound, to 1.3 times it")
        axes.plot(ground_m, 1e3 * error_m, "o-", color="C3", label="measured")
        axes.plot(ground_m, 1e3 * sigma_m, "--", color="C0", label="stated sigma")
        axes.set(title=preset, xlabel="ground range, m", ylabel="rms depth error, mm", ylim=0)
        rows = (
            ["error, mm", *(f"{1e3 * x:.1f}" for x in error_m)],
            ["over the bound", *(f"{x:.2f}" for x in error_m / crlb_m)],
            ["patches kept", *(f"{min(x, 1):.0%}" for x in kept)],
        )
        tables.append(table([f"`{preset}` at", *(f"{x:.0f} m" for x in ground_m)], rows))
    all_axes[0].legend()
    met = all((error_m < LIMIT * crlb_m).all() for _, error_m, crlb_m, *_ in results)
    return Report(figure, "\n".join(tables), {"depth within 1.3 times the bound": met})
