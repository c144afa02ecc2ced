"""Decides which echo measurements to believe, and on which cycle, and puts them into the filter."""

from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import combinations, product

import numpy as np
from scipy.linalg import lapack
from scipy.special import chdtri

from rtsas.arrays import Floats
from rtsas.navigation.micronav.echo_rows import EchoRows
from rtsas.navigation.micronav.state import MAX_JERK_M_S3, Measurement, State, manoeuvre_effect

#: Extra jerk, in multiples of the usual, that may explain a surprise; each costs so much in -2 log likelihood.
_MANOEUVRES = ((0.0, 0.0), (5.0, 6.0), (50.0, 12.0), (1000.0, 24.0))
_MAX_CYCLES = 3
_MAX_LEFT_OUT = 2
_CYCLE_MARGIN = 10.0  # by which the best cycles must beat the next best: odds of 150 to 1
_FALSE_ALARM = 1e-6


@dataclass(frozen=True)
class Choice:
    used: tuple[int, ...]  # which of the rows offered
    measured: Measurement  # those, each on its likeliest cycle
    manoeuvre_m_s3: float
    score: float  # chi-square over its gate
    sure: bool  # of the cycles

    @property
    def passes(self) -> bool:
        return self.sure and self.score <= 1


def choose(state: State, parts: list[EchoRows], seconds: float, jerk_m_s3: float) -> tuple[Choice | None, list[float]]:
    """The largest set of measurements that agree with each other and with the prediction, and whose cycles are sure.

    Once some have had to be left out, the rest are no longer allowed a violent manoeuvre to explain them.
    Also gives each one's score: the set's, or for one left out, that of the set with it put back.
    """
    everything = range(len(parts))
    choice = None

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
    measured, by_cycle = _stacked(parts)
    mixes = _mixes(tuple(part.by_cycle[-1] != 0 for part in parts))
    calm = measured.rows @ state.covariance @ measured.rows.T + measured.noise
    columns = np.concatenate(
        [measured.innovation[:, None], by_cycle, measured.rows @ manoeuvre_effect(seconds)], axis=1
    )
    white = lapack.dtrtrs(np.linalg.cholesky(calm), columns, lower=True)[0]
    gram = white.T @ white
    split = 1 + len(parts)
    # A manoeuvre widens the spread along a few directions only, so one factorisation serves for every size of it.
    strength, directions, _ = lapack.dsyev(gram[split:, split:])
    extra_m_s3 = [min(size * jerk_m_s3, MAX_JERK_M_S3) for size, _ in manoeuvres]
    variance = np.array(extra_m_s3)[:, None] ** 2
    widening = 1 + variance * np.maximum(strength, 0)
    along = mixes @ (gram[:split, split:] @ directions)
    chi_square = np.vecdot(mixes @ gram[:split, :split], mixes) - variance / widening @ (along * along).T
    cost = chi_square + (np.log(widening).sum(axis=1) + [price for _, price in manoeuvres])[:, None]
    level, best = divmod(int(cost.argmin()), len(mixes))
    least = cost[level, best]
    cost[:, best] = np.inf
    score = chi_square[level, best] / _gate(len(columns))
    sure = bool(cost.min() - least >= _CYCLE_MARGIN)
    unwrapped = Measurement(measured.rows, columns[:, :split] @ mixes[best], measured.noise)
    return Choice(used, unwrapped, extra_m_s3[level], float(score), sure)


def _stacked(parts: list[EchoRows]) -> tuple[Measurement, Floats]:
    """The rows as one measurement, and (N, parts) what a cycle of each part adds to it."""
    misfit = np.concatenate([part.misfit for part in parts])
    shared = np.concatenate([part.by_attitude for part in parts])
    noise = shared @ shared.T
    by_cycle = np.zeros((len(misfit), len(parts)))
    start = 0
    noise.ravel()[:: len(noise) + 1] += 1
    for n, part in enumerate(parts):
        block = slice(start, start := start + len(part.misfit))
        noise[block, block] += part.by_own @ part.by_own.T
        by_cycle[block, n] = part.by_cycle
    return Measurement(np.concatenate([part.by_state for part in parts]), misfit, noise), by_cycle


@lru_cache(maxsize=64)
def _mixes(wrapping: tuple[bool, ...]) -> Floats:
    """For each set of cycles that the parts may have, the weights of the misfit and of each part's cycle."""
    spans = (range(_MAX_CYCLES, -_MAX_CYCLES - 1, -1) if wraps else [0] for wraps in wrapping)
    return np.array(list(product([1], *spans)), float)


@cache
def _gate(rows: int) -> float:
    return float(chdtri(rows, _FALSE_ALARM))
