"""The unwrap stage: puts every delay on its right cycle, or marks it as not valid."""

from collections import defaultdict
from dataclasses import replace
from itertools import combinations

import numpy as np

from rtsas.arrays import Flags, Floats
from rtsas.config import UnwrapConfig
from rtsas.messages import Delays, HeadDelays
from rtsas.navigation.ransac import THRESHOLD_CYCLES, quadratic_basis, ransac_unwrap
from rtsas.signal.correlate import Cycles
from rtsas.signal.row_wraps import RowDelays, RowUnwrapper
from rtsas.stage import Stage


def _residuals(delays: HeadDelays) -> Cycles:
    seconds = (
        delays.delay_s - delays.expected_s,
        delays.sigma_s,
        delays.coarse_s - delays.expected_s,
        delays.coarse_sigma_s,
    )
    return Cycles(*(each * delays.head.carrier_hz for each in seconds))


class Unwrap(Stage):
    def __init__(self, config: UnwrapConfig) -> None:
        super().__init__()
        self._config = config
        self._rows: dict[tuple[str, int, int], RowUnwrapper] = defaultdict(RowUnwrapper)

    def process(self, message: Delays) -> list[Delays]:
        rng = np.random.default_rng(message.context.number % 2**63)
        return [replace(message, heads=tuple(self._head(delays, rng) for delays in message.heads))]

    def _head(self, delays: HeadDelays, rng: np.random.Generator) -> HeadDelays:
        """Every pair's residual is a part from the motion, if it spans two pings, and a part from the seafloor."""
        residuals, rows = _residuals(delays), delays.head.rows
        first_row, second_row = (delays.head.array_pairs % rows).T
        model = np.zeros_like(residuals.fine)
        model[delays.head.between_pings] = self._motion(delays, residuals, rng)
        for upper, lower in combinations(range(rows), 2):
            downwards, upwards = (
                (first_row == upper) & (second_row == lower),
                (first_row == lower) & (second_row == upper),
            )
            floor = self._floor(
                delays, residuals, downwards & ~delays.head.between_pings, (delays.head.name, upper, lower)
            )
            model[downwards] += floor
            model[upwards] -= floor
        cycles = np.round(np.nan_to_num(model - residuals.fine))
        valid = delays.valid & (np.abs(residuals.fine + cycles - model) < THRESHOLD_CYCLES)
        return replace(delays, delay_s=delays.delay_s + cycles / delays.head.carrier_hz, valid=valid)

    def _motion(self, delays: HeadDelays, residuals: Cycles, rng: np.random.Generator) -> Floats:
        """(Q,) the RANSAC model of the delay between pings; NaN where no delay supports it."""
        usable = delays.valid & delays.head.same_row[:, None]
        window = np.nonzero(usable)[1]
        model = np.full(len(delays.travel_s), np.nan)
        if len(window):
            # Sway and heave change a delay smoothly with depression, which goes as one over range.
            consensus = ransac_unwrap(
                quadratic_basis(1 / delays.travel_s[window]), residuals[usable], rng, self._config
            )
            model[window[consensus.inliers]] = consensus.model[consensus.inliers]
        return model

    def _floor(self, delays: HeadDelays, residuals: Cycles, pairs: Flags, key: tuple[str, int, int]) -> Floats:
        """(Q,) the delay between two rows, from its measurements on both pings; NaN where its cycle is unsure."""
        weights = delays.valid[pairs] / residuals.fine_sigma[pairs] ** 2
        cycles_per_rad = delays.slope_s_rad[pairs].mean(axis=0) * delays.head.carrier_hz
        seen = weights.any(axis=0) & (np.abs(cycles_per_rad) > 1e-2)
        weights, both = weights[:, seen], residuals[pairs][:, seen]
        total = weights.sum(axis=0)
        measured = Cycles(
            fine=np.angle((weights * np.exp(2j * np.pi * both.fine)).sum(axis=0)) / (2 * np.pi),
            fine_sigma=total**-0.5,
            coarse=(weights * both.coarse).sum(axis=0) / total,
            # Both pings hear the same speckle, so the second adds less than its share.
            coarse_sigma=both.coarse_sigma.min(axis=0),
        )
        fine, sure = self._rows[key].unwrap(
            RowDelays(
                delays.window[seen], delays.travel_s[seen], delays.depression_rad[seen], cycles_per_rad[seen], measured
            )
        )
        model = np.full(len(seen), np.nan)
        model[seen] = np.where(sure, fine, np.nan)
        return model
