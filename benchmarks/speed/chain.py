"""From the matched filter to soundings, against the FFT floor. The floor is timed again after each ping."""

import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.fft

from rtsas.chain import Chain
from rtsas.config import Config
from rtsas.sim.rigs import PRESETS

from .common import Row, one_core, pings_of, survey

MOST = 3.0
ROUNDS = 5


def channels_of(ping) -> np.ndarray:
    """(C, N) complex64."""
    pairs = np.concatenate([echoes.samples.reshape(-1, *echoes.samples.shape[2:]) for echoes in ping.heads])
    return pairs.astype(np.float32).view(np.complex64)[..., 0]


def _round(pings: list) -> np.ndarray:
    """The mean seconds of each of the five stages, and of the floor."""
    _, compress, delay, unwrap, micronav, bathymetry = Chain(Config()).stages.values()
    channels = channels_of(pings[0])
    marks_s = []
    # A quick length, and padded beforehand: the lower the floor, the harder the target.
    channels = np.pad(channels, ((0, 0), (0, scipy.fft.next_fast_len(channels.shape[1]) - channels.shape[1])))
    for stored in pings:
        # Just copied, as one that has arrived is, and so as near to hand as the floor's channels are.
        ping = replace(stored, heads=tuple(replace(each, samples=each.samples.copy()) for each in stored.heads))
        marks_s.append([time.process_time()])
        (message,) = (compressed,) = compress.process(ping)
        for stage in (delay, unwrap, micronav, bathymetry):
            marks_s[-1].append(time.process_time())
            if stage is bathymetry:
                stage.process(compressed)
            (message,) = stage.process(message)
        marks_s[-1].append(time.process_time())
        scipy.fft.ifft(scipy.fft.fft(channels))
        marks_s[-1].append(time.process_time())
    assert all(len(head.travel_s) > head.patches / 2 for head in message.heads)
    return np.diff(marks_s).mean(axis=0)


def measure(folder: Path) -> list[Row]:
    one_core()
    rows = []
    for preset in PRESETS:
        pings = pings_of(survey(preset, folder))
        rounds = sorted((_round(pings) for _ in range(ROUNDS)), key=lambda each: each[:-1].sum() / each[-1])
        *stages_ms, floor_ms = 1e3 * rounds[ROUNDS // 2]
        ratio = sum(stages_ms) / floor_ms
        basis = " + ".join(f"{each:.1f}" for each in stages_ms)
        what = f"Matched filter to soundings, `{preset}`"
        basis = f"{basis} ms; the floor is {floor_ms:.1f} ms"
        rows.append(Row(what, f"{MOST:g}x the floor", f"{ratio:.2f}x", ratio <= MOST, basis))
    return rows
