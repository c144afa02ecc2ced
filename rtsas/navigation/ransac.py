"""RANSAC correction of phase wraps (Thomas et al. 2020, IV). Delays are in cycles of the carrier."""

from dataclasses import dataclass

import numpy as np

from rtsas.arrays import Flags, Floats, Ints, kernel
from rtsas.config import UnwrapConfig
from rtsas.navigation.small_solve import fitted, solve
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
    basis = np.vander(_centred(x), min(3, max(1, len(x) // 2)))
    cycles, trials = _consensus(basis, _table(measured), rng.random((config.max_trials, 3)), config.confidence)
    return Consensus(measured.fine + np.nan_to_num(cycles), np.isfinite(cycles), trials)


def unwrap_2d(
    window: Ints, x: Floats, age: Ints, measured: Cycles, rng: np.random.Generator, config: UnwrapConfig
) -> Consensus:
    """IV-C, for the delays of age 0 among N that belong to the last few pings.

    Each tile of range windows gets a model that is linear in x and quadratic in age (equation 24), with a term in
    both as well, since a changing heave changes the slope in range. The tiles overlap, and a delay takes the cycle
    that most of its tiles give it. Without a majority it is no inlier.
    """
    newest, stride = age == 0, TILE_WINDOWS // _VOTES
    first, last = window[newest].min(), window[newest].max()
    count = 1 + max(0, int(np.ceil((last + 1 - first - TILE_WINDOWS) / stride)))
    starts = np.linspace(first, max(first, last + 1 - TILE_WINDOWS), count).round()
    tiles = (window >= starts[:, None]) & (window < starts[:, None] + TILE_WINDOWS)
    draws = rng.random((config.max_trials, 5))
    votes, trials = _tile_votes(tiles, x, age.astype(np.float64), _table(measured), draws, config.confidence)
    votes = votes[:, newest]
    support = (votes[:, None] == votes).sum(axis=1)
    mode = votes[support.argmax(axis=0), np.arange(votes.shape[1])]
    majority = 2 * support.max(axis=0) > tiles[:, newest].sum(axis=0)
    return Consensus(measured.fine[newest] + np.nan_to_num(mode), majority, trials)


def _table(measured: Cycles) -> Floats:
    return np.array([measured.fine, measured.fine_sigma, measured.coarse, measured.coarse_sigma])


@kernel("f8[::1](f8[:])")
def _centred(x: Floats) -> Floats:
    low, high = x.min(), x.max()
    return (x - (low + high) / 2) / max(high - low, 1e-300)


@kernel()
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
        if not solve(system):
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


@kernel("Tuple((f8[::1], i8))(f8[:, ::1], f8[:, ::1], f8[:, ::1], f8)")
def _consensus(basis: Floats, table: Floats, draws: Floats, confidence: float) -> tuple[Floats, int]:
    """Fit a model that is linear in `basis` (N, terms). Gives the cycles to add to each delay; NaN off the model."""
    fine, sigma = table[0], table[1]
    # The sharper a phase, the less likely it is to lie on a wrong model by chance.
    reward = np.minimum(np.maximum(-np.log(4 * sigma), 0.5), 5)
    model, trials = _best_model(basis, fine, reward, table[2], table[3], draws, confidence)
    for _ in range(2):
        misfit = fine - model - np.rint(fine - model)
        model += fitted(basis, misfit, (np.abs(misfit) < THRESHOLD_CYCLES) / np.maximum(sigma, 0.01) ** 2)
    cycles = np.rint(model - fine)
    return np.where(np.abs(fine + cycles - model) < THRESHOLD_CYCLES, cycles, np.nan), trials


@kernel("Tuple((f8[:, ::1], i8))(b1[:, ::1], f8[::1], f8[::1], f8[:, ::1], f8[:, ::1], f8)")
def _tile_votes(
    tiles: Flags, x: Floats, age: Floats, table: Floats, draws: Floats, confidence: float
) -> tuple[Floats, int]:
    """(tiles, N) `_consensus` in each tile that holds some of the newest ping."""
    votes, trials = np.full(tiles.shape, np.nan), 0
    for t in range(len(tiles)):
        cells = np.flatnonzero(tiles[t])
        if not len(cells) or age[cells].min() > 0:
            continue
        heard = np.zeros(int(age.max()) + 1, np.int64)
        for cell in cells:
            heard[int(age[cell])] = 1
        in_age = min(3, heard.sum())
        in_range = min(2, in_age) if len(cells) > 3 * heard.sum() else 0
        along, across = _centred(age[cells]), _centred(x[cells])
        basis, part = np.empty((len(cells), in_age + in_range)), np.empty((4, len(cells)))
        for n in range(len(cells)):
            for i in range(in_age + in_range):
                basis[n, i] = along[n] ** i if i < in_age else across[n] * along[n] ** (i - in_age)
            for i in range(4):
                part[i, n] = table[i, cells[n]]
        cycles, used = _consensus(basis, part, draws, confidence)
        for n in range(len(cells)):
            votes[t, cells[n]] = cycles[n]
        trials += used
    return votes, trials
