"""A receiver that is not as it was drawn. Its draws have their own seed, so that two surveys can share one sonar."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from rtsas.arrays import Complexes, Floats
from rtsas.errors import InputError
from rtsas.settings import choice, number
from rtsas.sonar import Head

from ..rigs import Rig
from .flaw import Flaw

if TYPE_CHECKING:
    from ..scenario import Simulation


@dataclass(frozen=True)
class ChannelErrors(Flaw):
    """Each channel has its own gain and phase. A row's mean phase is left to `RowPhase`."""

    gain_sigma_db: float = number(1.0, 0, 10)
    phase_sigma_deg: float = number(10.0, 0, 180)
    seed: int = number(0, 0, 2**32 - 1)

    def gains(self, head: Head) -> Complexes:
        """(rows, elements)"""
        level, phase = self._rng(self.seed, head.side).standard_normal((2, head.rows, head.elements))
        phase_rad = np.radians(self.phase_sigma_deg) * (phase - phase.mean(axis=1, keepdims=True))
        return (10 ** (self.gain_sigma_db * level / 20) * np.exp(1j * phase_rad)).astype(np.complex64)

    def heard(self, simulation: "Simulation", head: Head, time_s: float, heard: Complexes) -> Complexes:
        return heard * self.gains(head)[..., None]


@dataclass(frozen=True)
class RowPhase(Flaw):
    """Each row's phase leads that of the row above it."""

    phase_deg: float = number(30.0, -180, 180)
    side: str = choice("both", "port", "starboard")

    def check(self, rig: Rig) -> None:
        if rig.rows < 2:
            raise InputError("phase_deg is between rows, and the sonar has only one")

    def heard(self, simulation: "Simulation", head: Head, time_s: float, heard: Complexes) -> Complexes:
        if self.side not in ("both", head.name):
            return heard
        leads = np.exp(1j * np.radians(self.phase_deg) * np.arange(head.rows))
        return heard * leads.astype(np.complex64)[:, None, None]


@dataclass(frozen=True)
class ElementOffsets(Flaw):
    """Each element is off its drawn position on all three axes. A row's middle stays where it was drawn."""

    sigma_m: float = number(0.0003, 0, 0.005)
    seed: int = number(0, 0, 2**32 - 1)

    def offsets_m(self, head: Head) -> Floats:
        """(rows, elements, 3) true less drawn."""
        offsets_m = self._rng(self.seed, head.side).normal(0, self.sigma_m, head.rx_position_m.shape)
        return offsets_m - offsets_m.mean(axis=1, keepdims=True)

    def mounted(self, simulation: "Simulation", head: Head) -> Head:
        if simulation.scenario.engine == "fast":
            return head
        return replace(head, rx_position_m=head.rx_position_m + self.offsets_m(head))

    def heard(self, simulation: "Simulation", head: Head, time_s: float, heard: Complexes) -> Complexes:
        """The fast engine needs straight rows. So its echoes get the phase that a level seafloor abeam would give."""
        if simulation.scenario.engine != "fast":
            return heard
        speed_m_s = simulation.sound_speed_m_s(time_s)
        at_s = np.array([time_s])
        position_m = simulation.path.position_m(at_s)
        altitude_m = simulation.floor.down_m(position_m[:, :2])[0] - position_m[0, 2]
        travel_s = head.first_sample_s + np.arange(heard.shape[2]) / head.sample_rate_hz - head.pulse_s / 2
        depression_rad = np.arcsin(altitude_m / np.maximum(speed_m_s * travel_s / 2, altitude_m))
        depression_rad -= head.side * simulation.path.angles_rad(at_s)[0, 0]
        towards = np.stack([head.side * np.cos(depression_rad), np.sin(depression_rad)])
        phase_rad = (2 * np.pi * head.carrier_hz / speed_m_s * self.offsets_m(head)[..., 1:] @ towards).astype("f4")
        return heard * (np.cos(phase_rad) + 1j * np.sin(phase_rad))
