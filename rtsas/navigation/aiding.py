"""The vehicle's own sensors as measurements of the state. Each is gated, and takes over if it keeps disagreeing."""

from dataclasses import dataclass

import numpy as np

from rtsas.arrays import Floats
from rtsas.geometry import taylor_terms
from rtsas.messages import Verdict
from rtsas.navigation.state import DVL_ERRORS, POSITION, RATES, SIZE, State

_GATES = {1: 19.5, 2: 23.0, 3: 25.9}  # chi-square that good data passes in all but one of 100,000
_PATIENCE = 5  # rejections in a row


@dataclass(frozen=True)
class Measurement:
    rows: Floats  # (N, SIZE)
    innovation: Floats  # (N,)
    noise: Floats  # (N, N)


class Gate:
    def __init__(self, source: str) -> None:
        self._source, self._rejections = source, 0

    @property
    def insistent(self) -> bool:
        """Whether the sensor has disagreed for so long that the filter is the likelier to be wrong."""
        return self._rejections >= _PATIENCE

    def fuse(self, state: State, measured: Measurement) -> Verdict:
        chi_square = state.chi_square(measured.rows, measured.innovation, measured.noise)
        score = chi_square / _GATES[len(measured.innovation)]
        accepted = score <= 1
        if accepted:
            state.update(measured.rows, measured.innovation, measured.noise)
        self._rejections = 0 if accepted else self._rejections + 1
        return Verdict(self._source, measured.innovation, score, accepted)


def dvl_measurement(
    state: State, offset_s: float, velocity_m_s: Floats, world_from_body: Floats, sigma_m_s: float, jerk_m_s3: float
) -> Measurement:
    """Body-frame velocity, `offset_s` after the state's time."""
    rows = np.zeros((3, SIZE))
    rows[:, RATES] = np.hstack([term * world_from_body.T for term in taylor_terms(np.array([offset_s]))[0, :3]])
    forward, starboard, down = body_m_s = rows @ state.mean
    by_error = np.array([[forward, down, -starboard], [starboard, 0, forward], [down, -forward, 0]])
    innovation = velocity_m_s - body_m_s - by_error @ state.mean[DVL_ERRORS]
    rows[:, DVL_ERRORS] = by_error
    return Measurement(rows, innovation, np.eye(3) * (sigma_m_s**2 + (jerk_m_s3 * offset_s**2 / 2) ** 2 + 1e-12))


def position_measurement(
    state: State, offset_s: float, axes: slice, position_m: Floats, sigma_m: float, jerk_m_s3: float
) -> Measurement:
    """Some of north, east and down, `offset_s` after the state's time."""
    rows = np.zeros((3, SIZE))
    rows[:, POSITION.start : RATES.stop] = np.hstack(
        [term * np.eye(3) for term in taylor_terms(np.array([offset_s]))[0]]
    )
    noise = np.eye(len(position_m)) * (sigma_m**2 + (jerk_m_s3 * offset_s**3 / 6) ** 2 + 1e-12)
    return Measurement(rows[axes], position_m - rows[axes] @ state.mean, noise)
