"""Yaw from the echoes."""

import numpy as np

from rtsas.arrays import Flags, Floats
from rtsas.messages import Estimate
from rtsas.navigation.diagonals import Diagonals
from rtsas.navigation.ping_pair import PingPair


def yaw_error(
    pair: PingPair, found: Diagonals, offset: Floats, phase_sigma_rad: Floats, valid: Flags
) -> Estimate | None:
    """The turn between the pings that attitude missed, from how the phase runs along the overlap (Thomas 4.28-4.30).

    `offset` (P, 3) is each diagonal's true one. Pitch is taken from the attitude sensor.
    """
    head, centres = pair.head, pair.windows.centres
    rows, present = head.same_row, found.overlap.present[head.same_row]
    counts = np.maximum(present.sum(axis=2, keepdims=True), 1)
    place = found.overlap.place[rows]
    place = (place - (place * present).sum(axis=2, keepdims=True) / counts) * present
    moment = (place**2).sum(axis=2)
    # An offset curves the wavefront along the overlap. The two nearest diagonals' offsets cancel.
    share = np.maximum(1 - np.abs(offset[rows]), 0)
    usable = valid[rows] & (share * (moment == 0) < 0.05).all(axis=1)[:, None] & moment.any(axis=1)[:, None]
    if not usable.any():
        return None
    values = found.element_values[rows] / np.maximum(found.element_norm[rows], 1e-30)
    mean = values.sum(axis=2) / counts
    slope_rad = ((place[..., None] * values).sum(axis=2) * mean.conj()).imag
    slope_rad /= np.maximum(np.abs(mean) ** 2 * moment[..., None], 1e-30)
    per_spacing = 2 * np.pi * head.carrier_hz / pair.sound_speed_m_s * head.spacing_m
    # Re-gridding assumed another surge, and so left a curve of its own.
    assumed_m = (found.overlap.offset[rows] - offset[rows])[:, 1:2] * head.spacing_m / 2
    turn_rad = (share[..., None] * slope_rad).sum(axis=1) / per_spacing - assumed_m / pair.fan.range_m[centres]
    element_variance = (share * counts[..., 0]).sum(axis=1) * (share**2 / np.maximum(moment, 0.5)).sum(axis=1)
    reach = head.side * np.cos(pair.depression_rad[centres])
    weights = usable * (reach * per_spacing / phase_sigma_rad[rows]) ** 2 / element_variance[:, None]
    error_rad = (weights * turn_rad / reach).sum() / weights.sum()
    scatter = (weights * (turn_rad / reach - error_rad) ** 2).sum() / usable.sum()
    return Estimate(np.array([error_rad]), np.sqrt([max(scatter, 1) / weights.sum()]))
