"""Aiding by the vehicle's sensors: the DVL here, and the depth gauge and position fixes through their own modules."""

from dataclasses import dataclass, replace

import numpy as np

from rtsas.arrays import Floats
from rtsas.geodesy import local_m
from rtsas.geometry import taylor_terms, world_from_body
from rtsas.messages import Context, InnovationCheck
from rtsas.navigation.micronav.depth_aiding import DepthAiding
from rtsas.navigation.micronav.gates import NIS_GATES, VARIANCE_FLOOR, InnovationGate, JumpVote, PredictionStep
from rtsas.navigation.micronav.kalman import Measurement, NavigationFilter
from rtsas.navigation.micronav.manoeuvre import manoeuvre_covariance
from rtsas.navigation.micronav.position_aiding import PositionAiding
from rtsas.navigation.micronav.state import DVL_ERRORS, RATES, SIZE, per_axis

_MANOEUVRE_NIS = 16.3  # chi-square for three degrees of freedom, at a false-alarm rate of 1e-3
# These are empirical.
_MANOEUVRE_JERK_FACTORS = 5.0, 50.0  # times the usual jerk
_MANOEUVRE_S = 0.3  # the shortest time for which that acts
_UNSEEN_SPEED_M_S = 0.5  # a vehicle that was at rest may have moved off
_MAX_EXTRAPOLATION_S = 20.0  # after which it is as likely to have turned back
_MAX_GAP_S = 86_400.0
_DEAD_RECKONING_DRIFT = 0.05  # of the distance run, without a DVL


@dataclass(frozen=True)
class AidingState:
    anchor: str
    origin_deg: Floats | None
    initialised: tuple[bool, ...]  # depth, fix
    votes: tuple[JumpVote, ...]  # depth, fix, anchor


class Aiding:
    def __init__(self) -> None:
        self._dvl = InnovationGate("dvl")
        self.depth = DepthAiding()
        self.position = PositionAiding()
        self.manoeuvre_detected = False  # the DVL has shown more jerk than was allowed for

    def state(self) -> AidingState:
        position = self.position
        initialised = self.depth.gate.initialised, position.gate.initialised
        votes = tuple(map(replace, (self.depth.vote, position.fix_vote, position.anchor_vote)))
        return AidingState(position.anchor, position.origin_deg, initialised, votes)

    def resume(self, state: AidingState) -> None:
        position = self.position
        position.anchor = state.anchor
        position.origin_deg = state.origin_deg
        self.depth.gate.initialised, position.gate.initialised = state.initialised
        self.depth.vote, position.fix_vote, position.anchor_vote = map(replace, state.votes)

    def fuse(self, kalman: NavigationFilter, context: Context, step: PredictionStep) -> list[InnovationCheck]:
        """Fuse those of the ping's sensor samples that belong to `step`."""
        checks = [self._fuse_dvl(kalman, context, n, step) for n in step.samples(context.dvl.time_s)]
        return checks + self.depth.fuse(kalman, context.depth, step) + self.position.fuse(kalman, context, step)

    def _fuse_dvl(self, kalman: NavigationFilter, context: Context, n: int, step: PredictionStep) -> InnovationCheck:
        dvl = context.dvl
        offset_s = dvl.time_s[n] - step.time_s
        rotation = world_from_body(context.dvl_angles_rad[n])
        measurement = dvl_measurement(kalman, offset_s, dvl.velocity_m_s[n], rotation, dvl.sigma_m_s, step.jerk_m_s3)
        # While echoes measure the motion, the DVL does not override them. The integrity monitor reports the conflict.
        if not step.sonar_aided:
            # Two sensors seldom fail at once, so if both fail their gates, the predicted motion is wrong.
            both_fail = kalman.nis(measurement) > NIS_GATES[3] and self.depth.rejects(kalman, context.depth, step)
            if self._dvl.timed_out or both_fail:
                kalman.inflate_motion_covariance(step.since_ping_s)
            if kalman.nis(measurement) > _MANOEUVRE_NIS:
                self._allow_manoeuvre(kalman, measurement, offset_s, step.jerk_m_s3)
        return self._dvl.fuse(kalman, measurement)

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
    variance = sigma_m_s**2 + (jerk_m_s3 * offset_s**2 / 2) ** 2 + VARIANCE_FLOOR
    return Measurement(jacobian, innovation, np.eye(3) * variance)
