"""Resolves the cycle ambiguity of the delays between two rows, along a seafloor of any shape.

Sæbø (2010, 5.1.3) unwraps each estimate towards the median of its neighbours, so that an error cannot propagate
past a shadow. That needs most coarse delays to be on the right cycle, and in a narrow band they are not. Here the
windows form a Markov chain, whose smoothness cost is weighed against the coarse delays. That cost weakens across
a gap and is capped at a step, so the neighbourhood is as small as the bandwidth allows. Coarse delays are also
filtered over pings. Costs are negative log likelihoods, in nats.
"""

from typing import NamedTuple

import numpy as np

from rtsas.arrays import Floats
from rtsas.kernels.jit import inlined
from rtsas.kernels.typed import Contiguous, Flags1D, Floats1D, Floats2D, Ints1D, typed_kernel

# These are empirical.
_CANDIDATES = 6  # cycles either side of the coarse delay
_SLOPE_SIGMA = 0.15  # of the seafloor against its prior, across track
_DRIFT_CYCLES = 0.05  # process noise: how far the seafloor under a window moves from ping to ping
_ROW_PHASE_SIGMA_CYCLES = 0.03  # a row's calibration error
_STEP_NATS = 10.0  # the cost of a step in the seafloor
_OUTLIER_NATS = 6.0  # the most that one measurement may cost
_MARGIN_NATS = 4.0  # by which the best cycle must beat the next, unless the caller says
_RESET_NIS = 16.0  # four sigmas: a coarse delay this far from a bin's estimate restarts it

_CHOICES = 2 * _CANDIDATES + 1
_UNKNOWN_VARIANCE_RAD2 = 1e6


class PairDelayCycles(NamedTuple):
    """As `DelayCycles`, but (P, Q): for P pairs of rows in Q windows."""

    fine: Floats2D
    fine_sigma: Floats2D
    coarse: Floats2D
    coarse_sigma: Floats2D


class RowDelays(NamedTuple):
    """Delays between rows in Q windows. The first pair is unwrapped; others favour cycles that fit their phases."""

    range_bin: Ints1D  # (Q,) rising; the same part of the swath keeps its number from ping to ping
    travel_s: Floats1D  # (Q,)
    depression_rad: Floats1D  # (Q,) of the prior
    cycles_per_rad: Floats2D  # (P, Q) derivative of the delay with respect to depression
    measured: PairDelayCycles
    roughness_cycles: Floats1D  # (Q,) how much the delay is seen to vary from one window to the next


class UnwrappedDelays(NamedTuple):
    cycles: Floats1D  # (Q,) the fine delays on their likeliest cycles
    resolved: Flags1D  # (Q,) whether that cycle beats the next by the margin


class _DepressionFilter(NamedTuple):
    """A scalar Kalman filter for each range bin. Fine delays never enter it, so a wrong cycle cannot lock in."""

    mean_rad: Floats1D
    variance_rad2: Floats1D


class RowUnwrapper:
    """Tracks one pair of rows from ping to ping."""

    def __init__(self) -> None:
        self._filter = _DepressionFilter(np.zeros(0), np.zeros(0))

    def copy(self) -> "RowUnwrapper":
        other = RowUnwrapper()
        other._filter = _DepressionFilter(self._filter.mean_rad.copy(), self._filter.variance_rad2.copy())
        return other

    def unwrap(self, delays: RowDelays, margin_nats: float = _MARGIN_NATS) -> UnwrappedDelays:
        if not len(delays.range_bin):
            return UnwrappedDelays(np.zeros(0), np.zeros(0, bool))
        new_bins = delays.range_bin[-1] + 1 - len(self._filter.mean_rad)
        if new_bins > 0:
            self._filter = _DepressionFilter(
                np.append(self._filter.mean_rad, np.zeros(new_bins)),
                np.append(self._filter.variance_rad2, np.full(new_bins, _UNKNOWN_VARIANCE_RAD2)),
            )
        return _unwrap(self._filter, delays, margin_nats)


@inlined
def _filter_coarse_delay(state: _DepressionFilter, delays: RowDelays, q: int) -> tuple[float, float]:
    """Update window q's bin with its coarse delay. Returns the filtered delay and its sigma, in cycles."""
    n = delays.range_bin[q]
    prior_rad = delays.depression_rad[q]
    cycles_per_rad = delays.cycles_per_rad[0, q]
    sigma = delays.measured.coarse_sigma[0, q]
    noise = (sigma / cycles_per_rad) ** 2
    innovation = prior_rad + delays.measured.coarse[0, q] / cycles_per_rad - state.mean_rad[n]
    variance = state.variance_rad2[n]
    if innovation**2 > _RESET_NIS * (variance + noise):
        variance = _UNKNOWN_VARIANCE_RAD2
    gain = variance / (variance + noise)
    state.mean_rad[n] += gain * innovation
    state.variance_rad2[n] = gain * noise
    return (state.mean_rad[n] - prior_rad) * cycles_per_rad, sigma * np.sqrt(gain)


@typed_kernel
def _chain_costs(
    lowest: Contiguous[Floats1D], data_cost: Contiguous[Floats2D], link_sigma: Contiguous[Floats1D]
) -> Floats:
    """(Q, M) the cost of the best whole chain through each candidate, by a forward and a backward min-sum sweep.

    A window's M candidates lie a cycle apart, from its `lowest`. `link_sigma` (Q - 1,) is between neighbours.
    """
    windows, choices = data_cost.shape
    total = data_cost.copy()
    message = np.empty(choices)
    path_cost = np.empty(choices)
    for direction in (1, -1):
        message[:] = 0
        for n in range(1, windows):
            q = n if direction == 1 else windows - 1 - n
            last = q - direction
            least = np.inf
            for j in range(choices):
                path_cost[j] = message[j] + data_cost[last, j]
                least = min(least, path_cost[j])
            message[:] = least + _STEP_NATS
            per_cycle = 1 / link_sigma[min(q, last)]
            for jump in range(1 - choices, choices):
                link = ((lowest[q] - lowest[last] + jump) * per_cycle) ** 2 / 2
                if link < _STEP_NATS:
                    for i in range(max(jump, 0), min(choices + jump, choices)):
                        message[i] = min(message[i], path_cost[i - jump] + link)
            for i in range(choices):
                total[q, i] += message[i]
    return total


@typed_kernel
def _unwrap(state: _DepressionFilter, delays: RowDelays, margin_nats: float) -> UnwrappedDelays:
    windows = len(delays.range_bin)
    fine = delays.measured.fine
    sigma = delays.measured.fine_sigma
    cycles_per_rad = delays.cycles_per_rad
    mean_cycles_per_rad = 0.0
    for q in range(windows):
        mean_cycles_per_rad += abs(cycles_per_rad[0, q]) / windows
    for n in range(len(state.variance_rad2)):
        state.variance_rad2[n] += (_DRIFT_CYCLES / mean_cycles_per_rad) ** 2

    lowest = np.empty(windows)
    data_cost = np.empty((windows, _CHOICES))
    link_sigma = np.empty(windows - 1)
    for q in range(windows):
        coarse, coarse_sigma = _filter_coarse_delay(state, delays, q)
        lowest[q] = fine[0, q] + np.rint(coarse - fine[0, q]) - _CANDIDATES
        for i in range(_CHOICES):
            data_cost[q, i] = min(((lowest[q] + i - coarse) / coarse_sigma) ** 2 / 2, _OUTLIER_NATS)
        for p in range(1, len(cycles_per_rad)):
            ratio = cycles_per_rad[p, q] / cycles_per_rad[0, q]
            variance = sigma[p, q] ** 2 + (ratio * sigma[0, q]) ** 2 + _ROW_PHASE_SIGMA_CYCLES**2
            for i in range(_CHOICES):
                residual = (lowest[q] + i) * ratio - fine[p, q]
                data_cost[q, i] += min((residual - np.rint(residual)) ** 2 / variance / 2, _OUTLIER_NATS)
        if q:
            slope = _SLOPE_SIGMA * cycles_per_rad[0, q] * np.log(delays.travel_s[q] / delays.travel_s[q - 1])
            roughness = max(delays.roughness_cycles[q], delays.roughness_cycles[q - 1])
            link_sigma[q - 1] = np.sqrt(slope**2 + sigma[0, q] ** 2 + sigma[0, q - 1] ** 2 + roughness**2)

    cost = _chain_costs(lowest, data_cost, link_sigma)
    unwrapped = np.empty(windows)
    resolved = np.ones(windows, np.bool_)
    for q in range(windows):
        best = 0
        for i in range(_CHOICES):
            best = i if cost[q, i] < cost[q, best] else best
        for i in range(_CHOICES):
            resolved[q] &= i == best or cost[q, i] - cost[q, best] > margin_nats
        unwrapped[q] = lowest[q] + best
    return UnwrappedDelays(unwrapped, resolved)
