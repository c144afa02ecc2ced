"""Interpolates the peak of coherence across three neighbouring diagonals, which gives surge (Thomas 2020, 4.2).

Positions are in phase-centre spacings, and curvature is that of -log(coherence) with position.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rtsas.arrays import Flags, Floats
from rtsas.kernels.jit import inlined
from rtsas.kernels.scalars import SIGMA_PER_MAD, clamp, interpolated, median
from rtsas.kernels.typed import Contiguous, Flags1D, Floats1D, Floats2D, typed_kernel
from rtsas.kernels.vectors import Vector, dot, row
from rtsas.sonar import Head

# These are empirical.
MIN_SHARPNESS = 0.4  # of the beam's own curvature; a flatter peak comes from point targets
_CURVATURE_SIGMA = 0.2  # of a real beam's, as a fraction of that of uniform apertures
_MIN_CURVATURE = 1e-3  # for there to be a peak at all
_OUTLIER_SIGMAS = 4.0
_SCREENINGS = 3
_BATCHES = 6  # of neighbouring windows, whose sums show errors that they share
_PRIOR_WINDOWS = 3  # that the CRLB counts as, beside the scatter between windows
_NEIGHBOURS = 2  # windows either side, whose coherence gives a window its weight
_MIN_WEIGHT_COHERENCE = 0.3
_MAX_WEIGHT_COHERENCE = 0.9
_NOISE_COHERENCE = 0.05  # a single window's coherence is taken to be at least this
_ONE_SIDED_FLOOR = 0.01  # and a mean over windows at least this
_DETECTION_SIGMAS = 3  # above noise, for an outer diagonal at the end of the overlap
_ONE_SIDED_MIN_DISTANCE = 0.05  # spacings from midway, so that such a peak is never taken as free of bias


class CoherencePeak(NamedTuple):
    position: float  # from the middle diagonal
    sigma: float
    curvature: float
    weights: Floats  # (Q,) of the windows; they sum to one
    curvature_bias: float = 0.0  # one sigma of error in the position, if the curvature was assumed


class _GaussianFit(NamedTuple):
    position: float
    sigma: float
    curvature: float  # zero if there is no peak
    inlier_weights: Floats1D  # (Q,) the weights with outliers set to zero; empty if there are no outliers


def curvature_per_variance(head: Head, sound_speed_m_s: float) -> float:
    """Curvature for each unit of variance in the sine of the echoes' azimuth (van Cittert-Zernike)."""
    return (2 * np.pi * head.carrier_hz / sound_speed_m_s * head.spacing_m) ** 2


def beam_curvature(head: Head, sound_speed_m_s: float) -> float:
    """The curvature that speckle gives with uniform apertures, or with no directivity at all."""
    directive = 6 * head.spacing_m**2 / (head.tx_length_m**2 + head.rx_length_m**2)
    return min(directive, curvature_per_variance(head, sound_speed_m_s) / 3)


def shape_corrected(peak: CoherencePeak, head: Head, sound_speed_m_s: float) -> CoherencePeak:
    """Remove the bias of Gaussian interpolation for uniform apertures, if the peak is about as wide as theirs."""
    spacing_wavelengths = round(head.spacing_m * head.carrier_hz / sound_speed_m_s, 1)
    fitted_position, bias, curvature = _gaussian_bias(
        head.tx_length_m / head.spacing_m, head.rx_length_m / head.spacing_m, spacing_wavelengths
    )
    if not abs(peak.curvature / curvature - 1) < _CURVATURE_SIGMA:
        return peak
    return peak._replace(position=peak.position - float(interpolated(peak.position, fitted_position, bias)))


@lru_cache(maxsize=16)
def _gaussian_bias(tx_length: float, rx_length: float, spacing_wavelengths: float) -> tuple[Floats, Floats, float]:
    """The Gaussian's peaks within half a spacing, their biases, and its curvature. Lengths are in spacings."""
    true_position = np.linspace(-0.5, 0.5, 21)
    frequency = np.linspace(-1, 1, 801) * min(max(spacing_wavelengths, 0.1), 8)
    beam = (np.sinc(tx_length * frequency) * np.sinc(rx_length * frequency)) ** 2
    coherence = (
        np.cos(2 * np.pi * (np.arange(-1, 2)[:, None] - true_position)[..., None] * frequency) @ beam / beam.sum()
    )
    before, at, after = np.log(np.maximum(coherence, 1e-3))
    curvature = np.maximum(2 * at - before - after, 1e-6)
    fitted_position = np.maximum.accumulate((after - before) / (2 * curvature))
    return fitted_position, fitted_position - true_position, float(curvature[len(curvature) // 2])


def coherence_peak(coherence: Floats, cells: Floats, usable: Flags) -> CoherencePeak | None:
    """Gaussian interpolation (Thomas 4.20) of coherences (3, Q), pooled over the usable windows, if they peak."""
    weights = _window_weights(coherence, usable)
    peak = None
    for _ in range(_SCREENINGS):
        fit = _fit_gaussian(coherence, cells, weights)
        if not fit.curvature:
            return None
        peak = CoherencePeak(fit.position, fit.sigma, fit.curvature, weights)
        if not len(fit.inlier_weights):
            break
        weights = fit.inlier_weights
    return peak


@typed_kernel
def _window_weights(coherence: Floats2D, usable: Flags1D) -> Floats1D:
    """(Q,) the SNR that each window's neighbours show. Its own would favour the middle diagonal's noise."""
    weights = np.zeros(len(usable))
    for q in range(len(usable)):
        total = 0.0
        count = 0
        for other in range(max(q - _NEIGHBOURS, 0), min(q + _NEIGHBOURS + 1, len(usable))):
            if other != q and usable[other]:
                total = total + coherence[1, other]
                count = count + 1
        square = clamp(total / max(count, 1), _MIN_WEIGHT_COHERENCE, _MAX_WEIGHT_COHERENCE) ** 2
        weights[q] = square / (1 - square) if usable[q] else 0.0
    return weights


@inlined
def _without_outliers(weights: Floats, errors: Floats, crlb_sigma: float) -> Floats:
    """As `_GaussianFit.inlier_weights`, from the errors of the windows that have weight. A shoal peaks elsewhere."""
    typical = median(errors)
    deviations = np.empty(len(errors))
    for n in range(len(errors)):
        deviations[n] = abs(errors[n] - typical)
    limit = _OUTLIER_SIGMAS * max(crlb_sigma, SIGMA_PER_MAD * median(deviations))
    inlier_weights = np.zeros(len(weights))
    any_outlier = False
    n = 0
    for q in range(len(weights)):
        if weights[q] > 0:
            inlier_weights[q] = weights[q] if deviations[n] <= limit else 0.0
            any_outlier = any_outlier or deviations[n] > limit
            n += 1
    return inlier_weights if any_outlier else inlier_weights[:0]


@typed_kernel
def _fit_gaussian(coherence: Floats2D, cells: Floats1D, weights: Contiguous[Floats1D]) -> _GaussianFit:
    """Fit the weighted mean of (3, Q) coherences. Scales `weights`, in place, to a sum of one."""
    windows = len(weights)
    total = 0.0
    for weight in weights:
        total += weight
    mean = Vector(0.0, 0.0, 0.0)
    if total:
        for q in range(windows):
            weights[q] /= total
            mean += row(coherence.T, q) * weights[q]
    before = np.log(max(mean.x, 1e-6))
    at = np.log(max(mean.y, 1e-6))
    after = np.log(max(mean.z, 1e-6))
    curvature = 2 * at - before - after
    if curvature <= _MIN_CURVATURE or min(mean.x, mean.y, mean.z) <= 0:
        return _GaussianFit(0.0, 0.0, 0.0, np.zeros(windows))
    position = (after - before) / (2 * curvature)

    gradient = Vector((position - 0.5) / mean.x, -2 * position / mean.y, (position + 0.5) / mean.z) * (1 / curvature)
    crlb_variance = 0.0  # of one window's position
    for d in range(3):
        crlb_variance += gradient[d] ** 2 * (1 - min(mean[d], _MAX_WEIGHT_COHERENCE) ** 2) ** 2 / (2 * cells[d])

    # The scatter between windows shows the error whatever the scene, but poorly if they are few, so it is blended
    # with the CRLB for speckle.
    errors = np.empty(windows)
    used = 0
    weight_squares = 0.0  # one over the effective number of windows
    window_scatter = 0.0
    batch_scatter = 0.0
    batch_sum = 0.0
    for q in range(windows):
        error = dot(gradient, row(coherence.T, q))
        errors[used] = error
        used += weights[q] > 0
        weight_squares += weights[q] ** 2
        window_scatter += (weights[q] * error) ** 2
        batch_sum += weights[q] * error
        if (q + 1) % max(1, windows // _BATCHES) == 0 or q + 1 == windows:
            batch_scatter += batch_sum**2
            batch_sum = 0.0
    sum_of_variances = (
        max(window_scatter, batch_scatter) / weight_squares + _PRIOR_WINDOWS * crlb_variance * weight_squares
    )
    sigma = np.sqrt(sum_of_variances / (1 / weight_squares + (_PRIOR_WINDOWS - 1)))
    return _GaussianFit(position, sigma, curvature, _without_outliers(weights, errors[:used], np.sqrt(crlb_variance)))


def one_sided_peak(coherence: Floats, cells: Floats, usable: Flags, curvature: float) -> CoherencePeak | None:
    """At the end of the overlap one outer diagonal is missing, and the beam's own curvature must stand in for it."""
    if not (usable.any() and cells[1] and cells[[0, 2]].any()):
        return None
    outer = 0 if cells[0] else 2
    weights = usable / usable.sum()
    side = outer - 1
    middle, beside = np.maximum(coherence[[1, outer]] @ weights, _ONE_SIDED_FLOOR)
    # Past the end of the overlap the second diagonal is lost in noise, and would bias the peak towards the overlap.
    if beside < min(middle, _DETECTION_SIGMAS / np.sqrt(cells[outer])):
        return None
    from_midway = side * np.log(beside / middle) / curvature
    sigma = 1 / (curvature * min(middle, beside) * np.sqrt(cells[[1, outer]].min() * usable.sum()))
    curvature_bias = _CURVATURE_SIGMA * (abs(from_midway) + _ONE_SIDED_MIN_DISTANCE)
    return CoherencePeak(side / 2 + from_midway, sigma, curvature, weights, curvature_bias)


@inlined
def peak_position(before: float, at: float, after: float, curvature: float) -> float:
    """Where a Gaussian of known curvature through three coherences peaks.

    The weaker outer diagonal may be lost in noise, so each is weighted by its coherence squared.
    """
    before = max(before, _NOISE_COHERENCE)
    at = max(at, _NOISE_COHERENCE)
    after = max(after, _NOISE_COHERENCE)
    from_before = np.log(at / before) / curvature - 0.5
    from_after = np.log(after / at) / curvature + 0.5
    return (from_before * before**2 + from_after * after**2) / (before**2 + after**2)
