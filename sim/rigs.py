"""Sonars to simulate, and how they are flown."""

from dataclasses import dataclass

import numpy as np

from rtsas.arrays import Complexes
from rtsas.sonar import Head


@dataclass(frozen=True)
class Rig:
    """Two mirrored heads. Positions are the starboard one's, in the body frame."""

    carrier_hz: float
    bandwidth_hz: float
    pulse_s: float
    elements: int
    spacing_m: float
    baseline_m: float
    tilt_deg: float  # of the boresight below level
    tx_length_m: float
    tx_position_m: tuple[float, float, float]
    rx_centre_m: tuple[float, float, float]
    range_m: float
    ping_period_s: float
    speed_m_s: float
    altitude_m: float
    depth_m: float
    snr_db: float  # of one element after pulse compression
    rows: int = 2
    sides: tuple[str, ...] = ("port", "starboard")

    @property
    def sample_rate_hz(self) -> float:
        return 1.25 * self.bandwidth_hz

    def heads(self) -> tuple[Head, ...]:
        tilt_rad = np.radians(self.tilt_deg)
        along_m = (np.arange(self.elements) - (self.elements - 1) / 2) * self.spacing_m
        down_face_m = (np.arange(self.rows) - (self.rows - 1) / 2) * self.baseline_m / max(self.rows - 1, 1)
        face = np.array([0, -np.sin(tilt_rad), np.cos(tilt_rad)])
        rx_m = self.rx_centre_m + along_m[:, None] * np.array([1, 0, 0]) + down_face_m[:, None, None] * face
        mirrors = {"port": np.array([1.0, -1.0, 1.0]), "starboard": np.ones(3)}
        return tuple(
            Head(
                name=side,
                carrier_hz=self.carrier_hz,
                bandwidth_hz=self.bandwidth_hz,
                sample_rate_hz=self.sample_rate_hz,
                first_sample_s=0.0,
                tx_length_m=self.tx_length_m,
                rx_length_m=self.spacing_m,
                tx_position_m=mirrors[side] * self.tx_position_m,
                rx_position_m=rx_m * mirrors[side],
                boresight=np.array([0, np.cos(tilt_rad), np.sin(tilt_rad)]) * mirrors[side],
                replica=self._chirp(),
            )
            for side in self.sides
        )

    def _chirp(self) -> Complexes:
        """A linear sweep whose ends fade over a twentieth of its length."""
        part = np.linspace(-0.5, 0.5, round(self.pulse_s * self.sample_rate_hz))
        fade = np.sin(np.pi / 2 * np.minimum((0.5 - np.abs(part)) / 0.05, 1)) ** 2
        return (fade * np.exp(1j * np.pi * self.bandwidth_hz * self.pulse_s * part**2)).astype(np.complex64)


PRESETS = {
    # Thomas 2020, 6.5
    "muscle": Rig(
        carrier_hz=300e3,
        bandwidth_hz=60e3,
        pulse_s=2e-3,
        elements=12,
        spacing_m=0.033,
        baseline_m=0.095,
        tilt_deg=8,
        tx_length_m=0.05,
        tx_position_m=(0.4, 0.25, 0.05),
        rx_centre_m=(0.4, 0.25, 0.05),
        range_m=73,
        ping_period_s=0.1,
        speed_m_s=1.5,
        altitude_m=10,
        depth_m=20,
        snr_db=5.7,
    ),
    # Sæbø 2010, table 6.1
    "hisas": Rig(
        carrier_hz=100e3,
        bandwidth_hz=30e3,
        pulse_s=6e-3,
        elements=32,
        spacing_m=0.0375,
        baseline_m=0.3,
        tilt_deg=20,
        tx_length_m=0.075,
        tx_position_m=(1.6, 0.36, 0.1),
        rx_centre_m=(0.8, 0.36, 0.1),
        range_m=190,
        ping_period_s=1 / 3.75,
        speed_m_s=1.9,
        altitude_m=20,
        depth_m=60,
        snr_db=10,
    ),
}
