"""The unwrap stage: puts every delay on its right cycle, or marks it as not valid."""

from collections import defaultdict, deque
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from rtsas.arrays import Flags, Floats, Ints
from rtsas.config import UnwrapConfig
from rtsas.messages import Delays, HeadDelays
from rtsas.navigation.ransac import THRESHOLD_CYCLES, Consensus, unwrap_1d, unwrap_2d
from rtsas.signal.correlate import Cycles
from rtsas.signal.row_wraps import RowDelays, RowUnwrapper
from rtsas.stage import Stage

_MAX_CONTRADICTED = 0.05
_SMOOTH_SHARE = 0.7  # of a ping's delays that must lie on the 2D model for it to be believed
_SURE_SIGMAS = 4.0


@dataclass(frozen=True)
class _Earlier:
    """One ping's accepted delays between pings, in cycles, with the assumed motion's part put back."""

    number: int
    window: Ints
    travel_s: Floats
    measured: Cycles


class Unwrap(Stage):
    def __init__(self, config: UnwrapConfig) -> None:
        super().__init__()
        self._config = config
        self._rows: dict[tuple[str, int, int], RowUnwrapper] = defaultdict(RowUnwrapper)
        self._trail: dict[str, deque[_Earlier]] = defaultdict(lambda: deque(maxlen=config.pings - 1))

    def process(self, message: Delays) -> list[Delays]:
        number = message.context.number
        rng = np.random.default_rng(number % 2**63)
        return [replace(message, heads=tuple(self._head(delays, number, rng) for delays in message.heads))]

    def _head(self, delays: HeadDelays, number: int, rng: np.random.Generator) -> HeadDelays:
        """Every pair's residual is a part from the motion, if it spans two pings, and a part from the seafloor."""
        head = delays.head
        fine = (delays.delay_s - delays.expected_s) * head.carrier_hz
        first_row, second_row = (head.array_pairs % head.rows).T
        model = np.zeros_like(fine)
        model[head.between_pings] = self._motion(delays, number, rng)
        for upper, lower in combinations(range(head.rows), 2):
            downwards = (first_row == upper) & (second_row == lower)
            floor = self._floor(delays, downwards & ~head.between_pings, self._rows[head.name, upper, lower])
            model[downwards] += floor
            model[(first_row == lower) & (second_row == upper)] -= floor
        cycles = np.round(np.nan_to_num(model - fine))
        valid = delays.valid & (np.abs(fine + cycles - model) < THRESHOLD_CYCLES)
        return replace(delays, delay_s=delays.delay_s + cycles / head.carrier_hz, valid=valid)

    def _motion(self, delays: HeadDelays, number: int, rng: np.random.Generator) -> Floats:
        """(Q,) the residual delay between pings; NaN where there is none on the model."""
        seen, measured = _pooled(delays, delays.head.same_row)
        result = np.full(len(seen), np.nan)
        if not seen.any():
            return result
        window, travel_s, trail = delays.window[seen], delays.travel_s[seen], self._trail[delays.head.name]
        assumed = delays.motion_s * delays.head.carrier_hz
        recent = [each for each in trail if 0 < number - each.number < self._config.pings]
        consensus = None
        if self._config.model == "2d" and recent:
            # The earlier pings are laid against this one's assumed motion, so that the model need hold only the rest.
            parts = [each.measured.moved(-np.interp(each.travel_s, delays.travel_s, assumed)) for each in recent]
            consensus = unwrap_2d(
                np.concatenate([window, *(each.window for each in recent)]),
                1 / np.concatenate([travel_s, *(each.travel_s for each in recent)]),
                np.repeat([0, *(number - each.number for each in recent)], [len(x.fine) for x in (measured, *parts)]),
                Cycles.joined([measured, *parts]),
                rng,
                self._config,
            )
        if consensus is None or not _believable(consensus, measured):
            # A jolt has broken the smoothness from ping to ping. Sway and heave are still smooth in depression,
            # which goes as one over range.
            trail.clear()
            consensus = unwrap_1d(1 / travel_s, measured, rng, self._config)
        keep = consensus.inliers & ~_contradicted(consensus, measured)
        corrected = replace(measured, fine=consensus.delays).moved(assumed[seen])
        trail.append(_Earlier(number, window[keep], travel_s[keep], corrected[keep]))
        result[seen] = np.where(keep, consensus.delays, np.nan)
        return result

    def _floor(self, delays: HeadDelays, pairs: Flags, unwrapper: RowUnwrapper) -> Floats:
        """(Q,) the residual delay between two rows, from both pings; NaN where its cycle is unsure."""
        cycles_per_rad = delays.slope_s_rad[pairs].mean(axis=0) * delays.head.carrier_hz
        seen, measured = _pooled(replace(delays, valid=delays.valid & (np.abs(cycles_per_rad) > 1e-2)), pairs)
        # Both pings hear the same speckle, so the second adds less than its share.
        measured = replace(measured, coarse_sigma=measured.coarse_sigma * np.sqrt(2))
        window, travel_s, prior_rad = delays.window[seen], delays.travel_s[seen], delays.depression_rad[seen]
        fine, sure = unwrapper.unwrap(RowDelays(window, travel_s, prior_rad, cycles_per_rad[seen], measured))
        result = np.full(len(seen), np.nan)
        result[seen] = np.where(sure, fine, np.nan)
        return result


def _pooled(delays: HeadDelays, pairs: Flags) -> tuple[Flags, Cycles]:
    """Which of the Q windows have a valid delay among `pairs`, whose residuals must agree; and their means there."""
    carrier_hz, seen = delays.head.carrier_hz, np.logical_or.reduce(delays.valid[pairs])
    chosen = np.ix_(pairs, seen)
    weights = delays.valid[chosen] / delays.sigma_s[chosen] ** 2
    total = weights.sum(axis=0)
    phasors = np.exp(2j * np.pi * carrier_hz * (delays.delay_s - delays.expected_s)[chosen])
    phase = np.angle((weights * phasors).sum(axis=0)) / (2 * np.pi)
    coarse = carrier_hz * (weights * (delays.coarse_s - delays.expected_s)[chosen]).sum(axis=0) / total
    coarse_sigma = carrier_hz * (delays.valid[chosen] / delays.coarse_sigma_s[chosen] ** 2).sum(axis=0) ** -0.5
    return seen, Cycles(phase + np.round(coarse - phase), carrier_hz * total**-0.5, coarse, coarse_sigma)


def _contradicted(consensus: Consensus, measured: Cycles) -> Flags:
    """The inliers whose own coarse delay is sure that they are on a wrong cycle."""
    lead = np.abs(measured.coarse - consensus.delays)
    return consensus.inliers & (lead > np.maximum(0.5, _SURE_SIGMAS * measured.coarse_sigma))


def _believable(consensus: Consensus, measured: Cycles) -> bool:
    """Whether a model drawn mostly from earlier pings fits this one: its phases, and its coarse delays both one by
    one and pooled. The last catches a wrap that the whole ping shares."""
    if consensus.inliers.mean() < _SMOOTH_SHARE or _contradicted(consensus, measured).mean() > _MAX_CONTRADICTED:
        return False
    weights = consensus.inliers / measured.coarse_sigma**2
    lead = weights @ (measured.coarse - consensus.delays) / weights.sum()
    return bool(abs(lead) <= max(0.5, _SURE_SIGMAS / np.sqrt(weights.sum())))
