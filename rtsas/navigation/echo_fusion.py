"""Decides which echo measurements to believe, and on which cycle, and puts them into the filter."""

from dataclasses import dataclass
from itertools import combinations, product

import numpy as np
import scipy.linalg
import scipy.special

from rtsas.arrays import Floats
from rtsas.navigation.echo_rows import EchoRows
from rtsas.navigation.state import MAX_JERK_M_S3, Measurement, State, manoeuvre_covariance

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

    @property
    def passes(self) -> bool:
        return self.sure and self.score <= 1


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

    def weigh(used: tuple[int, ...]) -> Choice:
        return _weigh(state, parts, used, seconds, jerk_m_s3, _MANOEUVRES[: None if len(used) == len(parts) else 2])

    for size in range(len(parts), max(len(parts) - _MAX_LEFT_OUT - 1, 0), -1):
        if passing := [each for used in combinations(everything, size) if (each := weigh(used)).passes]:
            # If either of two would do without the other, nothing says which of them is right.
            common = tuple(n for n in everything if all(n in each.used for each in passing))
            choice = passing[0] if len(passing) == 1 else weigh(common) if common else None
            break
    choice = choice if choice and choice.passes else None
    used = choice.used if choice else ()
    return choice, [(choice if choice and n in used else weigh((*used, n))).score for n in everything]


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
    extra_m_s3 = [min(size * jerk_m_s3, MAX_JERK_M_S3) for size, _ in manoeuvres]
    jolt = measured.rows @ manoeuvre_covariance(seconds, 1.0) @ measured.rows.T
    chi_square, cost = np.empty((2, len(manoeuvres), len(cycles)))
    for n, (_, price) in enumerate(manoeuvres):
        root = np.linalg.cholesky(calm + extra_m_s3[n] ** 2 * jolt)
        white = scipy.linalg.solve_triangular(root, columns, lower=True, check_finite=False)
        chi_square[n] = ((mixes @ (white.T @ white)) * mixes).sum(axis=1)
        cost[n] = chi_square[n] + 2 * np.log(np.diag(root)).sum() + price
    level, best = np.unravel_index(cost.argmin(), cost.shape)
    rival = np.delete(cost.min(axis=0), best).min(initial=np.inf)
    score = chi_square[level, best] / scipy.special.chdtri(len(columns), _FALSE_ALARM)
    sure = bool(rival - cost[level, best] >= _CYCLE_MARGIN)
    return Choice(used, cycles[best], extra_m_s3[level], float(score), sure)
