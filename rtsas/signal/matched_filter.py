"""Pulse compression. Whatever comes in, complex64 baseband goes out, sampled a little above its bandwidth."""

import math

import numpy as np
import scipy.fft

from rtsas.arrays import Complexes, Floats, Samples
from rtsas.config import MatchedFilterConfig
from rtsas.messages import CompressedEchoes, CompressedPing, Echoes, Ping
from rtsas.signal.elements import mend_elements
from rtsas.signal.overlap_save import BlockFilter
from rtsas.sonar import Head
from rtsas.stage import Stage

#: Later stages interpolate with short kernels and count lags in samples, so the rate over the band is held here.
MIN_OVERSAMPLING, OVERSAMPLING, MAX_OVERSAMPLING = 1.2, 1.25, 1.6
_CHANNELS_AT_ONCE = 8  # enough for the FFT to vectorise across, and few enough to stay in the cache
_MAX_COMPRESSORS = 8


class MatchedFilter(Stage):
    def __init__(self, config: MatchedFilterConfig) -> None:
        super().__init__()
        self._taper = config.taper
        self._compressors: dict[object, Compressor] = {}

    def process(self, message: Ping) -> list[CompressedPing]:
        return [CompressedPing(message.context, tuple(self._head(echoes) for echoes in message.heads))]

    def _head(self, echoes: Echoes) -> CompressedEchoes:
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
        if key not in self._compressors:
            if len(self._compressors) >= _MAX_COMPRESSORS:
                self._compressors.clear()
            self._compressors[key] = Compressor(head, count, real, self._taper)
        compress = self._compressors[key]
        scale = _float32_scale(echoes.samples)
        samples = compress(echoes.samples, scale)
        gain_db = compress.gain_db + 20 * math.log10(scale)
        live, turned, energy = mend_elements(samples)
        rate_hz = compress.sample_rate_hz
        shape = compress.pulse_shape
        return CompressedEchoes(head, samples, rate_hz, live, gain_db, shape, turned, energy)


class Compressor:
    """Correlates records of one length and kind with one head's replica.

    An echo of travel time T peaks at T with phase -2 pi carrier T. Only the travel times whose whole pulse was
    recorded are kept. `gain_db` is the change in the power of a seafloor's echo.
    """

    def __init__(self, head: Head, count: int, real: bool, taper: str) -> None:
        rate_hz = head.sample_rate_hz
        self._size = size = out_size = scipy.fft.next_fast_len(count)
        if real or not MIN_OVERSAMPLING <= rate_hz / head.bandwidth_hz <= MAX_OVERSAMPLING:
            out_size = scipy.fft.next_fast_len(int(np.ceil(size * OVERSAMPLING * head.bandwidth_hz / rate_hz)))
        self.sample_rate_hz = rate_hz * out_size / size
        self._kept = int((count - len(head.replica)) * out_size / size) + 1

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
        point = np.abs(scipy.fft.ifft(pulse[bins] * self._response)) ** 2 + 1e-300
        self.pulse_shape: Floats = (point / point.sum())[
            : min(int(len(head.replica) * out_size / size) + 64, out_size // 2)
        ]
        # A replica that is a single 1 says nothing of the echoes' spectrum, so only its part in the band counts.
        sent = np.abs(pulse[bins][np.abs(frequency) <= 0.5]) ** 2
        passed = sent @ np.abs(self._response[np.abs(frequency) <= 0.5]) ** 2 / max(sent.sum(), 1e-300)
        self.gain_db = float(10 * np.log10(max(passed, 1e-30) * (size / out_size) ** 2 / (2 if real else 1)))
        # The carrier lies between two bins, and its phase counts from transmission, not from the first sample.
        cycles = (centre_hz - centre_bin * rate_hz / size) * np.arange(self._kept) / self.sample_rate_hz
        self._mixer = (
            np.exp(-2j * np.pi * (cycles + centre_hz * head.first_sample_s)).astype(np.complex64) if real else None
        )
        self._blocks = None if real or out_size != size else BlockFilter.of(self._response, len(head.replica))

    def __call__(self, samples: Samples, scale: float = 1.0) -> Complexes:
        """(rows, elements, M) from samples of any of the three kinds, times `scale`."""
        if not self._blocks:
            return self._whole(samples, scale)
        if samples.dtype not in (np.int16, np.complex64):
            samples = (samples * np.float64(scale)).astype(np.complex64 if samples.ndim == 3 else np.float32)
            scale = 1.0
        records = np.ascontiguousarray(samples).view(samples.real.dtype).reshape(-1, 2 * samples.shape[2])
        return self._blocks(records, scale, self._kept).reshape(*samples.shape[:2], -1)

    def _whole(self, samples: Samples, scale: float) -> Complexes:
        """By transforms of the whole record, which can also change its rate."""
        channels = samples.reshape(-1, *samples.shape[2:])
        count = samples.shape[2]
        out = np.empty((len(channels), self._kept), np.complex64)
        scratch = np.empty(
            (_CHANNELS_AT_ONCE, self._size, *samples.shape[3:]),
            np.complex64 if np.iscomplexobj(samples) else np.float32,
        )
        for first in range(0, len(channels), _CHANNELS_AT_ONCE):
            some = channels[first : first + _CHANNELS_AT_ONCE]
            padded = scratch[: len(some)]
            padded[:, :count] = some if scale == 1 else some * np.float64(scale)
            padded[:, count:] = 0
            spectrum = scipy.fft.fft(
                padded.view(np.complex64)[..., 0] if samples.ndim == 4 else padded, overwrite_x=True
            )
            spectrum = spectrum[:, self._bins]
            spectrum *= self._response
            out[first : first + len(some)] = scipy.fft.ifft(spectrum, overwrite_x=True)[:, : self._kept]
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
        return _cosine_fall(edge, 0.5, 0.6)
    if taper == "hamming":
        return (0.08 + 0.92 * _cosine_fall(edge, 0.0, 0.5)) * (edge <= 0.5)
    return _cosine_fall(edge, {"tukey": 0.375, "hann": 0.0}[taper], 0.5)


def _cosine_fall(x: Floats, start: float, stop: float) -> Floats:
    return 0.5 + 0.5 * np.cos(np.pi * np.clip((x - start) / (stop - start), 0, 1))
