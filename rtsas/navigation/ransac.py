"""RANSAC correction of phase wraps with the 1D model (Thomas et al. 2020, IV-B). Delays are in carrier cycles."""

from dataclasses import dataclass

import numpy as np

from rtsas.arrays import Flags, Floats, kernel
from rtsas.config import UnwrapConfig
from rtsas.signal.correlate import Cycles

THRESHOLD_CYCLES = 1 / 3  # equation 20
_COARSE_NATS = 3.0  # the most that one coarse delay may count against a model


@dataclass(frozen=True)
class Consensus:
    model: Floats  # (N,) the best model at each delay
    delays: Floats  # (N,) each on the cycle nearest to the model (equations 21-22)
    inliers: Flags  # (N,) equation 23
    trials: int


def quadratic_basis(x: Floats) -> Floats:
    """(N, terms) for equation 14, with fewer terms where x has too few different values to hold them."""
    terms = min(3, max(1, len(np.unique(x)) // 2))
    return np.vander((x - x.mean()) / max(np.ptp(x), 1e-300), terms)


def ransac_unwrap(basis: Floats, measured: Cycles, rng: np.random.Generator, config: UnwrapConfig) -> Consensus:
    """Fit a model that is linear in `basis` (N, terms) to N delays of which many are on the wrong cycle."""
    fine, draws = measured.fine, rng.random((config.max_trials, basis.shape[1]))
    # The sharper a phase, the less likely it is to lie on a wrong model by chance.
    reward = np.clip(-np.log(4 * measured.fine_sigma), 0.5, 5)
    model, trials = _best_model(
        np.ascontiguousarray(basis), fine, reward, measured.coarse, measured.coarse_sigma, draws, config.confidence
    )
    for _ in range(2):
        delays = fine + np.round(model - fine)
        inliers = np.abs(delays - model) < THRESHOLD_CYCLES
        if inliers.sum() > basis.shape[1]:
            weights = inliers / np.maximum(measured.fine_sigma, 0.01)
            model = basis @ np.linalg.lstsq(basis * weights[:, None], delays * weights)[0]
    return Consensus(model, delays, inliers, trials)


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
