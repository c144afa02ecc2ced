"""Aiding by the depth gauge, which also feels the waves, and may jump or stick."""

import math

import numpy as np

from rtsas.geometry import taylor_terms
from rtsas.messages import Depth, InnovationCheck
from rtsas.navigation.micronav.gates import (
    NIS_GATES,
    InnovationGate,
    JumpVote,
    PositionSample,
    PredictionStep,
    forget_position,
    position_measurement,
)
from rtsas.navigation.micronav.kalman import Measurement, NavigationFilter
from rtsas.navigation.micronav.state import DOWN, RATES, STEP, WAVE
from rtsas.navigation.micronav.wave_pressure import WaveEstimator

# These are empirical.
_MIN_JUMP_M = 0.1
_MAX_WAVE_RATE_M_S = 0.7  # a reading that leaves the filter faster than this has jumped
_JUMP_SIGMAS = 6.0
_LONGEST_JUMP_S = 60.0  # after which a gauge that still moves takes over
_FROZEN_RATIO = 4.0  # of the usual number of equal readings in a row
_MEMORY_RUNS = 20
_COARSE_COUNT = 1.5  # usual equal readings in a row, above which rounding outweighs noise
_MAX_RESOLUTION_M = 0.15
_MAX_SPACING_S = 2.0
_SETTLING_S = 3.0  # waves found later than this have had less and less part in the depth

_STEP_DOWN = STEP.stop - 1


class _Repeats:
    """Tells a gauge that has frozen from a coarse one, which has always repeated its readings."""

    def __init__(self) -> None:
        self._reading_m = math.nan
        self._count = 0  # of that reading, in a row
        self.runs = 0  # of equal readings, that have ended
        self._usual_count = 0.0
        self._resolution_m = _MAX_RESOLUTION_M

    @property
    def rounding_sigma_m(self) -> float:
        """The error of rounding, as white noise that would carry as little information."""
        coarse = self._usual_count > _COARSE_COUNT and self._resolution_m < _MAX_RESOLUTION_M
        return self._resolution_m * math.sqrt(self._usual_count / 12) if coarse else 0.0

    def frozen(self, reading_m: float) -> bool:
        if reading_m != self._reading_m and self._count:
            self.runs += 1
            self._resolution_m = min(self._resolution_m, abs(reading_m - self._reading_m))
            self._usual_count += (self._count - self._usual_count) / min(self.runs, _MEMORY_RUNS)
            self._count = 0
        self._reading_m = reading_m
        self._count += 1
        return self.runs > 0 and self._count > _FROZEN_RATIO * self._usual_count


class DepthAiding:
    def __init__(self) -> None:
        self.gate = InnovationGate("depth")
        self.vote = JumpVote()
        self._waves = WaveEstimator()
        self._heave_m = 0.0  # the sum of the steps up to the earlier ping
        self._heave_variance_m2 = 0.0  # of those since the wave estimator's last reading
        self._largest_m = 0.0  # of the waves' sigmas that the depth has allowed for
        self._repeats = _Repeats()
        self._has_moved = False  # a gauge that gave one value from the start, and then came alive, was not yet working

    def end_step(self, kalman: NavigationFilter) -> None:
        """Call when a ping's step is final."""
        self._heave_m += kalman.mean[_STEP_DOWN]
        self._heave_variance_m2 += abs(kalman.covariance[_STEP_DOWN, _STEP_DOWN])

    def rejects(self, kalman: NavigationFilter, depth: Depth, step: PredictionStep) -> bool:
        """Whether any of the step's readings would fail the gate."""
        measurements = (_measurement(kalman, self._sample(depth, n, step), step) for n in step.samples(depth.time_s))
        return self.gate.initialised and any(kalman.nis(each) > NIS_GATES[1] for each in measurements)

    def fuse(self, kalman: NavigationFilter, depth: Depth, step: PredictionStep) -> list[InnovationCheck]:
        indices = step.samples(depth.time_s)
        return [self._fuse_one(kalman, depth, n, step, watch_waves=n == indices[-1]) for n in indices]

    def _fuse_one(
        self, kalman: NavigationFilter, depth: Depth, n: int, step: PredictionStep, watch_waves: bool
    ) -> InnovationCheck:
        time_s = float(depth.time_s[n])
        reading_m = float(depth.depth_m[n])
        frozen = self._repeats.frozen(reading_m)
        sample = self._sample(depth, n, step)
        measurement = _measurement(kalman, sample, step)
        limit_m = self._jump_limit_m(kalman, measurement, time_s)
        jumped = self.gate.initialised and abs(measurement.innovation[0]) > limit_m
        if frozen and self.gate.initialised:
            return InnovationCheck("depth", measurement.innovation, kalman.nis(measurement) / NIS_GATES[1], False)
        if jumped:
            self.vote.dissent(time_s, measurement.innovation, limit_m)
            revived = not self._has_moved and self._repeats.runs > self.vote.dissents // 2
            # Exactly zero is what a gauge sends when it has no reading.
            takes_over = reading_m != 0 and self.vote.outvoted(0.0 if revived else _LONGEST_JUMP_S)
        else:
            self.vote.agree(time_s)
            takes_over = self.gate.timed_out or not self.gate.initialised
            self._has_moved |= self._repeats.runs > 0 or self.vote.support_s > _LONGEST_JUMP_S
        if jumped and takes_over:
            self.vote.take_over()
            self._waves.restart()
            self._largest_m = 0.0
        elif not jumped and reading_m == 0:
            self.vote.support_s = 0.0
        if watch_waves and not jumped and step.sonar_aided:
            self._watch_waves(kalman, sample, time_s, float(measurement.innovation[0]))
        if takes_over:
            forget_position(kalman, sample)
        return self.gate.fuse(kalman, measurement, refuse=jumped and not takes_over)

    def _jump_limit_m(self, kalman: NavigationFilter, measurement: Measurement, time_s: float) -> float:
        """The innovation that neither noise nor waves could give so soon after the last reading."""
        spacing_s = min(abs(time_s - self.vote.time_s), _MAX_SPACING_S)
        sigma_m = math.sqrt(abs(kalman.innovation_covariance(measurement).item()))
        return _MIN_JUMP_M + _MAX_WAVE_RATE_M_S * spacing_s + _JUMP_SIGMAS * sigma_m

    def _watch_waves(self, kalman: NavigationFilter, sample: PositionSample, time_s: float, lag_m: float) -> None:
        since_ping_m = kalman.mean[_STEP_DOWN] + kalman.mean[RATES][2::3] @ taylor_terms(sample.offset_s)[1:]
        sigma_m = math.sqrt(sample.sigma_m**2 + abs(kalman.covariance[_STEP_DOWN, _STEP_DOWN]) + 1e-8)
        residual_m = sample.position_m[0] - self._heave_m - since_ping_m
        self._waves.add(time_s, float(residual_m), sigma_m, math.sqrt(self._heave_variance_m2))
        self._heave_variance_m2 = 0.0
        model = self._waves.model
        depth_share = _SETTLING_S / max(self.vote.support_s, _SETTLING_S) if model.sigma_m > self._largest_m else 0.0
        self._largest_m = max(self._largest_m, model.sigma_m)
        kalman.set_waves(model, depth_share, lag_m)

    def _sample(self, depth: Depth, n: int, step: PredictionStep) -> PositionSample:
        sigma_m = math.hypot(depth.sigma_m, self._repeats.rounding_sigma_m)
        return PositionSample(depth.time_s[n] - step.time_s, DOWN, depth.depth_m[n : n + 1], sigma_m)


def _measurement(kalman: NavigationFilter, sample: PositionSample, step: PredictionStep) -> Measurement:
    jacobian, innovation, noise = position_measurement(kalman, sample, step.jerk_m_s3)
    phase_rad = 2 * np.pi * sample.offset_s / kalman.waves.period_s
    jacobian[0, WAVE] = math.cos(phase_rad), math.sin(phase_rad)
    innovation = innovation - jacobian[:, WAVE] @ kalman.mean[WAVE]
    return Measurement(jacobian, innovation, noise + kalman.waves.extra_noise_m**2)
