"""Pulse compression. Whatever comes in, complex64 baseband goes out, sampled a little above its bandwidth."""

import numpy as np
import scipy.fft

from rtsas.arrays import Complexes, Floats, Samples
from rtsas.config import MatchedFilterConfig
from rtsas.messages import CompressedEchoes, CompressedPing, Echoes, Ping
from rtsas.signal.elements import mend_elements
from rtsas.sonar import Head
from rtsas.stage import Stage

#: Later stages interpolate with short kernels and count lags in samples, so the rate over the band is held here.
MIN_OVERSAMPLING, OVERSAMPLING, MAX_OVERSAMPLING = 1.2, 1.25, 1.6


class MatchedFilter(Stage):
    def __init__(self, config: MatchedFilterConfig) -> None:
        super().__init__()
        self._taper = config.taper

    def process(self, message: Ping) -> list[CompressedPing]:
        return [CompressedPing(message.context, tuple(self._head(echoes) for echoes in message.heads))]

    def _head(self, echoes: Echoes) -> CompressedEchoes:
        samples, sample_rate_hz = compress(echoes.head, echoes.samples, self._taper)
        return CompressedEchoes(echoes.head, samples, sample_rate_hz, mend_elements(samples))


def compress(head: Head, samples: Samples, taper: str = "none") -> tuple[Complexes, float]:
    """Correlate each channel with the replica. Gives (rows, elements, M) and its sample rate, at no fixed scale.

    An echo of travel time T peaks at T with phase -2 pi carrier T. Only the travel times whose whole pulse
    was recorded are kept.
    """
    rate_hz, count = head.sample_rate_hz, samples.shape[2]
    real = samples.ndim == 3 and samples.dtype.kind != "c"
    size = scipy.fft.next_fast_len(count)
    out_size = size
    if real or not MIN_OVERSAMPLING <= rate_hz / head.bandwidth_hz <= MAX_OVERSAMPLING:
        out_size = scipy.fft.next_fast_len(int(np.ceil(size * OVERSAMPLING * head.bandwidth_hz / rate_hz)))
    centre_hz = head.carrier_hz if real else 0.0
    centre_bin = round(centre_hz * size / rate_hz)
    offsets = np.round(scipy.fft.fftfreq(out_size) * out_size).astype(int)
    bins = (centre_bin + offsets) % size

    response = np.conj(scipy.fft.fft(head.replica.astype(complex), size))[bins]
    response *= _band_weights(((centre_bin + offsets) * rate_hz / size - centre_hz) / head.bandwidth_hz, taper)
    response[(offsets < -(size // 2)) | (offsets > (size - 1) // 2)] = 0
    response /= max(np.abs(response).max(), 1e-300)

    spectrum = scipy.fft.fft(_as_floats(samples, size), overwrite_x=True)
    if real or out_size != size:
        spectrum = spectrum[..., bins]
    spectrum *= response.astype(np.complex64)
    kept = int((count - len(head.replica)) * out_size / size) + 1
    compressed = np.ascontiguousarray(scipy.fft.ifft(spectrum, overwrite_x=True)[..., :kept])
    out_rate_hz = rate_hz * out_size / size
    if real:
        # The carrier lies between two bins, and its phase counts from transmission, not from the first sample.
        cycles = (centre_hz - centre_bin * rate_hz / size) * np.arange(kept) / out_rate_hz
        compressed *= np.exp(-2j * np.pi * (cycles + centre_hz * head.first_sample_s)).astype(np.complex64)
    return compressed, out_rate_hz


def _as_floats(samples: Samples, size: int) -> Samples:
    """A float32 or complex64 copy, padded to `size`, at a scale whose squares float32 can hold."""
    shape = (*samples.shape[:2], size, *samples.shape[3:])
    padded = np.empty(shape, np.complex64 if samples.dtype.kind == "c" else np.float32)
    padded[:, :, samples.shape[2] :] = 0
    if samples.dtype.kind == "i" and samples.dtype.itemsize <= 2:
        padded[:, :, : samples.shape[2]] = samples
    else:
        peak = max(float(samples.real.max()), -float(samples.real.min()), 1e-300)
        padded[:, :, : samples.shape[2]] = samples * np.float64(2.0 ** -np.ceil(np.log2(peak)))
    return padded.view(np.complex64)[..., 0] if samples.ndim == 4 else padded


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
