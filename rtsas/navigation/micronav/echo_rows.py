"""Turns one head's sightlines and surge into a few rows of a linear measurement of the state."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from rtsas.arrays import Flags, Floats, Ints
from rtsas.kernels.jit import kernel
from rtsas.kernels.scalars import median
from rtsas.kernels.vectors import cross, dot, quadratic, row, vector
from rtsas.messages import Surge
from rtsas.navigation.micronav.echo_model import Displacements, Sightlines
from rtsas.navigation.micronav.state import CALIBRATION, CHANGE, SIZE, STEP, State
from rtsas.navigation.screen import screen

_CONSTANT_JITTER = 0.8  # of the jitter at its worst
_MODEL_FLOOR = 0.002  # of half a wavelength: what the travel-time model and the estimator leave, in all windows alike
_LINEAR = 30  # columns of the Jacobians
_BY_STATE = np.vstack([CHANGE, np.eye(SIZE)[CALIBRATION]])
_NO_BIAS = np.zeros(2)


@dataclass(frozen=True)
class EchoRows:
    """misfit = by_state @ (state - assumed) + by_attitude @ a + by_own @ b + by_cycle * cycles + noise.

    The noise, a and b have unit covariance. All heads share a, the attitude's jitter on the two pings.
    """

    misfit: Floats  # (N,)
    by_state: Floats  # (N, SIZE)
    by_attitude: Floats  # (N, 12)
    by_own: Floats  # (N, any)
    by_cycle: Floats  # (N,) a wrap that the whole ping shares

    def about(self, offset: Floats) -> "EchoRows":
        """The same rows, for an assumed state that is `offset` (SIZE,) further on."""
        return EchoRows(
            self.misfit - self.by_state @ offset, self.by_state, self.by_attitude, self.by_own, self.by_cycle
        )


@dataclass(frozen=True)
class Assumed:
    """What one head's displacements were worked out from."""

    state: State
    jitter_axes: Floats  # (2, 3, 3) each ping's one-sigma rotations
    listening_s: float
    world_from_mounting: Floats  # (3, 3) this head's rotation for each radian between the sides
    sound_speed_sigma: float  # as a share of the speed


def sightline_rows(lines: Sightlines, assumed: Assumed) -> tuple[EchoRows, Floats]:
    """The rows, and (1,) the typical misfit in metres."""
    moved = lines.displacements
    step = (assumed.state.mean[STEP], assumed.state.covariance[STEP, STEP])
    angle_sigma_rad = lines.depression_sigma_rad * (not lines.from_rows)
    own_m = _own_errors(*step, lines.steeper, angle_sigma_rad, lines.axis, lines.squint)
    keep, sigma_m = _inliers(
        lines.usable, lines.depression_rad, moved.terms[:, 1], moved.misfit_m, moved.sigma_m, own_m[:, 0]
    )
    linear = _linearised(moved, _NO_BIAS, assumed)
    cycle_m = lines.half_wavelength_m
    # The triangle holds all that the windows say of these few unknowns.
    factored = lapack.dgeqrf(_whitened(linear, own_m, cycle_m, keep, sigma_m).T, overwrite_a=True)[0]
    table = _triangle(factored, keep, moved.misfit_m, lines.coarse_misfit_m, lines.coarse_sigma_m, cycle_m)
    return _rows(table), np.array([median(linear[:, -1][keep])])


def surge_rows(moved: Displacements, surge: Surge, assumed: Assumed) -> tuple[EchoRows, Floats]:
    """As `sightline_rows`."""
    linear = _linearised(moved, surge.bias_m, assumed)
    table = np.zeros((1, _LINEAR + 2))
    table[:, :_LINEAR], table[:, -1] = linear[:, :_LINEAR], linear[:, -1]
    return _rows(table / surge.sigma_m), linear[:, -1]


def _linearised(moved: Displacements, surge_bias_m: Floats, assumed: Assumed) -> Floats:
    """(N, 31) the Jacobians by 12 changes of motion, 6 calibrations and 12 jitters; then the misfit."""
    calibration = assumed.world_from_mounting, assumed.sound_speed_sigma, surge_bias_m, assumed.state.mean[CALIBRATION]
    return _jacobians(moved.misfit_m, *moved[2:], *calibration, assumed.jitter_axes, assumed.listening_s)


def _rows(table: Floats) -> EchoRows:
    """From whitened `_linearised` columns, with the head's own errors and the cycle put in before the misfit."""
    return EchoRows(table[:, -1], table[:, :18] @ _BY_STATE, table[:, 18:_LINEAR], table[:, _LINEAR:-2], table[:, -2])


@kernel(
    "f8[:, ::1](f8[:], f8[:, :], f8[:, :], f8[:, :, :], f8[:, :], f8[:], f8[:, :], f8, f8[:], f8[:], f8[:, :, :], f8)"
)
def _jacobians(
    misfit_m: Floats,
    direction: Floats,
    terms: Floats,
    lever_m: Floats,
    head_m: Floats,
    by_sound_speed_m: Floats,
    world_from_mounting: Floats,
    sound_speed_sigma: float,
    surge_bias_m: Floats,
    calibration: Floats,
    jitter_axes: Floats,
    listening_s: float,
) -> Floats:
    table = np.empty((len(misfit_m), _LINEAR + 1))
    mounting = world_from_mounting.T
    for n in range(len(table)):
        towards = row(direction, n)
        out = table[n]
        for i in range(3):
            for term in range(4):
                out[3 * term + i] = terms[n, term] * towards[i]
            out[12 + i] = dot(cross(towards, row(head_m, n)), row(mounting, i))
            for ping in range(2):
                # Each ping's attitude is off by a constant, and by a part that grows as it listens.
                moved_m = dot(cross(row(lever_m[ping], n), towards), row(jitter_axes[ping], i))
                out[18 + 3 * ping + i] = moved_m * _CONSTANT_JITTER
                out[24 + 3 * ping + i] = moved_m * terms[n, 1] / listening_s
        out[15] = by_sound_speed_m[n] * sound_speed_sigma
        out[16] = surge_bias_m[0]
        out[17] = surge_bias_m[1]
        out[-1] = misfit_m[n]
        for i, value in enumerate(calibration):
            out[-1] -= out[12 + i] * value
    return table


@kernel("f8[:, ::1](f8[:], f8[:, :], f8[:, :], f8[:], f8[:, :], f8[:])")
def _own_errors(
    step_m: Floats, covariance: Floats, steeper: Floats, angle_sigma_rad: Floats, axis: Floats, squint: Floats
) -> Floats:
    """(Q, 2) metres.

    An error in a depression matters by as much as the sonar may have moved across that line of sight. A lone target
    off broadside passes an error in surge on to the delay, and is not trusted to measure surge.
    """
    own_m = np.empty((len(squint), 2))
    for q in range(len(squint)):
        across_m = np.sqrt(dot(row(steeper, q), vector(step_m)) ** 2 + quadratic(covariance, row(steeper, q)))
        own_m[q, 0] = across_m * angle_sigma_rad[q]
        own_m[q, 1] = squint[q] * np.sqrt(quadratic(covariance, row(axis, q)))
    return own_m


@kernel("(b1[:], f8[:], f8[:], f8[:], f8[:], f8[:])")
def _inliers(
    usable: Flags, angle_rad: Floats, after_s: Floats, misfit_m: Floats, sigma_m: Floats, tilt_m: Floats
) -> tuple[Ints, Floats]:
    """The N windows that lie on a smooth curve, and their (N,) sigmas as the scatter about it shows them to be."""
    keep = np.empty(len(usable), np.int64)
    count = 0
    kept = 0
    for q in range(len(usable)):
        keep[count] = q
        count = count + usable[q]
    shape = np.empty((4, count))
    values_m = np.empty(count)
    spread_m = np.empty(count)
    for n, q in enumerate(keep[:count]):
        shape[0, n] = 1.0
        shape[1, n] = angle_rad[q]
        shape[2, n] = angle_rad[q] ** 2
        shape[3, n] = after_s[q]
        values_m[n] = misfit_m[q]
        spread_m[n] = np.sqrt(sigma_m[q] ** 2 + tilt_m[q] ** 2 / 4)
    inliers, scale = screen(shape, values_m, spread_m)
    for n in range(count):
        keep[kept] = keep[n]
        spread_m[kept] = scale * spread_m[n]
        kept = kept + inliers[n]
    return keep[:kept], spread_m[:kept]


@kernel("f8[:, ::1](f8[:, ::1], f8[:, ::1], f8, i8[:], f8[:])")
def _whitened(linear: Floats, own_m: Floats, cycle_m: float, keep: Ints, sigma_m: Floats) -> Floats:
    """(35, N) the columns that `_rows` takes, for the windows to keep."""
    table = np.empty((_LINEAR + 5, len(keep)))
    for n, q in enumerate(keep):
        for i in range(_LINEAR):
            table[i, n] = linear[q, i] / sigma_m[n]
        for i, value_m in enumerate((own_m[q, 0], own_m[q, 1], _MODEL_FLOOR * cycle_m, cycle_m, linear[q, -1])):
            table[_LINEAR + i, n] = value_m / sigma_m[n]
    return table


@kernel("f8[:, ::1](f8[:, :], i8[:], f8[:], f8[:], f8[:], f8)")
def _triangle(
    factored: Floats, keep: Ints, fine_m: Floats, coarse_m: Floats, sigma_m: Floats, cycle_m: float
) -> Floats:
    """The rows of a QR factorisation that hold an unknown, and then one from the coarse delays.

    They tell the whole ping's cycle, and nothing else that the fine ones do not.
    """
    columns = factored.shape[1]
    lead = np.empty(len(keep))
    sigma = np.empty(len(keep))
    total = 0.0
    pull = 0.0
    table = np.zeros((min(len(factored), columns - 1) + 1, columns))
    for n in range(len(table) - 1):
        for i in range(n, columns):
            table[n, i] = factored[n, i]
    for n, q in enumerate(keep):
        lead[n] = (fine_m[q] - coarse_m[q]) / cycle_m
        sigma[n] = sigma_m[q] / cycle_m
    agreeing, scale = screen(np.ones((1, len(keep))), lead, sigma)
    for n in range(len(keep)):
        weight = agreeing[n] / (max(scale, 1.0) * sigma[n]) ** 2
        total = total + weight
        pull = pull + weight * lead[n]
    table[-1, -2] = 1 / np.sqrt(1 / total + 0.1**2)
    table[-1, -1] = table[-1, -2] * pull / total
    return table
