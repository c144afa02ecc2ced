"""What can spoil the echoes. Each effect changes one head's noise-free samples, in which the seafloor's rms is one."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from rtsas.arrays import Complexes
from rtsas.sonar import Head

if TYPE_CHECKING:
    from .scenario import Simulation


@dataclass(frozen=True)
class ElementGains:
    """Zero for a dead element, -1 for one wired backwards."""

    gains: tuple[tuple[int, int, float], ...]  # row, element, gain

    def __call__(self, simulation: "Simulation", head: Head, time_s: float, heard: Complexes) -> Complexes:
        factor = np.ones((head.rows, head.elements, 1), np.float32)
        for row, element, gain in self.gains:
            factor[row, element] = gain
        return heard * factor


@dataclass(frozen=True)
class OtherSonar:
    """Pulses like our own from a level direction, a little ahead of broadside, on another clock."""

    period_s: float
    level_db: float  # over the seafloor's echo

    def __call__(self, simulation: "Simulation", head: Head, time_s: float, heard: Complexes) -> Complexes:
        direction = np.array([0.02, head.side, 0])
        cycles = head.rx_position_m @ direction * head.carrier_hz / simulation.sound_speed_m_s(time_s)
        pulse = 10 ** (self.level_db / 20) * np.exp(2j * np.pi * cycles)[..., None] * head.replica
        heard = heard.copy()
        first_s = (self.period_s / 3 - time_s) % self.period_s
        for at_s in np.arange(first_s, head.record_s(heard.shape[2]), self.period_s):
            stretch = heard[..., round(at_s * head.sample_rate_hz) :][..., : pulse.shape[2]]
            stretch += pulse[..., : stretch.shape[2]] * np.exp(-2j * np.pi * head.carrier_hz * at_s)
        return heard
