"""Chooses the cycle of each delay between two rows, along a seafloor of any shape.

Sæbø (2010, 5.1.3) unwraps each estimate towards the median of its neighbours, so that an error cannot run on
past a shadow. That needs most coarse delays to be right, and in a narrow band they are not. Here the pull of a
neighbour is weighed against the coarse delays: it weakens across a gap and gives way at a step, so the
neighbourhood is as small as the bandwidth allows. Coarse delays are also pooled over pings.
"""

from typing import NamedTuple

import numpy as np

from rtsas.arrays import Flags, Floats, Ints
from rtsas.kernels.jit import inlined, kernel
from rtsas.signal.correlate import COARSE, COARSE_SIGMA, FINE, FINE_SIGMA

_CANDIDATES = 6  # cycles either side of the coarse delay
_SLOPE_SIGMA = 0.15  # of the seafloor against its prior, across track
_DRIFT_CYCLES = 0.05  # how far the seafloor under a window moves from ping to ping
_ROW_CYCLES = 0.03  # by which a row's phase may be out of calibration
_STEP_NATS = 10.0  # the price of a step in the seafloor
_WILD_NATS = 6.0  # the most that one coarse delay may count
_CHOICES = 2 * _CANDIDATES + 1
_UNKNOWN = 1e6  # variance


class RowDelays(NamedTuple):
    """Delays between two rows in Q windows."""

    place: Ints  # rising; the same patch of the swath keeps its number from ping to ping
    travel_s: Floats
    depression_rad: Floats  # of the prior
    cycles_per_rad: Floats  # (P, Q)
    #: (4, P, Q) the first pair of rows is unwrapped. The phases of any others favour the cycles that agree with them.
    measured: Floats
    unevenness: Floats  # cycles by which the delay is seen to vary, from a window to the next


class RowUnwrapper:
    """Follows one pair of rows from ping to ping."""

    def __init__(self) -> None:
        self._known: Floats = np.zeros((2, 0))  # depression and its variance by place, from coarse delays alone

    def copy(self) -> "RowUnwrapper":
        other = RowUnwrapper()
        other._known = self._known.copy()
        return other

    def unwrap(self, delays: RowDelays, margin_nats: float = 4.0) -> tuple[Floats, Flags]:
        """The fine delays on their likeliest cycles, and whether each beats the next by that margin."""
        if not len(delays.place):
            return np.zeros(0), np.zeros(0, bool)
        if (more := delays.place[-1] + 1 - self._known.shape[1]) > 0:
            self._known = np.hstack([self._known, np.tile([[0], [_UNKNOWN]], more)])
        return _unwrap(self._known, *delays, margin_nats)


@inlined
def _pooled(
    known: Floats, place: int, prior_rad: float, per_rad: float, coarse: float, sigma: float
) -> tuple[float, float]:
    """A scalar Kalman filter for each place. Fine delays never enter it, so a wrong cycle cannot lock in."""
    noise = (sigma / per_rad) ** 2
    innovation = prior_rad + coarse / per_rad - known[0, place]
    variance = _UNKNOWN if innovation**2 > 16 * (known[1, place] + noise) else known[1, place]
    gain = variance / (variance + noise)
    known[0, place] = known[0, place] + gain * innovation
    known[1, place] = gain * noise
    return (known[0, place] - prior_rad) * per_rad, sigma * np.sqrt(gain)


@kernel("f8[:, ::1](f8[::1], f8[:, ::1], f8[::1])")
def _chain_costs(lowest: Floats, misfit: Floats, link_sigma: Floats) -> Floats:
    """(Q, M) cost of the best whole chain through each candidate: one sweep outwards and one back.

    Candidates lie a cycle apart, from the (Q,) lowest.
    """
    windows, choices = misfit.shape
    total = misfit.copy()
    carried = np.empty(choices)
    so_far = np.empty(choices)
    for direction in (1, -1):
        carried[:] = 0
        for n in range(1, windows):
            q = n if direction == 1 else windows - 1 - n
            last = q - direction
            least = np.inf
            for j in range(choices):
                so_far[j] = carried[j] + misfit[last, j]
                least = min(least, so_far[j])
            carried[:] = least + _STEP_NATS
            per_cycle = 1 / link_sigma[min(q, last)]
            for apart in range(1 - choices, choices):
                link = ((lowest[q] - lowest[last] + apart) * per_cycle) ** 2 / 2
                if link < _STEP_NATS:
                    for i in range(max(apart, 0), min(choices + apart, choices)):
                        carried[i] = min(carried[i], so_far[i - apart] + link)
            for i in range(choices):
                total[q, i] += carried[i]
    return total


@kernel("(f8[:, :], i8[:], f8[:], f8[:], f8[:, :], f8[:, :, :], f8[:], f8)")
def _unwrap(
    known: Floats,
    place: Ints,
    travel_s: Floats,
    prior_rad: Floats,
    per_rad: Floats,
    measured: Floats,
    unevenness: Floats,
    margin_nats: float,
) -> tuple[Floats, Flags]:
    windows = len(place)
    fine = measured[FINE]
    sigma = measured[FINE_SIGMA]
    typical = 0.0
    lowest = np.empty(windows)
    misfit = np.empty((windows, _CHOICES))
    link_sigma = np.empty(windows - 1)
    for q in range(windows):
        typical += abs(per_rad[0, q]) / windows
    for n in range(known.shape[1]):
        known[1, n] += (_DRIFT_CYCLES / typical) ** 2
    for q in range(windows):
        own = measured[COARSE, 0, q], measured[COARSE_SIGMA, 0, q]
        coarse, coarse_sigma = _pooled(known, place[q], prior_rad[q], per_rad[0, q], own[0], own[1])
        lowest[q] = fine[0, q] + np.rint(coarse - fine[0, q]) - _CANDIDATES
        for i in range(_CHOICES):
            misfit[q, i] = min(((lowest[q] + i - coarse) / coarse_sigma) ** 2 / 2, _WILD_NATS)
        for p in range(1, len(per_rad)):
            ratio = per_rad[p, q] / per_rad[0, q]
            variance = sigma[p, q] ** 2 + (ratio * sigma[0, q]) ** 2 + _ROW_CYCLES**2
            for i in range(_CHOICES):
                apart = (lowest[q] + i) * ratio - fine[p, q]
                misfit[q, i] += min((apart - np.rint(apart)) ** 2 / variance / 2, _WILD_NATS)
        if q:
            slope = _SLOPE_SIGMA * per_rad[0, q] * np.log(travel_s[q] / travel_s[q - 1])
            uneven = max(unevenness[q], unevenness[q - 1])
            link_sigma[q - 1] = np.sqrt(slope**2 + sigma[0, q] ** 2 + sigma[0, q - 1] ** 2 + uneven**2)
    cost = _chain_costs(lowest, misfit, link_sigma)
    sure = np.ones(windows, np.bool_)
    for q in range(windows):
        best = 0
        for i in range(_CHOICES):
            best = i if cost[q, i] < cost[q, best] else best
        for i in range(_CHOICES):
            sure[q] &= i == best or cost[q, i] - cost[q, best] > margin_nats
        lowest[q] += best
    return lowest, sure
