"""The one travel-time model: a bistatic sonar whose receivers move while they listen.

There is no phase-centre or stop-and-hop approximation (Thomas 2020, 6.3.3). Rays are straight at the sound
speed of the sonar, so an angle is the one at which the echo arrives; `bathymetry.rays` bends them.
"""

from dataclasses import dataclass

import numpy as np

from rtsas.arrays import Floats, cross, dot, kernel, unit
from rtsas.frames import AttitudeTrack
from rtsas.sonar import Head

_DOWN = np.array([0.0, 0.0, 1.0])


def taylor_terms(offset_s: Floats) -> Floats:
    """(T,) times to the (T, 4) weights of position, velocity, acceleration and jerk."""
    return offset_s[:, None] ** np.arange(4) / np.array([1.0, 1.0, 2.0, 6.0])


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
        offset_s = head.pulse_s / 2 + np.concatenate([[0.0], travel_s])
        terms = taylor_terms(offset_s)
        position_m = terms @ motion.kinematics
        world_from_body = motion.attitude.world_from_body(offset_s)
        self._tx_m = position_m[0] + world_from_body[0] @ head.tx_position_m
        self._position_m, self._world_from_body = position_m[1:], world_from_body[1:]
        self._velocity_m_s = terms[1:, :3] @ motion.kinematics[1:]
        self.axis: Floats = self._world_from_body @ head.axis  # (K, 3)

    def phase_centres(self, rx_body_m: Floats) -> Floats:
        """(E, K, 3) midpoints between the transmitter and each of (E, 3) receivers."""
        rx_m = self._position_m + (self._world_from_body @ rx_body_m.T).transpose(2, 0, 1)
        return (rx_m + self._tx_m) / 2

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
        self.axis = unit(axis)
        self.out = side * unit(cross(_DOWN, self.axis))
        self.down = side * cross(self.axis, self.out)

    def directions(self, depression_rad: Floats, squint: Floats | float = 0.0) -> Floats:
        """(K, 3) unit vectors. Squint moves the point along a seafloor that lies parallel to the rows."""
        sine = np.sin(depression_rad)
        ahead = squint + np.zeros_like(sine)
        out = np.sqrt(np.maximum(1 - sine**2 - ahead**2, 0))
        return ahead[:, None] * self.axis + out[:, None] * self.out + sine[:, None] * self.down

    def points(self, depression_rad: Floats, squint: Floats | float = 0.0) -> Floats:
        """(K, 3) world positions."""
        return self.origin_m + self.range_m[:, None] * self.directions(depression_rad, squint)

    def delay_slope(self, baseline_m: Floats, depression_rad: Floats, sound_speed_m_s: float) -> Floats:
        """(..., K) seconds of delay for each radian of depression, across (..., K, 3) phase-centre baselines."""
        return -2 / sound_speed_m_s * dot(baseline_m, self.steeper(depression_rad))

    def steeper(self, depression_rad: Floats) -> Floats:
        """(K, 3) change of the broadside direction with depression."""
        return np.cos(depression_rad)[:, None] * self.down - np.sin(depression_rad)[:, None] * self.out
