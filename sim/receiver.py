"""From echoes in the water to a sonar's 16-bit samples."""

from dataclasses import dataclass

import numpy as np

from rtsas.arrays import Complexes, Floats32, Samples
from rtsas.kernels.jit import kernel
from rtsas.signal.regrid import cos_sin_cycles
from rtsas.sonar import Head

from .echoes import beam_half_width
from .rigs import Rig

COUNTS = 300.0  # rms of the seafloor's echo in the 16-bit samples, which leaves 40 dB for bright targets
SPREADING_DB = 50.0  # for each tenfold of range: 40 out and back, 20 by Lambert's law, less 10 for the beam's widening
_STATED_AT = 0.75  # of full range, where the rig's SNR and `COUNTS` hold


@dataclass(frozen=True)
class Losses:
    """Echoes fade with range, and by the angle at which they meet a surface, over a noise that does not."""

    absorption_db_km: float  # one way
    made_up: bool = True  # by a receiver whose gain rises with time, and raises the noise with it


class Receiver:
    def __init__(self, rig: Rig, samples: int, sound_speed_m_s: float, losses: Losses | None) -> None:
        head = rig.heads()[0]
        # The noise fills the sample rate, and compression keeps the part within the band.
        noise = np.sqrt(rig.sample_rate_hz / rig.bandwidth_hz / 10 ** (rig.snr_db / 10) / 2)
        range_m = sound_speed_m_s / 2 * (np.arange(samples) / head.sample_rate_hz - head.pulse_s / 2)
        #: The engines' rms for a level seafloor, in the far half of the record.
        self.level = _level(rig, head, sound_speed_m_s)
        kept = np.ones(samples)
        if losses:
            range_m = np.maximum(range_m, rig.altitude_m / 2)
            stated_m = _STATED_AT * rig.range_m
            lost_db = SPREADING_DB * np.log10(range_m / stated_m) + losses.absorption_db_km * (range_m - stated_m) / 500
            kept = 10 ** (-lost_db / 20)
        gain = COUNTS / kept if losses and losses.made_up else np.full(samples, COUNTS)
        self._echo, self._noise = ((gain * each).astype(np.float32) for each in (kept, noise))
        #: (samples,) what a steady signal must be multiplied by to join the echoes that `digitised` takes, if it
        #: enters at the receiver's input, or at its output. At the stated range both are one.
        self.input_weight = (1 / kept).astype(np.float32)
        self.output_weight = COUNTS / self._echo

    def digitised(self, heard: Complexes, rng: np.random.Generator) -> Samples:
        """(rows, elements, samples, 2) from echoes whose rms on the seafloor is one at every range."""
        parts = np.ascontiguousarray(heard).view(np.float32).reshape(-1, 2 * heard.shape[2])
        # Rayleigh's amplitude and an even phase make complex Gaussian noise, in a loop that vectorises.
        even, cycles = rng.random((2, len(parts), heard.shape[2]), np.float32)
        return _counts(parts, np.log(1 - even), cycles, self._echo, self._noise).reshape(*heard.shape, 2)


@kernel()
def _counts(echo: Floats32, log: Floats32, cycles: Floats32, echo_gain: Floats32, noise_gain: Floats32) -> Samples:
    counts = np.empty(echo.shape, np.int16)
    full = np.float32(32767)
    for channel in range(len(echo)):
        heard = echo[channel]
        out = counts[channel]
        for n in range(log.shape[1]):
            noise = noise_gain[n] * np.sqrt(np.float32(-2) * log[channel, n])
            (cos, sin) = cos_sin_cycles(cycles[channel, n])
            out[2 * n] = np.int16(min(max(np.rint(heard[2 * n] * echo_gain[n] + noise * cos), -full), full))
            out[2 * n + 1] = np.int16(min(max(np.rint(heard[2 * n + 1] * echo_gain[n] + noise * sin), -full), full))
    return counts


def _level(rig: Rig, head: Head, sound_speed_m_s: float) -> float:
    wavelength_m = sound_speed_m_s / head.carrier_hz
    edge = beam_half_width(head, sound_speed_m_s)
    sine = np.linspace(-edge, edge, 201)
    beam = np.sinc(head.tx_length_m / wavelength_m * sine) * np.sinc(head.rx_length_m / wavelength_m * sine)
    depression_rad = np.arcsin(np.minimum(rig.altitude_m / (rig.range_m * np.linspace(0.5, 1, 50)), 0.9))
    elevation = np.mean(np.cos(depression_rad - np.radians(rig.tilt_deg)) ** 4 / np.cos(depression_rad))
    pulse_m = np.sum(np.abs(head.replica) ** 2) * sound_speed_m_s / (2 * head.sample_rate_hz)
    return float(np.sqrt(np.trapezoid(beam**2, sine) * elevation * pulse_m))
