"""Chooses the cycle of each delay between two rows, along a seafloor of any shape.

Sæbø (2010, 5.1.3) unwraps each estimate towards the median of its neighbours, so that an error cannot run on
past a shadow. That needs most coarse delays to be right, and in a narrow band they are not. Here the pull of a
neighbour is weighed against the coarse delays: it weakens across a gap and gives way at a step, so the
neighbourhood is as small as the bandwidth allows. Coarse delays are also pooled over pings.
"""

from dataclasses import dataclass

import numpy as np

from rtsas.arrays import Flags, Floats, Ints, kernel
from rtsas.signal.correlate import Cycles

_CANDIDATES = 6  # cycles either side of the coarse delay
_SLOPE_SIGMA = 0.15  # of the seafloor against its prior, across track
_DRIFT_CYCLES = 0.05  # how far the seafloor under a window moves from ping to ping
_ROW_CYCLES = 0.03  # by which a row's phase may be out of calibration
_STEP_NATS = 10.0  # the price of a step in the seafloor
_WILD_NATS = 6.0  # the most that one coarse delay may count


@dataclass(frozen=True)
class RowDelays:
    """Delays between two rows in Q windows."""

    place: Ints  # rising; the same patch of the swath keeps its number from ping to ping
    travel_s: Floats
    depression_rad: Floats  # of the prior
    cycles_per_rad: Floats
    measured: Cycles
    others: tuple["OtherPair", ...] = ()
    unevenness: Floats | float = 0.0  # (Q - 1,) cycles by which the delay is seen to vary, from a window to the next


@dataclass(frozen=True)
class OtherPair:
    """The phase between two more rows in the same Q windows. It favours the cycles that agree with it."""

    ratio: Floats  # of its delay to the one being unwrapped
    fine: Floats
    fine_sigma: Floats


class RowUnwrapper:
    """Follows one pair of rows from ping to ping."""

    def __init__(self) -> None:
        self._depression_rad: Floats = np.zeros(0)  # by place, from coarse delays alone
        self._variance: Floats = np.zeros(0)

    def copy(self) -> "RowUnwrapper":
        other = RowUnwrapper()
        other._depression_rad, other._variance = self._depression_rad.copy(), self._variance.copy()
        return other

    def unwrap(self, delays: RowDelays, margin_nats: float = 4.0) -> tuple[Floats, Flags]:
        """The fine delays on their likeliest cycles, and whether each beats the next by that margin."""
        fine, fine_sigma = delays.measured.fine, delays.measured.fine_sigma
        if not len(fine):
            return fine, np.zeros(0, bool)
        coarse, coarse_sigma = self._pooled(delays)
        nearest = fine + np.round(coarse - fine)
        candidates = nearest[:, None] + np.arange(-_CANDIDATES, _CANDIDATES + 1)
        misfit = ((candidates - coarse[:, None]) / coarse_sigma[:, None]) ** 2 / 2
        slope_sigma = _SLOPE_SIGMA * np.abs(delays.cycles_per_rad[1:] * np.diff(np.log(delays.travel_s)))
        link_sigma = np.sqrt(slope_sigma**2 + fine_sigma[1:] ** 2 + fine_sigma[:-1] ** 2 + delays.unevenness**2)
        misfit = np.minimum(misfit, _WILD_NATS)
        for other in delays.others:
            apart = (candidates * other.ratio[:, None] - other.fine[:, None] + 0.5) % 1 - 0.5
            variance = other.fine_sigma**2 + (other.ratio * fine_sigma) ** 2 + _ROW_CYCLES**2
            misfit += np.minimum(apart**2 / variance[:, None] / 2, _WILD_NATS)
        cost = _chain_costs(candidates, misfit, link_sigma)
        ranked = np.sort(cost, axis=1)
        return candidates[np.arange(len(cost)), cost.argmin(axis=1)], ranked[:, 1] - ranked[:, 0] > margin_nats

    def _pooled(self, delays: RowDelays) -> tuple[Floats, Floats]:
        """A scalar Kalman filter for each place. Fine delays never enter it, so a wrong cycle cannot lock in."""
        if (more := delays.place[-1] + 1 - len(self._variance)) > 0:
            self._depression_rad = np.pad(self._depression_rad, (0, more))
            self._variance = np.pad(self._variance, (0, more), constant_values=1e6)
        self._variance += (_DRIFT_CYCLES / np.abs(delays.cycles_per_rad).mean()) ** 2
        noise = (delays.measured.coarse_sigma / delays.cycles_per_rad) ** 2
        known_rad, variance = self._depression_rad[delays.place], self._variance[delays.place]
        innovation = delays.depression_rad + delays.measured.coarse / delays.cycles_per_rad - known_rad
        variance = np.where(innovation**2 > 16 * (variance + noise), 1e6, variance)
        gain = variance / (variance + noise)
        self._depression_rad[delays.place] = pooled_rad = known_rad + gain * innovation
        self._variance[delays.place] = gain * noise
        return (pooled_rad - delays.depression_rad) * delays.cycles_per_rad, delays.measured.coarse_sigma * np.sqrt(
            gain
        )


@kernel("f8[:, ::1](f8[:, ::1], f8[:, ::1], f8[::1])")
def _chain_costs(candidates: Floats, misfit: Floats, link_sigma: Floats) -> Floats:
    """(Q, M) cost of the best whole chain through each candidate: one sweep outwards and one back."""
    windows, choices = candidates.shape
    total = misfit.copy()
    for direction in (1, -1):
        carried = np.zeros((windows, choices))
        for n in range(1, windows):
            q = n if direction == 1 else windows - 1 - n
            last = q - direction
            for i in range(choices):
                best = np.inf
                for j in range(choices):
                    jump = (candidates[q, i] - candidates[last, j]) / link_sigma[min(q, last)]
                    best = min(best, carried[last, j] + misfit[last, j] + min(jump * jump / 2, _STEP_NATS))
                carried[q, i] = best
                total[q, i] += best
    return total
