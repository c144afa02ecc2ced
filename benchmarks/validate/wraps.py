"""The share of delays on the right cycle, against bandwidth (Thomas et al. 2020, V)."""

from dataclasses import replace

import numpy as np
from skimage.restoration import unwrap_phase

from rtsas.arrays import Floats
from rtsas.chain import Chain
from rtsas.config import Config, UnwrapConfig
from rtsas.messages import Delays
from rtsas.navigation.unwrap.ransac import THRESHOLD_CYCLES
from rtsas.navigation.unwrap.stage import Unwrap
from rtsas.sim.course import Course
from rtsas.sim.rigs import PRESETS
from rtsas.sim.scenario import Scenario, Simulation

from .common import Report, delay_errors, panels, table

BANDS_KHZ = (10, 15, 20, 30, 40, 60)
SEEDS = 3
PINGS = 120
CASES = [(band, seed) for band in BANDS_KHZ for seed in range(SEEDS)]
METHODS = "no correction", "path following", "1D RANSAC", "2D RANSAC"


def measure(case: tuple[int, int]) -> Floats:
    """The share for each method, then the mean coherence."""
    rig = replace(PRESETS["muscle"], bandwidth_hz=1e3 * case[0], rows=1, sides=("port",), snr_db=4.9)
    simulation = Simulation(Scenario(rig, PINGS, case[1], Course(wander=2), scatterers_per_cell=5))
    raw = [m for topic, m in Chain(Config(), last="delay").run(simulation.messages()) if topic == "delays" and m.heads]
    errors = [delay_errors(simulation, message) for message in raw]
    # A window that the delay stage rejects, or a ping that it loses, counts against every method.
    cells = np.mean([len(each) for each in errors]) * (PINGS - 1)

    def share(unwrapped: list[Delays]) -> float:
        right = 0
        for before, after, error in zip(raw, unwrapped, errors, strict=True):
            (old,) = before.heads
            (new,) = after.heads
            moved = (new.delay_s - old.delay_s)[0] * rig.carrier_hz
            right += (new.valid[0] & (np.abs(error + moved) < THRESHOLD_CYCLES)).sum()
        return right / cells

    stages = [Unwrap(UnwrapConfig(model=model)) for model in ("1d", "2d")]
    results = raw, _path_following(raw), *([stage.process(message)[0] for message in raw] for stage in stages)
    return np.array([*map(share, results), np.mean([m.heads[0].coherence.mean() for m in raw])])


def _path_following(raw: list[Delays]) -> list[Delays]:
    """scikit-image over range and ping, with the whole run in view. The coarse delays then set its one free cycle."""
    heads = [message.heads[0] for message in raw]
    carrier_hz = raw[0].heads[0].head.carrier_hz
    fine, coarse = np.full((2, len(heads), max(each.window[-1] for each in heads) + 1), np.nan)
    for n, each in enumerate(heads):
        for grid, seconds in (fine, each.delay_s), (coarse, each.coarse_s):
            moved = ((seconds - each.expected_s)[0] + each.motion_s) * carrier_hz
            grid[n, each.window] = np.where(each.valid[0], moved, np.nan)
    wrapped = np.ma.array(np.angle(np.exp(2j * np.pi * np.nan_to_num(fine))), mask=np.isnan(fine))
    smooth = unwrap_phase(wrapped, rng=0).filled(np.nan) / (2 * np.pi)
    cycles = np.nan_to_num(np.round(smooth + np.round(np.nanmedian(coarse - smooth)) - fine))
    return [
        replace(message, heads=(replace(each, delay_s=each.delay_s + cycles[n, each.window] / carrier_hz),))
        for n, (message, each) in enumerate(zip(raw, heads, strict=True))
    ]


def report(results: list[Floats]) -> Report:
    mean = np.reshape(results, (len(BANDS_KHZ), SEEDS, -1)).mean(axis=1)
    figure, (axes,) = panels(1)
    for n, method in enumerate(METHODS):
        axes.plot(BANDS_KHZ, 100 * mean[:, n], "x+so"[n] + "-", label=method, fillstyle="none")
    axes.set(xlabel="bandwidth, kHz", ylabel="delays on the right cycle, %", ylim=(0, 103))
    axes.legend()
    rows = [
        [f"{band} kHz", f"{row[4]:.2f}", *(f"{100 * x:.1f}%" for x in row[:4])]
        for band, row in zip(BANDS_KHZ, mean, strict=True)
    ]
    targets = {"99% of cycles at 60 kHz": mean[-1, 3] >= 0.99, "95% of cycles at 10 kHz": mean[0, 3] >= 0.95}
    return Report(figure, table(["band", "coherence", *METHODS], rows), targets)
