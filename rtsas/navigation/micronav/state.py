"""The Kalman filter's state and its arithmetic.

Between pings the path is a cubic whose jerk wanders, so position, velocity and acceleration stay continuous
through the listening time. The earlier ping's motion and the last few steps are kept in the state: echoes
measure the difference between two pings, and later pings then refine earlier steps by themselves.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from rtsas.arrays import Floats
from rtsas.geometry import taylor_terms
from rtsas.kernels.jit import kernel
from rtsas.kernels.scalars import sin_cos
from rtsas.kernels.vectors import Vector, cross, put, quadratic, row, vector
from rtsas.messages import AttitudeTrack

STEPS_KEPT = 4

POSITION, VELOCITY, ACCELERATION, JERK = (slice(3 * n, 3 * n + 3) for n in range(4))
RATES = slice(3, 12)  # velocity, acceleration, jerk
EARLIER_RATES = slice(12, 21)
STEP = slice(21, 24)
STEPS = slice(21, 21 + 3 * STEPS_KEPT)  # latest first
DVL_ERRORS = slice(STEPS.stop, STEPS.stop + 3)  # scale, and misalignment in pitch and yaw
ATTITUDE_BIAS = slice(DVL_ERRORS.stop, DVL_ERRORS.stop + 3)  # roll, pitch, heading, in the sensor's sigmas
# What the echoes' model may have wrong. Echoes measure these linearly, about zero.
MOUNTING = slice(ATTITUDE_BIAS.stop, ATTITUDE_BIAS.stop + 3)  # roll, pitch, yaw: starboard side against port
SOUND_SPEED = slice(MOUNTING.stop, MOUNTING.stop + 1)  # in the stated sigmas
SURGE_BIAS = slice(SOUND_SPEED.stop, SOUND_SPEED.stop + 2)  # in `Surge.bias_m`
CALIBRATION = slice(MOUNTING.start, SURGE_BIAS.stop)
SIZE = CALIBRATION.stop
_FIRST_BIAS = ATTITUDE_BIAS.start

UNKNOWN_JERK_M_S3 = 2.0
_UNKNOWN_RATES = np.repeat([3.0, 1.0, UNKNOWN_JERK_M_S3], 3)
MAX_JERK_M_S3 = 20.0  # more than this could explain any echoes at all
_DVL_ERROR_SIGMA = np.array([0.01, np.radians(1), np.radians(1)])
_JERK_TIME_S = 1.0
_CALM_TIME_S = 20.0  # no acceleration lasts; this bounds a long coast
_ATTITUDE_TIME_S = 300.0
_DVL_TIME_S = 3600.0
_SURGE_TIME_S = np.array([600.0, 1.0])
_SOUND_SPEED_TIME_S = 3600.0

#: (12, SIZE) the step, and the changes of velocity, acceleration and jerk, from the earlier ping to this one.
CHANGE = np.zeros((12, SIZE))
CHANGE[:3, STEP] = np.eye(3)
CHANGE[3:, RATES] = np.eye(9)
CHANGE[3:, EARLIER_RATES] = -np.eye(9)
_IDENTITY = np.eye(SIZE)
_NEXT_STEP = _IDENTITY.copy()  # what is now becomes the earlier ping
_NEXT_STEP[EARLIER_RATES] = _IDENTITY[RATES]
_NEXT_STEP[STEPS][3:] = _IDENTITY[STEPS][:-3]
_NEXT_STEP[STEP] = 0
_PER_S, _WANDER, _FADES = np.zeros((3, SIZE))  # how quickly each part wanders, how far, and whether back to zero
for _part, _time_s, _sigma in (
    (JERK, _JERK_TIME_S, 0.0),
    (DVL_ERRORS, _DVL_TIME_S, _DVL_ERROR_SIGMA),
    (ATTITUDE_BIAS, _ATTITUDE_TIME_S, 1.0),
    (SOUND_SPEED, _SOUND_SPEED_TIME_S, 1.0),
    (SURGE_BIAS, _SURGE_TIME_S, 1.0),
):
    _PER_S[_part] = 1 / _time_s
    _WANDER[_part] = _sigma
    _FADES[_part] = _part not in (DVL_ERRORS, SOUND_SPEED)


@dataclass(frozen=True)
class Measurement:
    rows: Floats  # (N, SIZE)
    innovation: Floats  # (N,)
    noise: Floats  # (N, N)


class State:
    """Velocities and steps are as the attitude sensor's axes see them; `bias_effect` turns them to the world's."""

    def __init__(self, mounting_sigma_rad: float = 0.0) -> None:
        self.mean: Floats = np.zeros(SIZE)
        sigma = np.zeros(SIZE)
        sigma[RATES] = _UNKNOWN_RATES
        sigma[DVL_ERRORS] = _DVL_ERROR_SIGMA
        sigma[ATTITUDE_BIAS] = 1
        sigma[CALIBRATION] = 1
        sigma[MOUNTING] = mounting_sigma_rad
        self.covariance: Floats = np.diag(sigma**2)

    def copy(self) -> "State":
        twin = object.__new__(State)
        twin.mean = self.mean.copy()
        twin.covariance = self.covariance.copy()
        return twin

    def begin_step(self) -> None:
        self.mean = _NEXT_STEP @ self.mean
        self.covariance = _NEXT_STEP @ self.covariance @ _NEXT_STEP.T

    def advance(self, seconds: float, jerk_m_s3: float, bias_axes: Floats) -> None:
        """`bias_axes` (3, 3) holds the world-frame rotation of one sigma of each attitude bias, by rows."""
        terms = taylor_terms(seconds)
        kept = np.exp(-seconds * _PER_S)
        sigma = _WANDER.copy()
        transition = _IDENTITY * kept**_FADES
        sigma[JERK] = jerk_m_s3
        moved = per_axis(np.array([terms[1:], terms[:3], (0.0, math.exp(-seconds / _CALM_TIME_S), seconds)]))
        transition[: JERK.start, RATES] = moved
        transition[STEP, RATES] = moved[:3]
        transition[POSITION, ATTITUDE_BIAS] = bias_effect(bias_axes, moved[:3] @ self.mean[RATES])
        self.mean = transition @ self.mean
        self.covariance = transition @ self.covariance @ transition.T + _IDENTITY * (sigma * sigma * (1 - kept * kept))

    def reset(self, part: slice, value: Floats | float, sigma: Floats | float) -> None:
        """Forget what was known of one part."""
        self.mean[part] = value
        self.covariance[part, :] = self.covariance[:, part] = 0
        self.covariance[part, part] = np.eye(part.stop - part.start) * sigma**2

    @property
    def adrift(self) -> bool:
        """Whether the velocity is in more doubt than any vehicle's could be."""
        return bool(max(self.covariance.diagonal()[VELOCITY].tolist()) > (10 * _UNKNOWN_RATES[0]) ** 2)

    def leap(self, displacement_m: Floats, sigma_m: float) -> None:
        """Move on by this much, and start the motion afresh. Nothing learned later will move the position for it."""
        self.reset(RATES, np.concatenate([self.mean[VELOCITY], np.zeros(6)]), _UNKNOWN_RATES)
        self.reset(EARLIER_RATES, 0.0, 0.0)
        for moved in (POSITION, STEP):
            self.mean[moved] += displacement_m
            self.covariance[moved, moved] += np.eye(3) * sigma_m**2

    def forget_motion(self, seconds: float) -> None:
        """Doubt the velocity, acceleration and jerk as at the start, from the earlier ping, `seconds` ago, onwards."""
        terms = taylor_terms(seconds)
        columns = np.zeros((SIZE, 9))
        columns[POSITION] = columns[STEP] = per_axis(np.array([terms[1:]]))
        columns[RATES] = per_axis(np.array([terms[:3], [0, *terms[:2]], [0, 0, 1]]))
        columns[EARLIER_RATES] = np.eye(9)
        self.covariance = self.covariance + columns * _UNKNOWN_RATES**2 @ columns.T

    def in_world(self, first: int, attitude: AttitudeTrack) -> tuple[Floats, Floats, Floats]:
        """The vector that starts there, with the attitude's bias and the doubt about that put in.

        Gives it, its covariance, and its sigmas along the heading, across it and down.
        """
        return _in_world(self.mean, self.covariance, first, attitude.angles_rad[0, 2], attitude.sigma_rad)

    def chi_square(self, measured: Measurement) -> float:
        spread = measured.rows @ self.covariance @ measured.rows.T + measured.noise
        return float(measured.innovation @ _solved(spread, measured.innovation))

    def update(self, measured: Measurement, held: slice = SURGE_BIAS) -> None:
        """In Joseph's form, which holds for any gain. The `held` part is allowed for but not estimated."""
        rows = measured.rows
        innovation = measured.innovation
        noise = measured.noise
        spread = rows @ self.covariance
        if np.count_nonzero(rows[:, SURGE_BIAS.start]):
            # The lasting bias depends on the measured surge, noise and all. If the gain knew of it, the filter
            # would read that noise as news of the bias, and move the whole track.
            lasting = self.covariance[SURGE_BIAS.start]
            spread = spread - (rows @ lasting / lasting[SURGE_BIAS.start])[:, None] * lasting
        gain = _solved(spread @ rows.T + noise, spread).T
        gain[held] = 0
        kept = _IDENTITY - gain @ rows
        self.mean = self.mean + gain @ innovation
        covariance = kept @ self.covariance @ kept.T + gain @ noise @ gain.T
        self.covariance = (covariance + covariance.T) / 2


def _solved(matrix: Floats, values: Floats) -> Floats:
    """As `numpy.linalg.solve`, which on these sizes spends longer on checks than on solving."""
    *_, answer, singular = lapack.dgesv(matrix, values)
    if singular:
        raise np.linalg.LinAlgError("singular matrix")
    return answer


def manoeuvre_covariance(seconds: float, jerk_m_s3: float) -> Floats:
    columns = manoeuvre_effect(seconds) * jerk_m_s3
    return columns @ columns.T


def manoeuvre_effect(seconds: float) -> Floats:
    """(SIZE, 12) of a unit of extra jerk in each third of the last `seconds`, and now."""
    return _MANOEUVRE * seconds**_ORDERS


def _unit_manoeuvre() -> tuple[Floats, Floats]:
    """`manoeuvre_effect` for one second, and (SIZE, 1) the power of time that each row goes as."""
    start = np.array([taylor_terms(seconds) for seconds in (1, 2 / 3, 1 / 3, 0)])
    effect = np.zeros((4, 4))  # on position, velocity, acceleration and jerk, by columns
    effect[:3, :3] = -np.diff(start, axis=0)[:, :0:-1].T
    effect[3, 3] = 1
    columns = np.zeros((SIZE, 12))
    orders = np.zeros((SIZE, 1))
    columns[:12] = per_axis(effect)
    orders[:12, 0] = np.repeat([3, 2, 1, 0], 3)
    columns[STEP] = columns[POSITION]
    orders[STEP] = orders[POSITION]
    return columns, orders


def rotation_axes(attitude: AttitudeTrack, size_rad: Floats) -> Floats:
    """(3, 3) world-frame rotation vectors, by rows, for errors of that size in roll, pitch and heading."""
    cos = math.cos(attitude.angles_rad[0, 2])
    sin = math.sin(attitude.angles_rad[0, 2])
    roll, pitch, heading = size_rad.tolist()
    return np.array([[cos * roll, sin * roll, 0.0], [-sin * pitch, cos * pitch, 0.0], [0.0, 0.0, heading]])


@kernel("f8[:, :](f8[:, :], f8[:])")
def bias_effect(bias_axes: Floats, turned: Floats) -> Floats:
    """(3, 3) what one sigma of each attitude bias adds to a vector."""
    effect = np.empty((3, 3))
    for n in range(3):
        put(effect, n, cross(row(bias_axes, n), vector(turned)))
    return effect.T


@kernel("f8[:, ::1](f8[:, :])")
def per_axis(matrix: Floats) -> Floats:
    """Apply (I, J) to north, east and down alike: (3 I, 3 J)."""
    out = np.zeros((3 * len(matrix), 3 * matrix.shape[1]))
    for i in range(len(out)):
        for j in range(matrix.shape[1]):
            out[i, 3 * j + i % 3] = matrix[i // 3, j]
    return out


@kernel("(f8[:], f8[:, :], i8, f8, f8[:])")
def _in_world(
    mean: Floats, covariance: Floats, first: int, heading_rad: float, sigma_rad: Floats
) -> tuple[Floats, Floats, Floats]:
    (sin, cos) = sin_cos(heading_rad)
    rows = np.zeros((6, 3))
    places = np.empty(6, np.int64)
    level = Vector(cos, sin, 0.0), Vector(-sin, cos, 0.0), Vector(0.0, 0.0, 1.0)
    for n in range(3):
        rows[n, n] = 1
        places[n] = first + n
        places[3 + n] = _FIRST_BIAS + n
        put(rows, 3 + n, cross(level[n] * sigma_rad[n], vector(mean[first:])))
    value = np.zeros(3)
    spread = np.zeros((3, 3))
    sigma = np.empty(3)
    for i in range(3):
        for n in range(6):
            value[i] += rows[n, i] * mean[places[n]]
            for m in range(6):
                put(spread, i, row(spread, i) + row(rows, m) * (rows[n, i] * covariance[places[n], places[m]]))
    for n in range(3):
        sigma[n] = np.sqrt(abs(quadratic(spread, level[n])))
    return value, spread, sigma


_MANOEUVRE, _ORDERS = _unit_manoeuvre()
