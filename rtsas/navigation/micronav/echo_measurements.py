"""Turns one head's line-of-sight displacements and surge into whitened linear measurements of the state."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from rtsas.arrays import Floats
from rtsas.kernels.scalars import median
from rtsas.kernels.typed import Contiguous, Flags1D, Floats1D, Floats2D, Floats3D, Ints1D, typed_kernel
from rtsas.kernels.vectors import cross, dot, quadratic, row, vector
from rtsas.messages import HeadDelays, Surge
from rtsas.navigation.micronav.echo_model import ControlPoints, LineOfSightDisplacements, RpcDisplacements
from rtsas.navigation.micronav.state import CALIBRATION, MOTION_CHANGE, SIZE
from rtsas.navigation.outliers import screen_outliers

# These are empirical.
_CONSTANT_JITTER = 0.8  # the part of the attitude's jitter that is constant across a ping, over its worst value
_MODEL_ERROR_CYCLES = 0.002  # what the travel-time model and the estimator leave, in all windows alike
_BEAM_SPREADS = 4  # the width of the beam, in its standard deviations
_VARYING_BIAS = 0.5  # of a bias from the hardware, the part that changes across the swath
_COARSE_BIAS_CYCLES = 0.1  # an error in the mean coarse delay that more windows do not reduce

# The first column of each group in a Jacobian.
_MOTION = 0  # 12, as in MOTION_CHANGE
_MOUNTING = 12  # 3; this and the next two are the CALIBRATION states
_SOUND_SPEED = 15
_SURGE_BIAS = 16  # 2
_JITTER = 18  # 6: roll, pitch and heading on each ping, constant across it
_JITTER_RAMP = 24  # 6: the same, growing across it
_JACOBIAN_COLUMNS = 30
# An augmented matrix goes on with any errors that are the head's own, and ends with these two.
_CYCLE = -2
_RESIDUAL = -1
_HEAD_ERRORS = 4  # of line-of-sight displacements: those in `_HeadErrors`, and one that is the same in all windows

_STATE_FROM_COLUMNS = np.vstack([MOTION_CHANGE, np.eye(SIZE)[CALIBRATION]])
_NO_SURGE_BIAS = np.zeros(2)


class EchoMeasurement(NamedTuple):
    """The residual is the sum of each Jacobian times its variable, and noise.

    The state is counted from the linearisation point. The noise, the attitude's jitter and the head's errors have
    unit covariance. All heads share the jitter.
    """

    residual: Floats  # (N,)
    state_jacobian: Floats  # (N, SIZE)
    jitter_jacobian: Floats  # (N, 12)
    head_error_jacobian: Floats  # (N, any)
    cycle_jacobian: Floats  # (N,) for a phase wrap that the whole ping shares

    def relinearised(self, offset: Floats) -> "EchoMeasurement":
        """The same measurement about a linearisation point that is moved by `offset` (SIZE,)."""
        return self._replace(residual=self.residual - self.state_jacobian @ offset)


class LinearisationPoint(NamedTuple):
    """What one head's Jacobians are evaluated at."""

    step_m: Floats1D  # (3,)
    step_covariance: Floats2D  # (3, 3)
    calibration: Floats1D  # (6,) the CALIBRATION states
    jitter_rotations: Floats3D  # (2, 3, 3) each ping's `error_rotation_vectors` for one sigma of jitter
    listening_s: float
    world_from_mounting: Floats2D  # (3, 3) this head's rotation vector for each radian between the sides
    sound_speed_sigma: float  # as a fraction of the speed


class _Linearised(NamedTuple):
    jacobian: Contiguous[Floats2D]  # (N, _JACOBIAN_COLUMNS)
    residual_m: Floats1D  # (N,) the misfit, less what the estimated calibration explains


class _HeadErrors(NamedTuple):
    """(Q,) one sigma of errors in displacement that a head's windows share."""

    from_depression_m: Floats1D
    near_against_far_m: Floats1D  # the part of the errors that changes sign across the swath
    from_squint_m: Floats1D


class _InlierWindows(NamedTuple):
    windows: Ints1D  # (N,) indices
    sigma_m: Floats1D  # (N,) scaled to the scatter that they show


def line_of_sight_measurement(
    observed: LineOfSightDisplacements, delays: HeadDelays, point: LinearisationPoint
) -> tuple[EchoMeasurement, Floats]:
    """Also returns (1,) the median residual in metres."""
    displacements = observed.displacements
    cycle_m = observed.half_wavelength_m
    depression_sigma_rad = observed.depression_sigma_rad
    if observed.interferometric:
        # The rows' noise is in the displacement's sigma already. What is left is a cliff within the beam.
        slope_sigma = math.hypot(*delays.surge.cross_coupling_sigma) if delays.surge else 0.0
        depression_sigma_rad = _BEAM_SPREADS * slope_sigma * delays.spread
    bias_m = delays.bias_cycles * cycle_m
    errors = _head_errors(
        point.step_m, point.step_covariance, observed.control_points, depression_sigma_rad, observed.squint, bias_m
    )
    if not observed.interferometric:
        errors.near_against_far_m[:] = 0  # that contrast is all that parts sway from heave with one row
    inliers = _inlier_windows(displacements, observed.usable, observed.depression_rad, errors.from_depression_m)
    linear = _linearise(displacements, _NO_SURGE_BIAS, point)
    # There are more windows than unknowns, and the triangle of a QR factorisation holds all their information.
    common_error_m = math.hypot(_MODEL_ERROR_CYCLES * cycle_m, bias_m)
    factored = lapack.dgeqrf(_whiten(linear, errors, common_error_m, cycle_m, inliers).T, overwrite_a=True)[0]
    augmented = _compressed_rows(
        factored,
        inliers.windows,
        displacements.residual_m,
        observed.coarse_residual_m,
        observed.coarse_sigma_m,
        cycle_m,
    )
    return _from_augmented(augmented), np.array([median(linear.residual_m[inliers.windows])])


def surge_measurement(
    displacement: RpcDisplacements, surge: Surge, point: LinearisationPoint
) -> tuple[EchoMeasurement, Floats]:
    """Also returns (1,) the residual in metres. Surge has no cycle ambiguity."""
    coupling = surge.cross_coupling_sigma
    # The error from the seafloor's shape lasts for some pings, but the two sides need not share it.
    coupled_m2 = (displacement.head_step_m[0] @ coupling) ** 2 + coupling @ point.step_covariance @ coupling
    constant_m, transient_m = surge.bias_m.tolist()
    linear = _linearise(displacement, np.array([constant_m, math.sqrt(transient_m**2 + coupled_m2 / 2)]), point)
    augmented = np.zeros((1, _JACOBIAN_COLUMNS + 2))
    augmented[:, :_JACOBIAN_COLUMNS] = linear.jacobian
    augmented[:, _RESIDUAL] = linear.residual_m
    return _from_augmented(augmented / math.sqrt(surge.sigma_m**2 + coupled_m2 / 2)), linear.residual_m


def _from_augmented(whitened: Floats) -> EchoMeasurement:
    return EchoMeasurement(
        residual=whitened[:, _RESIDUAL],
        state_jacobian=whitened[:, :_JITTER] @ _STATE_FROM_COLUMNS,
        jitter_jacobian=whitened[:, _JITTER:_JACOBIAN_COLUMNS],
        head_error_jacobian=whitened[:, _JACOBIAN_COLUMNS:_CYCLE],
        cycle_jacobian=whitened[:, _CYCLE],
    )


@typed_kernel
def _linearise(displacements: RpcDisplacements, surge_bias_m: Floats1D, point: LinearisationPoint) -> _Linearised:
    terms = displacements.taylor_terms
    jacobian = np.empty((len(terms), _JACOBIAN_COLUMNS))
    residual_m = np.empty(len(terms))
    mounting_rotations = point.world_from_mounting.T
    for n in range(len(terms)):
        direction = row(displacements.direction, n)
        out = jacobian[n]
        for i in range(3):
            for term in range(4):
                out[_MOTION + 3 * term + i] = terms[n, term] * direction[i]
            out[_MOUNTING + i] = dot(cross(direction, row(displacements.head_step_m, n)), row(mounting_rotations, i))
            for ping in range(2):
                lever_arm_m = row(displacements.lever_arm_m[ping], n)
                jitter_m = dot(cross(lever_arm_m, direction), row(point.jitter_rotations[ping], i))
                out[_JITTER + 3 * ping + i] = jitter_m * _CONSTANT_JITTER
                out[_JITTER_RAMP + 3 * ping + i] = jitter_m * terms[n, 1] / point.listening_s
        out[_SOUND_SPEED] = displacements.sound_speed_jacobian_m[n] * point.sound_speed_sigma
        out[_SURGE_BIAS] = surge_bias_m[0]
        out[_SURGE_BIAS + 1] = surge_bias_m[1]
        residual_m[n] = displacements.residual_m[n]
        for i, value in enumerate(point.calibration):
            residual_m[n] -= out[_MOUNTING + i] * value
    return _Linearised(jacobian, residual_m)


@typed_kernel
def _head_errors(
    step_m: Floats1D,
    step_covariance: Floats2D,
    points: ControlPoints,
    depression_sigma_rad: Floats1D,
    squint: Floats1D,
    bias_m: float,
) -> _HeadErrors:
    """An error in depression scales with how far the sonar may have moved across the line of sight.

    A point target off broadside couples an error in surge into its delay, and is not trusted to measure surge.
    """
    errors = _HeadErrors(np.empty(len(squint)), np.empty(len(squint)), np.empty(len(squint)))
    for q in range(len(squint)):
        across = row(points.line_of_sight_derivative, q)
        rms_across_m = np.sqrt(dot(across, vector(step_m)) ** 2 + quadratic(step_covariance, across))
        errors.from_depression_m[q] = rms_across_m * depression_sigma_rad[q]
        varying_m = np.sqrt(errors.from_depression_m[q] ** 2 + (_VARYING_BIAS * bias_m) ** 2)
        # Depression changes fastest in the nearest windows.
        errors.near_against_far_m[q] = varying_m * np.cos(np.pi * np.sqrt(q / len(squint)))
        errors.from_squint_m[q] = squint[q] * np.sqrt(quadratic(step_covariance, row(points.row_axis, q)))
    return errors


@typed_kernel
def _inlier_windows(
    displacements: RpcDisplacements, usable: Flags1D, depression_rad: Floats1D, depression_error_m: Floats1D
) -> _InlierWindows:
    """The usable windows whose misfits lie on a curve that is quadratic in depression and linear in time."""
    index = np.empty(len(usable), np.int64)
    count = 0
    for q in range(len(usable)):
        if usable[q]:
            index[count] = q
            count += 1
    regressors = np.empty((4, count))
    residual_m = np.empty(count)
    sigma_m = np.empty(count)
    for n, q in enumerate(index[:count]):
        regressors[0, n] = 1.0
        regressors[1, n] = depression_rad[q]
        regressors[2, n] = depression_rad[q] ** 2
        regressors[3, n] = displacements.taylor_terms[q, 1]  # the weight of velocity is the time
        residual_m[n] = displacements.residual_m[q]
        sigma_m[n] = np.sqrt(displacements.sigma_m[q] ** 2 + depression_error_m[q] ** 2 / 4)
    inliers, sigma_scale = screen_outliers(regressors, residual_m, sigma_m)
    kept = 0
    for n in range(count):
        if inliers[n]:
            index[kept] = index[n]
            sigma_m[kept] = sigma_scale * sigma_m[n]
            kept += 1
    return _InlierWindows(index[:kept], sigma_m[:kept])


@typed_kernel
def _whiten(
    linear: _Linearised, errors: _HeadErrors, common_error_m: float, cycle_m: float, inliers: _InlierWindows
) -> Floats2D:
    """The (columns, N) transpose of the inliers' augmented matrix, each window divided by its sigma."""
    sigma_m = inliers.sigma_m
    transposed = np.empty((_JACOBIAN_COLUMNS + _HEAD_ERRORS + 2, len(sigma_m)))
    for n, q in enumerate(inliers.windows):
        for i in range(_JACOBIAN_COLUMNS):
            transposed[i, n] = linear.jacobian[q, i] / sigma_m[n]
        head_errors_m = errors.from_depression_m[q], errors.near_against_far_m[q], errors.from_squint_m[q]
        for i, value_m in enumerate((*head_errors_m, common_error_m, cycle_m, linear.residual_m[q])):
            transposed[_JACOBIAN_COLUMNS + i, n] = value_m / sigma_m[n]
    return transposed


@typed_kernel
def _compressed_rows(
    factored: Floats2D, inliers: Ints1D, fine_m: Floats1D, coarse_m: Floats1D, coarse_sigma_m: Floats1D, cycle_m: float
) -> Floats2D:
    """The rows of a QR factorisation's triangle that hold an unknown, and then one row from the coarse delays.

    The coarse delays measure the whole ping's cycle, and nothing else that the fine ones do not.
    """
    columns = factored.shape[1]
    augmented = np.zeros((min(len(factored), columns - 1) + 1, columns))
    for n in range(len(augmented) - 1):
        for i in range(n, columns):
            augmented[n, i] = factored[n, i]

    wrap_cycles = np.empty(len(inliers))
    sigma_cycles = np.empty(len(inliers))
    for n, q in enumerate(inliers):
        wrap_cycles[n] = (fine_m[q] - coarse_m[q]) / cycle_m
        sigma_cycles[n] = coarse_sigma_m[q] / cycle_m
    consistent, sigma_scale = screen_outliers(np.ones((1, len(inliers))), wrap_cycles, sigma_cycles)
    total_weight = 0.0
    weighted_sum = 0.0
    for n in range(len(inliers)):
        weight = consistent[n] / (max(sigma_scale, 1.0) * sigma_cycles[n]) ** 2
        total_weight += weight
        weighted_sum += weight * wrap_cycles[n]
    augmented[-1, _CYCLE] = 1 / np.sqrt(1 / total_weight + _COARSE_BIAS_CYCLES**2)
    augmented[-1, _RESIDUAL] = augmented[-1, _CYCLE] * weighted_sum / total_weight
    return augmented
