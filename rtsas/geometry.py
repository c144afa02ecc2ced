"""The one travel-time model: a bistatic sonar whose receivers move while they listen.

There is no phase-centre or stop-and-hop approximation (Thomas 2020, 6.3.3). Rays are straight at the sound
speed of the sonar, so an angle is the one at which the echo arrives; `bathymetry.rays` bends them.
"""

from dataclasses import dataclass

import numpy as np

from rtsas.arrays import Floats, dot, kernel
from rtsas.messages import AttitudeTrack
from rtsas.sonar import Head


@kernel("void(f8, f8, f8, f8[:, ::1])")
def _rotation(roll_rad: float, pitch_rad: float, heading_rad: float, out: Floats) -> None:
    cr, cp, ch = np.cos(roll_rad), np.cos(pitch_rad), np.cos(heading_rad)
    sr, sp, sh = np.sin(roll_rad), np.sin(pitch_rad), np.sin(heading_rad)
    out[0, 0], out[0, 1], out[0, 2] = ch * cp, ch * sp * sr - sh * cr, ch * sp * cr + sh * sr
    out[1, 0], out[1, 1], out[1, 2] = sh * cp, sh * sp * sr + ch * cr, sh * sp * cr - ch * sr
    out[2, 0], out[2, 1], out[2, 2] = -sp, cp * sr, cp * cr


def world_from_body(angles_rad: Floats) -> Floats:
    """(3, 3) Rz(heading) Ry(pitch) Rx(roll), from forward, starboard, down to north, east, down."""
    matrix = np.empty((3, 3))
    _rotation(angles_rad[0], angles_rad[1], angles_rad[2], matrix)
    return matrix


def taylor_terms(offset_s: Floats) -> Floats:
    """(T,) times to the (T, 4) weights of position, velocity, acceleration and jerk."""
    return np.array([np.ones_like(offset_s), offset_s, offset_s * offset_s / 2, offset_s * offset_s * offset_s / 6]).T


def path_terms(head: Head, travel_s: Floats) -> Floats:
    """(T, 4) weights that give the mean of the vehicle's positions at transmission and at reception."""
    middle_s = head.pulse_s / 2
    return (taylor_terms(np.array([middle_s])) + taylor_terms(middle_s + travel_s)) / 2


@dataclass(frozen=True)
class Motion:
    """The reference point's path across one ping."""

    kinematics: Floats  # (4, 3) position, velocity, acceleration and jerk at the start of transmission
    attitude: AttitudeTrack

    @classmethod
    def steady(cls, position_m: Floats, velocity_m_s: Floats, attitude: AttitudeTrack) -> "Motion":
        return cls(np.vstack([position_m, velocity_m_s, np.zeros((2, 3))]), attitude)


class View:
    """Where one head is when it sends a ping, and when it hears the echoes of K travel times."""

    def __init__(self, head: Head, motion: Motion, sound_speed_m_s: float, travel_s: Floats) -> None:
        self.head, self.sound_speed_m_s, self.travel_s = head, sound_speed_m_s, travel_s
        # Pulse compression weighs the whole pulse, so the geometry is that of its middle.
        position_m, velocity_m_s, world_from_body = _poses(
            motion.kinematics, motion.attitude.offset_s, motion.attitude.angles_rad, head.pulse_s / 2, travel_s
        )
        self._tx_m = position_m[0] + world_from_body[0] @ head.tx_position_m
        self._position_m, self._velocity_m_s = position_m[1:], velocity_m_s[1:]
        self._world_from_body = world_from_body[1:]
        self.axis: Floats = (self._world_from_body.reshape(-1, 3) @ head.axis).reshape(-1, 3)  # (K, 3)

    def poses(self) -> tuple[Floats, Floats]:
        """The transmitter's (3,) place, and at each travel time a (3, 4) world_from_body with its translation."""
        return self._tx_m, np.concatenate([self._world_from_body, self._position_m[..., None]], axis=2)

    def phase_centres(self, rx_body_m: Floats) -> Floats:
        """(E, K, 3) midpoints between the transmitter and each of (E, 3) receivers."""
        turned_m = (rx_body_m @ self._world_from_body.reshape(-1, 3).T).reshape(len(rx_body_m), -1, 3)
        return (turned_m + (self._position_m + self._tx_m)) / 2

    def travel_times(self, rx_body_m: Floats, points_m: Floats) -> Floats:
        """(E, K) seconds from the transmitter, by way of each of (K, 3) points, to each of (E, 3) receivers.

        Point k must lie about `travel_s[k]` away.
        """
        return _travel_times(
            self._tx_m,
            self._position_m,
            self._velocity_m_s,
            self._world_from_body,
            self.travel_s,
            rx_body_m,
            points_m,
            self.sound_speed_m_s,
        )


@kernel("Tuple((f8[:, ::1], f8[:, ::1], f8[:, :, ::1]))(f8[:, :], f8[:], f8[:, :], f8, f8[:])")
def _poses(
    kinematics: Floats, known_s: Floats, known_rad: Floats, sent_s: float, travel_s: Floats
) -> tuple[Floats, Floats, Floats]:
    """Position, velocity and world_from_body at transmission, and then after each travel time."""
    count = len(travel_s) + 1
    position_m, velocity_m_s, world_from_body = np.empty((count, 3)), np.empty((count, 3)), np.empty((count, 3, 3))
    angle, knot = np.empty(3), 0
    for k in range(count):
        t = sent_s + (travel_s[k - 1] if k else 0.0)
        knot = knot if known_s[knot] <= t else 0
        while knot < len(known_s) - 2 and known_s[knot + 1] < t:
            knot += 1
        part = (t - known_s[knot]) / (known_s[knot + 1] - known_s[knot])
        for i in range(3):
            p, v, a, j = kinematics[0, i], kinematics[1, i], kinematics[2, i], kinematics[3, i]
            position_m[k, i], velocity_m_s[k, i] = p + t * (v + t * (a / 2 + t * j / 6)), v + t * (a + t * j / 2)
            angle[i] = known_rad[knot, i] + part * (known_rad[knot + 1, i] - known_rad[knot, i])
        _rotation(angle[0], angle[1], angle[2], world_from_body[k])
    return position_m, velocity_m_s, world_from_body


@kernel("f8[:, ::1](f8[:], f8[:, :], f8[:, :], f8[:, :, :], f8[:], f8[:, :], f8[:, :], f8)")
def _travel_times(
    tx_m: Floats,
    position_m: Floats,
    velocity_m_s: Floats,
    world_from_body: Floats,
    about_s: Floats,
    rx_body_m: Floats,
    points_m: Floats,
    sound_speed_m_s: float,
) -> Floats:
    travel_s = np.empty((len(rx_body_m), len(points_m)))
    for k in range(len(points_m)):
        out_m = 0.0
        for i in range(3):
            out_m += (points_m[k, i] - tx_m[i]) ** 2
        out_m = np.sqrt(out_m)
        for e in range(len(rx_body_m)):
            back_m, closing_m_s = 0.0, 0.0
            for i in range(3):
                leg_m = points_m[k, i] - position_m[k, i]
                for j in range(3):
                    leg_m -= world_from_body[k, i, j] * rx_body_m[e, j]
                back_m += leg_m * leg_m
                closing_m_s += leg_m * velocity_m_s[k, i]
            back_m = np.sqrt(back_m)
            # One Newton step moves the receiver on from the pose at `about_s` to where the echo meets it.
            excess_m = out_m + back_m - sound_speed_m_s * about_s[k]
            travel_s[e, k] = about_s[k] + excess_m / (sound_speed_m_s + closing_m_s / back_m)
    return travel_s


class Fan:
    """The directions in which a head looks at K ranges: depression below level, and squint ahead of broadside."""

    def __init__(self, origin_m: Floats, axis: Floats, side: float, range_m: Floats) -> None:
        self.origin_m, self.range_m = origin_m, range_m
        self._axes = _fan_axes(axis, side)
        self.axis, self.out, self.down = self._axes

    def directions(self, depression_rad: Floats, squint: Floats | None = None) -> Floats:
        """(K, 3) unit vectors. Squint moves the point along a seafloor that lies parallel to the rows."""
        return _fan_directions(self._axes, depression_rad, np.zeros(len(depression_rad)) if squint is None else squint)

    def points(self, depression_rad: Floats, squint: Floats | None = None) -> Floats:
        """(K, 3) world positions."""
        return self.origin_m + self.range_m[:, None] * self.directions(depression_rad, squint)

    def delay_slope(self, baseline_m: Floats, depression_rad: Floats, sound_speed_m_s: float) -> Floats:
        """(..., K) seconds of delay for each radian of depression, across (..., K, 3) phase-centre baselines."""
        return -2 / sound_speed_m_s * dot(baseline_m, self.steeper(depression_rad))

    def steeper(self, depression_rad: Floats) -> Floats:
        """(K, 3) change of the broadside direction with depression."""
        return np.cos(depression_rad)[:, None] * self.down - np.sin(depression_rad)[:, None] * self.out


@kernel("f8[:, :, ::1](f8[:, :], f8)")
def _fan_axes(axis: Floats, side: float) -> Floats:
    """(3, K, 3) unit vectors: along the rows, level and outwards, and square to both and downwards."""
    axes = np.zeros((3, len(axis), 3))
    for k in range(len(axis)):
        length = np.sqrt(axis[k, 0] ** 2 + axis[k, 1] ** 2 + axis[k, 2] ** 2)
        north, east, down = axis[k, 0] / length, axis[k, 1] / length, axis[k, 2] / length
        level = max(np.sqrt(north**2 + east**2), 1e-12)
        axes[0, k, 0], axes[0, k, 1], axes[0, k, 2] = north, east, down
        axes[1, k, 0], axes[1, k, 1] = -side * east / level, side * north / level
        axes[2, k, 0], axes[2, k, 1], axes[2, k, 2] = -down * north / level, -down * east / level, level
    return axes


@kernel("f8[:, ::1](f8[:, :, ::1], f8[:], f8[:])")
def _fan_directions(axes: Floats, depression_rad: Floats, squint: Floats) -> Floats:
    directions = np.empty((len(squint), 3))
    for k in range(len(squint)):
        down = np.sin(depression_rad[k])
        out = np.sqrt(max(1 - down**2 - squint[k] ** 2, 0.0))
        for i in range(3):
            directions[k, i] = squint[k] * axes[0, k, i] + out * axes[1, k, i] + down * axes[2, k, i]
    return directions
