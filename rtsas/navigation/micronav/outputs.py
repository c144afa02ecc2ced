"""The parts of a `Navigation` message that are derived from the filter's state."""

import math
from statistics import fmean

import numpy as np

from rtsas.geometry import world_from_body
from rtsas.messages import BodyVelocity, Context, Delays, Estimate, FloorPoints, HeadDelays, Step
from rtsas.navigation.micronav.attitude_errors import attitude_jacobian, error_rotation_vectors
from rtsas.navigation.micronav.echo_model import LineOfSightDisplacements
from rtsas.navigation.micronav.kalman import NavigationFilter
from rtsas.navigation.micronav.state import POSITION, STEP, STEPS, VELOCITY
from rtsas.rays import refract

_SKEW_ELEMENTS = [7, 2, 3]  # of a flattened small rotation: its angles about x, y and z


def body_velocity(kalman: NavigationFilter, context: Context, valid: bool) -> BodyVelocity:
    attitude = context.attitude
    rotation = world_from_body(attitude.angles_rad[0])
    next_rotation = world_from_body(attitude.angles_rad[1])
    turn_rad = (rotation.T @ next_rotation).take(_SKEW_ELEMENTS)
    # The sensor's bias rotates the state and this frame alike. Its jitter, on this ping and the last, does not.
    jitter = attitude_jacobian(error_rotation_vectors(attitude, attitude.jitter_rad), kalman.mean[VELOCITY])
    return BodyVelocity(
        velocity_m_s=kalman.mean[VELOCITY] @ rotation,
        covariance=rotation.T @ (kalman.covariance[VELOCITY, VELOCITY] + 2 * jitter @ jitter.T) @ rotation,
        turn_rad_s=turn_rad / attitude.offset_s[1],
        listened_s=float(attitude.offset_s[-1]),
        valid=valid,
        altitude_m=context.altitude_m,
        sound_speed_m_s=context.sound_speed.at_sonar_m_s,
    )


def floor_points(
    kalman: NavigationFilter, delays: HeadDelays, observed: LineOfSightDisplacements, context: Context
) -> FloorPoints:
    """The usable control points in the world frame, corrected for refraction."""
    usable = observed.usable.nonzero()[0]
    earlier_m = kalman.mean[POSITION] - kalman.mean[STEP]
    origin_m = earlier_m + observed.origin_m.take(usable, 0)
    straight_m = earlier_m + observed.control_points.position_m.take(usable, 0)
    ground_range_m = observed.range_m * np.cos(observed.depression_rad)
    angle_variance = observed.depression_sigma_rad**2 + context.attitude.roll_sigma_rad**2
    sigma_m = np.sqrt(ground_range_m**2 * angle_variance + kalman.covariance[2, 2])
    within_ping = ~delays.head.between_pings
    coherence = (within_ping @ delays.coherence)[usable] / sum(within_ping.tolist())
    return FloorPoints(delays.head.name, refract(origin_m, straight_m, context.sound_speed), sigma_m[usable], coherence)


def smoothed_step(kalman: NavigationFilter, age: int, context: Context) -> Step:
    """The step that ended `age` pings ago, at the ping whose context that is."""
    step = kalman.in_world(STEPS.start + 3 * age, context.attitude)
    return Step(context.number, step.value, step.track_sigma)


def dpca_yaw(message: Delays, heads: list[HeadDelays]) -> Estimate | None:
    """The change of heading that the echoes measured. `message` must have the sensor's own attitude."""
    errors = [delays.yaw for delays in heads if delays.yaw]
    if not errors or not message.earlier:
        return None
    weights = [error.sigma_rad**-2 for error in errors]
    error_rad = fmean([error.error_rad for error in errors], weights)
    earlier_rad = fmean(message.earlier.attitude.angles_rad[:, 2].tolist())
    later_rad = fmean(message.context.attitude.angles_rad[:, 2].tolist())
    yaw_rad = math.remainder(later_rad - earlier_rad + error_rad, 2 * np.pi)
    return Estimate(np.array([yaw_rad]), np.array([sum(weights) ** -0.5]))
