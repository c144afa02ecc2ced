"""Iteratively reweighted least squares, for corrections that vary smoothly along a track.

It is Marston and Kennedy 2016, (34) to (39): second differences couple the knots, and the weights are recomputed from
each iteration's residuals.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from rtsas.arrays import Floats, Ints

MAD_PER_SIGMA = 0.6745  # the median absolute deviation of a normal distribution
_ITERATIONS = 6  # empirical
_CAUCHY_SIGMAS = 2.5  # at which a residual has half weight; empirical
_MONTE_CARLO_DRAWS = 64  # give each sigma to about 9%
_FIRST_DIFFERENCE = -1, 1
_SECOND_DIFFERENCE = 1, -2, 1

SparseMatrix = Any  # scipy has no types


@dataclass(frozen=True)
class TrackObservations:
    """M values. Each is linear in the C corrections at its position, and optionally in its group's G parameters."""

    knot_position: Floats  # (M,) in knots, between which the corrections are interpolated linearly
    jacobian: Floats  # (M, C)
    values: Floats  # (M,)
    sigma: Floats  # (M,)
    group: Ints | None = None  # (M,) numbered from zero
    group_jacobian: Floats | None = None  # (M, G)


@dataclass(frozen=True)
class SmoothnessPrior:
    """Zero-mean Gaussian priors."""

    knots: int
    value_sigma: Floats  # (C,) of the corrections themselves
    curvature_sigma: Floats  # (C,) or (knots - 2, C), of their second differences
    group_sigma: Floats | None = None  # (G,)
    slope_sigma: Floats | None = None  # (C,) of their first differences


@dataclass(frozen=True)
class SmoothFit:
    knots: Floats  # (K, C) the corrections
    groups: Floats  # (groups G,) the parameters of one group after another
    residual: Floats  # (M,)
    sigma: Floats  # (K, C)


def smooth_fit(observations: TrackObservations, prior: SmoothnessPrior) -> SmoothFit:
    """If the residuals show the stated sigmas to be too small, all of them are scaled up."""
    design = _design_matrix(observations, prior.knots)
    penalty = _penalty_matrix(observations, prior)
    prior_information = penalty.T @ penalty
    weight = np.ones(len(observations.values))
    sigma_scale = 1.0
    for _ in range(_ITERATIONS):
        whitening = np.sqrt(weight) / (sigma_scale * observations.sigma)
        whitened = sparse.diags_array(whitening) @ design
        normal_lu = splu(sparse.csc_array(whitened.T @ whitened + prior_information))
        solution = normal_lu.solve(whitened.T @ (whitening * observations.values))
        residual = observations.values - design @ solution
        sigma_scale = max(float(np.median(np.abs(residual / observations.sigma))) / MAD_PER_SIGMA, 1.0)
        weight = 1 / (1 + (residual / (_CAUCHY_SIGMAS * sigma_scale * observations.sigma)) ** 2)

    # Solving for random errors gives the variances without inverting a large matrix.
    rng = np.random.default_rng(0)
    perturbations = [
        whitened.T @ rng.standard_normal(whitened.shape[0]) + penalty.T @ rng.standard_normal(penalty.shape[0])
        for _ in range(_MONTE_CARLO_DRAWS)
    ]
    shape = prior.knots, len(prior.value_sigma)
    unknowns = prior.knots * len(prior.value_sigma)
    sigma = np.sqrt(np.mean(normal_lu.solve(np.transpose(perturbations))[:unknowns] ** 2, axis=1))
    return SmoothFit(solution[:unknowns].reshape(shape), solution[unknowns:], residual, sigma.reshape(shape))


def _design_matrix(observations: TrackObservations, knots: int) -> SparseMatrix:
    """(M, unknowns). The unknowns are each knot's corrections, and then each group's parameters."""
    count, corrections = observations.jacobian.shape
    position = np.clip(observations.knot_position, 0, knots - 1)
    knot_before = position.astype(int)
    knot_after = np.minimum(knot_before + 1, knots - 1)
    fraction = (position - knot_before)[:, None]
    entries = [observations.jacobian * (1 - fraction), observations.jacobian * fraction]
    columns = [knot[:, None] * corrections + np.arange(corrections) for knot in (knot_before, knot_after)]
    unknowns = knots * corrections
    if observations.group is not None and observations.group_jacobian is not None:
        parameters = observations.group_jacobian.shape[1]
        entries.append(observations.group_jacobian)
        columns.append(unknowns + observations.group[:, None] * parameters + np.arange(parameters))
        unknowns += (observations.group.max() + 1) * parameters
    by_row = np.hstack(entries)
    row_starts = np.arange(count + 1) * by_row.shape[1]
    return sparse.csr_array((by_row.ravel(), np.hstack(columns).ravel(), row_starts), (count, unknowns))


def _penalty_matrix(observations: TrackObservations, prior: SmoothnessPrior) -> SparseMatrix:
    """(constraints, unknowns) the whitened priors."""
    knots = prior.knots
    corrections = len(prior.value_sigma)
    # Every knot pulls a smooth correction towards zero, so each one's pull is weakened to match.
    value_sigma = np.tile(prior.value_sigma * np.sqrt(knots), knots)
    if observations.group is not None and prior.group_sigma is not None:
        value_sigma = np.append(value_sigma, np.tile(prior.group_sigma, observations.group.max() + 1))
    blocks = [sparse.diags_array(1 / value_sigma)]
    for taps, sigma in (_FIRST_DIFFERENCE, prior.slope_sigma), (_SECOND_DIFFERENCE, prior.curvature_sigma):
        if sigma is not None and knots >= len(taps):
            row_sigma = np.broadcast_to(sigma, (knots + 1 - len(taps), corrections)).ravel()
            offsets = corrections * np.arange(len(taps))
            shape = len(row_sigma), len(value_sigma)
            blocks.append(sparse.diags_array([tap / row_sigma for tap in taps], offsets=offsets, shape=shape))
    return sparse.vstack(blocks, "csr")
