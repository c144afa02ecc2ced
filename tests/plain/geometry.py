"""The travel-time model on whole views."""

import numpy as np
from scipy.spatial.transform import Rotation

from plain import holds
from rtsas import geometry


def taylor(offset_s):
    return np.asarray(offset_s)[..., None] ** np.arange(4) / [1, 1, 2, 6]


@holds(geometry._view)
def _view(kinematics, known_s, known_rad, tx_m, axis, side, sent_s, sound_speed_m_s, travel_s):
    time_s = sent_s + np.append(0, travel_s)
    knot = np.clip(np.searchsorted(known_s, time_s) - 1, 0, len(known_s) - 2)
    part = ((time_s - known_s[knot]) / np.diff(known_s)[knot])[:, None]
    turns = Rotation.from_euler("ZYX", (known_rad[knot] + part * np.diff(known_rad, axis=0)[knot])[:, ::-1]).as_matrix()
    position_m, velocity_m_s = taylor(time_s) @ kinematics, taylor(time_s)[:, :3] @ kinematics[1:]
    rest = np.column_stack(np.broadcast_arrays(travel_s, sound_speed_m_s, side))
    vectors = position_m[0] + turns[0] @ tx_m, position_m[1:], velocity_m_s[1:], *turns[1:].transpose(2, 0, 1)
    return np.stack(np.broadcast_arrays(*vectors, turns[1:] @ axis, rest), axis=1)


def receivers(view, rx_m):
    return view[:, 1] + np.einsum("ei,kij->ekj", rx_m, view[:, 3:6])


def centres(view, rx_m):
    """(E, K, 3)"""
    return (receivers(view, rx_m) + view[:, 0]) / 2


def range_m(view):
    return view[:, 7, 0] * view[:, 7, 1] / 2


@holds(geometry.lateness, 1e-7)
def lateness(view, rx_m, points_m, per_s=1.0):
    leg_m, (travel_s, speed_m_s, _) = points_m - receivers(view, rx_m), view[:, 7].T
    back_m, out_m = np.linalg.norm(leg_m, axis=2), np.linalg.norm(points_m - view[:, 0], axis=1)
    return per_s * ((out_m + back_m - speed_m_s * travel_s) / (speed_m_s + np.vecdot(leg_m, view[:, 2]) / back_m)).T


class Fan:
    def __init__(self, axis, side):
        self.axis = axis / np.linalg.norm(axis, axis=1, keepdims=True)
        self.out = side * np.cross([0, 0, 1], self.axis) / np.hypot(*self.axis.T[:2])[:, None]
        self.down = side * np.cross(self.axis, self.out)

    @classmethod
    def of(cls, *views):
        return cls(sum(view[:, 6] for view in views), views[0][:, 7, 2:])

    def directions(self, depression_rad, squint=0.0):
        down, squint = np.sin(depression_rad)[:, None], np.reshape(squint, (-1, 1))
        return squint * self.axis + np.sqrt(np.maximum(1 - down**2 - squint**2, 0)) * self.out + down * self.down

    def steeper(self, depression_rad):
        return np.cos(depression_rad)[:, None] * self.down - np.sin(depression_rad)[:, None] * self.out


def across(values, pairs):
    """The second of each pair less the first."""
    return values[pairs[:, 1]] - values[pairs[:, 0]]


def by_array(function, views, array_position_m):
    return np.concatenate([function(*each) for each in zip(views, np.split(array_position_m, 2), strict=True)])
