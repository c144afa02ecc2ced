"""RANSAC correction of phase wraps (Thomas et al. 2020, IV). Delays are in cycles of the carrier."""

from typing import NamedTuple

import numpy as np

from rtsas.arrays import Flags, Floats, Ints, inlined, kernel
from rtsas.config import UnwrapConfig
from rtsas.kernels.scalars import clamp
from rtsas.kernels.small_solve import fitted, solve
from rtsas.signal.correlate import COARSE, COARSE_SIGMA, FINE, FINE_SIGMA

THRESHOLD_CYCLES = 1 / 3  # equation 20
TILE_WINDOWS = 24
_VOTES = 3  # tiles that cover each window
_COARSE_NATS = 3.0  # the most that one coarse delay may count against a model


class Consensus(NamedTuple):
    delays: Floats  # (N,) each on the cycle nearest to the model (equations 21-22)
    inliers: Flags  # (N,) equation 23
    trials: int


def unwrap_1d(x: Floats, measured: Floats, rng: np.random.Generator, config: UnwrapConfig) -> Consensus:
    """IV-B: a quadratic in x through one ping's (4, N) delays, or something simpler if they are few."""
    return Consensus(*_curve(x, measured, rng.random((config.max_trials, 3)), config.confidence))


def unwrap_2d(
    window: Floats, x: Floats, age: Ints, measured: Floats, rng: np.random.Generator, config: UnwrapConfig
) -> Consensus:
    """IV-C, for the delays of age 0, which come first, among (4, N) that belong to the last few pings.

    Each tile of range windows gets a model that is linear in x and quadratic in age (equation 24), with a term in
    both as well, since a changing heave changes the slope in range. The tiles overlap, and a delay takes the cycle
    that most of its tiles give it. Without a majority it is no inlier.
    """
    votes, covering, trials = _tile_votes(
        window, x, age, measured, rng.random((config.max_trials, 5)), config.confidence
    )
    return Consensus(*_elected(votes, covering, measured[FINE]), trials)


@inlined
def _centre(x: Floats) -> None:
    low, high = np.inf, -np.inf
    for value in x:
        low, high = min(low, value), max(high, value)
    for n in range(len(x)):
        x[n] = (x[n] - (low + high) / 2) / max(high - low, 1e-300)


@kernel("(f8[:, ::1], f8[::1], f8[::1], f8[::1], f8[::1], f8[:, ::1], f8)")
def _best_model(
    basis: Floats, fine: Floats, reward: Floats, coarse: Floats, weights: Floats, draws: Floats, confidence: float
) -> tuple[Floats, int]:
    """Algorithm 1, with one trial for each row of `draws` at most. `weights` are the coarse delays'.

    The paper counts the delays that lie on a model. In a narrow band few do, even on the right one. So a
    model is scored by every delay whose phase agrees, on any cycle, after it has been moved by whole cycles to
    where the pooled coarse delays put it.
    """
    terms, count = basis.shape
    system, model = np.empty((terms, terms + 1)), np.empty(count)
    best, best_score, needed, trial = np.zeros(count), -np.inf, len(draws), 0
    while trial < needed:
        for i in range(terms):
            drawn = int(draws[trial, i] * count)
            for j in range(terms):
                system[i, j] = basis[j, drawn]
            system[i, terms] = fine[drawn]
        trial += 1
        if not solve(system):
            continue
        model[:] = 0
        for i in range(terms):
            factor = system[i, terms]
            for n in range(count):
                model[n] += basis[i, n] * factor
        lead, total = 0.0, 1e-300
        for n in range(count):
            weight = weights[n] if (coarse[n] - model[n]) ** 2 * weights[n] < 16 else 0.0
            lead, total = lead + weight * (coarse[n] - model[n]), total + weight
        shift, score = np.rint(lead / total), 0.0
        for n in range(count):
            misfit = fine[n] - model[n]
            score += reward[n] * max(0.0, 1 - ((misfit - np.rint(misfit)) / THRESHOLD_CYCLES) ** 2)
            score -= min(_COARSE_NATS, (coarse[n] - model[n] - shift) ** 2 * weights[n] / 2)
        if score > best_score:
            best_score, on_model = score, 0
            for n in range(count):
                best[n], on_model = model[n] + shift, on_model + (abs(fine[n] - model[n]) < THRESHOLD_CYCLES)
            # Equation 12. A subset of inliers that lie close together is no use, so one in four is trusted.
            enough = np.log(1 - confidence) / np.log1p(-((on_model / count) ** terms) / 4)
            needed = int(min(len(draws), np.ceil(enough)))
    return best, trial


@kernel("(f8[:, ::1], f8[:, :], i8[::1], f8[:, ::1], f8)")
def _consensus(basis: Floats, measured: Floats, cells: Ints, draws: Floats, confidence: float) -> tuple[Floats, int]:
    """Fit those N delays with a model that is linear in `basis` (terms, N). Gives the cycles to add; NaN off it."""
    table = np.empty((6, len(cells)))
    fine, reward, coarse, weights, sharpness, misfit = table[0], table[1], table[2], table[3], table[4], table[5]
    for n, cell in enumerate(cells):
        fine[n], coarse[n], sigma = measured[FINE, cell], measured[COARSE, cell], measured[FINE_SIGMA, cell]
        # The sharper a phase, the less likely it is to lie on a wrong model by chance.
        reward[n], sharpness[n] = clamp(-np.log(4 * sigma), 0.5, 5.0), 1 / max(sigma, 0.01) ** 2
        weights[n] = 1 / measured[COARSE_SIGMA, cell] ** 2
    model, trials = _best_model(basis, fine, reward, coarse, weights, draws, confidence)
    for _ in range(2):
        for n in range(len(cells)):
            misfit[n] = fine[n] - model[n] - np.rint(fine[n] - model[n])
            weights[n] = sharpness[n] if abs(misfit[n]) < THRESHOLD_CYCLES else 0.0
        for n, change in enumerate(fitted(basis, misfit, weights)):
            model[n] += change
    for n in range(len(cells)):
        cycles = np.rint(model[n] - fine[n])
        model[n] = cycles if abs(fine[n] + cycles - model[n]) < THRESHOLD_CYCLES else np.nan
    return model, trials


@kernel("(f8[:], f8[:, :], f8[:, ::1], f8)")
def _curve(x: Floats, measured: Floats, draws: Floats, confidence: float) -> tuple[Floats, Flags, int]:
    across, basis, inliers = x.copy(), np.ones((min(3, max(1, len(x) // 2)), len(x))), np.empty(len(x), np.bool_)
    _centre(across)
    for i in range(len(basis) - 2, -1, -1):
        for n in range(len(x)):
            basis[i, n] = basis[i + 1, n] * across[n]
    delays, trials = _consensus(basis, measured, np.arange(len(x)), draws, confidence)
    for n, cycles in enumerate(delays):
        inliers[n], delays[n] = np.isfinite(cycles), measured[FINE, n] + (cycles if np.isfinite(cycles) else 0.0)
    return delays, inliers, trials


@kernel("(f8[:], f8[:], i8[:], f8[:, :], f8[:, ::1], f8)")
def _tile_votes(
    window: Floats, x: Floats, age: Ints, measured: Floats, draws: Floats, confidence: float
) -> tuple[Floats, Ints, int]:
    """`_consensus` in each tile, as (newest, tiles) votes; the tiles that cover each of the newest; and the trials."""
    newest, first, last, trials = 0, np.inf, -np.inf, 0
    while newest < len(age) and age[newest] == 0:
        first, last, newest = min(first, window[newest]), max(last, window[newest]), newest + 1
    spare = max(last + 1 - first - TILE_WINDOWS, 0.0)
    tiles = 1 + int(np.ceil(spare / (TILE_WINDOWS // _VOTES)))
    votes, covering, cells = np.full((newest, tiles), np.nan), np.zeros(newest, np.int64), np.empty(len(age), np.int64)
    along, across = np.empty(len(age)), np.empty(len(age))
    for t in range(tiles):
        start, count, heard, pings = np.rint(first + spare * t / max(tiles - 1, 1)), 0, 0, 0
        for n in range(len(age)):
            if start <= window[n] < start + TILE_WINDOWS:
                cells[count], along[count], across[count], count = n, age[n], x[n], count + 1
                heard, pings = heard | 1 << age[n], pings + (not heard >> age[n] & 1)
        if not heard & 1:
            continue
        in_age = min(3, pings)
        basis = np.empty((in_age + (min(2, in_age) if count > 3 * pings else 0), count))
        _centre(along[:count]), _centre(across[:count])
        for i in range(len(basis)):
            for n in range(count):
                basis[i, n] = 1.0 if i == 0 else across[n] if i == in_age else basis[i - 1, n] * along[n]
        cycles, used = _consensus(basis, measured, cells[:count], draws, confidence)
        for n in range(count):
            if cells[n] < newest:
                votes[cells[n], t], covering[cells[n]] = cycles[n], covering[cells[n]] + 1
        trials += used
    return votes, covering, trials


@kernel("(f8[:, ::1], i8[::1], f8[:])")
def _elected(votes: Floats, covering: Ints, fine: Floats) -> tuple[Floats, Flags]:
    delays, majority = np.empty(len(votes)), np.empty(len(votes), np.bool_)
    for n in range(len(votes)):
        mode, most = 0.0, 0
        for t in range(votes.shape[1]):
            support = 0
            for other in range(votes.shape[1] if np.isfinite(votes[n, t]) else 0):
                support += votes[n, other] == votes[n, t]
            mode, most = (votes[n, t], support) if support > most else (mode, most)
        delays[n], majority[n] = fine[n] + mode, 2 * most > covering[n]
    return delays, majority
