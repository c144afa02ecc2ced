"""The frame's origin, and aiding by position fixes. The first position and the first fix may both be wild."""

import math

import numpy as np

from rtsas.arrays import Floats
from rtsas.geodesy import local_m, origin_deg
from rtsas.messages import Context, Fix, InnovationCheck, Position
from rtsas.navigation.micronav.gates import (
    InnovationGate,
    JumpVote,
    PositionSample,
    PredictionStep,
    forget_position,
    position_measurement,
)
from rtsas.navigation.micronav.kalman import NavigationFilter
from rtsas.navigation.micronav.state import HORIZONTAL

# These are empirical.
_MIN_FIX_JUMP_M = 5.0
_JUMP_SIGMAS = 6.0
_LONGEST_FIX_JUMP_S = 30.0
_MAX_FIRST_FIX_M = 100.0  # from the vehicle's own position; a first fix that lies further must be confirmed
_CONFIRMING_SAMPLES = 2
_MIN_POSITION_JUMP_M = 30.0
_POSITION_TOLERANCE_M = 2.0  # from ping to ping, for the vehicle's positions to count as one level
_ANCHOR_PROBATION_S = 10.0  # of agreement, after which a jump in the vehicle's position is no longer ours to follow


class PositionAiding:
    def __init__(self) -> None:
        self.gate = InnovationGate("fix")
        self.fix_vote = JumpVote()
        self.anchor_vote = JumpVote()
        self.anchor = ""  # what gave the frame its origin: "position" or "fix"
        self.origin_deg: Floats | None = None

    def fuse(self, kalman: NavigationFilter, context: Context, step: PredictionStep) -> list[InnovationCheck]:
        checks = []
        if step.stop_s == np.inf and context.position and not self.gate.initialised:
            checks += self._keep_anchor(kalman, context.position, context.time_s)
        for n in step.samples(context.fixes.time_s):
            checks += self._fuse_fix(kalman, context.fixes, n, step)
        return checks

    def _keep_anchor(self, kalman: NavigationFilter, position: Position, time_s: float) -> list[InnovationCheck]:
        """The vehicle's own position sets the origin. It does so again if its first positions are outvoted."""
        vote = self.anchor_vote
        coordinates = position.coordinates[0]
        if not self.anchor:
            self.anchor = "position"
            self._set_origin(kalman, coordinates, position.geographic)
        if vote.support_s > _ANCHOR_PROBATION_S or position.geographic != (self.origin_deg is not None):
            return []
        jump_m = self._local_m(coordinates) - kalman.mean[HORIZONTAL]
        if math.hypot(*jump_m) < _MIN_POSITION_JUMP_M:
            vote.agree(time_s)
            return []
        vote.dissent(time_s, jump_m, _POSITION_TOLERANCE_M)
        if not vote.outvoted(math.inf, _CONFIRMING_SAMPLES):
            return []
        vote.take_over()
        self._set_origin(kalman, coordinates, position.geographic)
        return [InnovationCheck("origin" if position.geographic else "position", jump_m, 0.0, True)]

    def _set_origin(self, kalman: NavigationFilter, coordinates: Floats, geographic: bool) -> None:
        """So that the filter's position has those coordinates."""
        if geographic:
            self.origin_deg = origin_deg(coordinates, kalman.mean[HORIZONTAL])
        else:
            kalman.reset(HORIZONTAL, coordinates, 0.0)

    def _local_m(self, coordinates: Floats) -> Floats:
        return coordinates if self.origin_deg is None else local_m(coordinates, self.origin_deg)

    def _fuse_fix(self, kalman: NavigationFilter, fixes: Fix, n: int, step: PredictionStep) -> list[InnovationCheck]:
        coordinates = fixes.coordinates[n]
        time_s = float(fixes.time_s[n])
        if fixes.geographic and self.origin_deg is None:
            self.anchor = "fix"
            self._set_origin(kalman, coordinates, geographic=True)
        position_m = self._local_m(coordinates) if fixes.geographic else coordinates
        sample = PositionSample(time_s - step.time_s, HORIZONTAL, position_m, fixes.sigma_m[n])
        measurement = position_measurement(kalman, sample, step.jerk_m_s3)
        jump_m = measurement.innovation
        limit_m = _MIN_FIX_JUMP_M + _JUMP_SIGMAS * math.sqrt(abs(kalman.innovation_covariance(measurement).max()))
        vote = self.fix_vote
        if self.gate.initialised:
            jumped = math.hypot(*jump_m) > limit_m
        else:
            jumped = self.anchor == "position" and math.hypot(*jump_m) > limit_m + _MAX_FIRST_FIX_M
        if not jumped:
            vote.agree(time_s)
            if self.gate.timed_out or not self.gate.initialised:
                forget_position(kalman, sample)
            return [self.gate.fuse(kalman, measurement)]

        vote.dissent(time_s, jump_m, limit_m)
        due = vote.outvoted(_LONGEST_FIX_JUMP_S) if self.gate.initialised else vote.outvoted(0, _CONFIRMING_SAMPLES)
        if not due:
            return [self.gate.fuse(kalman, measurement, refuse=True)]
        origin_was_wild = self.anchor == "fix" and vote.support_s < _LONGEST_FIX_JUMP_S
        vote.take_over()
        if origin_was_wild:
            # Moving the origin also puts the earlier pings right.
            self._set_origin(kalman, coordinates, geographic=True)
            sample = sample._replace(position_m=self._local_m(coordinates))
        forget_position(kalman, sample)
        check = self.gate.fuse(kalman, position_measurement(kalman, sample, step.jerk_m_s3))
        return [InnovationCheck("origin", jump_m, 0.0, True), check] if origin_was_wild else [check]
