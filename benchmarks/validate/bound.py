"""The error of one window's delay against the Cramér-Rao bound (Thomas 2020, 4.6)."""

from dataclasses import replace

import numpy as np

from rtsas.arrays import Floats
from rtsas.chain import Chain
from rtsas.config import Config
from rtsas.messages import CompressedPing
from rtsas.navigation.delay.overlap import phase_centre_positions
from rtsas.signal.matched_filter import Compressor
from rtsas.sim.rigs import PRESETS
from rtsas.sim.scenario import Scenario, Simulation
from rtsas.sim.scene.floor import Shape
from rtsas.sim.sensors import SensorErrors

from .common import Report, delay_errors, panels, table

SNRS_DB = (0, 4, 8, 12, 16, 20)
PINGS = 100
LIMIT = 1.3
CASES = [(snr_db, midway) for midway in (False, True) for snr_db in SNRS_DB]


def measure(case: tuple[int, bool]) -> Floats:
    """Rms error and rms bound in cycles, and the share of windows kept."""
    snr_db, midway = case
    rig = replace(PRESETS["muscle"], rows=1, sides=("port",), snr_db=snr_db)
    if midway:
        rig = replace(rig, speed_m_s=9.5 * rig.spacing_m / 2 / rig.ping_period_s)
    simulation = Simulation(Scenario(rig, PINGS, errors=SensorErrors(attitude_sigma_deg=0), shape=Shape(relief=0)))
    (head,) = simulation.heads
    # The SNR changes with range. It is taken from echoes without noise, not from the coherence under test.
    compress = Compressor(head, simulation.samples, False, "none")
    power = np.mean([np.abs(compress(simulation.heard(head, t))[0]) ** 2 for t in simulation.ping_s[::10]], axis=(0, 1))
    snr = 10 ** (snr_db / 10) * power / power[len(power) // 2 :].mean()
    errors = []
    crlbs = []
    windows = 0
    for topic, message in Chain(Config(), last="unwrap").run(simulation.messages()):
        if isinstance(message, CompressedPing):
            rate_hz = message.heads[0].sample_rate_hz
        if topic == "unwrapped" and message.heads:
            (delays,) = message.heads
            window_s = np.diff(delays.travel_s)[0]
            position = phase_centre_positions(head, delays.surge.distance_m)
            cells = rig.bandwidth_hz * window_s * (position[0, -1] - position[1, 0] + 1)
            spans = np.round((delays.travel_s[:, None] + window_s * np.array([-0.5, 0.5])) * rate_hz).astype(int)
            ratio = np.array([snr[start:stop].mean() for start, stop in spans])
            errors.append(delay_errors(simulation, message)[delays.valid[0]])
            crlbs.append((np.sqrt((1 / ratio + 1 / (2 * ratio**2)) / cells) / (2 * np.pi))[delays.valid[0]])
            windows += len(ratio)
    error = np.concatenate(errors)
    crlb = np.concatenate(crlbs)
    return np.array([np.sqrt(np.mean(error**2)), np.sqrt(np.mean(crlb**2)), len(error) / windows])


def report(results: list[Floats]) -> Report:
    (error, crlb, kept), worst = np.reshape(results, (2, len(SNRS_DB), 3)).transpose(0, 2, 1)
    error_ns, crlb_ns = 1e9 / PRESETS["muscle"].carrier_hz * np.array([error, crlb])
    figure, (axes,) = panels(1)
    axes.fill_between(SNRS_DB, crlb_ns, LIMIT * crlb_ns, alpha=0.2, label="the bound, to 1.3 times it")
    axes.semilogy(SNRS_DB, error_ns, "o-", color="C3", label="measured")
    axes.set(xlabel="one element's SNR, dB", ylabel="rms error of one window's delay, ns")
    axes.legend()
    rows = [
        [f"{snr_db} dB", f"{e:.1f} ns", f"{b:.1f} ns", f"{100 * k:.1f}%", f"{e / b:.2f}", f"{ratio:.2f}"]
        for snr_db, e, b, k, ratio in zip(SNRS_DB, error_ns, crlb_ns, kept, worst[0] / worst[1], strict=True)
    ]
    tables = table(["SNR", "error", "bound", "windows kept", "ratio", "ratio at the worst speed"], rows)
    return Report(figure, tables, {"delay within 1.3 times the bound": bool((error < LIMIT * crlb).all())})
