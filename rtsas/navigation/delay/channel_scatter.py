"""How far a head's channels differ in phase from what its drawing says, through mismatch or misplacement."""

import numpy as np

from rtsas.arrays import Floats
from rtsas.kernels.typed import Contiguous, Floats2D, typed_kernel
from rtsas.messages import CompressedEchoes

_MEMORY_PINGS = 100
_MIN_LINKS = 3  # in a row: two for the line through them, and one to spare


class ChannelScatter:
    def __init__(self) -> None:
        self._mean_rad: Floats = np.zeros((0, 0))  # of each link, over the pings
        self._counts: Floats = np.zeros((0, 0))
        #: One channel's, about its row's. It includes what noise is left in the mean, and is zero if unknown.
        self.sigma_rad = 0.0

    def add(self, echoes: CompressedEchoes, sound_speed_m_s: float) -> None:
        head = echoes.head
        if self._mean_rad.shape != echoes.link_phase_rad.shape:
            self._mean_rad, self._counts = np.zeros((2, *echoes.link_phase_rad.shape))
        drawn_rad = head.link_outwards_m * (2 * np.pi * head.carrier_hz / sound_speed_m_s)
        self.sigma_rad = _update_scatter(self._mean_rad, self._counts, echoes.link_phase_rad - drawn_rad)


@typed_kernel
def _update_scatter(mean_rad: Contiguous[Floats2D], counts: Contiguous[Floats2D], phase_rad: Floats2D) -> float:
    """Add (rows, links) phases to their means, in place. Returns one channel's sigma about a straight line.

    The line is the echoes' own: their azimuth, and the curvature of their wavefront.
    """
    squares_rad2 = 0.0
    degrees_of_freedom = 0
    for row in range(len(phase_rad)):
        count = 0
        place_sum = place_squares = phase_sum = phase_squares = products = 0.0
        for e in range(phase_rad.shape[1]):
            if np.isnan(phase_rad[row, e]):
                continue
            counts[row, e] = min(counts[row, e] + 1, _MEMORY_PINGS)
            mean_rad[row, e] += (phase_rad[row, e] - mean_rad[row, e]) / counts[row, e]
            count += 1
            place_sum += e
            place_squares += e * e
            phase_sum += mean_rad[row, e]
            phase_squares += mean_rad[row, e] ** 2
            products += e * mean_rad[row, e]
        if count >= _MIN_LINKS:
            covariance = products - place_sum * phase_sum / count
            explained = phase_sum**2 / count + covariance**2 / (place_squares - place_sum**2 / count)
            squares_rad2 += max(phase_squares - explained, 0.0)
            degrees_of_freedom += count - 2
    return np.sqrt(squares_rad2 / max(2 * degrees_of_freedom, 1))  # a link has the errors of two channels
