"""The processing beam: the angles that an image uses, their weighting, and the resolution that they give."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rtsas.arrays import Floats, unit
from rtsas.config import ImagingConfig
from rtsas.kernels.jit import inlined
from rtsas.kernels.lanes import Lanes, clip
from rtsas.sonar import Head

_MAX_CUTOFF_SINE = 0.8  # limits the beam of a transducer that is only about a wavelength long; empirical
_QUADRATURE_POINTS = 201


class BeamWindow(NamedTuple):
    """A flat window over the sine of the angle, with smoothstep edges."""

    aim_sine: float
    cutoff_sine: float  # from the aim to where the weight reaches zero
    edge_slope: float  # one over the width of an edge


@dataclass(frozen=True)
class Beam:
    """Angles are given as sines, positive ahead of broadside."""

    head: Head
    sound_speed_m_s: float
    config: ImagingConfig
    steering_sine: float = 0.0  # from the boresight

    @property
    def wavelength_m(self) -> float:
        return self.sound_speed_m_s / self.head.carrier_hz

    @cached_property
    def boresight_sine(self) -> float:
        return float(unit(self.head.boresight) @ self.head.axis)

    @property
    def aim_sine(self) -> float:
        return self.boresight_sine + self.steering_sine

    @cached_property
    def half_width_sine(self) -> float:
        """The half-width, from the aim to where the weight is one half.

        A half-width of λ / 2D, for the longer transducer's length D, gives the theoretical resolution of D / 2.
        """
        sine = self.config.beamwidths * self.wavelength_m / (2 * max(self.head.tx_length_m, self.head.rx_length_m))
        return min(sine, _MAX_CUTOFF_SINE / (1 + self.config.taper)) / self.config.coarsen

    @property
    def cutoff_sine(self) -> float:
        """From the aim to where the weight is zero."""
        return self.half_width_sine * (1 + self.config.taper)

    @cached_property
    def window(self) -> BeamWindow:
        return BeamWindow(
            self.aim_sine, self.cutoff_sine, edge_slope=1 / (2 * self.half_width_sine * self.config.taper)
        )

    @property
    def resolution_m(self) -> tuple[float, float]:
        """Along the track, and in slant range."""
        along_track_m = self.wavelength_m / (4 * self.half_width_sine)
        slant_range_m = self.config.coarsen * self.sound_speed_m_s / (2 * self.head.bandwidth_hz)
        return along_track_m, slant_range_m

    @property
    def pixel_m(self) -> float:
        """The finer resolution, rounded down to half a unit of its second significant digit before coarsening."""
        finest_m = min(self.resolution_m) / self.config.coarsen
        digit_m = 10.0 ** (math.floor(math.log10(finest_m)) - 1)
        digits = math.floor(2 * finest_m / digit_m + 1e-9) / 2
        return round(digits * digit_m, 12) * self.config.coarsen

    def weight(self, sine: Floats) -> Floats:
        """W of Thomas 2020, 2.70."""
        window = self.window
        edge = np.clip((window.cutoff_sine - np.abs(sine - window.aim_sine)) * window.edge_slope, 0, 1)
        return edge * edge * (3 - 2 * edge)

    def pattern(self, sine: Floats) -> Floats:
        """The two-way amplitude pattern of unshaded transducers of the head's stated lengths."""
        cycles_per_m = (sine - self.boresight_sine) / self.wavelength_m
        return np.sinc(self.head.tx_length_m * cycles_per_m) * np.sinc(self.head.rx_length_m * cycles_per_m)

    def weighted_power_pattern(self) -> tuple[Floats, Floats]:
        """Evenly spaced sines across the beam, and the two-way power there after weighting, for integrals over it."""
        sines = self.aim_sine + np.linspace(-1, 1, _QUADRATURE_POINTS) * min(self.cutoff_sine, 1)
        return sines, (self.weight(sines) * self.pattern(sines)) ** 2


@inlined
def beam_weight(sine: Lanes, aim_sine: np.float32, cutoff_sine: np.float32, edge_slope: np.float32) -> Lanes:
    """`Beam.weight`, for kernels."""
    edge = clip((cutoff_sine - abs(sine - aim_sine)) * edge_slope, 0.0, 1.0)
    return edge * edge * (3.0 - 2.0 * edge)
