"""The micronavigation stage: one Kalman filter over echoes, attitude, DVL, depth and fixes."""

import math
from collections import deque
from dataclasses import dataclass
from itertools import pairwise
from statistics import fmean

import numpy as np

from rtsas.arrays import Floats
from rtsas.config import MicronavConfig
from rtsas.geometry import world_from_body
from rtsas.messages import (
    BodyVelocity,
    Context,
    Delays,
    Estimate,
    FloorPoints,
    HeadDelays,
    InnovationCheck,
    Navigation,
    Step,
)
from rtsas.navigation.micronav import slant_plane
from rtsas.navigation.micronav import state as part
from rtsas.navigation.micronav.aiding import Aiding, AidingState
from rtsas.navigation.micronav.echo_model import Sightlines
from rtsas.navigation.micronav.echo_update import EchoUpdate, update_from_echoes
from rtsas.navigation.micronav.state import State, bias_effect, rotation_axes
from rtsas.rays import refract
from rtsas.stage import Stage

_LONGEST_ADVANCE_S = 0.5
_MAX_ADVANCES = 2400  # 20 minutes
_BLIND_S = 5.0  # over a longer time with neither pings nor DVL, the last motion says nothing
_MAX_VERDICTS = 256  # of the sensors in one gap
_SETTLE_TIME_S = 6.0  # for the jerk that a manoeuvre raised to fall back
_MAX_QUARRELS = 8
_FORGIVENESS = 0.9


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


class Micronav(Stage):
    state_type = MicronavState

    def __init__(self, config: MicronavConfig) -> None:
        super().__init__()
        self._config = config
        self._jerk_m_s3 = config.jerk_m_s3
        self._state = State(np.radians(config.mounting_sigma_deg))
        self._aiding = Aiding()
        self._pings: deque[Context] = deque(maxlen=part.STEPS_KEPT)  # latest first
        self._baseline = config.method == "slant-plane"
        self._echoes = EchoUpdate(self._state)  # of the last ping
        self._quarrels = 0.0
        self._sides: set[float] = set()  # that have measured; one alone cannot be askew
        self._period_s = self._track_s = 0.0

    def state(self) -> MicronavState | None:
        if not self._pings:
            return None
        filtered = self._state.mean, self._state.covariance, self._pings[0], self._jerk_m_s3
        return MicronavState(*filtered, self._period_s, self._track_s, tuple(self._sides), self._aiding.state())

    def resume(self, state: MicronavState) -> None:
        """The next ping then coasts over those that were missed."""
        self._state.mean = state.mean
        self._state.covariance = state.covariance
        self._jerk_m_s3 = state.jerk_m_s3
        self._period_s = state.period_s
        self._sides = set(state.sides)
        self._track_s = state.track_s
        self._pings.appendleft(state.last)
        self._aiding.resume(state.aiding)

    def process(self, message: Delays) -> list[Navigation]:
        context = message.context
        last = self._pings[0] if self._pings else None
        if not last:
            self._track_s = context.time_s
        elif context.number <= last.number:
            self._pings.clear()  # their steps' numbers would be taken for the new pings'
        verdicts = self._coast(last, context)
        if self._baseline:
            message = slant_plane.one_array(message)
        echoes = EchoUpdate(self._state)
        if last and message.earlier and (message.earlier.number, message.earlier.time_s) == (last.number, last.time_s):
            self._period_s = context.time_s - last.time_s
            echoes = self._listen(message, last)
        self._state = echoes.state
        self._echoes = echoes
        if echoes.manoeuvred:
            self._roughen()
        self._watch_sides(message, echoes)
        self._pings.appendleft(context)
        return [self._navigation(message, [*verdicts, *echoes.verdicts], echoes)]

    def _listen(self, message: Delays, last: Context) -> EchoUpdate:
        self._sides |= {delays.head.side for delays in message.heads if not self._baseline}
        settings = self._jerk_m_s3, len(self._sides) > 1, self._baseline
        echoes = update_from_echoes(self._state, message, last, *settings)
        if echoes.surges or self._echoes.surges or not any(delays.surge for delays in message.heads):
            return echoes
        # Speckle contradicts a motion that no echo has confirmed. If the echoes all agree, start again from them.
        doubted = self._state.copy()
        doubted.forget_motion(message.context.time_s - last.time_s)
        afresh = update_from_echoes(doubted, message, last, *settings)
        return afresh if all(verdict.accepted for verdict in afresh.verdicts) else echoes

    def _roughen(self) -> None:
        self._jerk_m_s3 = min(2 * self._jerk_m_s3, part.MAX_JERK_M_S3)

    def _watch_sides(self, message: Delays, echoes: EchoUpdate) -> None:
        """If the sides keep disagreeing, what was learned of their mounting may be the cause."""
        quarrel = len(self._sides) > 1 and len(echoes.sightlines) < len(message.heads)
        self._quarrels = self._quarrels + 1 if quarrel else self._quarrels * _FORGIVENESS
        if self._quarrels >= _MAX_QUARRELS:
            self._quarrels = 0
            self._state.reset(part.MOUNTING, 0.0, np.radians(self._config.mounting_sigma_deg))

    def _coast(self, last: Context | None, context: Context) -> list[InnovationCheck]:
        """Advance to the ping, in parts if it is long since the last, taking each sensor sample near its own time."""
        state = self._state
        aiding = self._aiding
        verdicts = []
        seconds = 0.0
        parts = 1
        since_s = context.time_s - _BLIND_S
        jerk_m_s3 = part.UNKNOWN_JERK_M_S3
        if last:
            gap_s = context.time_s - last.time_s
            self._jerk_m_s3 = max(self._config.jerk_m_s3, self._jerk_m_s3 * np.exp(-abs(gap_s) / _SETTLE_TIME_S))
            state.begin_step()
            heard_s = [last.time_s, *context.dvl.time_s.tolist(), context.time_s]
            if (
                max(b - a for a, b in pairwise(heard_s)) > _BLIND_S
                or not 0 < gap_s <= _MAX_ADVANCES * _LONGEST_ADVANCE_S
            ):
                pinged_s = max(context.number - last.number, 1) * self._period_s
                state.leap(*aiding.reckoned(last, context, state.mean[part.VELOCITY], pinged_s))
            else:
                seconds = gap_s
                since_s = -np.inf
                jerk_m_s3 = self._jerk_m_s3
                parts = min(max(context.number - last.number, math.ceil(gap_s / _LONGEST_ADVANCE_S)), _MAX_ADVANCES)
        times_s = [context.time_s - seconds / parts * n for n in reversed(range(parts))]
        edges_s = [since_s, *((a + b) / 2 for a, b in pairwise(times_s)), np.inf]
        bias_axes = rotation_axes(context.attitude, context.attitude.sigma_rad)
        for n, now_s in enumerate(times_s):
            state.advance(seconds / parts, jerk_m_s3, bias_axes)
            # Echoes speak only for the moments after the ping that they measured, and surge alone for one axis.
            echoes_hold = bool(self._echoes.sightlines) and n == 0 and seconds > 0
            verdicts += aiding.fuse(
                state, context, now_s, seconds * (n + 1) / parts, edges_s[n : n + 2], jerk_m_s3, echoes_hold
            )
            if aiding.jolted:
                aiding.jolted = False
                self._roughen()
                jerk_m_s3 = max(jerk_m_s3, self._jerk_m_s3)
        if state.adrift:
            state.leap(np.zeros(3), 0.0)
        return verdicts[-_MAX_VERDICTS:]

    def _navigation(self, message: Delays, verdicts: list[InnovationCheck], echoes: EchoUpdate) -> Navigation:
        context = message.context
        mean = self._state.mean
        sigma = np.sqrt(np.abs(self._state.covariance.diagonal()))
        velocity_m_s, velocity_covariance, _ = self._state.in_world(part.VELOCITY.start, context.attitude)
        accepted = [(message.heads[n], lines) for n, lines in echoes.sightlines]

        def estimate(of: slice, scale: float = 1.0) -> Estimate:
            return Estimate(mean[of] * scale, sigma[of] * scale)

        return Navigation(
            number=context.number,
            time_s=context.time_s,
            position_m=mean[part.POSITION].copy(),
            position_sigma_m=sigma[part.POSITION],
            velocity_m_s=velocity_m_s,
            velocity_covariance=velocity_covariance,
            body=self._body_velocity(context, echoes),
            acceleration_m_s2=mean[part.ACCELERATION].copy(),
            angles_rad=context.attitude.angles_rad[0],
            source="sonar" if echoes.measured else "coast",
            steps=tuple(self._step(age, ping) for age, ping in enumerate(self._pings)),
            yaw_rad=_echo_yaw(message, [delays for delays, _ in accepted]),
            floor=tuple(self._floor(*each, context) for each in accepted if each[1].from_rows),
            dvl_errors=estimate(part.DVL_ERRORS),
            mounting_rad=estimate(part.MOUNTING) if len(self._sides) > 1 else None,
            sound_speed_error_m_s=estimate(part.SOUND_SPEED, context.sound_speed.sigma_m_s),
            verdicts=tuple(verdicts),
            origin_deg=self._aiding.origin_deg,
            track_s=self._track_s,
        )

    def _body_velocity(self, context: Context, echoes: EchoUpdate) -> BodyVelocity:
        attitude = context.attitude
        state = self._state
        rotation, later = (world_from_body(angles_rad) for angles_rad in attitude.angles_rad[:2])
        turned = (rotation.T @ later).take([7, 2, 3])  # the skew part
        # The sensor's bias turns the state and this frame alike. Its jitter, on this ping and the last, does not.
        jitter = bias_effect(rotation_axes(attitude, attitude.jitter_rad), state.mean[part.VELOCITY])
        return BodyVelocity(
            velocity_m_s=state.mean[part.VELOCITY] @ rotation,
            covariance=rotation.T @ (state.covariance[part.VELOCITY, part.VELOCITY] + 2 * jitter @ jitter.T) @ rotation,
            turn_rad_s=turned / attitude.offset_s[1],
            listened_s=float(attitude.offset_s[-1]),
            valid=bool(echoes.sightlines and echoes.surges),
            altitude_m=context.altitude_m,
            sound_speed_m_s=context.sound_speed.at_sonar_m_s,
        )

    def _floor(self, delays: HeadDelays, lines: Sightlines, context: Context) -> FloorPoints:
        """The control points, moved from the earlier ping's frame to the world's."""
        state = self._state
        keep = lines.usable.nonzero()[0]
        within = ~delays.head.between_pings
        earlier_m = state.mean[part.POSITION] - state.mean[part.STEP]
        origin_m, points_m = (earlier_m + each.take(keep, 0) for each in (lines.origin_m, lines.points_m))
        angle_rad2 = lines.depression_sigma_rad**2 + context.attitude.roll_sigma_rad**2
        sigma_m = np.sqrt((lines.range_m * np.cos(lines.depression_rad)) ** 2 * angle_rad2 + state.covariance[2, 2])
        coherence = (within @ delays.coherence)[keep] / sum(within.tolist())
        return FloorPoints(delays.head.name, refract(origin_m, points_m, context.sound_speed), sigma_m[keep], coherence)

    def _step(self, age: int, context: Context) -> Step:
        displacement_m, _, sigma_m = self._state.in_world(part.STEPS.start + 3 * age, context.attitude)
        return Step(context.number, displacement_m, sigma_m)


def _echo_yaw(message: Delays, heads: list[HeadDelays]) -> Estimate | None:
    """The change of heading that the echoes saw. It is not fused: its errors would add up twice (Thomas 4.3.1)."""
    errors = [delays.yaw_error_rad for delays in heads if delays.yaw_error_rad]
    if not errors or not message.earlier:
        return None
    weights = [error.sigma.item() ** -2 for error in errors]
    error_rad = fmean([error.value.item() for error in errors], weights)
    earlier_rad, later_rad = (
        fmean(each.attitude.angles_rad[:, 2].tolist()) for each in (message.earlier, message.context)
    )
    turn_rad = math.remainder(later_rad - earlier_rad + error_rad, 2 * np.pi)
    return Estimate(np.array([turn_rad]), np.array([sum(weights) ** -0.5]))
