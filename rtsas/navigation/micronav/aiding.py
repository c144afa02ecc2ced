"""The vehicle's own sensors as measurements of the state. Each is gated, and takes over if it keeps disagreeing."""

from dataclasses import dataclass

import numpy as np

from rtsas.arrays import Floats
from rtsas.geodesy import local_m, origin_deg
from rtsas.geometry import taylor_terms, world_from_body
from rtsas.messages import Context, Fix, InnovationCheck, Position
from rtsas.navigation.micronav.state import (
    DVL_ERRORS,
    RATES,
    SIZE,
    Measurement,
    State,
    manoeuvre_covariance,
    per_axis,
)

_GATES = {1: 19.5, 2: 23.0, 3: 25.9}  # chi-square that good data passes in all but one of 100,000
_SURPRISE = 16.3  # the same for three values, and one of 1,000
_JOLTS, _JOLT_S = (5.0, 50.0), 0.3  # times the usual jerk, for so long
_PATIENCE = 5  # rejections in a row
_LEVEL = slice(0, 2)
_DOWN = slice(2, 3)
_UNKNOWN_POSITION_M = 1000.0
_SLOW_M_S = 0.5  # a vehicle at rest may have moved off
_STRAIGHT_S = 20.0  # after which it is as likely to have turned back
_LONGEST_RUN_S = 86_400.0
_RECKONING_SHARE = 0.05  # the error of dead reckoning without a DVL


class Gate:
    def __init__(self, source: str) -> None:
        self._source = source
        self._rejections = 0
        self.heard = False

    @property
    def insistent(self) -> bool:
        """Whether the sensor has disagreed for so long that the filter is the likelier to be wrong."""
        return self._rejections >= _PATIENCE

    def fuse(self, state: State, measured: Measurement) -> InnovationCheck:
        score = state.chi_square(measured) / _GATES[len(measured.innovation)]
        accepted = score <= 1
        if accepted:
            state.update(measured)
        self.heard = True
        self._rejections = 0 if accepted else self._rejections + 1
        return InnovationCheck(self._source, measured.innovation, score, accepted)


@dataclass(frozen=True)
class AidingState:
    anchored: bool
    origin_deg: Floats | None
    heard: tuple[bool, ...]


class Aiding:
    def __init__(self) -> None:
        self._dvl = Gate("dvl")
        self._depth = Gate("depth")
        self._fix = Gate("fix")
        self._anchored = False
        self.jolted = False  # the DVL has shown more jerk than was allowed for
        self.origin_deg: Floats | None = None

    def state(self) -> AidingState:
        return AidingState(self._anchored, self.origin_deg, (self._dvl.heard, self._depth.heard, self._fix.heard))

    def resume(self, state: AidingState) -> None:
        self._anchored = state.anchored
        self.origin_deg = state.origin_deg
        self._dvl.heard, self._depth.heard, self._fix.heard = state.heard

    def fuse(
        self,
        state: State,
        context: Context,
        now_s: float,
        step_s: float,
        span_s: list[float],
        jerk_m_s3: float,
        echoes_hold: bool,
    ) -> list[InnovationCheck]:
        """Take the ping's samples that lie in the half-open `span_s`, into a state that is `step_s` on, at `now_s`."""

        def within(time_s: Floats) -> list[int]:
            return [n for n, each_s in enumerate(time_s.tolist()) if span_s[0] <= each_s < span_s[1]]

        def locate(gate: Gate, axes: slice, time_s: float, position_m: Floats, sigma_m: float) -> InnovationCheck:
            if gate.insistent or not gate.heard:
                state.reset(axes, state.mean[axes], _UNKNOWN_POSITION_M + np.abs(position_m - state.mean[axes]).max())
            return gate.fuse(state, position_measurement(state, time_s - now_s, axes, position_m, sigma_m, jerk_m_s3))

        def outvoted(velocity: Measurement) -> bool:
            """Two sensors seldom fail at once, so if both refuse a motion that no echo holds, it is wrong."""
            depths = (
                position_measurement(
                    state, depth.time_s[n] - now_s, _DOWN, depth.depth_m[[n]], depth.sigma_m, jerk_m_s3
                )
                for n in within(depth.time_s)
            )
            refused = state.chi_square(velocity) > _GATES[3] and self._depth.heard
            return refused and any(state.chi_square(each) > _GATES[1] for each in depths)

        dvl = context.dvl
        depth = context.depth
        fixes = context.fixes
        verdicts = []
        for n in within(dvl.time_s):
            offset_s = dvl.time_s[n] - now_s
            rotation = world_from_body(context.dvl_angles_rad[n])
            measured = dvl_measurement(state, offset_s, dvl.velocity_m_s[n], rotation, dvl.sigma_m_s, jerk_m_s3)
            # While echoes measure the motion, a DVL that disagrees with them is the one at fault.
            if not echoes_hold and (self._dvl.insistent or outvoted(measured)):
                state.forget_motion(step_s)
            if not echoes_hold and state.chi_square(measured) > _SURPRISE:
                self._allow_jolt(state, measured, offset_s, jerk_m_s3)
            verdicts.append(self._dvl.fuse(state, measured))
        for n in within(depth.time_s):
            verdicts.append(locate(self._depth, _DOWN, depth.time_s[n], depth.depth_m[n : n + 1], depth.sigma_m))
        if span_s[1] == np.inf and context.position and not self._anchored:
            self._anchor(state, context.position)
        for n in within(fixes.time_s):
            position_m = self._fix_m(state, fixes, n)
            verdicts.append(locate(self._fix, _LEVEL, fixes.time_s[n], position_m, fixes.sigma_m[n]))
        return verdicts

    def reckoned(self, last: Context, context: Context, velocity_m_s: Floats, pinged_s: float) -> tuple[Floats, float]:
        """The displacement over a time that nothing measured, and its sigma: the vehicle's own, if it has one.

        `pinged_s` is how long the ping numbers say that time was. The clock may have been stepped.
        """
        seconds = max(context.time_s - last.time_s, pinged_s)
        run_m = float(np.linalg.norm(velocity_m_s) + _SLOW_M_S) * min(seconds, _LONGEST_RUN_S)
        # Just after a step back, a position still has the old clock's stamp.
        if not (last.position and context.position and context.time_s > last.time_s):
            return velocity_m_s * [1, 1, 0] * min(pinged_s or seconds, _STRAIGHT_S), run_m
        start = last.position.coordinates[0]
        end = context.position.coordinates[0]
        level_m = local_m(end, start) if context.position.geographic else end - start
        return np.append(level_m, 0.0), _RECKONING_SHARE * run_m

    def _allow_jolt(self, state: State, measured: Measurement, offset_s: float, jerk_m_s3: float) -> None:
        """While coasting, only the DVL can show a manoeuvre. One too violent is more likely a spike."""
        for size in _JOLTS:
            shaken = state.copy()
            shaken.covariance += manoeuvre_covariance(max(abs(offset_s), _JOLT_S), size * jerk_m_s3)
            if shaken.chi_square(measured) < _SURPRISE:
                state.covariance = shaken.covariance
                self.jolted = True
                return

    def _anchor(self, state: State, position: Position) -> None:
        """The vehicle's own position sets the frame, once."""
        self._anchored = True
        if position.geographic:
            self.origin_deg = origin_deg(position.coordinates[0], state.mean[_LEVEL])
        else:
            state.reset(_LEVEL, position.coordinates[0], 0.0)

    def _fix_m(self, state: State, fixes: Fix, n: int) -> Floats:
        self._anchored = True
        if not fixes.geographic:
            return fixes.coordinates[n]
        if self.origin_deg is None:
            self.origin_deg = origin_deg(fixes.coordinates[n], state.mean[_LEVEL])
        return local_m(fixes.coordinates[n], self.origin_deg)


def dvl_measurement(
    state: State, offset_s: float, velocity_m_s: Floats, world_from_body: Floats, sigma_m_s: float, jerk_m_s3: float
) -> Measurement:
    """Body-frame velocity, `offset_s` after the state's time."""
    rows = np.zeros((3, SIZE))
    rows[:, RATES] = world_from_body.T @ per_axis(np.array([taylor_terms(offset_s)[:3]]))
    forward, starboard, down = body_m_s = rows @ state.mean
    by_error = np.array([[forward, down, -starboard], [starboard, 0, forward], [down, -forward, 0]])
    innovation = velocity_m_s - body_m_s - by_error @ state.mean[DVL_ERRORS]
    rows[:, DVL_ERRORS] = by_error
    return Measurement(rows, innovation, np.eye(3) * (sigma_m_s**2 + (jerk_m_s3 * offset_s**2 / 2) ** 2 + 1e-12))


def position_measurement(
    state: State, offset_s: float, axes: slice, position_m: Floats, sigma_m: float, jerk_m_s3: float
) -> Measurement:
    """Some of north, east and down, `offset_s` after the state's time."""
    rows = np.zeros((3, SIZE))
    rows[:, : RATES.stop] = per_axis(np.array([taylor_terms(offset_s)]))
    noise = np.eye(len(position_m)) * (sigma_m**2 + (jerk_m_s3 * offset_s**3 / 6) ** 2 + 1e-12)
    return Measurement(rows[axes], position_m - rows[axes] @ state.mean, noise)
