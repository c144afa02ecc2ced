"""Turns one head's sightlines and surge into a few rows of a linear measurement of the state."""

from dataclasses import dataclass, replace

import numpy as np

from rtsas.arrays import Floats, cross, dot, median
from rtsas.messages import Surge
from rtsas.navigation.echo_model import Displacements, Sightlines
from rtsas.navigation.screen import screen
from rtsas.navigation.state import CALIBRATION, CHANGE, STEP, State

_CONSTANT_JITTER = 0.8  # of the jitter at its worst
_MODEL_FLOOR = 0.002  # of half a wavelength: what the travel-time model and the estimator leave, in all windows alike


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
        return replace(self, misfit=self.misfit - self.by_state @ offset)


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
    moved, keep = lines.displacements, np.flatnonzero(lines.usable)
    step_m, step_covariance = assumed.state.mean[STEP], assumed.state.covariance[STEP, STEP]
    # An error in a depression matters by as much as the sonar may have moved across that line of sight.
    across_m = np.sqrt(dot(lines.steeper, step_m) ** 2 + dot(lines.steeper @ step_covariance, lines.steeper))
    tilt_m = 0 * across_m if lines.from_rows else across_m * lines.depression_sigma_rad
    sigma_m = np.hypot(moved.sigma_m, tilt_m / 2)
    shape = np.stack([np.ones(len(sigma_m)), lines.depression_rad, lines.depression_rad**2, moved.terms[:, 1]], axis=1)
    inliers, scale = screen(shape[keep], moved.misfit_m[keep], sigma_m[keep])
    keep = keep[inliers]

    linear, cycle_m = _linearised(moved, np.zeros(2), assumed), np.full(len(sigma_m), lines.half_wavelength_m)
    # A lone target off broadside passes an error in surge on to the delay. It is not trusted to measure surge.
    surge_m = lines.squint * np.sqrt(dot(lines.fan.axis @ step_covariance, lines.fan.axis))
    table = np.column_stack([linear[:, :-1], tilt_m, surge_m, _MODEL_FLOOR * cycle_m, cycle_m, linear[:, -1]])
    # The triangle holds all that the windows say of these few unknowns.
    table = np.asarray(np.linalg.qr(table[keep] / (scale * sigma_m[keep, None]), mode="r"))[: table.shape[1] - 1]

    # The coarse delays tell the whole ping's cycle, and nothing else that the fine ones do not.
    lead = (moved.misfit_m - lines.coarse_misfit_m)[keep] / lines.half_wavelength_m
    lead_sigma = lines.coarse_sigma_m[keep] / lines.half_wavelength_m
    agreeing, lead_scale = screen(np.ones((len(keep), 1)), lead, lead_sigma)
    weights = agreeing / (max(lead_scale, 1) * lead_sigma) ** 2
    coarse = np.zeros(table.shape[1])
    coarse[-2:] = np.array([1, weights @ lead / weights.sum()]) / np.sqrt(1 / weights.sum() + 0.1**2)
    return _rows(np.vstack([table, coarse])), np.array([median(linear[keep, -1])])


def surge_rows(moved: Displacements, surge: Surge, assumed: Assumed) -> tuple[EchoRows, Floats]:
    """As `sightline_rows`."""
    linear = _linearised(moved, surge.bias_m, assumed)
    return _rows(np.insert(linear, -1, 0, axis=1) / moved.sigma_m), linear[:, -1]


def _linearised(moved: Displacements, surge_bias_m: Floats, assumed: Assumed) -> Floats:
    """(N, 31) the Jacobians by 12 changes of motion, 6 calibrations and 12 jitters; then the misfit."""
    by_change = (moved.terms[:, :, None] * moved.direction[:, None]).reshape(-1, 12)
    by_calibration = np.column_stack(
        [
            cross(moved.direction, moved.head_m) @ assumed.world_from_mounting,
            moved.by_sound_speed_m * assumed.sound_speed_sigma,
            np.broadcast_to(surge_bias_m, (len(by_change), 2)),
        ]
    )
    by_attitude = cross(moved.lever_m, moved.direction) @ assumed.jitter_axes.transpose(0, 2, 1)
    # Each ping's attitude is off by a constant, and by a part that grows as it listens.
    growing = by_attitude * moved.terms[:, 1:2] / assumed.listening_s
    misfit_m = moved.misfit_m - by_calibration @ assumed.state.mean[CALIBRATION]
    return np.column_stack([by_change, by_calibration, *(by_attitude * _CONSTANT_JITTER), *growing, misfit_m])


def _rows(table: Floats) -> EchoRows:
    """From whitened `_linearised` columns, with the head's own errors and the cycle put in before the misfit."""
    by_state = table[:, :12] @ CHANGE
    by_state[:, CALIBRATION] = table[:, 12:18]
    return EchoRows(table[:, -1], by_state, table[:, 18:30], table[:, 30:-2], table[:, -2])
