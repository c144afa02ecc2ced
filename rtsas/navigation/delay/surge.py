"""Surge from the peak of coherence across neighbouring overlaps (Thomas 2020, 4.2).

Places are in phase-centre spacings, and curvature is that of -log(coherence) across them.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rtsas.arrays import Flags, Floats
from rtsas.kernels.jit import inlined, kernel
from rtsas.kernels.scalars import clamp, interpolated, median
from rtsas.kernels.vectors import Vector, dot, row
from rtsas.sonar import Head

MIN_SHARPNESS = 0.4  # of the beam's own curvature; a flatter peak comes from lone targets
_CURVATURE_SIGMA = 0.2  # of a real beam's against that of uniform apertures
_OUTLIER_SIGMAS = 4.0
_SCREENINGS = 3
_RUNS = 6


class CoherencePeak(NamedTuple):
    place: float  # from the middle diagonal
    sigma: float
    curvature: float
    weights: Floats  # (Q,) each window's share
    doubt: float = 0.0  # from a curvature that was assumed


def curvature_per_variance(head: Head, sound_speed_m_s: float) -> float:
    """Curvature for each unit of variance in the sine of the echoes' azimuth (van Cittert-Zernike)."""
    return (2 * np.pi * head.carrier_hz / sound_speed_m_s * head.spacing_m) ** 2


def beam_curvature(head: Head, sound_speed_m_s: float) -> float:
    """The curvature that speckle gives with uniform apertures, or with no directivity at all."""
    directive = 6 * head.spacing_m**2 / (head.tx_length_m**2 + head.rx_length_m**2)
    return min(directive, curvature_per_variance(head, sound_speed_m_s) / 3)


def shape_corrected(peak: CoherencePeak, head: Head, sound_speed_m_s: float) -> CoherencePeak:
    """Take out the bias that a Gaussian leaves with uniform apertures, if the peak is about as wide as theirs."""
    wavelengths = round(head.spacing_m * head.carrier_hz / sound_speed_m_s, 1)
    found, bias, curvature = _gaussian_bias(
        head.tx_length_m / head.spacing_m, head.rx_length_m / head.spacing_m, wavelengths
    )
    if not abs(peak.curvature / curvature - 1) < _CURVATURE_SIGMA:
        return peak
    return peak._replace(place=peak.place - float(interpolated(peak.place, found, bias)))


@lru_cache(maxsize=16)
def _gaussian_bias(tx_length: float, rx_length: float, wavelengths: float) -> tuple[Floats, Floats, float]:
    """What the Gaussian finds within half a spacing, its error, and its curvature. Lengths are in spacings."""
    true = np.linspace(-0.5, 0.5, 21)
    frequency = np.linspace(-1, 1, 801) * min(max(wavelengths, 0.1), 8)
    beam = (np.sinc(tx_length * frequency) * np.sinc(rx_length * frequency)) ** 2
    coherence = np.cos(2 * np.pi * (np.arange(-1, 2)[:, None] - true)[..., None] * frequency) @ beam / beam.sum()
    before, at, after = np.log(np.maximum(coherence, 1e-3))
    curvature = np.maximum(2 * at - before - after, 1e-6)
    found = np.maximum.accumulate((after - before) / (2 * curvature))
    return found, found - true, float(curvature[10])


def coherence_peak(coherence: Floats, cells: Floats, usable: Flags) -> CoherencePeak | None:
    """Gaussian interpolation (Thomas 4.20) of coherences (3, Q), pooled over the usable windows, if they peak."""
    weights = _window_weights(coherence, usable)
    peak = None
    for _ in range(_SCREENINGS):
        place, sigma, curvature, kept = _gaussian(coherence, cells, weights)
        if not curvature:
            return None
        peak = CoherencePeak(place, sigma, curvature, weights)
        if not len(weights := kept):
            break
    return peak


@kernel("f8[::1](f8[:, :], b1[:])")
def _window_weights(coherence: Floats, usable: Flags) -> Floats:
    """By the neighbours' coherence. A window's own would favour the middle diagonal's noise."""
    weights = np.zeros(len(usable))
    for q in range(len(usable)):
        around = 0.0
        count = 0
        for other in range(max(q - 2, 0), min(q + 3, len(usable))):
            if other != q and usable[other]:
                around = around + coherence[1, other]
                count = count + 1
        square = clamp(around / max(count, 1), 0.3, 0.9) ** 2
        weights[q] = usable[q] * square / (1 - square)
    return weights


@kernel("(f8[:, :], f8[:], f8[::1])")
def _gaussian(coherence: Floats, cells: Floats, weights: Floats) -> tuple[float, float, float, Floats]:
    """Place, sigma, curvature (zero for no peak), and the weights without the windows that stray, if any do.

    Scales `weights` to a sum of one.
    """
    windows = len(weights)
    total = 0.0
    pooled = Vector(0.0, 0.0, 0.0)
    kept = np.zeros(len(weights))
    for weight in weights:
        total += weight
    for q in range(windows if total else 0):
        weights[q] /= total
        pooled += row(coherence.T, q) * weights[q]
    before = np.log(max(pooled.x, 1e-6))
    at = np.log(max(pooled.y, 1e-6))
    after = np.log(max(pooled.z, 1e-6))
    curvature = 2 * at - before - after
    if curvature <= 1e-3 or min(pooled.x, pooled.y, pooled.z) <= 0:
        return 0.0, 0.0, 0.0, kept
    place = (after - before) / (2 * curvature)
    bound = 0.0
    sensitivity = Vector((place - 0.5) / pooled.x, -2 * place / pooled.y, (place + 0.5) / pooled.z) * (1 / curvature)
    for d in range(3):
        bound += sensitivity[d] ** 2 * (1 - min(pooled[d], 0.9) ** 2) ** 2 / (2 * cells[d])
    # The scatter between windows shows the error, whatever the scene. Few windows show it poorly, so the
    # bound for speckle counts as a few windows more. An error that neighbouring windows share shows only in their sums.
    pulls = np.empty(windows)
    used = 0
    squares = 0.0
    scatter = 0.0
    runs = 0.0
    run = 0.0
    for q in range(windows):
        pulls[used] = pull = dot(sensitivity, row(coherence.T, q))
        used = used + (weights[q] > 0)
        squares = squares + weights[q] ** 2
        scatter = scatter + (weights[q] * pull) ** 2
        run += weights[q] * pull
        if (q + 1) % max(1, windows // _RUNS) == 0 or q + 1 == windows:
            runs = runs + run**2
            run = 0.0
    sigma = np.sqrt((max(scatter, runs) / squares + 3 * bound * squares) / (1 / squares + 2))
    # Something that moves by itself, such as a shoal, peaks elsewhere.
    typical = median(pulls[:used])
    astray = False
    for n in range(used):
        pulls[n] = abs(pulls[n] - typical)
    limit = _OUTLIER_SIGMAS * max(np.sqrt(bound), 1.48 * median(pulls[:used]))
    n = 0
    for q in range(windows):
        if weights[q] > 0:
            kept[q] = weights[q] * (pulls[n] <= limit)
            astray = astray or pulls[n] > limit
            n = n + 1
    return place, sigma, curvature, kept[: windows * astray]


def one_sided_peak(coherence: Floats, cells: Floats, usable: Flags, curvature: float) -> CoherencePeak | None:
    """At the end of the overlap one outer diagonal is missing, and the beam's own curvature must stand in for it."""
    if not (usable.any() and cells[1] and cells[[0, 2]].any()):
        return None
    outer = 0 if cells[0] else 2
    weights = usable / usable.sum()
    side = outer - 1
    middle, beside = np.maximum(coherence[[1, outer]] @ weights, 0.01)
    # Past the end of the overlap the second diagonal is lost in noise, and would hold the peak back.
    if beside < min(middle, 3 / np.sqrt(cells[outer])):
        return None
    from_midway = side * np.log(beside / middle) / curvature
    sigma = 1 / (curvature * min(middle, beside) * np.sqrt(cells[[1, outer]].min() * usable.sum()))
    return CoherencePeak(
        side / 2 + from_midway, sigma, curvature, weights, _CURVATURE_SIGMA * (abs(from_midway) + 0.05)
    )


@inlined
def peak_place(before: float, at: float, after: float, curvature: float) -> float:
    """Where a Gaussian of known curvature through three coherences peaks.

    The weaker outer diagonal may be lost in noise, so the two are trusted by their strength.
    """
    before = max(before, 0.05)
    at = max(at, 0.05)
    after = max(after, 0.05)
    early = np.log(at / before) / curvature - 0.5
    late = np.log(after / at) / curvature + 0.5
    return (early * before**2 + late * after**2) / (before**2 + after**2)
