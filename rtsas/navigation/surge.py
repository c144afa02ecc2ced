"""Surge from the peak of coherence across neighbouring overlaps (Thomas 2020, 4.2).

Places are in phase-centre spacings, and curvature is that of -log(coherence) across them.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from rtsas.arrays import Complexes, Flags, Floats, median
from rtsas.sonar import Head

MIN_SHARPNESS = 0.4  # of the beam's own curvature; a flatter peak comes from lone targets
_CURVATURE_SIGMA = 0.2  # of a real beam's against that of uniform apertures
_OUTLIER_SIGMAS = 4.0
_SCREENINGS = 3
_RUNS = 6


@dataclass(frozen=True)
class CoherencePeak:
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
    return replace(peak, place=peak.place - float(np.interp(peak.place, found, bias)))


@lru_cache(maxsize=16)
def _gaussian_bias(tx_length: float, rx_length: float, wavelengths: float) -> tuple[Floats, Floats, float]:
    """What the Gaussian finds within half a spacing, its error, and its curvature. Lengths are in spacings."""
    true, frequency = np.linspace(-0.5, 0.5, 21), np.linspace(-1, 1, 801) * min(max(wavelengths, 0.1), 8)
    beam = (np.sinc(tx_length * frequency) * np.sinc(rx_length * frequency)) ** 2
    coherence = np.cos(2 * np.pi * (np.arange(-1, 2)[:, None] - true)[..., None] * frequency) @ beam / beam.sum()
    before, at, after = np.log(np.maximum(coherence, 1e-3))
    curvature = np.maximum(2 * at - before - after, 1e-6)
    found = np.maximum.accumulate((after - before) / (2 * curvature))
    return found, found - true, float(curvature[10])


def diagonal_coherence(values: Complexes, norm: Floats, chosen: Flags, window_cells: float) -> tuple[Floats, Floats]:
    """Pool the `chosen` (P, 3, M) of (P, 3, M, Q) correlations, whose delays must agree.

    Gives (3, Q) coherences, less the bias that a magnitude has, and (3,) independent samples behind each.
    """
    counts, chosen = chosen.sum(axis=(0, 2)), chosen[..., None]
    coherence = np.abs((values * chosen).sum(axis=(0, 2))) / np.maximum((norm * chosen).sum(axis=(0, 2)), 1e-300)
    coherence = np.minimum(coherence, 1)
    # Rows hear the same speckle, and neighbouring pairs some of it, so they count for less than their number.
    cells = window_cells * counts[:, None] / (1 + (len(values) - 0.7) * coherence.max(axis=0) ** 2)
    bias = (1 - coherence**2) ** 2 / (4 * np.maximum(cells, 1) * np.maximum(coherence, 0.1))
    return coherence - bias, window_cells * counts


def flat_windows(coherence: Floats, cells: Floats, curvature: float) -> Flags:
    """(Q,) where the coherences (3, Q) fall off so little that the echo must come from one direction."""
    if not cells.all():
        return np.zeros(coherence.shape[1], bool)
    return coherence[0] * coherence[2] > np.exp(-MIN_SHARPNESS * curvature) * coherence[1] ** 2


def coherence_peak(coherence: Floats, cells: Floats, usable: Flags) -> CoherencePeak | None:
    """Gaussian interpolation (Thomas 4.20) of coherences (3, Q), pooled over the usable windows, if they peak."""
    # A window is weighted by its neighbours' coherence. Its own would favour the middle diagonal's noise.
    around, count = (np.convolve(x, [1, 1, 0, 1, 1])[2:-2] for x in (usable * coherence[1], 1.0 * usable))
    squared = np.clip(around / np.maximum(count, 1), 0.3, 0.9) ** 2
    weights, peak = usable * squared / (1 - squared), None
    for _ in range(_SCREENINGS):
        if not weights.any():
            return None
        weights /= weights.sum()
        pooled = coherence @ weights
        before, at, after = np.log(np.maximum(pooled, 1e-6))
        curvature = 2 * at - before - after
        if curvature <= 1e-3 or pooled.min() <= 0:
            return None
        place = (after - before) / (2 * curvature)
        sensitivity = np.array([place - 0.5, -2 * place, place + 0.5]) / (curvature * pooled)
        pull = sensitivity @ coherence
        # The scatter between windows shows the error, whatever the scene. Few windows show it poorly, so the
        # bound for speckle counts as a few windows more.
        # An error that neighbouring windows share shows only in their sums.
        runs = np.add.reduceat(weights * pull, np.arange(0, len(pull), max(1, len(pull) // _RUNS)))
        windows, scatter = 1 / (weights**2).sum(), max(((weights * pull) ** 2).sum(), (runs**2).sum())
        bound = (sensitivity**2 * (1 - np.minimum(pooled, 0.9) ** 2) ** 2 / (2 * cells)).sum()
        sigma = np.sqrt((scatter * windows + 3 * bound / windows) / (windows + 2))
        peak = CoherencePeak(float(place), float(sigma), float(curvature), weights)
        # Something that moves by itself, such as a shoal, peaks elsewhere.
        astray = np.abs(pull - median(pull[weights > 0]))
        astray = (weights > 0) & (astray > _OUTLIER_SIGMAS * max(np.sqrt(bound), 1.48 * median(astray[weights > 0])))
        if not astray.any():
            break
        weights = weights * ~astray
    return peak


def one_sided_peak(coherence: Floats, cells: Floats, usable: Flags, curvature: float) -> CoherencePeak | None:
    """At the end of the overlap one outer diagonal is missing, and the beam's own curvature must stand in for it."""
    if not (usable.any() and cells[1] and cells[[0, 2]].any()):
        return None
    outer, weights = 0 if cells[0] else 2, usable / usable.sum()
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


def peak_places(coherence: Floats, curvature: float) -> Floats:
    """(Q,) where a Gaussian of known curvature through each window's (3, Q) coherences peaks.

    The weaker outer diagonal may be lost in noise, so the two are trusted by their strength.
    """
    coherence = np.maximum(coherence, 0.05)
    each = np.diff(np.log(coherence), axis=0) / curvature + np.array([[-0.5], [0.5]])
    trust = coherence[[0, 2]] ** 2
    return (each * trust).sum(axis=0) / trust.sum(axis=0)
