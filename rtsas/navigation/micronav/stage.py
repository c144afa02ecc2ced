"""The micronavigation stage: one Kalman filter over DPCA measurements, attitude, DVL, depth and fixes."""

import math
from collections import deque
from dataclasses import dataclass, replace
from itertools import pairwise
from statistics import fmean

import numpy as np

from rtsas.arrays import Floats
from rtsas.config import MicronavConfig
from rtsas.echo_rotation import pooled_rotation, sensor_rotation_rad
from rtsas.integrity.monitor import MonitorState, NavigationMonitor
from rtsas.messages import Context, Delays, Estimate, Finding, InnovationCheck, Navigation
from rtsas.navigation.micronav import slant_plane
from rtsas.navigation.micronav.aiding import Aiding, AidingState, dead_reckon
from rtsas.navigation.micronav.attitude_errors import error_rotation_vectors
from rtsas.navigation.micronav.attitude_fusion import AttitudeFusion
from rtsas.navigation.micronav.echo_update import EchoUpdate, update_from_echoes
from rtsas.navigation.micronav.gates import PredictionStep
from rtsas.navigation.micronav.kalman import INITIAL_JERK_SIGMA_M_S3, NavigationFilter
from rtsas.navigation.micronav.manoeuvre import MAX_JERK_M_S3
from rtsas.navigation.micronav.outputs import body_velocity, dpca_yaw, floor_points, smoothed_step
from rtsas.navigation.micronav.stamp_jitter import StampJitter
from rtsas.navigation.micronav.state import (
    ACCELERATION,
    DVL_ERRORS,
    MOUNTING,
    POSITION,
    SOUND_SPEED,
    STEPS,
    STEPS_KEPT,
    VELOCITY,
)
from rtsas.stage import Stage

_MAX_PREDICTION_S = 0.5  # of one step
_MAX_PREDICTIONS = 2400  # between two pings: 20 minutes
_MAX_CHECKS = 256  # of the sensors' samples in one gap, that are reported
# These are empirical.
_MAX_UNAIDED_S = 5.0  # after longer with neither pings nor DVL, the last motion says nothing
_JERK_INFLATION = 2  # of the process noise, after a manoeuvre
_JERK_DECAY_S = 6.0  # for it to fall back
_MAX_INCONSISTENCY_COUNT = 8  # of pings on which a side's delays were rejected
_INCONSISTENCY_DECAY = 0.9  # of that count, on each other ping


@dataclass(frozen=True)
class MicronavState:
    mean: Floats
    covariance: Floats
    last: Context
    jerk_m_s3: float
    period_s: float
    track_s: float
    sides: tuple[float, ...]
    aiding: AidingState
    attitude_correction_rad: Floats
    monitor: MonitorState


class Micronav(Stage):
    state_type = MicronavState

    def __init__(self, config: MicronavConfig) -> None:
        super().__init__()
        self._config = config
        self._use_slant_plane = config.method == "slant-plane"
        self._jerk_m_s3 = config.jerk_m_s3  # process noise
        self._kalman = NavigationFilter(np.radians(config.mounting_sigma_deg))
        self._aiding = Aiding()
        self._stamps = StampJitter()
        self._attitude = AttitudeFusion()
        self._monitor = NavigationMonitor()
        self._pings: deque[Context] = deque(maxlen=STEPS_KEPT)  # latest first, with their attitude corrected
        self._last_update = EchoUpdate(self._kalman)
        self._inconsistency_count = 0.0
        self._sides: set[float] = set()  # that have given delays
        self._period_s = 0.0
        self._track_s = 0.0

    def state(self) -> MicronavState | None:
        if not self._pings:
            return None
        return MicronavState(
            mean=self._kalman.mean,
            covariance=self._kalman.covariance,
            last=self._pings[0],
            jerk_m_s3=self._jerk_m_s3,
            period_s=self._period_s,
            track_s=self._track_s,
            sides=tuple(self._sides),
            aiding=self._aiding.state(),
            attitude_correction_rad=self._attitude.correction_rad,
            monitor=self._monitor.state(),
        )

    def resume(self, state: MicronavState) -> None:
        """The next ping then coasts over those that were missed."""
        self._kalman.mean = state.mean
        self._kalman.covariance = state.covariance
        self._jerk_m_s3 = state.jerk_m_s3
        self._period_s = state.period_s
        self._sides = set(state.sides)
        self._track_s = state.track_s
        self._pings.appendleft(state.last)
        self._aiding.resume(state.aiding)
        self._attitude.correction_rad = state.attitude_correction_rad
        self._monitor.resume(state.monitor)

    def findings(self) -> tuple[Finding, ...]:
        return self._monitor.recent

    def process(self, message: Delays) -> list[Navigation]:
        context = message.context
        last = self._pings[0] if self._pings else None
        if not last:
            self._track_s = context.time_s
        elif context.number <= last.number:
            self._pings.clear()  # their steps' numbers would be taken for the new pings'
        if self._use_slant_plane:
            message = slant_plane.one_array(message)
        earlier = message.earlier
        follows = bool(last and earlier and (earlier.number, earlier.time_s) == (last.number, last.time_s))
        sensed = message if follows else replace(message, earlier=None, heads=())
        stamp_sigma_s = self._stamp_sigma_s(sensed)
        context = self._with_corrected_attitude(sensed, last, stamp_sigma_s)
        message = replace(message, context=context)
        checks = self._predict_to_ping(last, context)
        self._allow_timing_and_attitude_errors(context, stamp_sigma_s)
        update = EchoUpdate(self._kalman)
        if last and follows:
            self._period_s = context.time_s - last.time_s
            update = self._fuse_echoes(message, last)
        self._kalman = update.posterior
        self._last_update = update
        if update.manoeuvre_detected and not self._manoeuvre_is_covered(update):
            self._inflate_process_noise()
        self._check_side_consistency(message, update)
        self._pings.appendleft(context)
        self._aiding.depth.end_step(self._kalman)
        navigation = self._navigation(sensed, context, [*checks, *update.checks], update)
        return [self._monitor.checked(sensed, navigation)]

    def _stamp_sigma_s(self, message: Delays) -> float:
        surges_m = [delays.surge.distance_m for delays in message.heads if delays.surge]
        surge_m = fmean(surges_m) if surges_m else math.nan
        interval_s = message.context.time_s - message.earlier.time_s if message.earlier else math.nan
        return self._stamps.sigma_s(interval_s, surge_m, surge_m / interval_s)

    def _with_corrected_attitude(self, message: Delays, last: Context | None, stamp_sigma_s: float) -> Context:
        context = message.context
        attitude = context.attitude
        if stamp_sigma_s:  # the attitude is that of the wrong moment
            rate_rad_s = (attitude.angles_rad[-1] - attitude.angles_rad[0]) / attitude.offset_s[-1]
            attitude = replace(attitude, jitter_rad=np.hypot(attitude.jitter_rad, stamp_sigma_s * rate_rad_s))
        rotation_rad = sensor_rotation_rad(message.earlier or context, context)
        echoes = pooled_rotation(() if self._use_slant_plane else message.heads)
        self._attitude.add(context.time_s - last.time_s if last else 0.0, attitude, rotation_rad, echoes)
        correction_rad = self._attitude.correction_rad
        dvl_angles_rad = context.dvl_angles_rad + correction_rad
        return replace(context, attitude=attitude.corrected(correction_rad), dvl_angles_rad=dvl_angles_rad)

    def _allow_timing_and_attitude_errors(self, context: Context, stamp_sigma_s: float) -> None:
        if self._stamps.overlooked_s:
            self._kalman.doubt_speed(2**0.5 * self._stamps.overlooked_s / self._period_s, self._period_s)
        self._kalman.allow_stamp_error(stamp_sigma_s)
        if self._attitude.wander_rad.any():
            self._kalman.doubt_attitude(self._attitude.wander_rad / np.maximum(context.attitude.sigma_rad, 1e-12))

    @property
    def _two_sided(self) -> bool:
        """Only then is the misalignment between the sides observable."""
        return len(self._sides) > 1

    def _fuse_echoes(self, message: Delays, last: Context) -> EchoUpdate:
        if not self._use_slant_plane:
            self._sides |= {delays.head.side for delays in message.heads}

        def updated(prior: NavigationFilter) -> EchoUpdate:
            return update_from_echoes(prior, message, last, self._jerk_m_s3, self._two_sided, self._use_slant_plane)

        update = updated(self._kalman)
        if update.accepted_surges or self._last_update.accepted_surges:
            return update
        if not any(delays.surge for delays in message.heads):
            return update
        # The surge was rejected by a predicted velocity that the last ping's echoes did not confirm.
        # Reinitialise the velocity from the echoes, provided that they then all pass.
        inflated = self._kalman.copy()
        inflated.inflate_motion_covariance(message.context.time_s - last.time_s)
        retry = updated(inflated)
        return retry if all(check.accepted for check in retry.checks) else update

    def _manoeuvre_is_covered(self, update: EchoUpdate) -> bool:
        """Whether the jerk of the last three steps is well within the process noise as it stands.

        A misfit of the model also passes for a manoeuvre. It must not raise the noise without limit, since the surge
        could then no longer tell the step from a change of speed.
        """
        if len(self._pings) < STEPS_KEPT:
            return False
        latest_m, earlier_m, earliest_m = self._kalman.mean[STEPS].reshape(-1, 3)[:3]
        jerk_m_s3 = np.abs(latest_m - 2 * earlier_m + earliest_m).max() / self._period_s**3
        return update.any_accepted and bool(_JERK_INFLATION * jerk_m_s3 < self._jerk_m_s3)

    def _inflate_process_noise(self) -> None:
        self._jerk_m_s3 = min(_JERK_INFLATION * self._jerk_m_s3, MAX_JERK_M_S3)

    def _check_side_consistency(self, message: Delays, update: EchoUpdate) -> None:
        """If a side's delays keep being rejected, the estimated misalignment may be the cause, so it is reset."""
        if self._two_sided and len(update.accepted_delays) < len(message.heads):
            self._inconsistency_count += 1
        else:
            self._inconsistency_count *= _INCONSISTENCY_DECAY
        if self._inconsistency_count >= _MAX_INCONSISTENCY_COUNT:
            self._inconsistency_count = 0
            self._kalman.reset(MOUNTING, 0.0, np.radians(self._config.mounting_sigma_deg))

    def _predict_to_ping(self, last: Context | None, context: Context) -> list[InnovationCheck]:
        """Predict across the gap since the last ping, or reinitialise if nothing measured it, and fuse the sensors."""
        if last:
            gap_s = context.time_s - last.time_s
            pings = context.number - last.number
            self._jerk_m_s3 = max(self._config.jerk_m_s3, self._jerk_m_s3 * np.exp(-abs(gap_s) / _JERK_DECAY_S))
            self._kalman.begin_step()
            if _can_predict_across(last, context):
                steps = min(max(pings, math.ceil(gap_s / _MAX_PREDICTION_S)), _MAX_PREDICTIONS)
                return self._predict_and_aid(context, gap_s, steps, -np.inf, self._jerk_m_s3)
            by_count_s = max(pings, 1) * self._period_s
            displacement_m, sigma_m = dead_reckon(last, context, self._kalman.mean[VELOCITY], by_count_s)
            self._kalman.reinitialise(displacement_m, sigma_m)
        return self._predict_and_aid(context, 0.0, 1, context.time_s - _MAX_UNAIDED_S, INITIAL_JERK_SIGMA_M_S3)

    def _predict_and_aid(
        self, context: Context, gap_s: float, steps: int, oldest_s: float, jerk_m_s3: float
    ) -> list[InnovationCheck]:
        """Predict in equal steps, and fuse each sensor sample from `oldest_s` on at the step nearest to it."""
        kalman = self._kalman
        dt_s = gap_s / steps
        times_s = [context.time_s - dt_s * n for n in reversed(range(steps))]
        edges_s = [oldest_s, *((a + b) / 2 for a, b in pairwise(times_s)), np.inf]
        bias_rotations = error_rotation_vectors(context.attitude, context.attitude.sigma_rad)
        checks = []
        for n, time_s in enumerate(times_s):
            kalman.predict(dt_s, jerk_m_s3, bias_rotations)
            # Echoes constrain only the moments after the ping that they measured, and surge alone only one axis.
            sonar_aided = bool(self._last_update.accepted_delays) and n == 0 and gap_s > 0
            step = PredictionStep(time_s, gap_s * (n + 1) / steps, edges_s[n], edges_s[n + 1], jerk_m_s3, sonar_aided)
            checks += self._aiding.fuse(kalman, context, step)
            if self._aiding.manoeuvre_detected:
                self._aiding.manoeuvre_detected = False
                self._inflate_process_noise()
                jerk_m_s3 = max(jerk_m_s3, self._jerk_m_s3)
        if kalman.diverged:
            kalman.reinitialise(np.zeros(3), 0.0)
        return checks[-_MAX_CHECKS:]

    def _navigation(
        self, message: Delays, context: Context, checks: list[InnovationCheck], update: EchoUpdate
    ) -> Navigation:
        """`message` has the sensor's own attitude, and `context` the corrected one."""
        kalman = self._kalman
        mean = kalman.mean
        sigma = np.sqrt(np.abs(kalman.covariance.diagonal()))
        velocity = kalman.in_world(VELOCITY.start, context.attitude)
        accepted = [(message.heads[n], observed) for n, observed in update.accepted_delays]

        def estimate(states: slice, scale: float = 1.0) -> Estimate:
            return Estimate(mean[states] * scale, sigma[states] * scale)

        return Navigation(
            number=context.number,
            time_s=context.time_s,
            position_m=mean[POSITION].copy(),
            position_sigma_m=sigma[POSITION],
            velocity_m_s=velocity.value,
            velocity_covariance=velocity.covariance,
            body=body_velocity(kalman, context, valid=bool(update.accepted_delays and update.accepted_surges)),
            acceleration_m_s2=mean[ACCELERATION].copy(),
            angles_rad=context.attitude.angles_rad[0],
            source="sonar" if update.any_accepted else "coast",
            steps=tuple(smoothed_step(kalman, age, ping) for age, ping in enumerate(self._pings)),
            yaw_rad=dpca_yaw(message, [delays for delays, _ in accepted]),
            floor=tuple(
                floor_points(kalman, delays, observed, context)
                for delays, observed in accepted
                if observed.interferometric
            ),
            dvl_errors=estimate(DVL_ERRORS),
            mounting_rad=estimate(MOUNTING) if self._two_sided else None,
            sound_speed_error_m_s=estimate(SOUND_SPEED, context.sound_speed.sigma_m_s),
            verdicts=tuple(checks),
            origin_deg=self._aiding.position.origin_deg,
            track_s=self._track_s,
            attitude_correction_rad=self._attitude.correction_rad,
        )


def _can_predict_across(last: Context, context: Context) -> bool:
    """Whether the gap between two pings is of a usable length, with DVL samples often enough across it."""
    measured_s = [last.time_s, *context.dvl.time_s.tolist(), context.time_s]
    if max(b - a for a, b in pairwise(measured_s)) > _MAX_UNAIDED_S:
        return False
    return 0 < context.time_s - last.time_s <= _MAX_PREDICTIONS * _MAX_PREDICTION_S
