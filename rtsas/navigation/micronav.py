"""The micronavigation stage: one Kalman filter over echoes, attitude, DVL and depth."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from rtsas.arrays import Floats
from rtsas.config import MicronavConfig
from rtsas.geometry import Motion, world_from_body
from rtsas.messages import Context, Delays, Navigation, Step, Verdict
from rtsas.navigation import echo_model
from rtsas.navigation.aiding import Gate, dvl_measurement, position_measurement
from rtsas.navigation.echo_fusion import choose, stack
from rtsas.navigation.echo_rows import EchoRows, sightline_rows, surge_rows
from rtsas.navigation.state import (
    ACCELERATION,
    ATTITUDE_BIAS,
    EARLIER_RATES,
    POSITION,
    RATES,
    SIZE,
    STEP,
    STEPS,
    STEPS_KEPT,
    SURGE_BIAS,
    UNKNOWN_SPEED_M_S,
    VELOCITY,
    State,
    bias_effect,
    manoeuvre_covariance,
)
from rtsas.stage import Stage

_DOWN = slice(2, 3)
_UNKNOWN_POSITION_M = 100.0
_LONGEST_ADVANCE_S = 0.5
_MAX_ADVANCES = 200
_SETTLE_TIME_S = 10.0  # for the jerk that a manoeuvre raised to fall back
_MAX_JERK_M_S3 = 100.0
_MAX_ITERATIONS = 4
_LINEAR_M_S = 0.005  # a velocity wrong by this much moves a delay by micrometres


@dataclass(frozen=True)
class _Candidate:
    source: str
    rows: EchoRows
    misfit_m: Floats


class Micronav(Stage):
    def __init__(self, config: MicronavConfig) -> None:
        super().__init__()
        self._calm_jerk_m_s3 = self._jerk_m_s3 = config.jerk_m_s3
        self._state = State(config.jerk_m_s3)
        self._pings: deque[Context] = deque(maxlen=STEPS_KEPT)  # latest first
        self._dvl, self._depth = Gate("dvl"), Gate("depth")
        self._has_depth = self._anchored = self._echoes_hold = False
        self._origin_deg: Floats | None = None

    def process(self, message: Delays) -> list[Navigation]:
        context, last = message.context, self._pings[0] if self._pings else None
        if last and context.time_s <= last.time_s:
            self.dropped["ping time does not rise"] += 1
            return []
        verdicts = self._coast(last, context)
        measured = False
        if last and message.earlier and message.earlier.number == last.number:
            echo_verdicts = self._fuse_echoes(message, last)
            measured = any(verdict.accepted for verdict in echo_verdicts)
            verdicts += echo_verdicts
        self._echoes_hold = measured
        self._anchor(context)
        self._pings.appendleft(context)
        return [self._navigation(context, "sonar" if measured else "coast", verdicts)]

    def _coast(self, last: Context | None, context: Context) -> list[Verdict]:
        """Advance to the ping, in parts if it is long since the last, taking each sensor sample near its own time."""
        if last is None:
            return self._fuse_sensors(context, context.time_s, -np.inf, np.inf)
        seconds = context.time_s - last.time_s
        parts = min(max(context.number - last.number, int(np.ceil(seconds / _LONGEST_ADVANCE_S)), 1), _MAX_ADVANCES)
        self._jerk_m_s3 = max(self._calm_jerk_m_s3, self._jerk_m_s3 * np.exp(-seconds / _SETTLE_TIME_S))
        self._state.begin_step()
        verdicts, bias_axes = [], _rotation_axes(context, context.attitude.sigma_rad)
        times_s = np.linspace(last.time_s, context.time_s, parts + 1)[1:]
        edges_s = np.concatenate([[-np.inf], times_s[:-1] + seconds / parts / 2, [np.inf]])
        for time_s, start_s, stop_s in zip(times_s, edges_s[:-1], edges_s[1:], strict=True):
            self._state.advance(seconds / parts, self._jerk_m_s3, bias_axes)
            verdicts += self._fuse_sensors(context, time_s, start_s, stop_s)
        return verdicts

    def _fuse_sensors(self, context: Context, now_s: float, start_s: float, stop_s: float) -> list[Verdict]:
        state, dvl, depth, jerk, verdicts = self._state, context.dvl, context.depth, self._jerk_m_s3, []
        for n in np.flatnonzero((dvl.time_s >= start_s) & (dvl.time_s < stop_s)):
            if self._dvl.insistent and not self._echoes_hold:
                state.covariance += manoeuvre_covariance(1.0, UNKNOWN_SPEED_M_S)
            rotation = world_from_body(context.dvl_angles_rad[n])
            measured = dvl_measurement(state, dvl.time_s[n] - now_s, dvl.velocity_m_s[n], rotation, dvl.sigma_m_s, jerk)
            verdicts.append(self._dvl.fuse(state, measured))
        for n in np.flatnonzero((depth.time_s >= start_s) & (depth.time_s < stop_s)):
            if self._depth.insistent or not self._has_depth:
                state.reset(_DOWN, depth.depth_m[n], _UNKNOWN_POSITION_M)
                self._has_depth = True
            measured = position_measurement(
                state, depth.time_s[n] - now_s, _DOWN, depth.depth_m[n : n + 1], depth.sigma_m, jerk
            )
            verdicts.append(self._depth.fuse(state, measured))
        return verdicts

    def _anchor(self, context: Context) -> None:
        """The vehicle's own position fixes the frame, once."""
        if self._anchored or context.position is None:
            return
        self._anchored, coordinates = True, context.position.coordinates[0]
        if context.position.geographic:
            self._origin_deg = _origin_deg(coordinates, self._state.mean[:2])
        else:
            self._state.reset(slice(0, 2), coordinates, 0.0)

    def _fuse_echoes(self, message: Delays, last: Context) -> list[Verdict]:
        """An iterated update: if the answer lies far from where the model was linearised, go again from there."""
        prior, seconds = self._state, message.context.time_s - last.time_s
        about, innovations_m = prior, {}
        for _ in range(_MAX_ITERATIONS):
            candidates = self._candidates(message, last, about)
            innovations_m = {c.source: c.misfit_m for c in candidates} | innovations_m
            parts = [candidate.rows.about(prior.mean - about.mean) for candidate in candidates]
            choice = choose(prior, parts, seconds, self._jerk_m_s3)
            if choice is None:
                self._state = prior
                break
            self._state = state = prior.copy()
            state.covariance += manoeuvre_covariance(seconds, choice.manoeuvre_m_s3)
            measured = stack([parts[n] for n in choice.used], choice.cycles)
            state.update(measured.rows, measured.innovation, measured.noise)
            if np.abs(state.mean[VELOCITY] - about.mean[VELOCITY]).max() < _LINEAR_M_S:
                break
            about = state
        if choice and choice.manoeuvre_m_s3:
            self._jerk_m_s3 = min(2 * self._jerk_m_s3, _MAX_JERK_M_S3)
        score, used = (choice.score, choice.used) if choice else (np.inf, ())
        return [Verdict(c.source, innovations_m[c.source], score, n in used) for n, c in enumerate(candidates)]

    def _candidates(self, message: Delays, last: Context, state: State) -> list[_Candidate]:
        """Each head's delays and surge, linearised about `state`."""
        context, mean = message.context, state.mean
        motions = (
            Motion(np.vstack([np.zeros(3), mean[EARLIER_RATES].reshape(3, 3)]), last.attitude),
            Motion(np.vstack([mean[STEP], mean[RATES].reshape(3, 3)]), context.attitude),
        )
        jitter_axes = np.stack([_rotation_axes(c, c.attitude.jitter_rad) for c in (last, context)])
        sound_speed_m_s, found = context.sound_speed.at_sonar_m_s, []
        for delays in message.heads:
            lines = echo_model.sightlines(delays, motions, sound_speed_m_s)
            if lines.usable.any():
                rows = sightline_rows(lines, jitter_axes, mean[STEP], state.covariance[STEP, STEP])
                misfit_m = np.median(lines.displacements.misfit_m[lines.usable], keepdims=True)
                found.append(_Candidate(f"delay {delays.head.name}", rows, misfit_m))
            if delays.surge and (along := echo_model.surge(delays, motions, sound_speed_m_s)):
                rows = surge_rows(along, delays.surge.bias_sigma_m, jitter_axes, mean[SURGE_BIAS])
                found.append(_Candidate(f"surge {delays.head.name}", rows, along.misfit_m))
        return found

    def _navigation(self, context: Context, source: str, verdicts: list[Verdict]) -> Navigation:
        mean, covariance = self._state.mean, self._state.covariance
        velocity_m_s, velocity_covariance = self._in_world(VELOCITY, context)
        return Navigation(
            number=context.number,
            time_s=context.time_s,
            position_m=mean[POSITION].copy(),
            position_sigma_m=np.sqrt(np.abs(np.diag(covariance)[POSITION])),
            velocity_m_s=velocity_m_s,
            velocity_covariance=velocity_covariance,
            acceleration_m_s2=mean[ACCELERATION].copy(),
            angles_rad=context.attitude.angles_rad[0],
            source=source,
            steps=tuple(self._step(age, ping) for age, ping in enumerate(self._pings)),
            verdicts=tuple(verdicts),
            origin_deg=self._origin_deg,
        )

    def _step(self, age: int, context: Context) -> Step:
        displacement_m, covariance = self._in_world(slice(STEPS.start + 3 * age, STEPS.start + 3 * age + 3), context)
        level = world_from_body(context.attitude.angles_rad[0] * [0, 0, 1])
        return Step(context.number, displacement_m, np.sqrt(np.abs(np.diag(level.T @ covariance @ level))))

    def _in_world(self, part: slice, context: Context) -> tuple[Floats, Floats]:
        """A vector of the state and its covariance, with the attitude's bias and the doubt about it put in."""
        rows = np.zeros((3, SIZE))
        rows[:, part] = np.eye(3)
        rows[:, ATTITUDE_BIAS] = bias_effect(
            _rotation_axes(context, context.attitude.sigma_rad), self._state.mean[part]
        )
        return rows @ self._state.mean, rows @ self._state.covariance @ rows.T


def _rotation_axes(context: Context, size_rad: Floats) -> Floats:
    """(3, 3) world-frame rotation vectors, by rows, for errors of that size in roll, pitch and heading."""
    heading_rad = context.attitude.angles_rad[0, 2]
    cos, sin = np.cos(heading_rad), np.sin(heading_rad)
    return np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]]) * size_rad[:, None]


def _origin_deg(coordinates_deg: Floats, travelled_m: Floats) -> Floats:
    """Back along the track to the first ping, if the first position came later. A sphere serves for so short a way."""
    metres_per_deg = 111_195.0 * np.array([1, max(np.cos(np.radians(coordinates_deg[0])), 1e-6)])
    return coordinates_deg - travelled_m / metres_per_deg
