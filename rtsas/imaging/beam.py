"""The part of a head's beam that an image uses, and the resolution that it gives."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rtsas.arrays import Floats, unit
from rtsas.config import ImagingConfig
from rtsas.kernels.jit import inlined
from rtsas.kernels.lanes import Lanes, clip
from rtsas.sonar import Head

_WIDEST = 0.8  # sine


@dataclass(frozen=True)
class Beam:
    """Angles are sines, ahead of broadside. The weight is one in the middle, a half at `half`, and zero at `reach`."""

    head: Head
    sound_speed_m_s: float
    config: ImagingConfig
    steered: float = 0.0  # from the head's own aim

    @property
    def wavelength_m(self) -> float:
        return self.sound_speed_m_s / self.head.carrier_hz

    @cached_property
    def centre(self) -> float:
        return float(unit(self.head.boresight) @ self.head.axis)

    @property
    def aim(self) -> float:
        return self.centre + self.steered

    @cached_property
    def half(self) -> float:
        """Half a wavelength over the longer transducer gives the theoretical resolution, which is half that length."""
        sine = self.config.beamwidths * self.wavelength_m / (2 * max(self.head.tx_length_m, self.head.rx_length_m))
        return min(sine, _WIDEST / (1 + self.config.taper)) / self.config.coarsen

    @property
    def reach(self) -> float:
        return self.half * (1 + self.config.taper)

    @cached_property
    def terms(self) -> Floats:
        """(3,) for `weight_of`."""
        return np.array([self.aim, self.reach, 1 / (2 * self.half * self.config.taper)])

    @property
    def resolution_m(self) -> tuple[float, float]:
        """Along the track, and in slant range."""
        range_m = self.config.coarsen * self.sound_speed_m_s / (2 * self.head.bandwidth_hz)
        return self.wavelength_m / (4 * self.half), range_m

    @property
    def pixel_m(self) -> float:
        """A round size that is no coarser than either."""
        finest_m = min(self.resolution_m) / self.config.coarsen
        exponent = math.floor(math.log10(finest_m)) - 1
        return round(math.floor(2 * finest_m / 10.0**exponent + 1e-9) / 2 * 10.0**exponent, 12) * self.config.coarsen

    def weight(self, sine: Floats) -> Floats:
        """W of Thomas 2020, 2.70."""
        centre, reach, steepness = self.terms
        inside = np.clip((reach - np.abs(sine - centre)) * steepness, 0, 1)
        return inside * inside * (3 - 2 * inside)

    def pattern(self, sine: Floats) -> Floats:
        """The two-way amplitude of plain transducers of the stated lengths."""
        waves = (sine - self.centre) / self.wavelength_m
        return np.sinc(self.head.tx_length_m * waves) * np.sinc(self.head.rx_length_m * waves)

    def sines(self, reaches: float = 1.0) -> Floats:
        """For sums across it."""
        return self.aim + np.linspace(-1, 1, 201) * min(reaches * self.reach, 1)


@inlined
def weight_of(sine: Lanes, centre: np.float32, reach: np.float32, steepness: np.float32) -> Lanes:
    inside = clip((reach - abs(sine - centre)) * steepness, 0.0, 1.0)
    return inside * inside * (3.0 - 2.0 * inside)
