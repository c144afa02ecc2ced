"""Surge from the peak of coherence across neighbouring overlaps (Thomas 2020, 4.2).

Places are in phase-centre spacings, and curvature is that of -log(coherence) across them.
"""

from dataclasses import dataclass

import numpy as np

from rtsas.arrays import Complexes, Flags, Floats
from rtsas.sonar import Head


@dataclass(frozen=True)
class CoherencePeak:
    place: float  # from the middle diagonal
    sigma: float
    curvature: float
    weights: Floats  # (Q,) each window's share


def curvature_per_variance(head: Head, sound_speed_m_s: float) -> float:
    """Curvature for each unit of variance in the sine of the echoes' azimuth (van Cittert-Zernike)."""
    return (2 * np.pi * head.carrier_hz / sound_speed_m_s * head.spacing_m) ** 2


def beam_curvature(head: Head, sound_speed_m_s: float) -> float:
    """The curvature that speckle gives with uniform apertures, or with no directivity at all."""
    directive = 6 * head.spacing_m**2 / (head.tx_length_m**2 + head.rx_length_m**2)
    return min(directive, curvature_per_variance(head, sound_speed_m_s) / 3)


def diagonal_coherence(values: Complexes, norm: Floats, chosen: Flags, window_cells: float) -> tuple[Floats, Floats]:
    """Pool the `chosen` (P, 3, M) of (P, 3, M, Q) correlations, whose delays must agree.

    Gives (3, Q) coherences, less the bias that a magnitude has, and (3,) independent samples behind each.
    """
    cells, chosen = window_cells * chosen.sum(axis=(0, 2)), chosen[..., None]
    coherence = np.abs((values * chosen).sum(axis=(0, 2))) / np.maximum((norm * chosen).sum(axis=(0, 2)), 1e-300)
    coherence = np.minimum(coherence, 1)
    return coherence - (1 - coherence**2) ** 2 / (4 * np.maximum(cells, 1)[:, None] * np.maximum(coherence, 0.1)), cells


def coherence_peak(coherence: Floats, cells: Floats, usable: Flags) -> CoherencePeak | None:
    """Gaussian interpolation (Thomas 4.20) of coherences (3, Q), pooled over the usable windows, if they peak."""
    if not (cells.all() and usable.any()):
        return None
    squared = np.clip(coherence[1], 0.01, 0.9) ** 2
    weights = usable * squared / (1 - squared)
    weights /= weights.sum()
    pooled = coherence @ weights
    if pooled.min() <= 0:
        return None
    before, at, after = np.log(pooled)
    curvature = 2 * at - before - after
    if curvature <= 1e-3:
        return None
    place = (after - before) / (2 * curvature)
    sensitivity = np.array([place - 0.5, -2 * place, place + 0.5]) / (curvature * pooled)
    # The scatter between windows shows the error, whatever the scene. Few windows show it poorly, so the
    # bound for speckle counts as a few windows more.
    windows = 1 / (weights**2).sum()
    scatter = ((weights * (sensitivity @ coherence)) ** 2).sum()
    bound = (sensitivity**2 * (1 - np.minimum(pooled, 0.9) ** 2) ** 2 / (2 * cells)).sum() / windows
    sigma = np.sqrt((scatter * windows + 3 * bound) / (windows + 2))
    return CoherencePeak(float(place), float(sigma), float(curvature), weights)


def peak_places(coherence: Floats, curvature: float) -> Floats:
    """(Q,) where a Gaussian of known curvature through each window's (3, Q) coherences peaks.

    The weaker outer diagonal may be lost in noise, so the two are trusted by their strength.
    """
    coherence = np.maximum(coherence, 0.05)
    each = np.diff(np.log(coherence), axis=0) / curvature + np.array([[-0.5], [0.5]])
    trust = coherence[[0, 2]] ** 2
    return (each * trust).sum(axis=0) / trust.sum(axis=0)
