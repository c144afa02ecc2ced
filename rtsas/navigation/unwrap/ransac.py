"""RANSAC correction of phase wraps (Thomas et al. 2020, IV).

Delays are in cycles of the carrier. `draws` are (most trials, MAX_TERMS) random numbers from 0 to 1.
"""

from typing import NamedTuple

import numpy as np

from rtsas.arrays import Flags, Floats, Floats32, Ints
from rtsas.kernels.jit import inlined, kernel
from rtsas.kernels.lanes import LANES, Lanes, aligned, clip, load, spread, store, where_greater
from rtsas.kernels.scalars import clamp
from rtsas.kernels.small_solve import fitted
from rtsas.signal.correlate import COARSE, COARSE_SIGMA, FINE, FINE_SIGMA

THRESHOLD_CYCLES = 1 / 3  # equation 20
TILE_WINDOWS = 24
MAX_TERMS = 5
_VOTES = 3  # tiles that cover each window
_COARSE_NATS = 3.0  # the most that one coarse delay may count against a model
_REWARD, _WEIGHT, _BASIS = FINE_SIGMA, COARSE_SIGMA, 4  # columns of the table that models are scored on
_SINGULAR, _TIE = 1e-5, 1e-3  # above float32's rounding


class Consensus(NamedTuple):
    delays: Floats  # (N,) each on the cycle nearest to the model (equations 21-22)
    inliers: Flags  # (N,) equation 23
    trials: int


def unwrap_1d(x: Floats, measured: Floats, draws: Floats, confidence: float) -> Consensus:
    """IV-B: a quadratic in x through one ping's (4, N) delays, or something simpler if they are few."""
    return Consensus(*_curve(x, measured, draws, confidence))


def unwrap_2d(window: Floats, x: Floats, age: Ints, measured: Floats, draws: Floats, confidence: float) -> Consensus:
    """IV-C, for the delays of age 0, which come first, among (4, N) that belong to the last few pings.

    Each tile of range windows gets a model that is linear in x and quadratic in age (equation 24), with a term in
    both as well, since a changing heave changes the slope in range. The tiles overlap, and a delay takes the cycle
    that most of its tiles give it. Without a majority it is no inlier.
    """
    votes, covering, trials = _tile_votes(window, x, age, measured, draws, confidence)
    return Consensus(*_elected(votes, covering, measured[FINE]), trials)


@inlined
def _centre(x: Floats) -> None:
    low = np.inf
    high = -np.inf
    for value in x:
        low = min(low, value)
        high = max(high, value)
    for n in range(len(x)):
        x[n] = (x[n] - (low + high) / 2) / max(high - low, 1e-300)


@inlined
def _solve(systems: Floats32) -> Lanes:
    """Gauss-Jordan on (n, n + 1, LANES), leaving the answers in the last column. Gives each lane's least pivot."""
    size = len(systems)
    width = systems.shape[1] * LANES
    least = spread(1.0)
    for i in range(size):
        top = i * width
        first = i * LANES
        stop = width
        for j in range(top + width, size * width, width):
            mine = abs(load(systems, top + first))
            theirs = abs(load(systems, j + first))
            for k in range(first, stop, LANES):
                a = load(systems, top + k)
                b = load(systems, j + k)
                store(systems, top + k, where_greater(theirs, mine, b, a))
                store(systems, j + k, where_greater(theirs, mine, a, b))
        pivot = load(systems, top + first)
        least = where_greater(abs(pivot), least, least, where_greater(least, 0.0, abs(pivot), 0.0))
        for k in range(first + LANES, stop, LANES):
            value = load(systems, top + k) / pivot
            for j in range(0, size * width, width):
                store(systems, j + k, load(systems, j + k) - load(systems, j + first) * value)
            store(systems, top + k, value)
    return least


@inlined
def _score(table: Floats32, systems: Floats32, models: Floats32) -> tuple[Lanes, Lanes, Lanes]:
    """Of each solved model: its score, the cycles by which the coarse delays move it, and the delays on it.

    The paper counts the delays that lie on a model. In a narrow band few do, even on the right one. So a
    model is scored by every delay whose phase agrees, on any cycle, after it has been moved by whole cycles to
    where the pooled coarse delays put it.
    """
    terms = len(systems)
    lead = weight = score = on_model = spread(0.0)
    for n in range(len(table)):
        value = spread(0.0)
        for term in range(terms):
            value += load(systems, (term * (terms + 1) + terms) * LANES) * table[n, _BASIS + term]
        store(models, n * LANES, value)
        ahead = table[n, COARSE] - value
        counted = where_greater(16.0, ahead * ahead * table[n, _WEIGHT], table[n, _WEIGHT], 0.0)
        lead = lead + counted * ahead
        weight = weight + counted
    shift = np.rint(lead / (weight + 1e-30))
    for n in range(len(table)):
        misfit = table[n, FINE] - load(models, n * LANES)
        ahead = table[n, COARSE] - load(models, n * LANES) - shift
        on_model += where_greater(THRESHOLD_CYCLES, abs(misfit), 1.0, 0.0)
        misfit = (misfit - np.rint(misfit)) * (1 / THRESHOLD_CYCLES)
        against = clip(ahead * ahead * table[n, _WEIGHT] * 0.5, 0.0, _COARSE_NATS)
        score += table[n, _REWARD] * clip(1.0 - misfit * misfit, 0.0, 1.0) - against
    return score, shift, on_model


@kernel("(f8[:, ::1], f8[:, ::1], f8[:, ::1], f8)")
def _best_model(basis: Floats, measured: Floats, draws: Floats, confidence: float) -> tuple[Floats, int]:
    """Algorithm 1, with one trial for each row of `draws` at most. Each lane makes a trial."""
    terms, count = basis.shape
    table = np.empty((count, _BASIS + terms), np.float32)
    systems = np.empty((terms, terms + 1, LANES), np.float32)
    for n in range(count):
        # The sharper a phase, the less likely it is to lie on a wrong model by chance.
        table[n, _REWARD] = clamp(-np.log(np.float32(4 * measured[FINE_SIGMA, n])), 0.5, 5.0)
        table[n, FINE] = measured[FINE, n]
        table[n, COARSE] = measured[COARSE, n]
        table[n, _WEIGHT] = 1 / measured[COARSE_SIGMA, n] ** 2
        for term in range(terms):
            table[n, _BASIS + term] = basis[term, n]
    models = aligned(count * LANES)
    found = np.empty((4, LANES), np.float32)
    best = np.zeros(count)
    best_score = -np.inf
    needed = len(draws)
    trial = 0
    while trial < needed:
        for lane in range(LANES):
            for i in range(terms):
                drawn = np.uint64(draws[min(trial + lane, len(draws) - 1), i] * count)
                for j in range(terms):
                    systems[i, j, lane] = table[drawn, _BASIS + j]
                systems[i, terms, lane] = table[drawn, FINE]
        least_pivot = _solve(systems)
        winner = -1
        for n, each in enumerate((least_pivot, *_score(table, systems, models))):
            store(found, n * LANES, each)
        for lane in range(LANES):
            if trial < needed and found[0, lane] > _SINGULAR and found[1, lane] > best_score + _TIE:
                # Equation 12. A subset of inliers that lie close together is no use, so one in four is trusted.
                enough = np.log(1 - confidence) / np.log1p(-((max(found[3, lane], 1.0) / count) ** terms) / 4)
                best_score = found[1, lane]
                winner = lane
                needed = int(min(len(draws), max(np.ceil(enough), trial + 1)))
            trial += trial < needed
        for n in range(count if winner >= 0 else 0):
            best[n] = models[n * LANES + winner] + found[2, winner]
    return best, trial


@kernel("(f8[:, ::1], f8[:, :], i8[::1], f8[:, ::1], f8)")
def _consensus(basis: Floats, measured: Floats, cells: Ints, draws: Floats, confidence: float) -> tuple[Floats, int]:
    """Fit those N delays with a model that is linear in `basis` (terms, N). Gives the cycles to add; NaN off it."""
    some = np.empty((4, len(cells)))
    misfit = np.empty(len(cells))
    weights = np.empty(len(cells))
    for i in range(4):
        for n, cell in enumerate(cells):
            some[i, n] = measured[i, cell]
    (model, trials) = _best_model(basis, some, draws, confidence)
    fine = some[FINE]
    sigma = some[FINE_SIGMA]
    for _ in range(2):
        for n in range(len(cells)):
            misfit[n] = fine[n] - model[n] - np.rint(fine[n] - model[n])
            weights[n] = (abs(misfit[n]) < THRESHOLD_CYCLES) / max(sigma[n], 0.01) ** 2
        change = fitted(basis, misfit, weights)
        for n in range(len(cells)):
            model[n] += change[n]
    for n in range(len(cells)):
        cycles = np.rint(model[n] - fine[n])
        model[n] = cycles if abs(fine[n] + cycles - model[n]) < THRESHOLD_CYCLES else np.nan
    return model, trials


@kernel("(f8[:], f8[:, :], f8[:, ::1], f8)")
def _curve(x: Floats, measured: Floats, draws: Floats, confidence: float) -> tuple[Floats, Flags, int]:
    across = x.copy()
    basis = np.ones((min(3, max(1, len(x) // 2)), len(x)))
    inliers = np.empty(len(x), np.bool_)
    _centre(across)
    for i in range(len(basis) - 2, -1, -1):
        for n in range(len(x)):
            basis[i, n] = basis[i + 1, n] * across[n]
    delays, trials = _consensus(basis, measured, np.arange(len(x)), draws, confidence)
    for n, cycles in enumerate(delays):
        inliers[n] = not np.isnan(cycles)
        delays[n] = measured[FINE, n] + (0.0 if np.isnan(cycles) else cycles)
    return delays, inliers, trials


@kernel("(f8[:], f8[:], i8[:], f8[:, :], f8[:, ::1], f8)")
def _tile_votes(
    window: Floats, x: Floats, age: Ints, measured: Floats, draws: Floats, confidence: float
) -> tuple[Floats, Ints, int]:
    """`_consensus` in each tile, as (newest, tiles) votes; the tiles that cover each of the newest; and the trials."""
    newest = 0
    first = np.inf
    last = -np.inf
    trials = 0
    while newest < len(age) and age[newest] == 0:
        first = min(first, window[newest])
        last = max(last, window[newest])
        newest = newest + 1
    spare = max(last + 1 - first - TILE_WINDOWS, 0.0)
    tiles = 1 + int(np.ceil(spare / (TILE_WINDOWS // _VOTES)))
    votes = np.full((newest, tiles), np.nan)
    covering = np.zeros(newest, np.int64)
    cells = np.empty(len(age), np.int64)
    along = np.empty(len(age))
    across = np.empty(len(age))
    for t in range(tiles):
        start = np.rint(first + spare * t / max(tiles - 1, 1))
        count = 0
        heard = 0
        pings = 0
        for n in range(len(age)):
            if start <= window[n] < start + TILE_WINDOWS:
                cells[count] = n
                along[count] = age[n]
                across[count] = x[n]
                count = count + 1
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
                votes[cells[n], t] = cycles[n]
                covering[cells[n]] = covering[cells[n]] + 1
        trials += used
    return votes, covering, trials


@kernel("(f8[:, ::1], i8[::1], f8[:])")
def _elected(votes: Floats, covering: Ints, fine: Floats) -> tuple[Floats, Flags]:
    delays = np.empty(len(votes))
    majority = np.empty(len(votes), np.bool_)
    for n in range(len(votes)):
        mode = 0.0
        most = 0
        for t in range(votes.shape[1]):
            support = 0
            for other in range(votes.shape[1]):
                support += votes[n, other] == votes[n, t]
            mode, most = (votes[n, t], support) if support > most else (mode, most)
        delays[n] = fine[n] + mode
        majority[n] = 2 * most > covering[n]
    return delays, majority
