"""RANSAC correction of phase wraps (Thomas et al. 2020, IV). Delays are in cycles of the carrier."""

from dataclasses import dataclass

import numpy as np

from rtsas.arrays import Flags, Floats, Ints, kernel
from rtsas.config import UnwrapConfig
from rtsas.signal.correlate import Cycles

THRESHOLD_CYCLES = 1 / 3  # equation 20
TILE_WINDOWS = 24
_VOTES = 3  # tiles that cover each window
_COARSE_NATS = 3.0  # the most that one coarse delay may count against a model


@dataclass(frozen=True)
class Consensus:
    delays: Floats  # (N,) each on the cycle nearest to the model (equations 21-22)
    inliers: Flags  # (N,) equation 23
    trials: int


def unwrap_1d(x: Floats, measured: Cycles, rng: np.random.Generator, config: UnwrapConfig) -> Consensus:
    """IV-B: a quadratic in x through one ping's N delays, or something simpler if they are few."""
    return _consensus(np.vander(_centred(x), min(3, max(1, len(x) // 2))), measured, rng, config)


def unwrap_2d(
    window: Ints, x: Floats, age: Ints, measured: Cycles, rng: np.random.Generator, config: UnwrapConfig
) -> Consensus:
    """IV-C, for the delays of age 0 among N that belong to the last few pings.

    Each tile of range windows gets a model that is linear in x and quadratic in age (equation 24), with a
    term in both as well, since a changing heave changes the slope in range. The tiles overlap,
    and a delay takes the cycle that most of its tiles give it. Without a majority it is no inlier.
    """
    newest, stride, trials = age == 0, TILE_WINDOWS // _VOTES, 0
    first, last = window[newest].min(), window[newest].max()
    count = 1 + max(0, int(np.ceil((last + 1 - first - TILE_WINDOWS) / stride)))
    votes, covering = np.full((count, len(window)), np.nan), np.zeros(len(window))
    for n, start in enumerate(np.linspace(first, max(first, last + 1 - TILE_WINDOWS), count).round()):
        tile = np.flatnonzero((window >= start) & (window < start + TILE_WINDOWS))
        if not newest[tile].any():
            continue
        pings = int(np.count_nonzero(np.bincount(age[tile])))
        basis = np.vander(_centred(age[tile].astype(float)), min(3, pings))
        if len(tile) > 3 * pings:
            basis = np.column_stack([basis, basis[:, -2:] * _centred(x[tile])[:, None]])
        consensus = _consensus(basis, measured[tile], rng, config)
        votes[n, tile] = np.where(consensus.inliers, np.round(consensus.delays - measured.fine[tile]), np.nan)
        covering[tile] += 1
        trials += consensus.trials
    votes = votes[:, newest]
    support = (votes[:, None] == votes).sum(axis=1)
    mode = votes[support.argmax(axis=0), np.arange(votes.shape[1])]
    return Consensus(measured.fine[newest] + np.nan_to_num(mode), 2 * support.max(axis=0) > covering[newest], trials)


def _centred(x: Floats) -> Floats:
    low, high = x.min(), x.max()
    return (x - (low + high) / 2) / max(high - low, 1e-300)


def _consensus(basis: Floats, measured: Cycles, rng: np.random.Generator, config: UnwrapConfig) -> Consensus:
    """Fit a model that is linear in `basis` (N, terms) to N delays of which many are on the wrong cycle."""
    basis, fine, sigma = np.ascontiguousarray(basis), measured.fine, measured.fine_sigma
    draws = rng.random((config.max_trials, basis.shape[1]))
    # The sharper a phase, the less likely it is to lie on a wrong model by chance.
    reward = np.minimum(np.maximum(-np.log(4 * sigma), 0.5), 5)
    model, trials = _best_model(basis, fine, reward, measured.coarse, measured.coarse_sigma, draws, config.confidence)
    for _ in range(2):
        model = _refit(basis, fine, np.maximum(sigma, 0.01) ** -2, model)
    delays = fine + np.round(model - fine)
    return Consensus(delays, np.abs(delays - model) < THRESHOLD_CYCLES, trials)


@kernel()
def _solve(system: Floats) -> bool:
    """Gauss-Jordan in place on (n, n + 1), leaving the answer in the last column. False if it is singular."""
    size = len(system)
    for i in range(size):
        pivot = i
        for j in range(i + 1, size):
            if abs(system[j, i]) > abs(system[pivot, i]):
                pivot = j
        scale = system[pivot, i]
        if abs(scale) < 1e-9:
            return False
        for k in range(size + 1):
            system[pivot, k], system[i, k] = system[i, k], system[pivot, k] / scale
        for j in range(size):
            factor = system[j, i] if j != i else 0.0
            for k in range(size + 1):
                system[j, k] -= factor * system[i, k]
    return True


@kernel("Tuple((f8[::1], i8))(f8[:, ::1], f8[::1], f8[::1], f8[::1], f8[::1], f8[:, ::1], f8)")
def _best_model(
    basis: Floats, fine: Floats, reward: Floats, coarse: Floats, coarse_sigma: Floats, draws: Floats, confidence: float
) -> tuple[Floats, int]:
    """Algorithm 1, with one trial for each row of `draws` at most.

    The paper counts the delays that lie on a model. In a narrow band few do, even on the right one. So a
    model is scored by every delay whose phase agrees, on any cycle, after it has been moved by whole cycles to
    where the pooled coarse delays put it.
    """
    count, terms = basis.shape
    weights = coarse_sigma**-2
    system, model = np.empty((terms, terms + 1)), np.zeros(count)
    best, best_score, needed, trial = np.zeros(count), -np.inf, len(draws), 0
    while trial < needed:
        for i in range(terms):
            drawn = int(draws[trial, i] * count)
            system[i, :terms], system[i, terms] = basis[drawn], fine[drawn]
        trial += 1
        if not _solve(system):
            continue
        on_model, lead, total = 0, 0.0, 1e-300
        for n in range(count):
            value = 0.0
            for i in range(terms):
                value += basis[n, i] * system[i, terms]
            model[n] = value
            on_model += abs(fine[n] - value) < THRESHOLD_CYCLES
            weight = weights[n] if (coarse[n] - value) ** 2 * weights[n] < 16 else 0.0
            lead += weight * (coarse[n] - value)
            total += weight
        shift, score = np.rint(lead / total), 0.0
        for n in range(count):
            misfit = fine[n] - model[n]
            score += reward[n] * max(0.0, 1 - ((misfit - np.rint(misfit)) / THRESHOLD_CYCLES) ** 2)
            score -= min(_COARSE_NATS, (coarse[n] - model[n] - shift) ** 2 * weights[n] / 2)
        if score > best_score:
            best_score, best[:] = score, model + shift
            # Equation 12. A subset of inliers that lie close together is no use, so one in four is trusted.
            needed = int(
                min(len(draws), np.ceil(np.log(1 - confidence) / np.log1p(-((on_model / count) ** terms) / 4)))
            )
    return best, trial


@kernel("f8[::1](f8[:, ::1], f8[::1], f8[::1], f8[::1])")
def _refit(basis: Floats, fine: Floats, weights: Floats, model: Floats) -> Floats:
    """Weighted least squares through the delays whose phase lies on the model."""
    count, terms = basis.shape
    system, better = np.zeros((terms, terms + 1)), model.copy()
    for n in range(count):
        misfit = fine[n] - model[n] - np.rint(fine[n] - model[n])
        if abs(misfit) < THRESHOLD_CYCLES:
            for i in range(terms):
                for j in range(terms):
                    system[i, j] += weights[n] * basis[n, i] * basis[n, j]
                system[i, terms] += weights[n] * basis[n, i] * misfit
    if _solve(system):
        for n in range(count):
            for i in range(terms):
                better[n] += basis[n, i] * system[i, terms]
    return better
