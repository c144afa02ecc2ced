"""The fast engine: scatterers are laid once on a grid of travel time and angle, which is then spread to the elements.

Along a straight run of elements, an echo is the one at its middle, delayed by the element's offset times the sine
of the echo's angle. So the elements' spectra are the grid's two-dimensional Fourier transform, read at each one's
offset in wavelengths: a non-uniform FFT. Each run has its own grid and its own exact travel times, so layover and the
delays between rows need no approximation. The wavefront's curvature along a run is put in afterwards.
"""

from collections.abc import Sequence

import numpy as np
import scipy.fft

from rtsas.arrays import Complexes, Floats, Floats32
from rtsas.kernels.jit import kernel
from rtsas.sonar import Head

from .echoes import beam_half_width, listening
from .gridding import TAPS, ApparentPatches, GridLayout, PatchScatterers, SonarTracks, lay_on_grids, undo_taper
from .path import Trajectory
from .scene.patches import ApparentPosition, Route

_ANGLE_OVERSAMPLING = 1.3  # the samples' own is 1.25
_MOST_CURVATURE = 0.35  # wavelengths by which a run's ends may lag its middle, at the nearest range
_PROBE_M = 0.25
_BLOCK = 128
_SLOPE = 0.885, -0.294  # the derivative's taps, one and two samples ahead, that fit the band best


class FastEngine:
    """For one head, with rows that are straight and alike, and a pulse that sweeps upwards."""

    def __init__(self, head: Head, samples: int, sound_speed_m_s: float, nearest_m: float) -> None:
        self._head = head
        self._samples = samples
        self._speed_m_s = sound_speed_m_s
        self._lead = len(head.replica)
        wavelength_m = sound_speed_m_s / head.carrier_hz
        rate_hz = head.sample_rate_hz
        longest = 1 + np.sqrt(8 * _MOST_CURVATURE * wavelength_m * nearest_m) / head.spacing_m
        length = max(n for n in range(1, head.elements + 1) if head.elements % n == 0 and n <= longest)
        runs_m = head.rx_position_m.reshape(-1, length, 3)
        self._middles_m = runs_m.mean(axis=1)
        offset_m = (runs_m[0] - self._middles_m[0])[:, None] @ head.axis  # (E, 1)

        size = scipy.fft.next_fast_len(samples + 2 * self._lead + 16, real=True)
        base_hz = scipy.fft.fftfreq(size, 1 / rate_hz)
        span = (np.ptp(offset_m) + wavelength_m) * (head.carrier_hz + head.bandwidth_hz / 2) / sound_speed_m_s
        self._sine_step = 1 / (_ANGLE_OVERSAMPLING * span)
        # The receivers move on from the transmitter, and look a little beyond its beam's edge.
        lines = 2 * int(np.ceil(1.1 * beam_half_width(head, sound_speed_m_s) / self._sine_step)) + TAPS - 1
        self._grids = np.zeros((len(runs_m), size, lines), np.complex64)

        cycles = offset_m * (head.carrier_hz + base_hz) / sound_speed_m_s * self._sine_step  # from line to line
        pulse = scipy.fft.fft(head.replica, size) * undo_taper(base_hz / rate_hz)
        self._step = _parts(np.exp(2j * np.pi * cycles))
        self._response = (pulse * undo_taper(cycles) * np.exp(-1j * np.pi * (lines - 1) * cycles)).astype(np.complex64)

        travel_s = head.first_sample_s + np.arange(samples) / rate_hz - head.pulse_s / 2
        travel_s = np.maximum(travel_s, nearest_m / sound_speed_m_s)
        lag_s = offset_m**2 / (travel_s * sound_speed_m_s**2)
        self._lag_turn = np.exp(-2j * np.pi * head.carrier_hz * lag_s).astype(np.complex64)
        # The lag shrinks while a pulse lasts. That shifts its frequency, which a rising sweep turns into earliness.
        earliness = head.carrier_hz / head.bandwidth_hz * head.pulse_s / travel_s
        self._lag_samples = (lag_s * (1 + earliness) * rate_hz).astype(np.float32)

    def synthesise(self, path: Trajectory, time_s: float, routes: Sequence[Route], sound_speed_m_s: float) -> Complexes:
        """(rows, elements, samples) as from the exact engine. The sound speed is that at the sonar."""
        head = self._head
        grids = self._grids
        position_m, world_from_body = listening(head, path, time_s, self._samples)
        wavelength_m = sound_speed_m_s / head.carrier_hz
        tx_m = position_m[0] + world_from_body[0] @ head.tx_position_m
        tracks_m = position_m + np.einsum("kij,gj->gki", world_from_body, self._middles_m)
        axes = np.einsum("kij,aj->kai", world_from_body, [head.axis, head.boresight])
        sonar = SonarTracks(tx_m, tracks_m, axes)
        layout = GridLayout(
            sound_speed_m_s=sound_speed_m_s,
            carrier_hz=head.carrier_hz,
            rate_hz=head.sample_rate_hz,
            first_s=head.first_sample_s - self._lead / head.sample_rate_hz,
            used=self._samples + self._lead,
            lines_in_sine=self._speed_m_s / sound_speed_m_s / self._sine_step,
            tx_wavelengths=head.tx_length_m / wavelength_m,
            rx_wavelengths=head.rx_length_m / wavelength_m,
            half_width=beam_half_width(head, sound_speed_m_s),
        )
        grids[:] = 0
        for route in routes:
            patches = route.patches
            out = _linearised(route.out, patches.centre_m)
            back = out if route.back is route.out else _linearised(route.back, patches.centre_m)
            scatterers = PatchScatterers(patches.start, patches.offset_m, route.amplitude, route.gain)
            lay_on_grids(grids, scatterers, out, back, sonar, layout)
        heard = np.empty((len(grids), len(self._response), self._samples), np.complex64)
        for run, grid in zip(heard, grids, strict=True):
            spectra = _spread(scipy.fft.fft(grid, axis=0, overwrite_x=True), self._step, self._response)
            _lag(scipy.fft.ifft(spectra, overwrite_x=True), self._lead, self._lag_samples, self._lag_turn, run)
        return heard.reshape(head.rows, head.elements, self._samples)


def _linearised(apparent: ApparentPosition, centre_m: Floats) -> ApparentPatches:
    """About (P, 3) centres."""
    seen_m = apparent((centre_m[:, None] + _PROBE_M * np.eye(4, 3, -1)).reshape(-1, 3)).reshape(-1, 4, 3)
    change = (seen_m[:, 1:] - seen_m[:, :1]) / _PROBE_M
    return ApparentPatches(seen_m[:, 0] + 0 * change.sum(axis=1), change.astype(np.float32))  # NaN if any probe is


def _parts(values: Complexes) -> Floats32:
    return np.stack([values.real, values.imag]).astype(np.float32)


@kernel()
def _lag(plane: Complexes, lead: int, samples: Floats32, turn: Complexes, out: Complexes) -> None:
    """Delays (E, lead + N or more) echoes by a small part of a sample, and turns their carrier, into (E, N) `out`."""
    near = np.float32(_SLOPE[0])
    far = np.float32(_SLOPE[1])
    count = out.shape[1]
    for e in range(len(out)):
        x = plane[e, lead - 2 :].view(np.float32)
        y = out[e].view(np.float32)
        by = turn[e]
        lag = samples[e]
        for n in range(count):
            real = x[2 * n + 4] - lag[n] * (near * (x[2 * n + 6] - x[2 * n + 2]) + far * (x[2 * n + 8] - x[2 * n]))
            imag = x[2 * n + 5] - lag[n] * (near * (x[2 * n + 7] - x[2 * n + 3]) + far * (x[2 * n + 9] - x[2 * n + 1]))
            y[2 * n] = real * by[n].real - imag * by[n].imag
            y[2 * n + 1] = real * by[n].imag + imag * by[n].real


@kernel()
def _spread(lines: Complexes, step: Floats32, response: Complexes) -> Complexes:
    """(E, F) `response` times the sum over u of lines[f, u] * step[e, f] ** u, by Horner's rule."""
    spectra = np.empty_like(response)
    count = lines.shape[1]
    # Rows a power of two apart would evict each other from the cache.
    real = np.empty((count + 1, _BLOCK + 16), np.float32)
    imag = np.empty((count + 1, _BLOCK + 16), np.float32)
    sum_real = np.empty(_BLOCK, np.float32)
    sum_imag = np.empty(_BLOCK, np.float32)
    real[count] = 0
    imag[count] = 0
    for first in range(0, len(lines), _BLOCK):
        block = lines[first : first + _BLOCK]
        for u in range(count):
            for f in range(len(block)):
                real[u, f] = block[f, u].real
                imag[u, f] = block[f, u].imag
        for e in range(len(response)):
            cos, sin = step[0, e, first : first + _BLOCK], step[1, e, first : first + _BLOCK]
            sum_real[:] = 0
            sum_imag[:] = 0
            # Two lines at a time halve the traffic to the sums. The count is odd.
            for u in range(count, 0, -2):
                a_real = real[u]
                a_imag = imag[u]
                b_real = real[u - 1]
                b_imag = imag[u - 1]
                for f in range(len(cos)):
                    x = sum_real[f] * cos[f] - sum_imag[f] * sin[f] + a_real[f]
                    y = sum_real[f] * sin[f] + sum_imag[f] * cos[f] + a_imag[f]
                    sum_real[f] = x * cos[f] - y * sin[f] + b_real[f]
                    sum_imag[f] = x * sin[f] + y * cos[f] + b_imag[f]
            out = spectra[e, first : first + _BLOCK]
            weight = response[e, first : first + _BLOCK]
            for f in range(len(cos)):
                out[f] = np.complex64(complex(sum_real[f], sum_imag[f])) * weight[f]
    return spectra
