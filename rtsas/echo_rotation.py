"""The rotation between two pings that all heads' echoes measure, less the attitude sensor's."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from rtsas.arrays import Floats
from rtsas.messages import Context, EchoRotation, HeadDelays

ROLL, PITCH, HEADING = range(3)
_MIN_PITCH_LEVERAGE = 0.1  # the difference between two sides' `per_pitch`


class RotationErrors(NamedTuple):
    """Each is (3,): roll, pitch and heading, as in `EchoRotation`. An angle that was not measured is NaN."""

    error_rad: Floats
    sigma_rad: Floats
    bias_rad: Floats
    heading_per_pitch: float  # with one side, the error in heading holds so much of that in pitch


def pooled_rotation(heads: Iterable[HeadDelays]) -> RotationErrors:
    """Pitch is measured only with both sides, whose yaw it changes in opposite senses."""
    heads = list(heads)
    axes = np.full((3, 3), np.nan)
    if roll := _mean([delays.roll for delays in heads if delays.roll]):
        axes[ROLL] = roll.error_rad, roll.sigma_rad, roll.bias_rad
    sides = [_mean([each.yaw for each in heads if each.yaw and each.head.side == side]) for side in (-1, 1)]
    port, starboard = sides
    if port and starboard and abs(leverage := port.per_pitch - starboard.per_pitch) > _MIN_PITCH_LEVERAGE:
        axes[PITCH] = _combined(port, 1 / leverage, starboard, -1 / leverage)
        axes[HEADING] = _combined(port, -starboard.per_pitch / leverage, starboard, port.per_pitch / leverage)
    elif yaw := _mean([each for each in sides if each]):
        axes[HEADING] = yaw.error_rad, yaw.sigma_rad, yaw.bias_rad
        return RotationErrors(axes[:, 0], axes[:, 1], axes[:, 2], yaw.per_pitch)
    return RotationErrors(axes[:, 0], axes[:, 1], axes[:, 2], 0.0)


def sensor_rotation_rad(earlier: Context, later: Context) -> Floats:
    """(3,) the change in roll, pitch and heading, between the middles of the two listening times."""
    before_rad, after_rad = (each.attitude.angles_rad[len(each.attitude.angles_rad) // 2] for each in (earlier, later))
    return (after_rad - before_rad + np.pi) % (2 * np.pi) - np.pi


def _mean(rotations: list[EchoRotation]) -> EchoRotation | None:
    if len(rotations) < 2:
        return next(iter(rotations), None)
    information = sum(each.sigma_rad**-2 for each in rotations)
    weighted = [(each.sigma_rad**-2 / information, each) for each in rotations]
    return EchoRotation(
        error_rad=sum(weight * each.error_rad for weight, each in weighted),
        sigma_rad=information**-0.5,
        bias_rad=math.hypot(*(weight * each.bias_rad for weight, each in weighted)),
        per_pitch=sum(weight * each.per_pitch for weight, each in weighted),
    )


def _combined(a: EchoRotation, weight_a: float, b: EchoRotation, weight_b: float) -> tuple[float, float, float]:
    return (
        weight_a * a.error_rad + weight_b * b.error_rad,
        math.hypot(weight_a * a.sigma_rad, weight_b * b.sigma_rad),
        math.hypot(weight_a * a.bias_rad, weight_b * b.bias_rad),
    )
