"""Fault exclusion and integer ambiguity resolution for one ping's echo measurements.

A hypothesis is a subset of the measurements, a whole number of cycles for each, and a level of manoeuvre.
Costs are -2 log likelihoods.
"""

from functools import cache, lru_cache
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.special import chdtri

from rtsas.arrays import Floats
from rtsas.navigation.micronav.echo_measurements import EchoMeasurement
from rtsas.navigation.micronav.kalman import Measurement, NavigationFilter
from rtsas.navigation.micronav.manoeuvre import MAX_JERK_M_S3, manoeuvre_noise_input


class _ManoeuvreLevel(NamedTuple):
    jerk_factor: float  # extra jerk, in multiples of the usual
    prior_cost: float


# These are empirical.
_MILD_MANOEUVRES = _ManoeuvreLevel(0.0, 0.0), _ManoeuvreLevel(5.0, 6.0)
_ALL_MANOEUVRES = *_MILD_MANOEUVRES, _ManoeuvreLevel(50.0, 12.0), _ManoeuvreLevel(1000.0, 24.0)
_MAX_CYCLES = 3  # either way
_MAX_EXCLUDED = 2
_AMBIGUITY_MARGIN = 10.0  # by which the best cycles must beat the next best: odds of 150 to 1
_FALSE_ALARM_RATE = 1e-6


class EchoHypothesis(NamedTuple):
    used: tuple[int, ...]  # indices of the measurements
    measurement: Measurement  # those stacked, each on its likeliest cycle
    manoeuvre_jerk_m_s3: float
    test_ratio: float  # NIS over its gate
    cycles_resolved: bool

    @property
    def accepted(self) -> bool:
        return self.cycles_resolved and self.test_ratio <= 1


def select_hypothesis(
    kalman: NavigationFilter, measurements: list[EchoMeasurement], interval_s: float, jerk_m_s3: float
) -> tuple[EchoHypothesis | None, list[float]]:
    """The largest subset that is consistent with the prediction and whose cycles are resolved.

    Also returns each measurement's test ratio: the subset's, or if excluded, that of the subset with it added.
    """
    indices = range(len(measurements))

    def test(used: tuple[int, ...]) -> EchoHypothesis:
        # A fault and a violent manoeuvre at once are too unlikely to allow.
        levels = _ALL_MANOEUVRES if len(used) == len(measurements) else _MILD_MANOEUVRES
        return _test_subset(kalman, measurements, used, interval_s, jerk_m_s3, levels)

    accepted: list[EchoHypothesis] = []
    for size in range(len(measurements), max(len(measurements) - _MAX_EXCLUDED - 1, 0), -1):
        accepted = [each for each in map(test, combinations(indices, size)) if each.accepted]
        if accepted:
            break
    if len(accepted) > 1:
        # The fault cannot be isolated, so only the measurements that all these subsets share are kept.
        common = tuple(n for n in indices if all(n in each.used for each in accepted))
        accepted = [test(common)] if common else []
    if not (accepted and accepted[0].accepted):
        return None, [test((n,)).test_ratio for n in indices]
    best = accepted[0]
    return best, [best.test_ratio if n in best.used else test((*best.used, n)).test_ratio for n in indices]


def _test_subset(
    kalman: NavigationFilter,
    measurements: list[EchoMeasurement],
    used: tuple[int, ...],
    interval_s: float,
    jerk_m_s3: float,
    levels: tuple[_ManoeuvreLevel, ...],
) -> EchoHypothesis:
    """Search every combination of cycles at every level of manoeuvre."""
    subset = [measurements[n] for n in used]
    stacked, cycle_jacobian = _stack(subset)
    candidates = _cycle_candidates(tuple(each.cycle_jacobian[-1] != 0 for each in subset))
    manoeuvre_jacobian = stacked.jacobian @ manoeuvre_noise_input(interval_s)
    columns = np.concatenate([stacked.innovation[:, None], cycle_jacobian, manoeuvre_jacobian], axis=1)
    cycles = slice(1 + len(subset))  # the columns that `candidates` weights
    manoeuvre = slice(cycles.stop, None)
    whitened = lapack.dtrtrs(np.linalg.cholesky(kalman.innovation_covariance(stacked)), columns, lower=True)[0]
    gram = whitened.T @ whitened

    # A manoeuvre adds a low-rank term to the innovation covariance, so one factorisation serves every level.
    eigenvalues, eigenvectors, _ = lapack.dsyev(gram[manoeuvre, manoeuvre])
    extra_jerk_m_s3 = [min(level.jerk_factor * jerk_m_s3, MAX_JERK_M_S3) for level in levels]
    jerk_variance = np.array(extra_jerk_m_s3)[:, None] ** 2
    inflation = 1 + jerk_variance * np.maximum(eigenvalues, 0)
    projection = candidates @ (gram[cycles, manoeuvre] @ eigenvectors)
    steady_nis = np.vecdot(candidates @ gram[cycles, cycles], candidates)
    nis = steady_nis - jerk_variance / inflation @ (projection * projection).T  # (levels, candidates)
    cost = nis + (np.log(inflation).sum(axis=1) + [level.prior_cost for level in levels])[:, None]

    best_level, best = divmod(int(cost.argmin()), len(candidates))
    best_cost = cost[best_level, best]
    cost[:, best] = np.inf
    return EchoHypothesis(
        used=used,
        measurement=Measurement(stacked.jacobian, columns[:, cycles] @ candidates[best], stacked.noise_covariance),
        manoeuvre_jerk_m_s3=extra_jerk_m_s3[best_level],
        test_ratio=float(nis[best_level, best] / _nis_gate(len(columns))),
        cycles_resolved=bool(cost.min() - best_cost >= _AMBIGUITY_MARGIN),
    )


def _stack(measurements: list[EchoMeasurement]) -> tuple[Measurement, Floats]:
    """M measurements as one of N rows, and (N, M) what one cycle of each adds to the innovation."""
    innovation = np.concatenate([each.residual for each in measurements])
    jacobian = np.concatenate([each.state_jacobian for each in measurements])
    jitter_jacobian = np.concatenate([each.jitter_jacobian for each in measurements])
    noise = jitter_jacobian @ jitter_jacobian.T
    noise.ravel()[:: len(noise) + 1] += 1  # on the diagonal
    cycle_jacobian = np.zeros((len(innovation), len(measurements)))
    start = 0
    for n, each in enumerate(measurements):
        block = slice(start, start + len(each.residual))
        noise[block, block] += each.head_error_jacobian @ each.head_error_jacobian.T
        cycle_jacobian[block, n] = each.cycle_jacobian
        start = block.stop
    return Measurement(jacobian, innovation, noise), cycle_jacobian


@lru_cache(maxsize=64)
def _cycle_candidates(ambiguous: tuple[bool, ...]) -> Floats:
    """(candidates, 1 + M) a one for the innovation, and then the cycles to add to each measurement."""
    cycles = (range(_MAX_CYCLES, -_MAX_CYCLES - 1, -1) if each else [0] for each in ambiguous)
    return np.array(list(product([1], *cycles)), float)


@cache
def _nis_gate(degrees_of_freedom: int) -> float:
    return float(chdtri(degrees_of_freedom, _FALSE_ALARM_RATE))
