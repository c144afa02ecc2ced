"""The error of one window's delay against the Cramér-Rao bound (Thomas 2020, 4.6)."""

from dataclasses import replace

import numpy as np

from rtsas.arrays import Floats
from rtsas.chain import Chain
from rtsas.config import Config
from rtsas.messages import CompressedPing
from rtsas.navigation.overlap import places
from rtsas.signal.matched_filter import Compressor
from rtsas.sim.rigs import PRESETS
from rtsas.sim.scenario import Scenario, Simulation
from rtsas.sim.sensors import SensorErrors

from .common import Report, delay_errors, panels, table

CASES, PINGS, LIMIT = [0, 4, 8, 12, 16, 20], 100, 1.3


def measure(snr_db: int) -> Floats:
    """Rms error and rms bound in cycles, and the share of windows kept."""
    rig = replace(PRESETS["muscle"], rows=1, sides=("port",), snr_db=snr_db)
    simulation = Simulation(Scenario(rig, PINGS, errors=SensorErrors(attitude_sigma_deg=0), relief=0))
    (head,) = simulation.heads
    # The SNR changes with range. It is taken from echoes without noise, not from the coherence under test.
    compress = Compressor(head, simulation.samples, False, "none")
    power = np.mean([np.abs(compress(simulation.heard(head, t))[0]) ** 2 for t in simulation.ping_s[::10]], axis=(0, 1))
    snr = 10 ** (snr_db / 10) * power / power[len(power) // 2 :].mean()
    errors, bounds, windows = [], [], 0
    for topic, message in Chain(Config(), last="unwrap").run(simulation.messages()):
        if isinstance(message, CompressedPing):
            rate_hz = message.heads[0].sample_rate_hz
        if topic == "unwrapped" and message.heads:
            (delays,) = message.heads
            window_s, place = np.diff(delays.travel_s)[0], places(head, delays.surge.distance_m)
            cells = rig.bandwidth_hz * window_s * (place[0, -1] - place[1, 0] + 1)
            spans = np.round((delays.travel_s[:, None] + window_s * np.array([-0.5, 0.5])) * rate_hz).astype(int)
            ratio = np.array([snr[start:stop].mean() for start, stop in spans])
            errors.append(delay_errors(simulation, message)[delays.valid[0]])
            bounds.append((np.sqrt((1 / ratio + 1 / (2 * ratio**2)) / cells) / (2 * np.pi))[delays.valid[0]])
            windows += len(ratio)
    error, bound = np.concatenate(errors), np.concatenate(bounds)
    return np.array([np.sqrt(np.mean(error**2)), np.sqrt(np.mean(bound**2)), len(error) / windows])


def report(results: list[Floats]) -> Report:
    error, bound, kept = np.transpose(results)
    nanoseconds = 1e9 / PRESETS["muscle"].carrier_hz
    figure, (axes,) = panels(1)
    axes.fill_between(
        CASES, nanoseconds * bound, LIMIT * nanoseconds * bound, alpha=0.2, label="bound, to 1.3 times it"
    )
    axes.semilogy(CASES, nanoseconds * error, "o-", color="C3", label="measured")
    axes.set(xlabel="one element's SNR, dB", ylabel="rms error of one window's delay, ns")
    axes.legend()
    rows = [
        [f"{snr_db} dB", f"{nanoseconds * e:.1f} ns", f"{nanoseconds * b:.1f} ns", f"{e / b:.2f}", f"{100 * k:.1f}%"]
        for snr_db, e, b, k in zip(CASES, error, bound, kept, strict=True)
    ]
    tables = table(["SNR", "error", "bound", "ratio", "windows kept"], rows)
    return Report(figure, tables, {"delay within 1.3 times the bound": bool((error < LIMIT * bound).all())})
