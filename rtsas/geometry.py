"""The one travel-time model: a bistatic sonar whose receivers move while they listen.

There is no phase-centre or stop-and-hop approximation (Thomas 2020, 6.3.3). Rays are straight at the sound
speed of the sonar, so an angle is the angle of arrival; `rtsas.rays` refracts them. Vectors are in the world frame
(north, east, down) unless their names say `body` (forward, starboard, down).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rtsas.arrays import Floats
from rtsas.kernels.jit import inlined
from rtsas.kernels.scalars import sin_cos
from rtsas.kernels.typed import Contiguous, Floats1D, Floats2D, Floats3D, typed_kernel
from rtsas.kernels.vectors import Vector, dot, norm, row, vector
from rtsas.messages import AttitudeTrack
from rtsas.sonar import Head

#: (K, 8, 3) a `Pose` for each of K travel times. It is one array because kernels take many; read it with `pose_at`.
PoseTable = Contiguous[Floats3D]
_TX, _POSITION, _VELOCITY, _FORWARD, _STARBOARD, _DOWN, _AXIS, _SCALARS = range(8)


class Pose(NamedTuple):
    """One head's transmitter at transmission, and the vehicle at reception after one travel time."""

    tx_m: Vector
    position_m: Vector
    velocity_m_s: Vector
    forward: Vector
    starboard: Vector
    down: Vector
    axis: Vector  # along the rows
    travel_s: float
    sound_speed_m_s: float
    side: float


class BeamFrame(NamedTuple):
    """The orthonormal axes in which a head's depression (below level) and squint (ahead of broadside) are measured."""

    axis: Vector  # along the rows
    out: Vector  # level, at broadside
    down: Vector  # perpendicular to both


class _Transmitter(NamedTuple):
    position_body_m: Floats1D  # (3,)
    row_axis_body: Floats1D  # (3,)
    side: float
    mid_pulse_s: float  # from the start of transmission


@dataclass(frozen=True)
class Motion:
    """The reference point's path across one ping."""

    kinematics: Floats  # (4, 3) position, velocity, acceleration and jerk at the start of transmission
    attitude: AttitudeTrack

    def poses(self, head: Head, sound_speed_m_s: float, travel_s: Floats) -> PoseTable:
        """The head's poses at (K,) travel times."""
        # Pulse compression weighs the whole pulse, so the geometry is that of its middle.
        transmitter = _Transmitter(head.tx_position_m, head.axis, head.side, head.pulse_s / 2)
        attitude = self.attitude
        return _pose_table(
            self.kinematics, attitude.offset_s, attitude.angles_rad, transmitter, sound_speed_m_s, travel_s
        )


@inlined
def _body_axes(angles_rad: Vector) -> tuple[Vector, Vector, Vector]:
    """Forward, starboard and down in the world frame, from roll, pitch and heading."""
    sr, cr = sin_cos(angles_rad.x)
    sp, cp = sin_cos(angles_rad.y)
    sh, ch = sin_cos(angles_rad.z)
    return (
        Vector(ch * cp, sh * cp, -sp),
        Vector(ch * sp * sr - sh * cr, sh * sp * sr + ch * cr, cp * sr),
        Vector(ch * sp * cr + sh * sr, sh * sp * cr - ch * sr, cp * cr),
    )


@typed_kernel
def world_from_body(angles_rad: Floats1D) -> Floats2D:
    """(3, 3) Rz(heading) Ry(pitch) Rx(roll), from forward, starboard, down to north, east, down."""
    matrix = np.empty((3, 3))
    for n, axis in enumerate(_body_axes(vector(angles_rad))):
        matrix[0, n], matrix[1, n], matrix[2, n] = axis
    return matrix


@inlined
def taylor_terms(offset_s: float) -> tuple[float, float, float, float]:
    """The weights of position, velocity, acceleration and jerk in the position `offset_s` later."""
    return 1.0, offset_s, offset_s * offset_s / 2, offset_s * offset_s * offset_s / 6


@typed_kernel
def _pose_table(
    kinematics: Floats2D,
    attitude_s: Floats1D,
    attitude_rad: Floats2D,
    transmitter: _Transmitter,
    sound_speed_m_s: float,
    travel_s: Floats1D,
) -> PoseTable:
    start_m = row(kinematics, 0)
    start_m_s = row(kinematics, 1)
    acceleration = row(kinematics, 2)
    jerk = row(kinematics, 3)
    tx_body_m = transmitter.position_body_m
    axis_body = transmitter.row_axis_body
    poses = np.empty((len(travel_s), _SCALARS + 1, 3))
    knot = 0
    tx_m = start_m
    for k in range(-1, len(travel_s)):  # -1 is the transmission
        t = transmitter.mid_pulse_s + (travel_s[k] if k >= 0 else 0.0)
        knot = knot if attitude_s[knot] <= t else 0
        while knot < len(attitude_s) - 2 and attitude_s[knot + 1] < t:
            knot += 1
        fraction = (t - attitude_s[knot]) / (attitude_s[knot + 1] - attitude_s[knot])
        before_rad = row(attitude_rad, knot)
        forward, starboard, down = _body_axes(before_rad + (row(attitude_rad, knot + 1) - before_rad) * fraction)
        position_m = start_m + (start_m_s + (acceleration * 0.5 + jerk * (t / 6)) * t) * t
        velocity_m_s = start_m_s + (acceleration + jerk * (t / 2)) * t
        if k < 0:
            tx_m = position_m + forward * tx_body_m[0] + starboard * tx_body_m[1] + down * tx_body_m[2]
            continue
        axis = forward * axis_body[0] + starboard * axis_body[1] + down * axis_body[2]
        scalars = Vector(travel_s[k], sound_speed_m_s, transmitter.side)
        for n, each in enumerate((tx_m, position_m, velocity_m_s, forward, starboard, down, axis, scalars)):
            poses[k, n, 0], poses[k, n, 1], poses[k, n, 2] = each
    return poses


@inlined
def pose_at(poses: PoseTable, k: int) -> Pose:
    pose = poses[k]
    travel_s, sound_speed_m_s, side = row(pose, _SCALARS)
    return Pose(
        row(pose, _TX),
        row(pose, _POSITION),
        row(pose, _VELOCITY),
        row(pose, _FORWARD),
        row(pose, _STARBOARD),
        row(pose, _DOWN),
        row(pose, _AXIS),
        travel_s,
        sound_speed_m_s,
        side,
    )


def poses_of(poses: PoseTable) -> tuple[Floats, Floats]:
    """The transmitter's (3,) position, and at each travel time a (3, 4) world_from_body with its translation."""
    return poses[0, _TX].copy(), poses[:, [_FORWARD, _STARBOARD, _DOWN, _POSITION]].transpose(0, 2, 1).copy()


@inlined
def _to_world(pose: Pose, body_m: Vector) -> Vector:
    return pose.position_m + pose.forward * body_m.x + pose.starboard * body_m.y + pose.down * body_m.z


@inlined
def phase_centre(pose: Pose, rx_body_m: Vector) -> Vector:
    """The midpoint between the transmitter and that receiver."""
    return (_to_world(pose, rx_body_m) + pose.tx_m) * 0.5


@inlined
def slant_range_m(pose: Pose) -> float:
    return pose.travel_s * pose.sound_speed_m_s / 2


@inlined
def travel_time_residual_s(pose: Pose, rx_body_m: Vector, point_m: Vector) -> float:
    """A point's two-way travel time to a receiver, less the pose's travel time. It holds for small residuals."""
    return_leg_m = point_m - _to_world(pose, rx_body_m)
    return_range_m = norm(return_leg_m)
    # One Newton step moves the receiver on from the pose to where the echo meets it.
    excess_m = norm(point_m - pose.tx_m) + return_range_m - pose.sound_speed_m_s * pose.travel_s
    return excess_m * return_range_m / (pose.sound_speed_m_s * return_range_m + dot(return_leg_m, pose.velocity_m_s))


@typed_kernel
def travel_time_residuals(poses: PoseTable, rx_body_m: Floats2D, points_m: Floats2D, scale_hz: float) -> Floats2D:
    """(K, E) the travel-time residual of each of (K, 3) points at each of (E, 3) receivers, times `scale_hz`."""
    out = np.empty((len(poses), len(rx_body_m)))
    rx_m = rx_body_m.T.copy()
    for k in range(len(poses)):
        pose = pose_at(poses, k)
        point_m = row(points_m, k)
        for e in range(len(rx_body_m)):
            out[k, e] = scale_hz * travel_time_residual_s(pose, Vector(rx_m[0, e], rx_m[1, e], rx_m[2, e]), point_m)
    return out


@inlined
def beam_frame(along: Vector, side: float) -> BeamFrame:
    """From a vector of any length along the rows."""
    axis = along * (1 / norm(along))
    north, east, down = axis
    level = max(np.sqrt(north**2 + east**2), 1e-12)
    north = north / level
    east = east / level
    return BeamFrame(axis, Vector(-side * east, side * north, 0.0), Vector(-down * north, -down * east, level))


@inlined
def line_of_sight(frame: BeamFrame, depression_rad: float, squint: float) -> Vector:
    """A unit vector. `squint`, a sine, moves the point along a seafloor that lies parallel to the rows."""
    sin_depression = sin_cos(depression_rad)[0]
    return (
        frame.axis * squint
        + frame.out * np.sqrt(max(1 - sin_depression**2 - squint**2, 0.0))
        + frame.down * sin_depression
    )


@inlined
def line_of_sight_derivative(frame: BeamFrame, depression_rad: float) -> Vector:
    """The derivative of the broadside line of sight with respect to depression, per radian."""
    sin, cos = sin_cos(depression_rad)
    return frame.down * cos - frame.out * sin


@inlined
def far_field_delay_s(baseline_m: Vector, direction: Vector, sound_speed_m_s: float) -> float:
    """The two-way delay of a plane wave from `direction` across a baseline between phase centres.

    Given `line_of_sight_derivative`, it is the derivative of that delay with respect to depression.
    """
    return -2 / sound_speed_m_s * dot(baseline_m, direction)
