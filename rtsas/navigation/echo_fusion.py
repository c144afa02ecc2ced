"""Decides which echo measurements to believe, and on which cycle, and puts them into the filter."""

from dataclasses import dataclass
from itertools import combinations, product

import numpy as np
import scipy.linalg
import scipy.special

from rtsas.arrays import Floats
from rtsas.navigation.echo_rows import EchoRows
from rtsas.navigation.state import Measurement, State, manoeuvre_covariance

#: Extra jerk, in multiples of the usual, that may explain a surprise; each costs so much in -2 log likelihood.
_MANOEUVRES = ((0.0, 0.0), (5.0, 6.0), (50.0, 12.0), (1000.0, 24.0))
_MAX_CYCLES = 3
_MAX_LEFT_OUT = 2
_CYCLE_MARGIN = 10.0  # by which the best cycles must beat the next best: odds of 150 to 1
_FALSE_ALARM = 1e-6


@dataclass(frozen=True)
class Choice:
    used: tuple[int, ...]  # which of the rows offered
    cycles: Floats  # one for each of those
    manoeuvre_m_s3: float
    score: float  # chi-square over its gate
    sure: bool  # of the cycles


def stack(parts: list[EchoRows], cycles: Floats) -> Measurement:
    """The rows as one measurement, each part moved by its number of cycles."""
    rows = np.vstack([part.by_state for part in parts])
    misfit = np.concatenate([part.misfit - part.by_cycle * n for part, n in zip(parts, cycles, strict=True)])
    shared = np.vstack([part.by_attitude for part in parts])
    noise, start = np.eye(len(rows)) + shared @ shared.T, 0
    for part in parts:
        block = slice(start, start := start + len(part.misfit))
        noise[block, block] += part.by_own @ part.by_own.T
    return Measurement(rows, misfit, noise)


def choose(state: State, parts: list[EchoRows], seconds: float, jerk_m_s3: float) -> tuple[Choice | None, list[float]]:
    """The largest set of measurements that agree with each other and with the prediction, and whose cycles are sure.

    Once some have had to be left out, the rest are no longer allowed a violent manoeuvre to explain them.
    Also gives each one's score: the set's, or for one left out, that of the set with it put back.
    """
    everything, choice = range(len(parts)), None
    for left_out in range(min(len(parts), _MAX_LEFT_OUT + 1)):
        manoeuvres = _MANOEUVRES[:2] if left_out else _MANOEUVRES
        subsets = combinations(everything, len(parts) - left_out)
        tried = [_weigh(state, parts, used, seconds, jerk_m_s3, manoeuvres) for used in subsets]
        if choice := min((c for c in tried if c.sure and c.score <= 1), key=lambda c: c.score, default=None):
            break
    used = choice.used if choice else ()
    scored = [
        choice if choice and n in used else _weigh(state, parts, (*used, n), seconds, jerk_m_s3, _MANOEUVRES[:2])
        for n in everything
    ]
    return choice, [each.score for each in scored]


def _weigh(
    state: State,
    offered: list[EchoRows],
    used: tuple[int, ...],
    seconds: float,
    jerk_m_s3: float,
    manoeuvres: tuple[tuple[float, float], ...],
) -> Choice:
    parts = [offered[n] for n in used]
    measured = stack(parts, np.zeros(len(parts)))
    spans = [range(-_MAX_CYCLES, _MAX_CYCLES + 1) if part.by_cycle.any() else [0] for part in parts]
    cycles = np.array(list(product(*spans)), float)
    by_cycle = np.repeat(np.eye(len(parts)), [len(part.misfit) for part in parts], axis=0)
    by_cycle *= np.concatenate([part.by_cycle for part in parts])[:, None]
    columns = np.column_stack([measured.innovation, by_cycle])
    mixes = np.column_stack([np.ones(len(cycles)), -cycles])
    calm = measured.rows @ state.covariance @ measured.rows.T + measured.noise
    jolt = measured.rows @ manoeuvre_covariance(seconds, jerk_m_s3) @ measured.rows.T
    chi_square, cost = np.empty((2, len(manoeuvres), len(cycles)))
    for n, (size, price) in enumerate(manoeuvres):
        root = np.linalg.cholesky(calm + size**2 * jolt)
        white = scipy.linalg.solve_triangular(root, columns, lower=True, check_finite=False)
        chi_square[n] = ((mixes @ (white.T @ white)) * mixes).sum(axis=1)
        cost[n] = chi_square[n] + 2 * np.log(np.diag(root)).sum() + price
    level, best = np.unravel_index(cost.argmin(), cost.shape)
    rival = np.delete(cost.min(axis=0), best).min(initial=np.inf)
    score = chi_square[level, best] / scipy.special.chdtri(len(columns), _FALSE_ALARM)
    sure = bool(rival - cost[level, best] >= _CYCLE_MARGIN)
    return Choice(used, cycles[best], manoeuvres[level][0] * jerk_m_s3, float(score), sure)
