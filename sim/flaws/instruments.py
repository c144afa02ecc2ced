"""Clocks and sensors that are worse than a survey vehicle's best."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from rtsas.arrays import Floats
from rtsas.errors import InputError
from rtsas.messages import Attitude, Depth, Input, RawPing
from rtsas.settings import number

from ..rigs import Rig
from ..sensors import SensorErrors
from .flaw import Flaw

if TYPE_CHECKING:
    from ..scenario import Simulation

_JITTER_LIMIT_SIGMAS = 4.0
_WANDER_WAVES = 24
_WANDER_BAND = 0.9  # the share of a Gauss-Markov process's power that is kept, from its slow end


@dataclass(frozen=True)
class _JitteredStamps(Flaw):
    def _stamp_errors_s(self, simulation: "Simulation", time_s: Floats, sigma_s: float) -> Floats:
        draws = [self._run_rng(simulation, each).standard_normal() for each in time_s.tolist()]
        return sigma_s * np.clip(draws, -_JITTER_LIMIT_SIGMAS, _JITTER_LIMIT_SIGMAS)


def _check_stamps_rise(key: str, sigma_s: float, period_s: float) -> None:
    if sigma_s >= (most_s := period_s / (2 * _JITTER_LIMIT_SIGMAS)):
        raise InputError(f"{key} is {sigma_s:g}; it must be under {most_s:.3g}, or the stamps could be out of order")


@dataclass(frozen=True)
class PingJitter(_JitteredStamps):
    """The pings leave on time, but their stamps are each off."""

    sigma_s: float = number(0.001, 0, 0.1)

    def check(self, rig: Rig) -> None:
        _check_stamps_rise("sigma_s", self.sigma_s, rig.ping_period_s)

    def sent(self, simulation: "Simulation", message: Input, time_s: Floats) -> Input:
        if not isinstance(message, RawPing):
            return message
        error_s = float(self._stamp_errors_s(simulation, time_s, self.sigma_s)[0])
        return replace(message, time_s=message.time_s + error_s)


@dataclass(frozen=True)
class SerialAttitude(_JitteredStamps):
    """Attitude as a sentence on a serial line gives it. Its stated sigmas allow for the rounding."""

    rate_hz: float = number(25.0, 5, 200)
    resolution_deg: float = number(0.01, 1e-5, 1)
    jitter_sigma_s: float = number(0.0005, 0, 0.1)

    def check(self, rig: Rig) -> None:
        _check_stamps_rise("jitter_sigma_s", self.jitter_sigma_s, 1 / self.rate_hz)

    def sensor_errors(self, errors: SensorErrors) -> SensorErrors:
        return replace(errors, attitude_period_s=1 / self.rate_hz)

    def sent(self, simulation: "Simulation", message: Input, time_s: Floats) -> Input:
        if not isinstance(message, Attitude):
            return message
        angles_deg = np.round(message.angles_deg / self.resolution_deg) * self.resolution_deg
        stamps_s = message.time_s + self._stamp_errors_s(simulation, time_s, self.jitter_sigma_s)
        rounding_deg = self.resolution_deg / np.sqrt(12)
        return _worse_attitude(replace(message, time_s=stamps_s), angles_deg, rounding_deg, rounding_deg)


@dataclass(frozen=True)
class MemsAttitude(Flaw):
    """Each angle's error wanders as a Gauss-Markov process, under white noise. The stated sigmas allow for both."""

    roll_pitch_sigma_deg: float = number(0.1, 0, 5)
    heading_sigma_deg: float = number(0.3, 0, 20)
    correlation_s: float = number(10.0, 0.1, 1e4)
    noise_sigma_deg: float = number(0.01, 0, 1)

    def sensor_errors(self, errors: SensorErrors) -> SensorErrors:
        return replace(errors, attitude_sigma_deg=float(np.hypot(errors.attitude_sigma_deg, self.noise_sigma_deg)))

    def sent(self, simulation: "Simulation", message: Input, time_s: Floats) -> Input:
        if not isinstance(message, Attitude):
            return message
        # Waves of equal power, one from each quantile of the process's Lorentzian spectrum.
        within, cycles = self._run_rng(simulation).random((2, 3, _WANDER_WAVES))
        quantile = _WANDER_BAND * (np.arange(_WANDER_WAVES) + within) / _WANDER_WAVES
        rate_rad_s = np.tan(np.pi / 2 * quantile) / self.correlation_s
        waves = np.cos(time_s[:, None, None] * rate_rad_s + 2 * np.pi * cycles)
        sigma_deg = self.roll_pitch_sigma_deg, self.roll_pitch_sigma_deg, self.heading_sigma_deg
        wander_deg = waves.sum(axis=2) * np.sqrt(2 / _WANDER_WAVES) * sigma_deg
        return _worse_attitude(message, message.angles_deg + wander_deg, *sigma_deg[1:])


def _worse_attitude(message: Attitude, angles_deg: Floats, roll_pitch_deg: float, heading_deg: float) -> Attitude:
    """With those angles, and those further sigmas."""
    return replace(
        message,
        angles_deg=np.column_stack([angles_deg[:, :2], angles_deg[:, 2] % 360]),
        roll_pitch_sigma_deg=float(np.hypot(message.roll_pitch_sigma_deg, roll_pitch_deg)),
        heading_sigma_deg=float(np.hypot(message.heading_sigma_deg, heading_deg)),
    )


@dataclass(frozen=True)
class WavePressure(Flaw):
    """A swell overhead presses on the depth gauge, whose stated sigma knows nothing of it."""

    amplitude_m: float = number(0.15, 0, 5)  # at the gauge
    period_s: float = number(9.0, 1, 30)

    def sent(self, simulation: "Simulation", message: Input, time_s: Floats) -> Input:
        if not isinstance(message, Depth):
            return message
        cycles = time_s / self.period_s + self._run_rng(simulation, self.period_s).random()
        return replace(message, depth_m=message.depth_m + self.amplitude_m * np.sin(2 * np.pi * cycles))
