"""The travel-time model on whole tables of poses."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from plain import twin_of
from rtsas import geometry


class Poses(NamedTuple):
    """The columns of a `PoseTable` of K poses."""

    tx_m: np.ndarray  # (K, 3)
    position_m: np.ndarray
    velocity_m_s: np.ndarray
    body_axes: np.ndarray  # (K, 3, 3) forward, starboard and down, by rows
    row_axis: np.ndarray
    travel_s: np.ndarray  # (K,)
    sound_speed_m_s: np.ndarray
    side: np.ndarray

    @classmethod
    def of(cls, table):
        return cls(table[:, 0], table[:, 1], table[:, 2], table[:, 3:6], table[:, 6], *table[:, 7].T)


def taylor(offset_s):
    return np.asarray(offset_s)[..., None] ** np.arange(4) / [1, 1, 2, 6]


@twin_of(geometry._pose_table)
def _pose_table(kinematics, attitude_s, attitude_rad, transmitter, sound_speed_m_s, travel_s):
    time_s = transmitter.mid_pulse_s + np.append(0, travel_s)
    knot = np.clip(np.searchsorted(attitude_s, time_s) - 1, 0, len(attitude_s) - 2)
    fraction = ((time_s - attitude_s[knot]) / np.diff(attitude_s)[knot])[:, None]
    angles_rad = attitude_rad[knot] + fraction * np.diff(attitude_rad, axis=0)[knot]
    rotations = Rotation.from_euler("ZYX", angles_rad[:, ::-1]).as_matrix()
    position_m = taylor(time_s) @ kinematics
    velocity_m_s = taylor(time_s)[:, :3] @ kinematics[1:]
    tx_m = position_m[0] + rotations[0] @ transmitter.position_body_m
    body_axes = rotations[1:].transpose(2, 0, 1)
    row_axis = rotations[1:] @ transmitter.row_axis_body
    scalars = np.column_stack(np.broadcast_arrays(travel_s, sound_speed_m_s, transmitter.side))
    return np.stack(np.broadcast_arrays(tx_m, position_m[1:], velocity_m_s[1:], *body_axes, row_axis, scalars), axis=1)


def receivers(table, rx_m):
    poses = Poses.of(table)
    return poses.position_m + np.einsum("ei,kij->ekj", rx_m, poses.body_axes)


def phase_centres(table, rx_m):
    """(E, K, 3)"""
    return (receivers(table, rx_m) + Poses.of(table).tx_m) / 2


def slant_range_m(table):
    poses = Poses.of(table)
    return poses.travel_s * poses.sound_speed_m_s / 2


@twin_of(geometry.travel_time_residuals, 1e-7)
def travel_time_residuals(table, rx_m, points_m, scale_hz=1.0):
    poses = Poses.of(table)
    return_leg_m = points_m - receivers(table, rx_m)
    back_m = np.linalg.norm(return_leg_m, axis=2)
    out_m = np.linalg.norm(points_m - poses.tx_m, axis=1)
    excess_m = out_m + back_m - poses.sound_speed_m_s * poses.travel_s
    closing_m_s = poses.sound_speed_m_s + np.vecdot(return_leg_m, poses.velocity_m_s) / back_m
    return scale_hz * (excess_m / closing_m_s).T


class BeamFrames:
    def __init__(self, axis, side):
        self.axis = axis / np.linalg.norm(axis, axis=1, keepdims=True)
        self.out = side * np.cross([0, 0, 1], self.axis) / np.hypot(*self.axis.T[:2])[:, None]
        self.down = side * np.cross(self.axis, self.out)

    @classmethod
    def of(cls, *tables):
        return cls(sum(Poses.of(table).row_axis for table in tables), Poses.of(tables[0]).side[:, None])

    def lines_of_sight(self, depression_rad, squint=0.0):
        down = np.sin(depression_rad)[:, None]
        squint = np.reshape(squint, (-1, 1))
        return squint * self.axis + np.sqrt(np.maximum(1 - down**2 - squint**2, 0)) * self.out + down * self.down

    def derivatives(self, depression_rad):
        return np.cos(depression_rad)[:, None] * self.down - np.sin(depression_rad)[:, None] * self.out


def pair_differences(values, pairs):
    """The second of each pair less the first."""
    return values[pairs[:, 1]] - values[pairs[:, 0]]


def by_array(function, tables, array_position_m):
    """`function` of each ping's poses and arrays, joined."""
    return np.concatenate([function(*each) for each in zip(tables, np.split(array_position_m, 2), strict=True)])
