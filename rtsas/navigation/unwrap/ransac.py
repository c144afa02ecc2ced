"""RANSAC correction of phase wraps (Thomas et al. 2020, IV).

Delays are in cycles of the carrier. `draws` are (most trials, MAX_TERMS) random numbers from 0 to 1.
"""

from typing import NamedTuple

import numpy as np

from rtsas.arrays import Floats, Floats32, Ints
from rtsas.kernels.jit import inlined
from rtsas.kernels.lanes import LANES, Lanes, aligned, broadcast, clip, load, store, where_greater
from rtsas.kernels.scalars import clamp
from rtsas.kernels.small_solve import weighted_fit
from rtsas.kernels.typed import Contiguous, Flags1D, Floats1D, Floats2D, Ints1D, typed_kernel
from rtsas.signal.correlate import DelayCycles

THRESHOLD_CYCLES = 1 / 3  # equation 20
MAX_TERMS = 5  # of the 2D model
# These are empirical.
TILE_WINDOWS = 24
_TILES_PER_WINDOW = 3
_DELAYS_PER_PING_FOR_SLOPE = 3  # a tile with no more than this gets no terms in x
_COARSE_GATE_SIGMAS = 4.0  # for a coarse delay to count towards a model's whole cycles
_MAX_COARSE_NATS = 3.0  # the most that one coarse delay may count against a model
_MIN_REWARD_NATS = 0.5  # for a phase that lies on a model
_MAX_REWARD_NATS = 5.0
_SUBSETS_PER_GOOD_ONE = 4  # a subset of inliers that lie close together gives a poor model
_REFITS = 2
_MIN_REFIT_SIGMA_CYCLES = 0.01
# These two lie above float32's rounding.
_MIN_PIVOT = 1e-5
_SCORE_TIE = 1e-3

# Columns of the float32 table that models are scored on, one row to a delay. It is one array to stay in the cache.
_FINE, _REWARD, _COARSE, _COARSE_WEIGHT, _BASIS = range(5)


class Consensus(NamedTuple):
    delays: Floats1D  # (N,) each on the cycle nearest to the model (equations 21-22)
    inliers: Flags1D  # (N,) equation 23
    trials: int


class _TileVotes(NamedTuple):
    cycles: Contiguous[Floats2D]  # (N, tiles) to add to each delay of the latest ping; NaN if it is no inlier there
    covering: Ints1D  # (N,) the number of tiles that hold it
    trials: int


def unwrap_2d(
    window: Floats, x: Floats, age: Ints, measured: DelayCycles, draws: Floats, confidence: float
) -> Consensus:
    """IV-C, for the delays of age 0, which come first, among those of the last few pings.

    Each tile of range windows gets a model that is linear in x and quadratic in age (equation 24), with a cross term
    as well, since a changing heave changes the slope in range. The tiles overlap, and a delay takes the cycle
    that most of its tiles give it. Without a majority it is no inlier.
    """
    return _majority_vote(_tile_votes(window, x, age, measured, draws, confidence), measured.fine)


@inlined
def _normalise(x: Floats) -> None:
    """Shift and scale, in place, to lie from -0.5 to 0.5."""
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
    least_pivot = broadcast(1.0)
    for i in range(size):
        top = i * width
        first = i * LANES
        stop = width
        for j in range(top + width, size * width, width):
            pivot_size = abs(load(systems, top + first))
            other_size = abs(load(systems, j + first))
            for k in range(first, stop, LANES):
                a = load(systems, top + k)
                b = load(systems, j + k)
                store(systems, top + k, where_greater(other_size, pivot_size, b, a))
                store(systems, j + k, where_greater(other_size, pivot_size, a, b))
        pivot = load(systems, top + first)
        least_pivot = where_greater(
            abs(pivot), least_pivot, least_pivot, where_greater(least_pivot, 0.0, abs(pivot), 0.0)
        )
        for k in range(first + LANES, stop, LANES):
            value = load(systems, top + k) / pivot
            for j in range(0, size * width, width):
                store(systems, j + k, load(systems, j + k) - load(systems, j + first) * value)
            store(systems, top + k, value)
    return least_pivot


@inlined
def _score(table: Floats32, systems: Floats32, models: Floats32) -> tuple[Lanes, Lanes, Lanes]:
    """Each lane's model's score, the whole cycles by which the coarse delays move it, and its inliers.

    The paper counts the delays that lie on a model. In a narrow band few do, even on the right one. So a
    model is scored by every delay whose phase agrees, on any cycle, after it has been moved by whole cycles to
    where the pooled coarse delays put it.
    """
    terms = len(systems)
    weighted_residual = broadcast(0.0)
    total_weight = broadcast(0.0)
    score = broadcast(0.0)
    inliers = broadcast(0.0)
    for n in range(len(table)):
        value = broadcast(0.0)
        for term in range(terms):
            value += load(systems, (term * (terms + 1) + terms) * LANES) * table[n, _BASIS + term]
        store(models, n * LANES, value)
        coarse_residual = table[n, _COARSE] - value
        gated_weight = where_greater(
            _COARSE_GATE_SIGMAS**2,
            coarse_residual * coarse_residual * table[n, _COARSE_WEIGHT],
            table[n, _COARSE_WEIGHT],
            0.0,
        )
        weighted_residual = weighted_residual + gated_weight * coarse_residual
        total_weight = total_weight + gated_weight
    whole_cycles = np.rint(weighted_residual / (total_weight + 1e-30))
    for n in range(len(table)):
        fine_residual = table[n, _FINE] - load(models, n * LANES)
        coarse_residual = table[n, _COARSE] - load(models, n * LANES) - whole_cycles
        inliers += where_greater(THRESHOLD_CYCLES, abs(fine_residual), 1.0, 0.0)
        fine_residual = (fine_residual - np.rint(fine_residual)) * (1 / THRESHOLD_CYCLES)
        penalty = clip(coarse_residual * coarse_residual * table[n, _COARSE_WEIGHT] * 0.5, 0.0, _MAX_COARSE_NATS)
        score += table[n, _REWARD] * clip(1.0 - fine_residual * fine_residual, 0.0, 1.0) - penalty
    return score, whole_cycles, inliers


@inlined
def _scoring_table(basis: Floats, measured: DelayCycles) -> Floats32:
    terms, count = basis.shape
    table = np.empty((count, _BASIS + terms), np.float32)
    for n in range(count):
        # A phase lies within two sigmas of a wrong model by chance with a probability of about four sigmas.
        table[n, _REWARD] = clamp(-np.log(np.float32(4 * measured.fine_sigma[n])), _MIN_REWARD_NATS, _MAX_REWARD_NATS)
        table[n, _FINE] = measured.fine[n]
        table[n, _COARSE] = measured.coarse[n]
        table[n, _COARSE_WEIGHT] = 1 / measured.coarse_sigma[n] ** 2
        for term in range(terms):
            table[n, _BASIS + term] = basis[term, n]
    return table


@inlined
def _trials_needed(inlier_ratio: float, terms: int, confidence: float) -> float:
    """Equation 12, allowing for subsets of inliers that give a poor model."""
    return np.ceil(np.log(1 - confidence) / np.log1p(-(inlier_ratio**terms) / _SUBSETS_PER_GOOD_ONE))


@typed_kernel
def _best_model(
    basis: Contiguous[Floats2D], measured: DelayCycles, draws: Contiguous[Floats2D], confidence: float
) -> tuple[Floats, int]:
    """Algorithm 1. Returns the (N,) model and the trials made. Each SIMD lane makes one, from one row of `draws`."""
    terms, count = basis.shape
    table = _scoring_table(basis, measured)
    systems = np.empty((terms, terms + 1, LANES), np.float32)
    models = aligned(count * LANES)
    by_lane = np.empty((4, LANES), np.float32)
    least_pivot, score, whole_cycles, inliers = by_lane[0], by_lane[1], by_lane[2], by_lane[3]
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
                systems[i, terms, lane] = table[drawn, _FINE]
        store(least_pivot, 0, _solve(systems))
        lane_scores, lane_cycles, lane_inliers = _score(table, systems, models)
        store(score, 0, lane_scores)
        store(whole_cycles, 0, lane_cycles)
        store(inliers, 0, lane_inliers)
        winner = -1
        for lane in range(LANES):
            if trial >= needed:
                break
            trial += 1
            if least_pivot[lane] > _MIN_PIVOT and score[lane] > best_score + _SCORE_TIE:
                best_score = score[lane]
                winner = lane
                enough = _trials_needed(max(inliers[lane], 1.0) / count, terms, confidence)
                needed = int(min(len(draws), max(enough, trial)))
        if winner >= 0:
            for n in range(count):
                best[n] = models[n * LANES + winner] + whole_cycles[winner]
    return best, trial


@typed_kernel
def _cycles_to_add(
    basis: Contiguous[Floats2D],
    measured: DelayCycles,
    index: Contiguous[Ints1D],
    draws: Contiguous[Floats2D],
    confidence: float,
) -> tuple[Floats, int]:
    """Fit the N delays at `index` with a model that is linear in `basis` (terms, N).

    Returns (N,) the whole cycles that put each on that model, NaN for an outlier; and the trials made.
    """
    count = len(index)
    subset = DelayCycles(np.empty(count), np.empty(count), np.empty(count), np.empty(count))
    for n, each in enumerate(index):
        subset.fine[n] = measured.fine[each]
        subset.fine_sigma[n] = measured.fine_sigma[each]
        subset.coarse[n] = measured.coarse[each]
        subset.coarse_sigma[n] = measured.coarse_sigma[each]
    model, trials = _best_model(basis, subset, draws, confidence)

    fine = subset.fine
    residual = np.empty(count)
    weights = np.empty(count)
    for _ in range(_REFITS):
        for n in range(count):
            residual[n] = fine[n] - model[n] - np.rint(fine[n] - model[n])
            weight = 1 / max(subset.fine_sigma[n], _MIN_REFIT_SIGMA_CYCLES) ** 2
            weights[n] = weight if abs(residual[n]) < THRESHOLD_CYCLES else 0.0
        correction = weighted_fit(basis, residual, weights)
        for n in range(count):
            model[n] += correction[n]

    to_add = np.empty(count)
    for n in range(count):
        cycles = np.rint(model[n] - fine[n])
        to_add[n] = cycles if abs(fine[n] + cycles - model[n]) < THRESHOLD_CYCLES else np.nan
    return to_add, trials


@typed_kernel
def unwrap_1d(x: Floats1D, measured: DelayCycles, draws: Contiguous[Floats2D], confidence: float) -> Consensus:
    """IV-B: a quadratic in (N,) x through one ping's delays, or a lower order if they are few."""
    scaled_x = x.copy()
    _normalise(scaled_x)
    basis = np.ones((min(3, max(1, len(x) // 2)), len(x)))  # falling powers
    for i in range(len(basis) - 2, -1, -1):
        for n in range(len(x)):
            basis[i, n] = basis[i + 1, n] * scaled_x[n]
    to_add, trials = _cycles_to_add(basis, measured, np.arange(len(x)), draws, confidence)
    delays = np.empty(len(x))
    inliers = np.empty(len(x), np.bool_)
    for n, cycles in enumerate(to_add):
        inliers[n] = not np.isnan(cycles)
        delays[n] = measured.fine[n] + (cycles if inliers[n] else 0.0)
    return Consensus(delays, inliers, trials)


@inlined
def _tile_basis(age: Floats, x: Floats, pings: int) -> Floats:
    """(terms, N) of 1, age, age², x and x age, those that the tile can support. It normalises both in place."""
    count = len(age)
    age_terms = min(3, pings)
    x_terms = min(2, age_terms) if count > _DELAYS_PER_PING_FOR_SLOPE * pings else 0
    _normalise(age)
    _normalise(x)
    basis = np.empty((age_terms + x_terms, count))
    for i in range(len(basis)):
        for n in range(count):
            if i == 0:
                basis[i, n] = 1.0
            elif i == age_terms:
                basis[i, n] = x[n]
            else:
                basis[i, n] = basis[i - 1, n] * age[n]
    return basis


@typed_kernel
def _tile_votes(
    window: Floats1D, x: Floats1D, age: Ints1D, measured: DelayCycles, draws: Contiguous[Floats2D], confidence: float
) -> _TileVotes:
    """`_cycles_to_add` in each of the tiles, which are spread evenly over the latest ping's windows."""
    latest = 0  # delays of the latest ping
    first = np.inf
    last = -np.inf
    while latest < len(age) and age[latest] == 0:
        first = min(first, window[latest])
        last = max(last, window[latest])
        latest += 1
    last_start = max(last + 1 - first - TILE_WINDOWS, 0.0)  # from the first
    tiles = 1 + int(np.ceil(last_start / (TILE_WINDOWS // _TILES_PER_WINDOW)))
    votes = np.full((latest, tiles), np.nan)
    covering = np.zeros(latest, np.int64)
    index = np.empty(len(age), np.int64)
    tile_age = np.empty(len(age))
    tile_x = np.empty(len(age))
    trials = 0
    for t in range(tiles):
        start = np.rint(first + last_start * t / max(tiles - 1, 1))
        count = 0
        ages_present = 0  # a bit for each
        pings = 0
        for n in range(len(age)):
            if start <= window[n] < start + TILE_WINDOWS:
                index[count] = n
                tile_age[count] = age[n]
                tile_x[count] = x[n]
                count += 1
                if not ages_present >> age[n] & 1:
                    ages_present |= 1 << age[n]
                    pings += 1
        if not ages_present & 1:  # nothing of the latest ping
            continue
        basis = _tile_basis(tile_age[:count], tile_x[:count], pings)
        to_add, tile_trials = _cycles_to_add(basis, measured, index[:count], draws, confidence)
        trials += tile_trials
        for n in range(count):
            if index[n] < latest:
                votes[index[n], t] = to_add[n]
                covering[index[n]] += 1
    return _TileVotes(votes, covering, trials)


@typed_kernel
def _majority_vote(votes: _TileVotes, fine: Floats1D) -> Consensus:
    count, tiles = votes.cycles.shape
    delays = np.empty(count)
    has_majority = np.empty(count, np.bool_)
    for n in range(count):
        mode = 0.0
        mode_support = 0
        for t in range(tiles):
            support = 0
            for other in range(tiles):
                support += votes.cycles[n, other] == votes.cycles[n, t]
            if support > mode_support:
                mode = votes.cycles[n, t]
                mode_support = support
        delays[n] = fine[n] + mode
        has_majority[n] = 2 * mode_support > votes.covering[n]
    return Consensus(delays, has_majority, votes.trials)
