"""Interference. Levels are in one element's samples, over the seafloor's echo at three quarters of the range."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from rtsas.arrays import Complexes, Floats
from rtsas.errors import InputError
from rtsas.settings import number, switch
from rtsas.sonar import Head

from ..rigs import Rig
from .flaw import Flaw

if TYPE_CHECKING:
    from ..scenario import Simulation

_PICKUP_SIGMA_DB = 2.0  # between channels
_TONE_PICKUP_SIGMA_RAD = 0.5  # the channels share a supply, so they pick its tones up nearly in phase
_SNAP_SIGMA_DB = 6.0
_SNAP_DEPRESSION_DEG = 3, 45
_SNAP_HALF_SAMPLES = 4
_BURST_RISE = 0.05  # of its length


@dataclass(frozen=True)
class Tone(Flaw):
    """A power supply's line. At 0 Hz it is the converter's offset."""

    frequency_hz: float = number(0.0, -1e6, 1e6)  # from the carrier
    level_db: float = number(0.0, -40, 40)
    drift_hz: float = number(0.0, 0, 1e4)  # the frequency swings this far either way
    drift_period_s: float = number(20.0, 0.1, 1e5)
    before_gain: bool = switch()  # picked up ahead of the time-varying gain, so that it grows along the record

    def check(self, rig: Rig) -> None:
        _check_sampled(self.frequency_hz, self.drift_hz, rig)

    def heard(self, simulation: "Simulation", head: Head, time_s: float, heard: Complexes) -> Complexes:
        rng = self._run_rng(simulation, head.side, self.frequency_hz)
        pickup = _pickup(rng, head, _TONE_PICKUP_SIGMA_RAD)
        at_s = time_s + _sample_times_s(head, heard)
        swing_rad = 2 * np.pi * at_s / self.drift_period_s
        phase_rad = 2 * np.pi * self.frequency_hz * at_s - self.drift_hz * self.drift_period_s * np.cos(swing_rad)
        receiver = simulation.receiver
        weight = receiver.input_weight if self.before_gain else receiver.output_weight
        wave = 10 ** (self.level_db / 20) * weight * np.exp(1j * (phase_rad + rng.uniform(0, 2 * np.pi)))
        return heard + pickup * wave.astype(np.complex64)


@dataclass(frozen=True)
class Shrimp(Flaw):
    """Snaps at random times from the seafloor, within one element's beam. Each is an impulse that fills the band."""

    per_second: float = number(100.0, 0.1, 5000)  # on each side
    level_db: float = number(30.0, 0, 60)  # the median snap's peak

    def heard(self, simulation: "Simulation", head: Head, time_s: float, heard: Complexes) -> Complexes:
        rng = self._run_rng(simulation, head.side, time_s, self.per_second)
        count = heard.shape[2]
        snaps = rng.poisson(self.per_second * count / head.sample_rate_hz)
        speed_m_s = simulation.sound_speed_m_s(time_s)
        first_null = speed_m_s / head.carrier_hz / head.rx_length_m
        ahead = rng.uniform(-1, 1, snaps) * min(first_null, 1)
        depression_rad = np.radians(rng.uniform(*_SNAP_DEPRESSION_DEG, snaps))
        abeam = np.sqrt(1 - ahead**2)
        towards = np.stack([ahead, head.side * abeam * np.cos(depression_rad), abeam * np.sin(depression_rad)])
        early_s = (head.rx_position_m - head.middle_m) @ towards / speed_m_s  # (rows, elements, snaps)
        peak = 10 ** (rng.normal(self.level_db, _SNAP_SIGMA_DB, snaps) / 20) * np.sinc(ahead / first_null)
        peak = peak * np.exp(2j * np.pi * (rng.random(snaps) + head.carrier_hz * early_s))
        centre = (rng.uniform(0, count, snaps) - early_s * head.sample_rate_hz)[..., None]
        index = np.round(centre).astype(int) + np.arange(-_SNAP_HALF_SAMPLES, _SNAP_HALF_SAMPLES + 1)
        lag = index - centre
        response = np.sinc(lag * head.bandwidth_hz / head.sample_rate_hz)
        response *= np.cos(np.pi * lag / (2 * _SNAP_HALF_SAMPLES + 1)) ** 2
        recorded = (index >= 0) & (index < count)
        rows, elements, _, _ = np.nonzero(recorded)
        index = index[recorded]
        values = (peak[..., None] * response)[recorded] * simulation.receiver.input_weight[index]
        heard = heard.astype(np.complex64)
        np.add.at(heard, (rows, elements, index), values.astype(np.complex64))
        return heard


@dataclass(frozen=True)
class Bursts(Flaw):
    """The vehicle's own DVL or modem, on its own clock. It comes through the hull, and so from no one direction."""

    period_s: float = number(0.23, 0.005, 60)
    length_s: float = number(0.005, 1e-4, 1)
    level_db: float = number(20.0, -20, 60)
    frequency_hz: float = number(0.0, -1e6, 1e6)  # of its middle, from the carrier
    bandwidth_hz: float | None = number(None, 0, 1e6)  # 0 for a plain tone; None for all that is sampled

    def check(self, rig: Rig) -> None:
        _check_sampled(self.frequency_hz, 0.0, rig)
        if self.length_s > self.period_s:
            raise InputError(f"length_s is {self.length_s:g}; it must be at most period_s, {self.period_s:g}")

    def heard(self, simulation: "Simulation", head: Head, time_s: float, heard: Complexes) -> Complexes:
        offset_s = self._run_rng(simulation, self.period_s).uniform(0, self.period_s)
        start_s = time_s + head.first_sample_s - offset_s
        count = heard.shape[2]
        stop_s = start_s + count / head.sample_rate_hz
        pickup = _pickup(self._run_rng(simulation, self.period_s, head.side), head, 2 * np.pi)
        heard = heard.astype(np.complex64)
        for n in range(math.ceil((start_s - self.length_s) / self.period_s), math.ceil(stop_s / self.period_s)):
            wave = self._waveform(self._run_rng(simulation, self.period_s, n, 0.5), head.sample_rate_hz)
            index = round((n * self.period_s - start_s) * head.sample_rate_hz) + np.arange(len(wave))
            recorded = (index >= 0) & (index < count)
            index = index[recorded]
            heard[..., index] += pickup * wave[recorded] * simulation.receiver.input_weight[index]
        return heard

    def _waveform(self, rng: np.random.Generator, rate_hz: float) -> Complexes:
        count = max(round(self.length_s * rate_hz), 1)
        half_band_hz = math.inf if self.bandwidth_hz is None else self.bandwidth_hz / 2
        in_band = np.abs(np.fft.fftfreq(count, 1 / rate_hz)) <= half_band_hz
        wave = np.fft.ifft(in_band * np.exp(2j * np.pi * rng.random(count))) * count / np.sqrt(in_band.sum())
        wave *= np.exp(2j * np.pi * self.frequency_hz / rate_hz * np.arange(count))
        from_end = 0.5 - np.abs((np.arange(count) + 0.5) / count - 0.5)
        return (10 ** (self.level_db / 20) * np.minimum(from_end / _BURST_RISE, 1) * wave).astype(np.complex64)


def _pickup(rng: np.random.Generator, head: Head, sigma_rad: float) -> Complexes:
    """(rows, elements, 1) each channel's coupling, with an rms of one."""
    shape = head.rows, head.elements, 1
    coupling = 10 ** (rng.normal(0, _PICKUP_SIGMA_DB, shape) / 20) * np.exp(1j * rng.normal(0, sigma_rad, shape))
    return (coupling / np.sqrt(np.mean(np.abs(coupling) ** 2))).astype(np.complex64)


def _sample_times_s(head: Head, heard: Complexes) -> Floats:
    return head.first_sample_s + np.arange(heard.shape[2]) / head.sample_rate_hz


def _check_sampled(frequency_hz: float, drift_hz: float, rig: Rig) -> None:
    if abs(frequency_hz) + drift_hz > rig.sample_rate_hz / 2:
        raise InputError(
            f"frequency_hz is {frequency_hz:g}; it counts from the carrier, "
            f"and must stay within the {rig.sample_rate_hz / 2:g} either side that the sonar samples"
        )
