"""Least squares for corrections that vary smoothly along a track, with outliers weighted down.

It is Marston and Kennedy 2016, (34) to (39): second differences couple the knots, and the weights are made again from
each round's misfits.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.ndimage import median_filter
from scipy.sparse.linalg import splu

from rtsas.arrays import Floats, Ints

_ROUNDS = 6
_DRAWS = 64
_OUTLIER = 2.5  # sigmas at which a misfit has half its weight
_NORMAL_MAD = 0.6745
_SURE_CYCLES = 0.15  # of noise, under which rounding is safe


@dataclass(frozen=True)
class Measured:
    """M values, each a sum over C corrections at its place, and perhaps over those of a group that it belongs to."""

    place: Floats  # (M,) in knots, between which the corrections are straight
    rows: Floats  # (M, C)
    values: Floats
    sigma: Floats
    group: Ints | None = None  # (M,) from zero
    group_rows: Floats | None = None  # (M, G)


@dataclass(frozen=True)
class Prior:
    """Sigmas."""

    knots: int
    size: Floats  # (C,) of the corrections themselves
    bend: Floats  # (C,) or (knots - 2, C), of their second differences
    group_size: Floats | None = None  # (G,)
    slope: Floats | None = None  # (C,) of their first differences


@dataclass(frozen=True)
class Fit:
    knots: Floats  # (K, C)
    groups: Floats  # G for each, one after another
    misfit: Floats  # (M,)
    sigma: Floats  # (K, C)


def smooth_fit(measured: Measured, prior: Prior) -> Fit:
    """Where the misfits show the stated sigmas to be too small, all are scaled up."""
    design = _design(measured, prior.knots)
    penalty = _penalty(measured, prior)
    weight = np.ones(len(measured.values))
    scale = 1.0
    fixed = penalty.T @ penalty
    for _ in range(_ROUNDS):
        factor = np.sqrt(weight) / (scale * measured.sigma)
        whitened = sparse.diags_array(factor) @ design
        normal = splu(sparse.csc_array(whitened.T @ whitened + fixed))
        solution = normal.solve(whitened.T @ (factor * measured.values))
        misfit = measured.values - design @ solution
        scale = max(float(np.median(np.abs(misfit / measured.sigma))) / _NORMAL_MAD, 1.0)
        weight = 1 / (1 + (misfit / (_OUTLIER * scale * measured.sigma)) ** 2)
    # Solutions for random errors give the variances, without the inverse of a large matrix.
    rng = np.random.default_rng(0)
    count = prior.knots * len(prior.size)
    pulls = [sum(each.T @ rng.standard_normal(each.shape[0]) for each in (whitened, penalty)) for _ in range(_DRAWS)]
    sigma = np.sqrt(np.mean(normal.solve(np.transpose(pulls))[:count] ** 2, axis=1))
    shape = prior.knots, len(prior.size)
    return Fit(solution[:count].reshape(shape), solution[count:], misfit, sigma.reshape(shape))


def _design(measured: Measured, knots: int) -> Any:
    (count, width) = measured.rows.shape
    place = np.clip(measured.place, 0, knots - 1)
    below = place.astype(int)
    above = np.minimum(below + 1, knots - 1)
    part = (place - below)[:, None]
    values = [measured.rows * (1 - part), measured.rows * part]
    columns = [each[:, None] * width + np.arange(width) for each in (below, above)]
    total = knots * width
    if measured.group is not None and measured.group_rows is not None:
        each = measured.group_rows.shape[1]
        values.append(measured.group_rows)
        columns.append(total + measured.group[:, None] * each + np.arange(each))
        total += (measured.group.max() + 1) * each
    entries = np.hstack(values)
    starts = np.arange(count + 1) * entries.shape[1]
    return sparse.csr_array((entries.ravel(), np.hstack(columns).ravel(), starts), (count, total))


def _penalty(measured: Measured, prior: Prior) -> Any:
    knots = prior.knots
    width = len(prior.size)
    # Every knot holds a smooth correction to zero, so each does so more weakly.
    sizes = np.tile(prior.size * np.sqrt(knots), knots)
    if measured.group is not None and prior.group_size is not None:
        sizes = np.append(sizes, np.tile(prior.group_size, measured.group.max() + 1))
    rows = [sparse.diags_array(1 / sizes)]
    for taps, sigma in ((-1, 1), prior.slope), ((1, -2, 1), prior.bend):
        if sigma is not None and knots >= len(taps):
            sigma = np.broadcast_to(sigma, (knots + 1 - len(taps), width)).ravel()
            offsets = width * np.arange(len(taps))
            shape = (len(sigma), len(sizes))
            rows.append(sparse.diags_array([tap / sigma for tap in taps], offsets=offsets, shape=shape))
    return sparse.vstack(rows, "csr")


def whole_cycles(gap_cycles: Floats) -> Floats:
    """(N,) by which a run of unwrapped phases falls short of its envelopes, from the noisy gaps between them.

    They are pooled over as many neighbours as their noise calls for.
    """
    if len(gap_cycles) < 2:
        return np.rint(gap_cycles)
    steps = np.diff(gap_cycles)
    # Slips are whole, so where there is little noise they need not count towards it.
    alike = np.cos(2 * np.pi * steps).mean()
    if alike > np.exp(-((2 * np.pi * _SURE_CYCLES) ** 2)) + 1 / np.sqrt(len(steps)):
        return np.rint(gap_cycles)
    noise = np.median(np.abs(steps)) / _NORMAL_MAD / np.sqrt(2)
    half = int(min(2 * (noise / _SURE_CYCLES) ** 2 + 1, len(steps)))
    return np.rint(median_filter(gap_cycles, 2 * half + 1, mode="reflect"))
