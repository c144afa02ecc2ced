"""Finds the overlap between two pings when the motion is not known (Thomas 2020, 4.15-4.18)."""

from dataclasses import dataclass

import numpy as np

from rtsas.arrays import Floats
from rtsas.navigation.delay.overlap import places
from rtsas.navigation.delay.ping_pair import PingPair
from rtsas.signal.correlate import correlate, energies

_WINDOWS = 12
_PAIRS = 3  # in each diagonal
_SIGMAS = 8.0  # above noise


@dataclass(frozen=True)
class Found:
    """The step less the one that was assumed, along two directions."""

    directions: Floats  # (2, 3) along the rows, and towards the seafloor
    distance_m: Floats  # (2,)
    sigma_m: Floats  # (2,)


def search_overlap(pair: PingPair) -> Found | None:
    """Try every overlap, and every lag within a block, on one row and a few of the farther windows."""
    head = pair.head
    windows = pair.windows
    live = pair.echoes[0].live & pair.echoes[1].live
    row = int(live.sum(axis=1).argmax())
    elements = np.flatnonzero(live[row])
    if len(elements) < 2:
        return None
    channels = pair.channels(row * head.elements + elements, row * head.elements + elements)
    place = places(head, 0.0)[row, elements]
    advance = np.round(place[:, None] - place).astype(int)
    diagonals = np.unique(advance)
    chosen = [np.argwhere(advance == diagonal)[:_PAIRS] + np.array([0, len(elements)]) for diagonal in diagonals]
    counts = np.array([len(pairs) for pairs in chosen])
    pairs = np.concatenate(chosen)
    firsts = np.cumsum(counts) - counts

    count = len(windows.index)
    some = np.unique(np.linspace(count // 5 * (count > _WINDOWS), count - 1, _WINDOWS).astype(int))
    starts = windows.starts[some]
    stops = windows.starts[some] + windows.length
    sums = np.add.reduceat(correlate(channels, pairs, starts, stops, windows.block), firsts)
    norm = np.add.reduceat(np.sqrt(energies(channels, starts, stops)[pairs].prod(axis=1)), firsts)
    power = np.minimum(np.abs(sums) / np.maximum(norm, 1e-300)[..., None], 1) ** 2
    # Speckle is shared between a diagonal's pairs, so unrelated echoes average down only as one pair's do.
    # An echo from one direction, such as another sonar's, is coherent on every diagonal and must not count.
    power -= np.maximum(np.median(power, axis=0), 1 / pair.window_cells)
    excess = power.mean(axis=1)
    diagonal, lag = np.unravel_index(excess.argmax(), excess.shape)
    if excess[diagonal, lag] < _SIGMAS / (pair.window_cells * np.sqrt(len(some))):
        return None
    look = np.maximum(power[diagonal, :, lag], 0) @ pair.sight[some]
    sample_m = pair.sound_speed_m_s / (2 * windows.sample_rate_hz)
    return Found(
        directions=np.stack([pair.axis[some[0]], look / np.linalg.norm(look)]),
        distance_m=np.array(
            [diagonals[diagonal] * head.spacing_m / 2 - pair.surge_m, (windows.block - lag) * sample_m]
        ),
        sigma_m=np.array([head.spacing_m / 2, sample_m]) / 3,
    )
