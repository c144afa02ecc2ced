"""The one travel-time model: a bistatic sonar whose receivers move while they listen.

There is no phase-centre or stop-and-hop approximation (Thomas 2020, 6.3.3). Rays are straight at the sound
speed of the sonar, so an angle is the one at which the echo arrives; `bathymetry.rays` bends them.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rtsas.arrays import Floats
from rtsas.kernels.jit import inlined, kernel
from rtsas.kernels.scalars import sin_cos
from rtsas.kernels.vectors import Vector, dot, norm, row, vector
from rtsas.messages import AttitudeTrack
from rtsas.sonar import Head

View = Floats  # (K, 8, 3) a `Pose` for each of K travel times
VIEW = "f8[:, :, ::1]"  # in a kernel's signature


class Pose(NamedTuple):
    """Where one head was when it sent a ping, and where the vehicle is when it hears the echo of one travel time."""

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


class Fan(NamedTuple):
    """Unit vectors from which a head's directions are made: depression below level, and squint ahead of broadside."""

    axis: Vector  # along the rows
    out: Vector  # level
    down: Vector  # square to both


@dataclass(frozen=True)
class Motion:
    """The reference point's path across one ping."""

    kinematics: Floats  # (4, 3) position, velocity, acceleration and jerk at the start of transmission
    attitude: AttitudeTrack

    def view(self, head: Head, sound_speed_m_s: float, travel_s: Floats) -> View:
        # Pulse compression weighs the whole pulse, so the geometry is that of its middle.
        path = (self.kinematics, self.attitude.offset_s, self.attitude.angles_rad)
        sent_s = head.pulse_s / 2
        return _view(*path, head.tx_position_m, head.axis, head.side, sent_s, sound_speed_m_s, travel_s)


@inlined
def _body_axes(angles_rad: Vector) -> tuple[Vector, Vector, Vector]:
    (sr, cr) = sin_cos(angles_rad.x)
    (sp, cp) = sin_cos(angles_rad.y)
    (sh, ch) = sin_cos(angles_rad.z)
    return (
        Vector(ch * cp, sh * cp, -sp),
        Vector(ch * sp * sr - sh * cr, sh * sp * sr + ch * cr, cp * sr),
        Vector(ch * sp * cr + sh * sr, sh * sp * cr - ch * sr, cp * cr),
    )


@kernel("f8[:, ::1](f8[:])")
def world_from_body(angles_rad: Floats) -> Floats:
    """(3, 3) Rz(heading) Ry(pitch) Rx(roll), from forward, starboard, down to north, east, down."""
    matrix = np.empty((3, 3))
    for n, axis in enumerate(_body_axes(vector(angles_rad))):
        matrix[0, n], matrix[1, n], matrix[2, n] = axis
    return matrix


@inlined
def taylor_terms(offset_s: float) -> tuple[float, float, float, float]:
    """The weights of position, velocity, acceleration and jerk so long afterwards."""
    return 1.0, offset_s, offset_s * offset_s / 2, offset_s * offset_s * offset_s / 6


@kernel(f"{VIEW}(f8[:, :], f8[:], f8[:, :], f8[:], f8[:], f8, f8, f8, f8[:])")
def _view(
    kinematics: Floats,
    known_s: Floats,
    known_rad: Floats,
    tx_body_m: Floats,
    axis_body: Floats,
    side: float,
    sent_s: float,
    sound_speed_m_s: float,
    travel_s: Floats,
) -> View:
    p = row(kinematics, 0)
    v = row(kinematics, 1)
    a = row(kinematics, 2)
    j = row(kinematics, 3)
    view = np.empty((len(travel_s), 8, 3))
    knot = 0
    tx_m = p
    for k in range(-1, len(travel_s)):
        t = sent_s + (travel_s[k] if k >= 0 else 0.0)
        knot = knot if known_s[knot] <= t else 0
        while knot < len(known_s) - 2 and known_s[knot + 1] < t:
            knot += 1
        part = (t - known_s[knot]) / (known_s[knot + 1] - known_s[knot])
        before_rad = row(known_rad, knot)
        x, y, z = _body_axes(before_rad + (row(known_rad, knot + 1) - before_rad) * part)
        position_m = p + (v + (a * 0.5 + j * (t / 6)) * t) * t
        velocity_m_s = v + (a + j * (t / 2)) * t
        if k < 0:
            tx_m = position_m + x * tx_body_m[0] + y * tx_body_m[1] + z * tx_body_m[2]
            continue
        axis = x * axis_body[0] + y * axis_body[1] + z * axis_body[2]
        rest = Vector(travel_s[k], sound_speed_m_s, side)
        for n, each in enumerate((tx_m, position_m, velocity_m_s, x, y, z, axis, rest)):
            view[k, n, 0], view[k, n, 1], view[k, n, 2] = each
    return view


@inlined
def pose_at(view: View, k: int) -> Pose:
    a = view[k]
    return Pose(row(a, 0), row(a, 1), row(a, 2), row(a, 3), row(a, 4), row(a, 5), row(a, 6), a[7, 0], a[7, 1], a[7, 2])


def poses_of(view: View) -> tuple[Floats, Floats]:
    """The transmitter's (3,) place, and at each travel time a (3, 4) world_from_body with its translation."""
    return view[0, 0].copy(), view[:, [3, 4, 5, 1]].transpose(0, 2, 1).copy()


@inlined
def _placed(pose: Pose, body_m: Vector) -> Vector:
    return pose.position_m + pose.forward * body_m.x + pose.starboard * body_m.y + pose.down * body_m.z


@inlined
def phase_centre(pose: Pose, rx_body_m: Vector) -> Vector:
    """The midpoint between the transmitter and that receiver."""
    return (_placed(pose, rx_body_m) + pose.tx_m) * 0.5


@inlined
def slant_range_m(pose: Pose) -> float:
    return pose.travel_s * pose.sound_speed_m_s / 2


@inlined
def lateness_s(pose: Pose, rx_body_m: Vector, point_m: Vector) -> float:
    """How long after the pose's travel time a point's echo reaches a receiver. It must not be long."""
    leg_m = point_m - _placed(pose, rx_body_m)
    back_m = norm(leg_m)
    # One Newton step moves the receiver on from the pose to where the echo meets it.
    excess_m = norm(point_m - pose.tx_m) + back_m - pose.sound_speed_m_s * pose.travel_s
    return excess_m * back_m / (pose.sound_speed_m_s * back_m + dot(leg_m, pose.velocity_m_s))


@kernel(f"f8[:, ::1]({VIEW}, f8[:, :], f8[:, :], f8)")
def lateness(view: View, rx_body_m: Floats, points_m: Floats, per_s: float) -> Floats:
    """(K, E) `lateness_s` of each of (K, 3) points at each of (E, 3) receivers, times `per_s`."""
    out = np.empty((len(view), len(rx_body_m)))
    rx_m = rx_body_m.T.copy()
    for k in range(len(view)):
        pose = pose_at(view, k)
        point_m = row(points_m, k)
        for e in range(len(rx_body_m)):
            out[k, e] = per_s * lateness_s(pose, Vector(rx_m[0, e], rx_m[1, e], rx_m[2, e]), point_m)
    return out


@inlined
def fan_of(along: Vector, side: float) -> Fan:
    north, east, down = axis = along * (1 / norm(along))
    level = max(np.sqrt(north**2 + east**2), 1e-12)
    north = north / level
    east = east / level
    return Fan(axis, Vector(-side * east, side * north, 0.0), Vector(-down * north, -down * east, level))


@inlined
def direction(fan: Fan, depression_rad: float, squint: float) -> Vector:
    """A unit vector. Squint moves the point along a seafloor that lies parallel to the rows."""
    down = sin_cos(depression_rad)[0]
    return fan.axis * squint + fan.out * np.sqrt(max(1 - down**2 - squint**2, 0.0)) + fan.down * down


@inlined
def steeper(fan: Fan, depression_rad: float) -> Vector:
    """The change of the broadside direction with depression."""
    sin, cos = sin_cos(depression_rad)
    return fan.down * cos - fan.out * sin


@inlined
def delay_along_s(baseline_m: Vector, towards: Vector, sound_speed_m_s: float) -> float:
    """Across a baseline of phase centres, of a far echo from that direction. With `steeper`, its slope."""
    return -2 / sound_speed_m_s * dot(baseline_m, towards)
