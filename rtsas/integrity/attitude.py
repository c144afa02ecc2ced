"""Checks the attitude sensor against the rotation that the echoes measure."""

import math
from statistics import fmean
from typing import NamedTuple

import numpy as np

from rtsas.echo_rotation import HEADING, PITCH, pooled_rotation, sensor_rotation_rad
from rtsas.integrity.evidence import RunningMean, Streak, pings_ago
from rtsas.integrity.kinds import Disagreement
from rtsas.messages import Delays, Navigation

_ANGLES = "roll", "pitch", "heading"
# These are empirical.
_SUM_TIME_S = 2.0  # over which the differences are summed into an angle
_MEAN_TIME_S = 10.0
_NOISE_PINGS = 20
_MAX_NOISE_RATIO = 4.0  # over the CRLB; more would let a fault pass for noise
_SIGMAS = 4.0
_CORRELATION_GAIN = 2.2  # of the echoes' summed errors, over that of white noise; the seafloor's shape lasts
_MIN_TOLERANCE_RAD = math.radians(0.02)
_MODEL_ERROR = 0.02  # of the rotation
_MAX_UNSEEN_BIAS_RAD = math.radians(0.3)  # in one ping, from a bent row
_MAX_OVERLAP_SHIFT = 1.5  # spacings, after which the overlap has other elements and so another bias
_MIN_PINGS = 3  # in a row
_REVERSED_SLOPE = -1.5  # of the difference against the sensor's rotation; a wrong sign gives -2
_MIN_SLOPE_PINGS = 10


class _AngleStep(NamedTuple):
    """One angle's change between two pings."""

    sensor_rad: float
    error_rad: float  # the echoes' less the sensor's; this and the next two as in `EchoRotation`
    sigma_rad: float
    bias_rad: float
    turn_rad: float  # the change in heading, which biases the other two angles
    overlap_shift: float  # from its recent mean, in spacings
    sensor_sigma_rad: float  # its stated accuracy


class _AngleCheck:
    def __init__(self) -> None:
        self.streak = Streak()
        self.difference_rad = 0.0
        self.tolerance_rad = 0.0
        self._mean_error = RunningMean()
        self._mean_rotation = RunningMean()
        self._noise_rad2 = RunningMean()
        self._products = RunningMean()
        self._squares = RunningMean()
        self._recent_rad: list[float] = []
        self._variance_rad2 = 0.0
        self._model_error_rad = 0.0
        self._sensor_sigma_rad = 0.0
        self._earlier: _AngleStep | None = None  # unless it was an outlier

    @property
    def reversed(self) -> bool:
        squares = self._squares
        return squares.count >= _MIN_SLOPE_PINGS and self._products.value < _REVERSED_SLOPE * squares.value

    def _without_outlier(self, step: _AngleStep) -> _AngleStep:
        """A lone leap of the echoes' angle is a phase wrap. If the sensor leapt instead, the error is real."""
        earlier = self._earlier
        self._earlier = step
        if earlier is None:
            return step
        leap_rad = abs(step.error_rad - earlier.error_rad)
        if leap_rad < max(self.tolerance_rad, 2 * abs(step.sensor_rad - earlier.sensor_rad)):
            return step
        self._earlier = None
        return step._replace(error_rad=earlier.error_rad)

    def add(self, step: _AngleStep, number: int, period_s: float) -> None:
        step = self._without_outlier(step)
        memory = _MEAN_TIME_S / period_s
        # Mismatched channels give a steady difference, which is no fault of the sensor's.
        max_bias_rad = _SIGMAS * step.bias_rad + _MAX_UNSEEN_BIAS_RAD
        bias_rad = min(max(self._mean_error.add(step.error_rad, memory), -max_bias_rad), max_bias_rad)
        rotation_rad = step.sensor_rad - self._mean_rotation.add(step.sensor_rad, memory)
        self._products.add(rotation_rad * (step.error_rad - self._mean_error.value), memory)
        self._squares.add(rotation_rad**2, memory)

        # A real error changes smoothly, so second differences show the echoes' noise.
        self._recent_rad = [*self._recent_rad[-2:], step.error_rad]
        if len(self._recent_rad) == 3:
            first, second, third = self._recent_rad
            self._noise_rad2.add((first - 2 * second + third) ** 2 / 6, _NOISE_PINGS)
        kept = math.exp(-period_s / _SUM_TIME_S)
        self.difference_rad = kept * self.difference_rad + step.error_rad - bias_rad
        most_rad2 = (_MAX_NOISE_RATIO * step.sigma_rad) ** 2 + step.sensor_sigma_rad**2
        noise_rad2 = min(max(step.sigma_rad**2, self._noise_rad2.value), most_rad2)
        self._variance_rad2 = kept**2 * self._variance_rad2 + noise_rad2
        rotations_rad = abs(rotation_rad) + abs(step.turn_rad)
        model_error_rad = _MODEL_ERROR * rotations_rad + 2 * step.bias_rad * step.overlap_shift
        self._model_error_rad = kept * self._model_error_rad + model_error_rad
        # An angle that was guessed across a gap in the samples stays in the mean for as long as that lasts.
        self._sensor_sigma_rad = max(step.sensor_sigma_rad, math.exp(-1 / memory) * self._sensor_sigma_rad)
        sigma_rad = math.sqrt(_CORRELATION_GAIN**2 * self._variance_rad2 + self._sensor_sigma_rad**2)
        self.tolerance_rad = _SIGMAS * sigma_rad + self._model_error_rad + _MIN_TOLERANCE_RAD
        self.streak.add(abs(self.difference_rad) > self.tolerance_rad, number, period_s)


class AttitudeCheck:
    def __init__(self) -> None:
        self._angles = [_AngleCheck() for _ in _ANGLES]
        self._overlap = RunningMean()

    def add(self, delays: Delays, navigation: Navigation, period_s: float) -> list[Disagreement]:
        surges = [2 * each.surge.distance_m / each.head.spacing_m for each in delays.heads if each.surge]
        if not (delays.earlier and surges and period_s):
            return []
        overlap = fmean(surges)
        shift = min(abs(overlap - self._overlap.add(overlap, _MEAN_TIME_S / period_s)), _MAX_OVERLAP_SHIFT)
        echoes = pooled_rotation(delays.heads)
        attitude = delays.context.attitude
        jitter_rad = np.maximum(attitude.jitter_rad, delays.earlier.attitude.jitter_rad)
        stated_rad = list(map(math.hypot, attitude.sigma_rad.tolist(), jitter_rad.tolist()))
        stated_rad[HEADING] = math.hypot(stated_rad[HEADING], echoes.heading_per_pitch * stated_rad[PITCH])
        sensor_rad = sensor_rotation_rad(delays.earlier, delays.context)
        columns = sensor_rad, *echoes[:3], sensor_rad[HEADING] * np.array([1, 1, 0])
        steps = map(_AngleStep, *(each.tolist() for each in columns), [shift] * 3, stated_rad)
        found = []
        for name, check, step in zip(_ANGLES, self._angles, steps, strict=True):
            if math.isnan(step.error_rad):
                continue
            check.add(step, navigation.number, period_s)
            if check.streak.lasted(_MIN_PINGS):
                found.append(_disagreement(name, check, navigation.number, period_s))
        return found


def _disagreement(name: str, check: _AngleCheck, number: int, period_s: float) -> Disagreement:
    if check.reversed:
        cause = f"The echoes measure {name} in the opposite sense to the attitude sensor"
        return Disagreement("attitude-sign", cause, -math.inf, name)
    cause = (
        f"The echoes and the attitude sensor differ in {name} by {abs(math.degrees(check.difference_rad)):.2f} degrees "
        f"within seconds, where their accuracies allow {math.degrees(check.tolerance_rad):.2f}"
    )
    return Disagreement("attitude", cause, pings_ago(number, _MEAN_TIME_S, period_s), name)
