"""Pulse compression. Whatever comes in, complex64 baseband goes out, sampled a little above its bandwidth."""

import math
from collections import deque

import numpy as np
import scipy.fft

from rtsas.arrays import Complexes, Floats, Samples
from rtsas.config import MatchedFilterConfig
from rtsas.messages import CompressedEchoes, CompressedPing, Echoes, Ping
from rtsas.signal.elements import correct_elements
from rtsas.signal.interference import Cleaned, InterferenceFilter
from rtsas.signal.overlap_save import OverlapSaveFilter
from rtsas.sonar import Head
from rtsas.stage import Stage

#: Later stages interpolate with short kernels and count lags in samples, so the rate over the band is held here.
MIN_OVERSAMPLING = 1.2
OVERSAMPLING = 1.25
MAX_OVERSAMPLING = 1.6
_CHANNELS_AT_ONCE = 8  # enough for the FFT to vectorise across, and few enough to stay in the cache
_MAX_COMPRESSORS = 8  # that are cached: two for each head that a sonar may have
_RINGING_SAMPLES = 64  # of the pulse shape that are kept beyond the pulse's own length
_TUKEY_FLAT_BANDWIDTHS = 0.375  # either side of the carrier
_ALARM_PINGS = 20
_ALARM_SHARE = 0.2  # of one head's samples in that many pings, blanked

TONE_REMOVED = "a tone was taken out of a head's ping"
SNAP_BLANKED = "a short impulse was blanked"
BURST_BLANKED = "a burst was blanked"
MUCH_BLANKED = (
    f"over {_ALARM_SHARE:.0%} of a head's samples are being blanked as impulses; look for a DVL, modem or sonar"
)


class MatchedFilter(Stage):
    def __init__(self, config: MatchedFilterConfig) -> None:
        super().__init__()
        self._config = config
        self._filters: dict[object, tuple[InterferenceFilter, Compressor]] = {}
        self._blanked_shares = deque[float](maxlen=_ALARM_PINGS)

    def process(self, message: Ping) -> list[CompressedPing]:
        self._blanked_shares.append(0.0)
        return [CompressedPing(message.context, tuple(self._compress_head(echoes) for echoes in message.heads))]

    def alarms(self) -> list[str]:
        return [MUCH_BLANKED] if sum(self._blanked_shares) > _ALARM_SHARE * _ALARM_PINGS else []

    def _count(self, cleaned: Cleaned) -> None:
        counts = {TONE_REMOVED: cleaned.tones, SNAP_BLANKED: cleaned.snaps, BURST_BLANKED: cleaned.bursts}
        self.mended.update({cause: count for cause, count in counts.items() if count})
        self._blanked_shares[-1] = max(self._blanked_shares[-1], cleaned.blanked_share)

    def _compress_head(self, echoes: Echoes) -> CompressedEchoes:
        head = echoes.head
        count = echoes.samples.shape[2]
        real = echoes.samples.ndim == 3 and not np.iscomplexobj(echoes.samples)
        key = (
            head.carrier_hz,
            head.bandwidth_hz,
            head.sample_rate_hz,
            head.first_sample_s,
            head.replica.tobytes(),
            count,
            real,
        )
        if key not in self._filters:
            if len(self._filters) >= _MAX_COMPRESSORS:
                self._filters.clear()
            config = self._config
            self._filters[key] = (
                InterferenceFilter(head, count, real, config),
                Compressor(head, count, real, config.taper),
            )
        clean, compress = self._filters[key]
        scale = _float32_scale(echoes.samples)
        cleaned = clean(echoes.samples, scale)
        if cleaned.samples is not echoes.samples:
            self._count(cleaned)
        samples = compress(cleaned.samples, cleaned.scale)
        gain_db = compress.gain_db + 20 * math.log10(scale)
        health = correct_elements(samples)
        return CompressedEchoes(
            head,
            samples,
            compress.sample_rate_hz,
            health.live,
            gain_db,
            compress.pulse_shape,
            health.polarity_reversed,
            health.energy,
            health.link_phase_rad,
        )


class Compressor:
    """Correlates records of one length and kind with one head's replica.

    An echo of travel time T peaks at T with phase -2 pi carrier T. Only the travel times whose whole pulse was
    recorded are kept. `gain_db` is the change in the power of a seafloor's echo.
    """

    def __init__(self, head: Head, count: int, real: bool, taper: str) -> None:
        rate_hz = head.sample_rate_hz
        size = scipy.fft.next_fast_len(count)
        self._size = size
        out_size = size
        if real or not MIN_OVERSAMPLING <= rate_hz / head.bandwidth_hz <= MAX_OVERSAMPLING:
            out_size = scipy.fft.next_fast_len(int(np.ceil(size * OVERSAMPLING * head.bandwidth_hz / rate_hz)))
        self.sample_rate_hz = rate_hz * out_size / size
        self._output_samples = int((count - len(head.replica)) * out_size / size) + 1

        centre_hz = head.carrier_hz if real else 0.0
        centre_bin = round(centre_hz * size / rate_hz)
        offsets = np.round(scipy.fft.fftfreq(out_size) * out_size).astype(int)
        bins = (centre_bin + offsets) % size
        self._bins = bins if real or out_size != size else slice(None)
        pulse = scipy.fft.fft(head.replica.astype(complex) / np.abs(head.replica.astype(complex)).max(), size)
        response = np.conj(pulse[bins])
        frequency = ((centre_bin + offsets) * rate_hz / size - centre_hz) / head.bandwidth_hz
        response *= _band_weights(frequency, taper)
        response[(offsets < -(size // 2)) | (offsets > (size - 1) // 2)] = 0
        self._response = (response / max(np.abs(response).max(), 1e-300)).astype(np.complex64)
        point_response = np.abs(scipy.fft.ifft(pulse[bins] * self._response)) ** 2 + 1e-300
        shape_samples = min(int(len(head.replica) * out_size / size) + _RINGING_SAMPLES, out_size // 2)
        self.pulse_shape: Floats = (point_response / point_response.sum())[:shape_samples]

        # A replica that is a single 1 says nothing of the echoes' spectrum, so only its part in the band counts.
        in_band = np.abs(frequency) <= 0.5
        pulse_power = np.abs(pulse[bins][in_band]) ** 2
        power_gain = pulse_power @ np.abs(self._response[in_band]) ** 2 / max(pulse_power.sum(), 1e-300)
        self.gain_db = float(10 * np.log10(max(power_gain, 1e-30) * (size / out_size) ** 2 / (2 if real else 1)))

        # The carrier lies between two bins, and its phase counts from transmission, not from the first sample.
        cycles = (centre_hz - centre_bin * rate_hz / size) * np.arange(self._output_samples) / self.sample_rate_hz
        self._mixer = (
            np.exp(-2j * np.pi * (cycles + centre_hz * head.first_sample_s)).astype(np.complex64) if real else None
        )
        self._overlap_save = (
            None if real or out_size != size else OverlapSaveFilter.of(self._response, len(head.replica))
        )

    def __call__(self, samples: Samples, scale: float = 1.0) -> Complexes:
        """(rows, elements, M) from samples of any of the three kinds, times `scale`."""
        if not self._overlap_save:
            return self._by_whole_fft(samples, scale)
        if samples.dtype not in (np.int16, np.complex64):
            samples = (samples * np.float64(scale)).astype(np.complex64 if samples.ndim == 3 else np.float32)
            scale = 1.0
        records = np.ascontiguousarray(samples).view(samples.real.dtype).reshape(-1, 2 * samples.shape[2])
        return self._overlap_save(records, scale, self._output_samples).reshape(*samples.shape[:2], -1)

    def _by_whole_fft(self, samples: Samples, scale: float) -> Complexes:
        """By transforms of the whole record, which can also change its rate."""
        channels = samples.reshape(-1, *samples.shape[2:])
        count = samples.shape[2]
        out = np.empty((len(channels), self._output_samples), np.complex64)
        scratch = np.empty(
            (_CHANNELS_AT_ONCE, self._size, *samples.shape[3:]),
            np.complex64 if np.iscomplexobj(samples) else np.float32,
        )
        for first in range(0, len(channels), _CHANNELS_AT_ONCE):
            batch = channels[first : first + _CHANNELS_AT_ONCE]
            padded = scratch[: len(batch)]
            padded[:, :count] = batch if scale == 1 else batch * np.float64(scale)
            padded[:, count:] = 0
            spectrum = scipy.fft.fft(
                padded.view(np.complex64)[..., 0] if samples.ndim == 4 else padded, overwrite_x=True
            )
            spectrum = spectrum[:, self._bins]
            spectrum *= self._response
            out[first : first + len(batch)] = scipy.fft.ifft(spectrum, overwrite_x=True)[:, : self._output_samples]
        if self._mixer is not None:
            out *= self._mixer
        return out.reshape(*samples.shape[:2], -1)


def _float32_scale(samples: Samples) -> float:
    """A power of two that brings the samples to where float32 can hold their squares."""
    if samples.dtype.kind == "i" and samples.dtype.itemsize <= 2:
        return 1.0
    peak = max(float(samples.real.max()), -float(samples.real.min()))
    return float(2.0 ** -np.ceil(np.log2(max(peak, 1e-300)))) if peak else 1.0


def _band_weights(frequency: Floats, taper: str) -> Floats:
    """Weights at frequencies given in bandwidths from the carrier."""
    edge = np.abs(frequency)
    if taper == "none":
        # Flat over the band; the skirt takes out what a replica of a single 1 would let through.
        return _cosine_rolloff(edge, 0.5, 0.6)
    if taper == "hamming":
        return (0.08 + 0.92 * _cosine_rolloff(edge, 0.0, 0.5)) * (edge <= 0.5)
    return _cosine_rolloff(edge, {"tukey": _TUKEY_FLAT_BANDWIDTHS, "hann": 0.0}[taper], 0.5)


def _cosine_rolloff(x: Floats, start: float, stop: float) -> Floats:
    return 0.5 + 0.5 * np.cos(np.pi * np.clip((x - start) / (stop - start), 0, 1))
