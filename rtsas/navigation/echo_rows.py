"""Turns one head's sightlines and surge into a few rows of a linear measurement of the state."""

from dataclasses import dataclass, replace

import numpy as np

from rtsas.arrays import Flags, Floats, cross, dot
from rtsas.navigation.echo_model import Displacements, Sightlines
from rtsas.navigation.state import CHANGE, SIZE, SURGE_BIAS

_OUTLIER_SIGMAS = 4.0
_MODEL_FLOOR = 0.002  # of half a wavelength: what the travel-time model and the estimator leave, in all windows alike


@dataclass(frozen=True)
class EchoRows:
    """misfit = by_state @ (state - assumed) + by_attitude @ a + by_own @ b + by_cycle * cycles + noise.

    The noise, a and b have unit covariance. All heads share a, the attitude's jitter on the two pings.
    """

    misfit: Floats  # (N,)
    by_state: Floats  # (N, SIZE)
    by_attitude: Floats  # (N, 6)
    by_own: Floats  # (N, any)
    by_cycle: Floats  # (N,) a wrap that the whole ping shares

    def about(self, offset: Floats) -> "EchoRows":
        """The same rows, for an assumed state that is `offset` (SIZE,) further on."""
        return replace(self, misfit=self.misfit - self.by_state @ offset)


def sightline_rows(lines: Sightlines, jitter_axes: Floats, step_m: Floats, step_covariance: Floats) -> EchoRows:
    """`jitter_axes` (2, 3, 3) holds each ping's one-sigma rotations. The step is as assumed."""
    moved, keep = lines.displacements, np.flatnonzero(lines.usable)
    # An error in a depression matters by as much as the sonar may have moved across that line of sight.
    across_m = np.sqrt(dot(lines.steeper, step_m) ** 2 + dot(lines.steeper @ step_covariance, lines.steeper))
    tilt_m = 0 * across_m if lines.from_rows else across_m * lines.depression_sigma_rad
    sigma_m = np.hypot(moved.sigma_m, tilt_m / 2)
    shape = np.stack([np.ones(len(sigma_m)), lines.depression_rad, lines.depression_rad**2, moved.terms[:, 1]], axis=1)
    inliers, scale = _screen(shape[keep], moved.misfit_m[keep], sigma_m[keep])
    keep = keep[inliers]

    by_change, by_attitude = _jacobians(moved, jitter_axes)
    cycle_m = np.full(len(sigma_m), lines.half_wavelength_m)
    table = np.column_stack([by_change, by_attitude, tilt_m, _MODEL_FLOOR * cycle_m, cycle_m, moved.misfit_m])
    # The triangle holds all that the windows say of these few unknowns.
    table = np.asarray(np.linalg.qr(table[keep] / (scale * sigma_m[keep, None]), mode="r"))[: table.shape[1] - 1]

    # The coarse delays tell the whole ping's cycle, and nothing else that the fine ones do not.
    lead = (moved.misfit_m - lines.coarse_misfit_m)[keep] / lines.half_wavelength_m
    lead_sigma = lines.coarse_sigma_m[keep] / lines.half_wavelength_m
    agreeing, lead_scale = _screen(np.ones((len(keep), 1)), lead, lead_sigma)
    weights = agreeing / (max(lead_scale, 1) * lead_sigma) ** 2
    coarse = np.zeros(table.shape[1])
    coarse[-2:] = np.array([1, weights @ lead / weights.sum()]) / np.sqrt(1 / weights.sum() + 0.1**2)
    table = np.vstack([table, coarse])
    return EchoRows(table[:, -1], table[:, :12] @ CHANGE, table[:, 12:18], table[:, 18:20], table[:, -2])


def surge_rows(moved: Displacements, bias_sigma_m: float, jitter_axes: Floats, assumed_bias: float) -> EchoRows:
    by_change, by_attitude = _jacobians(moved, jitter_axes)
    by_state = by_change @ CHANGE + np.eye(1, SIZE, SURGE_BIAS) * bias_sigma_m
    misfit, sigma_m = moved.misfit_m - assumed_bias * bias_sigma_m, moved.sigma_m[0]
    return EchoRows(misfit / sigma_m, by_state / sigma_m, by_attitude / sigma_m, np.zeros((1, 0)), np.zeros(1))


def _jacobians(moved: Displacements, jitter_axes: Floats) -> tuple[Floats, Floats]:
    by_change = (moved.terms[:, :, None] * moved.direction[:, None]).reshape(-1, 12)
    by_attitude = cross(moved.lever_m, moved.direction) @ jitter_axes.transpose(0, 2, 1)
    return by_change, np.hstack([-by_attitude[0], by_attitude[1]])


def _screen(shape: Floats, values: Floats, sigma: Floats) -> tuple[Flags, float]:
    """Which values lie on a smooth curve through them all, and their scatter about it over what `sigma` claims."""
    shape = shape[:, : max(1, len(values) // 4)] / sigma[:, None]
    values, weights = values / sigma, np.ones(len(values))
    # Reweighting towards least absolute deviations keeps the outliers from bending the curve that judges them.
    basis = np.linalg.qr(shape)[0]
    for _ in range(4):
        weighted = basis.T * weights
        misfit = values - basis @ np.linalg.solve(weighted @ basis, weighted @ values)
        weights = 1 / np.maximum(np.abs(misfit), 1)
    inliers = np.abs(misfit) <= _OUTLIER_SIGMAS * max(1.0, 1.48 * float(np.median(np.abs(misfit))))
    # The bound counts as four windows, which steadies the estimate where there are few.
    return inliers, float(np.sqrt(((misfit[inliers] ** 2).sum() + 4) / (max(inliers.sum() - shape.shape[1], 0) + 4)))
