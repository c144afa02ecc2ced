"""Rotations between the body frame (forward, starboard, down) and the world frame (north, east, down)."""

from dataclasses import dataclass

import numpy as np

from rtsas.arrays import Floats


def world_from_body(angles_rad: Floats) -> Floats:
    """Rz(heading) Ry(pitch) Rx(roll): (..., 3) roll, pitch and heading to (..., 3, 3)."""
    cos, sin = np.cos(angles_rad), np.sin(angles_rad)
    cr, cp, ch = cos[..., 0], cos[..., 1], cos[..., 2]
    sr, sp, sh = sin[..., 0], sin[..., 1], sin[..., 2]
    matrix = np.empty((*angles_rad.shape, 3))
    matrix[..., 0, 0], matrix[..., 0, 1], matrix[..., 0, 2] = ch * cp, ch * sp * sr - sh * cr, ch * sp * cr + sh * sr
    matrix[..., 1, 0], matrix[..., 1, 1], matrix[..., 1, 2] = sh * cp, sh * sp * sr + ch * cr, sh * sp * cr - ch * sr
    matrix[..., 2, 0], matrix[..., 2, 1], matrix[..., 2, 2] = -sp, cp * sr, cp * cr
    return matrix


def interpolate_columns(at: Floats, known_at: Floats, known: Floats) -> Floats:
    """Linear interpolation of each column of `known` (K, C) to (len(at), C)."""
    return np.stack([np.interp(at, known_at, column) for column in known.T], axis=-1)


@dataclass(frozen=True)
class AttitudeTrack:
    """The attitude across one ping."""

    offset_s: Floats  # (K,) from the start of transmission
    angles_rad: Floats  # (K, 3) roll, pitch, heading; continuous across north
    jitter_rad: Floats  # (3,) the part of the error that changes from ping to ping
    sigma_rad: Floats  # (3,) the sensor's whole error

    def world_from_body(self, offset_s: Floats) -> Floats:
        """(T,) times to (T, 3, 3)."""
        return world_from_body(interpolate_columns(offset_s, self.offset_s, self.angles_rad))
