"""Extra process noise, for a manoeuvre that the usual jerk does not cover."""

import numpy as np

from rtsas.arrays import Floats
from rtsas.geometry import taylor_terms
from rtsas.navigation.micronav.state import POSITION, SIZE, STEP, per_axis

MAX_JERK_M_S3 = 20.0  # more than this could explain any echoes at all


def manoeuvre_covariance(interval_s: float, jerk_m_s3: float) -> Floats:
    """(SIZE, SIZE) process noise from extra jerk of that sigma over the last `interval_s`."""
    noise_input = manoeuvre_noise_input(interval_s) * jerk_m_s3
    return noise_input @ noise_input.T


def manoeuvre_noise_input(interval_s: float) -> Floats:
    """(SIZE, 12) the effect on the state of unit jerk, on each axis, in each third of the interval and at its end."""
    return _ONE_SECOND_INPUT * interval_s**_TIME_EXPONENTS


def _one_second_noise_input() -> tuple[Floats, Floats]:
    """`manoeuvre_noise_input` for one second, and (SIZE, 1) the power of the interval by which each row scales."""
    since_start = np.array([taylor_terms(remaining_s) for remaining_s in (1, 2 / 3, 1 / 3, 0)])
    one_axis = np.zeros((4, 4))  # position, velocity, acceleration and jerk by rows, and the four inputs by columns
    one_axis[:3, :3] = -np.diff(since_start, axis=0)[:, :0:-1].T
    one_axis[3, 3] = 1
    noise_input = np.zeros((SIZE, 12))
    noise_input[:12] = per_axis(one_axis)
    noise_input[STEP] = noise_input[POSITION]
    exponents = np.zeros((SIZE, 1))
    exponents[:12, 0] = np.repeat([3, 2, 1, 0], 3)
    exponents[STEP] = exponents[POSITION]
    return noise_input, exponents


_ONE_SECOND_INPUT, _TIME_EXPONENTS = _one_second_noise_input()
