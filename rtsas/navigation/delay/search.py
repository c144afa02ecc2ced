"""Finds the overlap between two pings when the motion is not known (Thomas 2020, 4.15-4.18)."""

from typing import NamedTuple

import numpy as np

from rtsas.arrays import Floats
from rtsas.navigation.delay.overlap import phase_centre_positions
from rtsas.navigation.delay.ping_pair import PingPair
from rtsas.signal.correlate import correlate, energies

# These are empirical.
_WINDOWS = 12
_SKIPPED_PART = 5  # the nearest fifth of the windows is left out, if there are more than enough
_PAIRS = 3  # in each diagonal
_DETECTION_SIGMAS = 8.0  # above noise
_STEP_OVER_SIGMA = 3  # of the search's grid, over the sigma of its result


class StepCorrection(NamedTuple):
    """The step between the pings less the one that was assumed, along two directions."""

    directions: Floats  # (2, 3) along the rows, and towards the seafloor
    distance_m: Floats  # (2,)
    sigma_m: Floats  # (2,)


def search_overlap(pair: PingPair) -> StepCorrection | None:
    """Try every overlap, and every lag within a block, on one row and a few of the farther windows."""
    head = pair.head
    windows = pair.windows
    live = pair.echoes[0].live & pair.echoes[1].live
    row = int(live.sum(axis=1).argmax())
    elements = np.flatnonzero(live[row])
    if len(elements) < 2:
        return None
    channels = pair.channels(row * head.elements + elements, row * head.elements + elements)
    position = phase_centre_positions(head, 0.0)[row, elements]
    slots_apart = np.round(position[:, None] - position).astype(int)
    diagonals = np.unique(slots_apart)
    pairs_by_diagonal = [
        np.argwhere(slots_apart == diagonal)[:_PAIRS] + np.array([0, len(elements)]) for diagonal in diagonals
    ]
    counts = np.array([len(pairs) for pairs in pairs_by_diagonal])
    pairs = np.concatenate(pairs_by_diagonal)
    firsts = np.cumsum(counts) - counts

    count = len(windows.index)
    nearest = count // _SKIPPED_PART if count > _WINDOWS else 0
    searched = np.unique(np.linspace(nearest, count - 1, _WINDOWS).astype(int))
    starts = windows.starts[searched]
    stops = windows.starts[searched] + windows.length
    sums = np.add.reduceat(correlate(channels, pairs, starts, stops, windows.block), firsts)
    norm = np.add.reduceat(np.sqrt(energies(channels, starts, stops)[pairs].prod(axis=1)), firsts)
    coherence_squared = np.minimum(np.abs(sums) / np.maximum(norm, 1e-300)[..., None], 1) ** 2
    # Speckle is shared between a diagonal's pairs, so unrelated echoes average down only as one pair's do.
    # An echo from one direction, such as another sonar's, is coherent on every diagonal and must not count.
    coherence_squared -= np.maximum(np.median(coherence_squared, axis=0), 1 / pair.window_cells)
    excess = coherence_squared.mean(axis=1)
    diagonal, lag = np.unravel_index(excess.argmax(), excess.shape)
    if excess[diagonal, lag] < _DETECTION_SIGMAS / (pair.window_cells * np.sqrt(len(searched))):
        return None

    direction = np.maximum(coherence_squared[diagonal, :, lag], 0) @ pair.geometry.line_of_sight[searched]
    sample_m = pair.sound_speed_m_s / (2 * windows.sample_rate_hz)
    surge_error_m = diagonals[diagonal] * head.spacing_m / 2 - pair.surge_m
    range_error_m = (windows.block - lag) * sample_m
    return StepCorrection(
        directions=np.stack([pair.geometry.row_axis[searched[0]], direction / np.linalg.norm(direction)]),
        distance_m=np.array([surge_error_m, range_error_m]),
        sigma_m=np.array([head.spacing_m / 2, sample_m]) / _STEP_OVER_SIGMA,
    )
