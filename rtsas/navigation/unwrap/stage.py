"""The unwrap stage: resolves each delay's cycle ambiguity, or marks the delay as not valid.

A residual is a delay less the expected one, in cycles. It has a part from the motion, if its pair of arrays spans
two pings, and a part from the seafloor, if it spans two rows. The two parts are unwrapped separately.
"""

from collections import defaultdict, deque
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from rtsas.arrays import Floats, Ints
from rtsas.config import UnwrapConfig
from rtsas.kernels.jit import inlined
from rtsas.kernels.scalars import exp_j
from rtsas.kernels.typed import Flags1D, Flags2D, Floats1D, Floats2D, Floats3D, Ints1D, Ints2D, typed_kernel
from rtsas.messages import Delays, HeadDelays
from rtsas.navigation.rpc_delays import RpcDelays, rpc_delays
from rtsas.navigation.unwrap.ransac import MAX_TERMS, THRESHOLD_CYCLES, Consensus, unwrap_1d, unwrap_2d
from rtsas.signal.correlate import DelayCycles, fine_delay_cycles
from rtsas.signal.row_unwrap import PairDelayCycles, RowDelays, RowUnwrapper
from rtsas.stage import Stage

# These are empirical.
_MIN_INLIER_FRACTION = 0.7  # of a ping's delays, for the 2D model to be accepted
_MAX_CONTRADICTED_FRACTION = 0.05  # whose own coarse delays put them on another cycle
_CONTRADICTION_SIGMAS = 4.0
_MIN_CYCLES_PER_RAD = 1e-2  # with less, two rows lie along the line of sight and measure no angle

_DRAW_OFFSETS = 4096  # into the table of random draws
_DRAW_STRIDE = 97  # from one ping's offset to the next; odd, so that every offset is reached


class _Residuals(NamedTuple):
    """Of N windows, each pooled over pairs of arrays. The last four are as in `DelayCycles`."""

    window: Floats1D  # as in `HeadDelays`
    travel_s: Floats1D
    fine: Floats1D
    fine_sigma: Floats1D
    coarse: Floats1D
    coarse_sigma: Floats1D

    @property
    def cycles(self) -> DelayCycles:
        return DelayCycles(self.fine, self.fine_sigma, self.coarse, self.coarse_sigma)


class _Pooling(NamedTuple):
    signs: Floats1D  # (P,) of each pair of arrays in the mean; zero to leave it out
    common_cycles: Floats1D  # (Q,) taken from every pair's residual first; NaN to leave that window out


class _PooledResiduals(NamedTuple):
    used: Ints1D  # (N,) indices of the windows that have any
    residuals: _Residuals


class _Inliers(NamedTuple):
    by_window: Floats1D  # (Q,) unwrapped residuals; NaN where there is no inlier
    for_history: _Residuals


class Unwrap(Stage):
    def __init__(self, config: UnwrapConfig) -> None:
        super().__init__()
        self._config = config
        # A ping's number picks its draws. Seeding a generator for each would take longer than most of them do.
        self._draws = np.random.default_rng(0).random((config.max_trials + _DRAW_OFFSETS, MAX_TERMS))
        self._row_unwrappers: dict[tuple[str, int, int], RowUnwrapper] = defaultdict(RowUnwrapper)
        #: By head: each recent ping's number, and its accepted motion residuals with the assumed motion added back.
        self._history: dict[str, deque[tuple[int, _Residuals]]] = defaultdict(lambda: deque(maxlen=config.pings - 1))

    def process(self, message: Delays) -> list[Delays]:
        number = message.context.number
        draws = self._draws[number * _DRAW_STRIDE % _DRAW_OFFSETS :][: self._config.max_trials]
        return [replace(message, heads=tuple(self._unwrap_head(delays, number, draws) for delays in message.heads))]

    def _unwrap_head(self, delays: HeadDelays, number: int, draws: Floats) -> HeadDelays:
        head = delays.head
        measured = rpc_delays(delays)
        motion = self._motion_residual(delays, measured, number, draws)
        floor = np.zeros((head.rows, head.rows, len(delays.window)))
        for upper, lower in combinations(range(head.rows), 2):
            floor[upper, lower] = self._floor_residual(delays, measured, motion, upper, lower)
        delay_s, valid = _snap_to_model(measured, head.array_pairs, motion, floor, head.carrier_hz)
        return replace(delays, delay_s=delay_s, valid=valid)

    def _motion_residual(self, delays: HeadDelays, measured: RpcDelays, number: int, draws: Floats) -> Floats:
        """(Q,) the unwrapped residual between the pings; NaN where there is no inlier."""
        head = delays.head
        confidence = self._config.confidence
        pooling = _Pooling(head.same_row.astype(float), np.zeros(len(delays.window)))
        index, latest = _pool_pairs(measured, pooling, delays.window, delays.travel_s, head.carrier_hz)
        if not len(index):
            return np.full(len(delays.window), np.nan)
        cycles = latest.cycles
        assumed = delays.motion_s * head.carrier_hz
        history = self._history[head.name]
        recent = [(number - n, residuals) for n, residuals in history if 0 < number - n < self._config.pings]
        accepted = False
        if self._config.model == "2d" and recent:
            age, joined = _join([(0, latest), *recent], delays.travel_s, assumed)
            consensus = unwrap_2d(joined.window, 1 / joined.travel_s, age, joined.cycles, draws, confidence)
            accepted, keep = _check_consensus(consensus, cycles)
        if not accepted:
            # A sudden motion has broken the smoothness from ping to ping. The residual from sway and heave is still
            # smooth in depression, which goes as one over range.
            history.clear()
            consensus = unwrap_1d(1 / latest.travel_s, cycles, draws, confidence)
            _, keep = _check_consensus(consensus, cycles)
        residual, remembered = _keep_inliers(latest, index, consensus.delays, keep, assumed)
        history.append((number, remembered))
        return residual

    def _floor_residual(
        self, delays: HeadDelays, measured: RpcDelays, motion: Floats, upper: int, lower: int
    ) -> Floats:
        """(Q,) the unwrapped residual between two rows; NaN where its cycle is ambiguous.

        It is taken from one row on one ping against the other row on the other, less the (Q,) `motion` residual.
        Within one ping, the envelope may peak on multipath.
        """
        head = delays.head
        signs = head.crossed_rows[upper, lower]
        cycles_per_rad = signs @ delays.slope_s_rad * (head.carrier_hz / 2)  # the mean of the two pairs'
        pooling = _Pooling(signs, np.where(np.abs(cycles_per_rad) > _MIN_CYCLES_PER_RAD, motion, np.nan))
        index, pooled = _pool_pairs(measured, pooling, delays.window, delays.travel_s, head.carrier_hz)
        # Both pings receive the same speckle, so pooling them does not improve the coarse delay.
        coarse_sigma = pooled.coarse_sigma * 2**0.5
        row_delays = RowDelays(
            range_bin=delays.window[index],
            travel_s=pooled.travel_s,
            depression_rad=delays.depression_rad[index],
            cycles_per_rad=cycles_per_rad[index][None],
            measured=PairDelayCycles(
                pooled.fine[None], pooled.fine_sigma[None], pooled.coarse[None], coarse_sigma[None]
            ),
            roughness_cycles=np.zeros(len(index)),
        )
        unwrapped, resolved = self._row_unwrappers[head.name, upper, lower].unwrap(row_delays)
        residual = np.full(len(delays.window), np.nan)
        residual[index[resolved]] = unwrapped[resolved]
        return residual


def _join(by_age: list[tuple[int, _Residuals]], travel_s: Floats, assumed: Floats) -> tuple[Ints, _Residuals]:
    """Several pings' residuals end to end, the latest first, with each one's age in pings.

    The latest ping's (Q,) `assumed` motion is subtracted from the earlier ones, so the model need fit only the rest.
    """
    ages, pings = zip(*by_age, strict=True)
    counts = [len(ping.window) for ping in pings]
    joined = _Residuals(*map(np.concatenate, zip(*pings, strict=True)))
    earlier = slice(counts[0], None)
    assumed_there = np.interp(joined.travel_s[earlier], travel_s, assumed)
    joined.fine[earlier] -= assumed_there
    joined.coarse[earlier] -= assumed_there
    return np.array(ages).repeat(counts), joined


@inlined
def _empty_residuals(count: int) -> _Residuals:
    return _Residuals(
        np.empty(count), np.empty(count), np.empty(count), np.empty(count), np.empty(count), np.empty(count)
    )


@inlined
def _first(residuals: _Residuals, n: int) -> _Residuals:
    window, travel_s, fine, fine_sigma, coarse, coarse_sigma = residuals
    return _Residuals(window[:n], travel_s[:n], fine[:n], fine_sigma[:n], coarse[:n], coarse_sigma[:n])


@typed_kernel
def _pool_pairs(
    delays: RpcDelays, pooling: _Pooling, window: Ints1D, travel_s: Floats1D, carrier_hz: float
) -> _PooledResiduals:
    """The weighted mean of the valid residuals of some pairs of arrays, which must agree."""
    signs, common_cycles = pooling
    index = np.empty(len(window), np.int64)
    out = _empty_residuals(len(window))
    n = 0
    for q in range(len(window)):
        fine_information = 0.0
        coarse_information = 0.0
        weighted_coarse = 0.0
        weighted_phasor = 0j
        for p, sign in enumerate(signs):
            if sign and delays.valid[p, q] and not np.isnan(common_cycles[q]):
                weight = 1 / delays.sigma_s[p, q] ** 2
                expected_s = delays.expected_s[p, q] + common_cycles[q] / carrier_hz
                weighted_phasor += weight * exp_j(2 * np.pi * sign * carrier_hz * (expected_s - delays.delay_s[p, q]))
                weighted_coarse += weight * sign * carrier_hz * (delays.coarse_s[p, q] - expected_s)
                fine_information += weight
                coarse_information += 1 / delays.coarse_sigma_s[p, q] ** 2
        if fine_information:
            out.fine[n] = fine_delay_cycles(weighted_phasor, weighted_coarse / fine_information)
            out.fine_sigma[n] = carrier_hz / np.sqrt(fine_information)
            out.coarse[n] = weighted_coarse / fine_information
            out.coarse_sigma[n] = carrier_hz / np.sqrt(coarse_information)
            out.window[n] = window[q]
            out.travel_s[n] = travel_s[q]
            index[n] = q
            n += 1
    return _PooledResiduals(index[:n], _first(out, n))


@typed_kernel
def _keep_inliers(latest: _Residuals, index: Ints1D, unwrapped: Floats1D, keep: Flags1D, assumed: Floats1D) -> _Inliers:
    """Select from (N,) `unwrapped` residuals. Those for the history have the (Q,) `assumed` motion added back."""
    by_window = np.full(len(assumed), np.nan)
    out = _empty_residuals(len(index))
    kept = 0
    for n, q in enumerate(index):
        if keep[n]:
            by_window[q] = unwrapped[n]
            out.window[kept] = latest.window[n]
            out.travel_s[kept] = latest.travel_s[n]
            out.fine[kept] = unwrapped[n] + assumed[q]
            out.fine_sigma[kept] = latest.fine_sigma[n]
            out.coarse[kept] = latest.coarse[n] + assumed[q]
            out.coarse_sigma[kept] = latest.coarse_sigma[n]
            kept += 1
    return _Inliers(by_window, _first(out, kept))


@typed_kernel
def _check_consensus(consensus: Consensus, measured: DelayCycles) -> tuple[bool, Flags1D]:
    """Whether a model fitted mostly to earlier pings also fits this one, and (N,) the inliers to keep.

    It must fit the phases, and the coarse delays both one by one and in their mean, which catches a wrap that the whole
    ping shares. An inlier is dropped if its own coarse delay contradicts its cycle.
    """
    count = len(consensus.delays)
    keep = consensus.inliers.copy()
    inliers = 0
    contradicted = 0
    weighted_residual = 0.0
    information = 0.0
    for n in range(count):
        if consensus.inliers[n]:
            residual = measured.coarse[n] - consensus.delays[n]
            sigma = measured.coarse_sigma[n]
            keep[n] = abs(residual) <= max(0.5, _CONTRADICTION_SIGMAS * sigma)
            inliers += 1
            contradicted += not keep[n]
            weighted_residual += residual / sigma**2
            information += 1 / sigma**2
    fits = inliers >= _MIN_INLIER_FRACTION * count and contradicted <= _MAX_CONTRADICTED_FRACTION * count
    mean_fits = abs(weighted_residual / information) <= max(0.5, _CONTRADICTION_SIGMAS / np.sqrt(information))
    return fits and mean_fits, keep


@typed_kernel
def _snap_to_model(
    delays: RpcDelays, pairs: Ints2D, motion: Floats1D, floor: Floats3D, carrier_hz: float
) -> tuple[Floats2D, Flags2D]:
    """(P, Q) delays on the cycles nearest to the model, and which are inliers. `floor` is by upper and lower row."""
    delay_s = delays.delay_s.copy()
    valid = delays.valid.copy()
    rows = len(floor)
    for p in range(len(pairs)):
        ping_a, row_a = divmod(pairs[p, 0], rows)
        ping_b, row_b = divmod(pairs[p, 1], rows)
        for q in range(len(motion)):
            model = floor[row_a, row_b, q] - floor[row_b, row_a, q] + (motion[q] if ping_a != ping_b else 0.0)
            error = model - (delay_s[p, q] - delays.expected_s[p, q]) * carrier_hz
            valid[p, q] &= abs(error - np.rint(error)) < THRESHOLD_CYCLES
            delay_s[p, q] += 0.0 if np.isnan(error) else np.rint(error) / carrier_hz
    return delay_s, valid
