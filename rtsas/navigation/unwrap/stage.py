"""The unwrap stage: puts every delay on its right cycle, or marks it as not valid."""

from collections import defaultdict, deque
from dataclasses import replace
from itertools import combinations

import numpy as np

from rtsas.arrays import Flags, Floats, Ints
from rtsas.config import UnwrapConfig
from rtsas.kernels.jit import kernel
from rtsas.kernels.scalars import exp_j
from rtsas.messages import Delays, HeadDelays
from rtsas.navigation.unwrap.ransac import MAX_TERMS, THRESHOLD_CYCLES, unwrap_1d, unwrap_2d
from rtsas.signal.correlate import COARSE, COARSE_SIGMA, FINE, FINE_SIGMA, fine_cycles
from rtsas.signal.row_wraps import RowDelays, RowUnwrapper
from rtsas.stage import Stage

_MAX_CONTRADICTED = 0.05
_SMOOTH_SHARE = 0.7  # of a ping's delays that must lie on the 2D model for it to be believed
_SURE_SIGMAS = 4.0
_STARTS = 4096
_WINDOW, _TRAVEL = 4, 5  # rows that follow the measured delays in a table
_BOTH = slice(FINE, COARSE + 1, COARSE - FINE)


class Unwrap(Stage):
    def __init__(self, config: UnwrapConfig) -> None:
        super().__init__()
        self._config = config
        # A ping's number picks its draws. Seeding a generator for each would take longer than most of them do.
        self._draws = np.random.default_rng(0).random((config.max_trials + _STARTS, MAX_TERMS))
        self._rows: dict[tuple[str, int, int], RowUnwrapper] = defaultdict(RowUnwrapper)
        #: Each ping's number, and its accepted delays between pings with the assumed motion's part put back.
        self._trail: dict[str, deque[tuple[int, Floats]]] = defaultdict(lambda: deque(maxlen=config.pings - 1))

    def process(self, message: Delays) -> list[Delays]:
        number = message.context.number
        draws = self._draws[number * 97 % _STARTS :][: self._config.max_trials]
        return [replace(message, heads=tuple(self._head(delays, number, draws) for delays in message.heads))]

    def _head(self, delays: HeadDelays, number: int, draws: Floats) -> HeadDelays:
        """Every pair's residual is a part from the motion, if it spans two pings, and a part from the seafloor."""
        head = delays.head
        motion = self._motion(delays, number, draws)
        floor = np.zeros((head.rows, head.rows, len(delays.window)))
        for upper, lower in combinations(range(head.rows), 2):
            floor[upper, lower] = self._floor(delays, upper, lower)
        measured = delays.delay_s, delays.expected_s, delays.valid
        delay_s, valid = _on_model(*measured, head.array_pairs, motion, floor, head.carrier_hz)
        return replace(delays, delay_s=delay_s, valid=valid)

    def _motion(self, delays: HeadDelays, number: int, draws: Floats) -> Floats:
        """(Q,) the residual delay between pings; NaN where there is none on the model."""
        seen, own = _pooled(delays, delays.head.same_row, delays.valid)
        result = np.full(len(delays.window), np.nan)
        trail = self._trail[delays.head.name]
        believed = False
        if not len(seen):
            return result
        assumed = delays.motion_s * delays.head.carrier_hz
        recent = [(0, own), *((number - n, table) for n, table in trail if 0 < number - n < self._config.pings)]
        if self._config.model == "2d" and len(recent) > 1:
            every = np.concatenate([table for _, table in recent], axis=1)
            age = np.array([age for age, _ in recent]).repeat([table.shape[1] for _, table in recent])
            # The earlier pings are laid against this one's assumed motion, so that the model need hold only the rest.
            every[_BOTH, len(seen) :] -= np.interp(every[_TRAVEL, len(seen) :], delays.travel_s, assumed)
            found = unwrap_2d(every[_WINDOW], 1 / every[_TRAVEL], age, every, draws, self._config.confidence)
            believed, keep = _judged(found.delays, found.inliers, own)
        if not believed:
            # A jolt has broken the smoothness from ping to ping. Sway and heave are still smooth in depression,
            # which goes as one over range.
            trail.clear()
            found = unwrap_1d(1 / own[_TRAVEL], own, draws, self._config.confidence)
            _, keep = _judged(found.delays, found.inliers, own)
        result[seen[keep]] = found.delays[keep]
        own[FINE] = found.delays
        own[_BOTH] += assumed[seen]
        trail.append((number, own[:, keep]))
        return result

    def _floor(self, delays: HeadDelays, upper: int, lower: int) -> Floats:
        """(Q,) the residual delay between two rows, from both pings; NaN where its cycle is unsure."""
        head = delays.head
        pairs = delays.head.within_pings[upper, lower]
        cycles_per_rad = pairs @ delays.slope_s_rad * (head.carrier_hz / 2)
        seen, table = _pooled(delays, pairs, delays.valid & (np.abs(cycles_per_rad) > 1e-2))
        # Both pings hear the same speckle, so the second adds less than its share.
        table[COARSE_SIGMA] *= 2**0.5
        where = delays.window[seen], table[_TRAVEL], delays.depression_rad[seen], cycles_per_rad[None, seen]
        fine, sure = self._rows[head.name, upper, lower].unwrap(RowDelays(*where, table[:, None], np.zeros(len(seen))))
        result = np.full(len(delays.window), np.nan)
        result[seen[sure]] = fine[sure]
        return result


def _pooled(delays: HeadDelays, pairs: Flags, valid: Flags) -> tuple[Ints, Floats]:
    """The N windows that have a valid delay among `pairs`, whose residuals must agree, and a (6, N) table of means."""
    measured = delays.expected_s, delays.delay_s, delays.sigma_s, delays.coarse_s, delays.coarse_sigma_s
    return _means(pairs, valid, *measured, delays.window, delays.travel_s, delays.head.carrier_hz)


@kernel("(b1[:], b1[:, :], f8[:, :], f8[:, :], f8[:, :], f8[:, :], f8[:, :], i8[:], f8[:], f8)")
def _means(
    pairs: Flags,
    valid: Flags,
    expected_s: Floats,
    delay_s: Floats,
    sigma_s: Floats,
    coarse_s: Floats,
    coarse_sigma_s: Floats,
    window: Ints,
    travel_s: Floats,
    carrier_hz: float,
) -> tuple[Ints, Floats]:
    seen = np.empty(len(window), np.int64)
    table = np.empty((6, len(window)))
    n = 0
    for q in range(len(window)):
        total = 0.0
        coarse = 0.0
        sharpness = 0.0
        phases = 0j
        for p in range(len(pairs)):
            if pairs[p] and valid[p, q]:
                weight = 1 / sigma_s[p, q] ** 2
                phases += weight * exp_j(2 * np.pi * carrier_hz * (expected_s[p, q] - delay_s[p, q]))
                coarse += weight * carrier_hz * (coarse_s[p, q] - expected_s[p, q])
                total = total + weight
                sharpness = sharpness + 1 / coarse_sigma_s[p, q] ** 2
        if total:
            table[FINE, n] = fine_cycles(phases, coarse / total)
            table[FINE_SIGMA, n] = carrier_hz / np.sqrt(total)
            table[COARSE, n] = coarse / total
            table[COARSE_SIGMA, n] = carrier_hz / np.sqrt(sharpness)
            table[_WINDOW, n] = window[q]
            table[_TRAVEL, n] = travel_s[q]
            seen[n] = q
            n = n + 1
    return seen[:n], table[:, :n]


@kernel("(f8[:], b1[:], f8[:, :])")
def _judged(delays: Floats, inliers: Flags, measured: Floats) -> tuple[bool, Flags]:
    """Whether a model drawn mostly from earlier pings fits this one, and the inliers to keep.

    It must fit the phases, and the coarse delays both one by one and pooled. The last catches a wrap that the whole
    ping shares. An inlier goes if its own coarse delay is sure that it is on a wrong cycle.
    """
    keep = inliers.copy()
    count = 0
    contradicted = 0
    lead = 0.0
    total = 0.0
    for n in range(len(delays)):
        if inliers[n]:
            ahead = measured[COARSE, n] - delays[n]
            sigma = measured[COARSE_SIGMA, n]
            keep[n] = abs(ahead) <= max(0.5, _SURE_SIGMAS * sigma)
            count = count + 1
            contradicted = contradicted + (not keep[n])
            lead = lead + ahead / sigma**2
            total = total + 1 / sigma**2
    smooth = count >= _SMOOTH_SHARE * len(delays) and contradicted <= _MAX_CONTRADICTED * len(delays)
    return smooth and abs(lead / total) <= max(0.5, _SURE_SIGMAS / np.sqrt(total)), keep


@kernel("(f8[:, :], f8[:, :], b1[:, :], i8[:, :], f8[:], f8[:, :, :], f8)")
def _on_model(
    delay_s: Floats, expected_s: Floats, valid: Flags, pairs: Ints, motion: Floats, floor: Floats, carrier_hz: float
) -> tuple[Floats, Flags]:
    """(P, Q) delays on the cycles nearest to the model, and which are on it. `floor` is by upper and lower row."""
    delay_s = delay_s.copy()
    valid = valid.copy()
    rows = len(floor)
    for p in range(len(pairs)):
        (ping, a) = divmod(pairs[p, 0], rows)
        (other_ping, b) = divmod(pairs[p, 1], rows)
        for q in range(len(motion)):
            model = floor[a, b, q] - floor[b, a, q] + (motion[q] if ping != other_ping else 0.0)
            misfit = model - (delay_s[p, q] - expected_s[p, q]) * carrier_hz
            valid[p, q] &= abs(misfit - np.rint(misfit)) < THRESHOLD_CYCLES
            delay_s[p, q] += 0.0 if np.isnan(misfit) else np.rint(misfit) / carrier_hz
    return delay_s, valid
