"""Surge from the peak of coherence across neighbouring overlaps (Thomas 2020, 4.2)."""

from dataclasses import dataclass

import numpy as np

from rtsas.arrays import Floats
from rtsas.sonar import Head

_MIN_SHARPNESS = 0.4  # of the beam's own; below it the echoes come from lone targets


@dataclass(frozen=True)
class CoherencePeak:
    """In phase-centre spacings from the middle diagonal."""

    place: float
    sigma: float
    curvature: float  # of -log(coherence)
    weights: Floats  # (Q,) each window's share


def beam_curvature(head: Head, sound_speed_m_s: float) -> float:
    """The curvature that speckle should give, for uniform apertures (van Cittert-Zernike)."""
    return min(6 * head.spacing_m**2 / (head.tx_length_m**2 + head.rx_length_m**2), spread_to_curvature(head, sound_speed_m_s) / 3)


def spread_to_curvature(head: Head, sound_speed_m_s: float) -> float:
    """Curvature for each unit of variance in the sine of the echoes' azimuth."""
    return (2 * np.pi * head.carrier_hz / sound_speed_m_s * head.spacing_m) ** 2


def coherence_peak(coherence: Floats, weights: Floats, cells: Floats) -> CoherencePeak | None:
    """Gaussian interpolation (Thomas 4.20) of three diagonals' coherences (3, Q), pooled over the windows.

    `cells` (3,) counts the independent samples behind each coherence. None if there is no peak.
    """
    weights = weights / weights.sum()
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


def is_speckle(peak: CoherencePeak, expected_curvature: float) -> bool:
    return peak.curvature > _MIN_SHARPNESS * expected_curvature
