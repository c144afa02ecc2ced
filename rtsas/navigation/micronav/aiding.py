"""Aiding by the DVL, depth sensor and position fixes. Each has an innovation gate with a rejection time-out."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rtsas.arrays import Floats
from rtsas.geodesy import local_m, origin_deg
from rtsas.geometry import taylor_terms, world_from_body
from rtsas.messages import Context, Fix, InnovationCheck, Position
from rtsas.navigation.micronav.kalman import Measurement, NavigationFilter
from rtsas.navigation.micronav.manoeuvre import manoeuvre_covariance
from rtsas.navigation.micronav.state import DVL_ERRORS, RATES, SIZE, per_axis

_NIS_GATES = {1: 19.5, 2: 23.0, 3: 25.9}  # by degrees of freedom: chi-square at a false-alarm rate of 1e-5
_MANOEUVRE_NIS = 16.3  # the same for three degrees of freedom, at 1e-3
# These are empirical.
_MANOEUVRE_JERK_FACTORS = 5.0, 50.0  # times the usual jerk
_MANOEUVRE_S = 0.3  # the shortest time for which that acts
_TIMEOUT_REJECTIONS = 5  # in a row
_RESET_POSITION_SIGMA_M = 1000.0
_UNSEEN_SPEED_M_S = 0.5  # a vehicle that was at rest may have moved off
_MAX_EXTRAPOLATION_S = 20.0  # after which it is as likely to have turned back
_MAX_GAP_S = 86_400.0
_DEAD_RECKONING_DRIFT = 0.05  # of the distance run, without a DVL

_VARIANCE_FLOOR = 1e-12  # a sensor may state a sigma of zero
_HORIZONTAL = slice(0, 2)
_DOWN = slice(2, 3)


class PredictionStep(NamedTuple):
    """One prediction of the filter, and the sensor samples that are fused after it."""

    time_s: float  # that the filter has reached
    since_ping_s: float  # from the earlier ping to then
    start_s: float  # samples from this time
    stop_s: float  # to before this; infinite on the last step before a ping
    jerk_m_s3: float
    sonar_aided: bool  # the last ping's echoes constrain the motion over this step

    def samples(self, time_s: Floats) -> list[int]:
        """The indices of the samples that belong to it."""
        return [n for n, each_s in enumerate(time_s.tolist()) if self.start_s <= each_s < self.stop_s]


class InnovationGate:
    def __init__(self, source: str) -> None:
        self._source = source
        self._rejections = 0
        self.initialised = False

    @property
    def timed_out(self) -> bool:
        """Whether the sensor has been rejected for so long that the filter is the likelier to be wrong."""
        return self._rejections >= _TIMEOUT_REJECTIONS

    def fuse(self, kalman: NavigationFilter, measurement: Measurement) -> InnovationCheck:
        test_ratio = kalman.nis(measurement) / _NIS_GATES[len(measurement.innovation)]
        accepted = test_ratio <= 1
        if accepted:
            kalman.update(measurement)
        self.initialised = True
        self._rejections = 0 if accepted else self._rejections + 1
        return InnovationCheck(self._source, measurement.innovation, test_ratio, accepted)


@dataclass(frozen=True)
class AidingState:
    anchored: bool
    origin_deg: Floats | None
    initialised: tuple[bool, ...]  # DVL, depth, fix


class PositionSample(NamedTuple):
    offset_s: float  # after the filter's time
    axes: slice  # of north, east and down
    position_m: Floats  # on those axes
    sigma_m: float


class Aiding:
    def __init__(self) -> None:
        self._dvl = InnovationGate("dvl")
        self._depth = InnovationGate("depth")
        self._fix = InnovationGate("fix")
        self._anchored = False  # the frame has its origin
        self.manoeuvre_detected = False  # the DVL has shown more jerk than was allowed for
        self.origin_deg: Floats | None = None

    def state(self) -> AidingState:
        initialised = self._dvl.initialised, self._depth.initialised, self._fix.initialised
        return AidingState(self._anchored, self.origin_deg, initialised)

    def resume(self, state: AidingState) -> None:
        self._anchored = state.anchored
        self.origin_deg = state.origin_deg
        self._dvl.initialised, self._depth.initialised, self._fix.initialised = state.initialised

    def fuse(self, kalman: NavigationFilter, context: Context, step: PredictionStep) -> list[InnovationCheck]:
        """Fuse those of the ping's sensor samples that belong to `step`."""
        depth = context.depth
        depths = [
            PositionSample(depth.time_s[n] - step.time_s, _DOWN, depth.depth_m[n : n + 1], depth.sigma_m)
            for n in step.samples(depth.time_s)
        ]
        checks = [self._fuse_dvl(kalman, context, n, step, depths) for n in step.samples(context.dvl.time_s)]
        for sample in depths:
            checks.append(_fuse_position(kalman, self._depth, sample, step.jerk_m_s3))
        if step.stop_s == np.inf and context.position and not self._anchored:
            self._anchor(kalman, context.position)
        fixes = context.fixes
        for n in step.samples(fixes.time_s):
            position_m = self._local_fix_m(kalman, fixes, n)
            sample = PositionSample(fixes.time_s[n] - step.time_s, _HORIZONTAL, position_m, fixes.sigma_m[n])
            checks.append(_fuse_position(kalman, self._fix, sample, step.jerk_m_s3))
        return checks

    def _fuse_dvl(
        self, kalman: NavigationFilter, context: Context, n: int, step: PredictionStep, depths: list[PositionSample]
    ) -> InnovationCheck:
        dvl = context.dvl
        offset_s = dvl.time_s[n] - step.time_s
        rotation = world_from_body(context.dvl_angles_rad[n])
        measurement = dvl_measurement(kalman, offset_s, dvl.velocity_m_s[n], rotation, dvl.sigma_m_s, step.jerk_m_s3)
        # While echoes measure the motion, a DVL that disagrees with them is the one at fault.
        if not step.sonar_aided:
            if self._dvl.timed_out or self._dvl_and_depth_rejected(kalman, measurement, depths, step.jerk_m_s3):
                kalman.inflate_motion_covariance(step.since_ping_s)
            if kalman.nis(measurement) > _MANOEUVRE_NIS:
                self._allow_manoeuvre(kalman, measurement, offset_s, step.jerk_m_s3)
        return self._dvl.fuse(kalman, measurement)

    def _dvl_and_depth_rejected(
        self, kalman: NavigationFilter, velocity: Measurement, depths: list[PositionSample], jerk_m_s3: float
    ) -> bool:
        """Two sensors seldom fail at once, so if both fail their gates, the predicted motion is wrong."""
        if not (kalman.nis(velocity) > _NIS_GATES[3] and self._depth.initialised):
            return False
        return any(kalman.nis(position_measurement(kalman, sample, jerk_m_s3)) > _NIS_GATES[1] for sample in depths)

    def _allow_manoeuvre(
        self, kalman: NavigationFilter, velocity: Measurement, offset_s: float, jerk_m_s3: float
    ) -> None:
        """Add the least process noise that explains a DVL sample. If none does, the sample is likelier a spike."""
        for factor in _MANOEUVRE_JERK_FACTORS:
            inflated = kalman.copy()
            inflated.covariance += manoeuvre_covariance(max(abs(offset_s), _MANOEUVRE_S), factor * jerk_m_s3)
            if inflated.nis(velocity) < _MANOEUVRE_NIS:
                kalman.covariance = inflated.covariance
                self.manoeuvre_detected = True
                return

    def _anchor(self, kalman: NavigationFilter, position: Position) -> None:
        """The vehicle's own position sets the frame's origin, once."""
        self._anchored = True
        if position.geographic:
            self.origin_deg = origin_deg(position.coordinates[0], kalman.mean[_HORIZONTAL])
        else:
            kalman.reset(_HORIZONTAL, position.coordinates[0], 0.0)

    def _local_fix_m(self, kalman: NavigationFilter, fixes: Fix, n: int) -> Floats:
        """(2,) north and east. The first geographic fix sets the origin if nothing else has."""
        self._anchored = True
        if not fixes.geographic:
            return fixes.coordinates[n]
        if self.origin_deg is None:
            self.origin_deg = origin_deg(fixes.coordinates[n], kalman.mean[_HORIZONTAL])
        return local_m(fixes.coordinates[n], self.origin_deg)


def _fuse_position(
    kalman: NavigationFilter, gate: InnovationGate, sample: PositionSample, jerk_m_s3: float
) -> InnovationCheck:
    if gate.timed_out or not gate.initialised:
        predicted_m = kalman.mean[sample.axes]
        kalman.reset(sample.axes, predicted_m, _RESET_POSITION_SIGMA_M + np.abs(sample.position_m - predicted_m).max())
    return gate.fuse(kalman, position_measurement(kalman, sample, jerk_m_s3))


def dead_reckon(last: Context, context: Context, velocity_m_s: Floats, by_count_s: float) -> tuple[Floats, float]:
    """The (3,) displacement across a gap in all measurements, and its sigma. The vehicle's own is used if it has one.

    `by_count_s` is the gap's length according to the ping numbers, since the clock may have been stepped.
    """
    gap_s = max(context.time_s - last.time_s, by_count_s)
    distance_m = float(np.linalg.norm(velocity_m_s) + _UNSEEN_SPEED_M_S) * min(gap_s, _MAX_GAP_S)
    # Just after a step back, a position still has the old clock's stamp.
    if not (last.position and context.position and context.time_s > last.time_s):
        return velocity_m_s * [1, 1, 0] * min(by_count_s or gap_s, _MAX_EXTRAPOLATION_S), distance_m
    start = last.position.coordinates[0]
    end = context.position.coordinates[0]
    horizontal_m = local_m(end, start) if context.position.geographic else end - start
    return np.append(horizontal_m, 0.0), _DEAD_RECKONING_DRIFT * distance_m


def dvl_measurement(
    kalman: NavigationFilter,
    offset_s: float,
    velocity_m_s: Floats,
    world_from_body: Floats,
    sigma_m_s: float,
    jerk_m_s3: float,
) -> Measurement:
    """Body-frame velocity, `offset_s` after the filter's time."""
    jacobian = np.zeros((3, SIZE))
    jacobian[:, RATES] = world_from_body.T @ per_axis(np.array([taylor_terms(offset_s)[:3]]))
    predicted_m_s = jacobian @ kalman.mean
    forward, starboard, down = predicted_m_s.tolist()
    error_jacobian = np.array([[forward, down, -starboard], [starboard, 0, forward], [down, -forward, 0]])
    jacobian[:, DVL_ERRORS] = error_jacobian
    innovation = velocity_m_s - predicted_m_s - error_jacobian @ kalman.mean[DVL_ERRORS]
    variance = sigma_m_s**2 + (jerk_m_s3 * offset_s**2 / 2) ** 2 + _VARIANCE_FLOOR
    return Measurement(jacobian, innovation, np.eye(3) * variance)


def position_measurement(kalman: NavigationFilter, sample: PositionSample, jerk_m_s3: float) -> Measurement:
    all_axes = np.zeros((3, SIZE))
    all_axes[:, : RATES.stop] = per_axis(np.array([taylor_terms(sample.offset_s)]))
    jacobian = all_axes[sample.axes]
    variance = sample.sigma_m**2 + (jerk_m_s3 * sample.offset_s**3 / 6) ** 2 + _VARIANCE_FLOOR
    return Measurement(jacobian, sample.position_m - jacobian @ kalman.mean, np.eye(len(jacobian)) * variance)
