"""The exact engine: every scatterer's echo at every element, for a transmitter and receivers that move.

The geometry is that of the middle of the pulse, so Doppler within one pulse is left out. Spreading is made up for,
so that a level seafloor echoes alike at every range; the receiver puts the losses back.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft

from rtsas.arrays import Complexes, Floats, Floats32
from rtsas.kernels.jit import kernel
from rtsas.signal.regrid import cos_sin_cycles
from rtsas.sonar import Head

from .path import Trajectory
from .scene.patches import Scatterers

_FINE = 4  # impulses are laid on a grid this much finer than the samples; its aliases lie under -40 dB
POSE_STEP_S = 1e-3


class _Transmission(NamedTuple):
    position_m: Floats  # (3,)
    axes: Floats  # (2, 3) the rows' direction and the boresight, in the world frame
    length_wavelengths: float
    half_width: float  # the sine beyond which nothing is insonified


class _Reception(NamedTuple):
    """The middle of the receivers, at K steps of travel time."""

    centre_m: Floats  # (K, 3)
    world_from_body: Floats  # (K, 3, 3)
    boresight: Floats  # (3,) body frame


class _Arrivals(NamedTuple):
    """S insonified scatterers' echoes, at the middle of the receivers."""

    leg_m: Floats  # (3, S) from there to the scatterer, in the body frame
    range_m: Floats  # (S,) the leg's length
    travel_s: Floats  # (S,)
    slowness_s_m: Floats  # (S,) for each further metre of leg
    real: Floats32  # (S,) the amplitude, after all but the elements' own beam along track
    imag: Floats32


class _Elements(NamedTuple):
    position_m: Floats  # (E, 3) from the middle of the receivers
    axis: Floats  # (3,)
    length_wavelengths: float


class _ImpulseGrid(NamedTuple):
    start_s: float
    rate_hz: float
    used: int  # of its points; the rest are padding
    size: int


def beam_half_width(head: Head, sound_speed_m_s: float) -> float:
    """The sine of the azimuth beyond which echoes are left out: the first null of the wider beam."""
    return min(sound_speed_m_s / head.carrier_hz / min(head.tx_length_m, head.rx_length_m), 1.0)


def listening(head: Head, path: Trajectory, time_s: float, samples: int) -> tuple[Floats, Floats]:
    """The vehicle's (K, 3) positions and (K, 3, 3) attitudes at each step of travel time, to the end of the record."""
    pose_s = time_s + head.pulse_s / 2 + np.arange(int(head.record_s(samples) / POSE_STEP_S) + 3) * POSE_STEP_S
    return path.position_m(pose_s), path.world_from_body(pose_s)


def synthesise(
    head: Head,
    path: Trajectory,
    time_s: float,
    scatterers: Scatterers,
    samples: int,
    sound_speed_m_s: float,
) -> Complexes:
    """(rows, elements, samples) complex baseband without noise, for a ping that starts at `time_s` on the path."""
    rate_hz = head.sample_rate_hz
    wavelength_m = sound_speed_m_s / head.carrier_hz
    position_m, world_from_body = listening(head, path, time_s, samples)
    centre_m = head.rx_position_m.mean(axis=(0, 1))
    transmission = _Transmission(
        position_m=position_m[0] + world_from_body[0] @ head.tx_position_m,
        axes=np.stack([head.axis, head.boresight]) @ world_from_body[0].T,
        length_wavelengths=head.tx_length_m / wavelength_m,
        half_width=beam_half_width(head, sound_speed_m_s),
    )
    reception = _Reception(position_m + world_from_body @ centre_m, world_from_body, head.boresight)
    heard_at_m = scatterers.position_m if scatterers.heard_at_m is None else scatterers.heard_at_m
    arrivals = _arrivals(
        scatterers.position_m, heard_at_m, scatterers.amplitude, transmission, reception, sound_speed_m_s
    )
    # The grid starts a pulse early, for echoes that began before the first sample, and leaves room for the last to end.
    lead = len(head.replica)
    size = scipy.fft.next_fast_len(samples + 2 * lead + 16)
    elements = _Elements((head.rx_position_m - centre_m).reshape(-1, 3), head.axis, head.rx_length_m / wavelength_m)
    grid = _ImpulseGrid(head.first_sample_s - lead / rate_hz, rate_hz * _FINE, (samples + lead) * _FINE, size * _FINE)
    impulses = _deposit(arrivals, elements, head.carrier_hz, grid)
    bins = np.round(scipy.fft.fftfreq(size) * size).astype(int)
    # Sharing an impulse between two grid points filters it by a squared sinc.
    response = scipy.fft.fft(head.replica, size) / np.sinc(bins / (size * _FINE)) ** 2
    spectrum = scipy.fft.fft(impulses, overwrite_x=True)[:, bins] * response.astype(np.complex64)
    return scipy.fft.ifft(spectrum, overwrite_x=True)[:, lead : lead + samples].reshape(
        head.rows, head.elements, samples
    )


@kernel()
def sinc(x: np.float32) -> np.float32:
    x = abs(x) + np.float32(1e-6)
    return cos_sin_cycles(x * np.float32(0.5))[1] / (np.float32(np.pi) * x)


@kernel()
def _arrivals(
    points_m: Floats,
    heard_at_m: Floats,
    amplitudes: Complexes,
    transmission: _Transmission,
    reception: _Reception,
    sound_speed_m_s: float,
) -> _Arrivals:
    """Finds when each insonified scatterer's echo reaches the middle of the receivers."""
    tx_m, tx_axes, tx_wavelengths, half_width = transmission
    centre_m, world_from_body, boresight = reception
    count = len(points_m)
    legs_m = np.empty((3, count))
    ranges_m = np.empty(count)
    travel_times_s = np.empty(count)
    slownesses_s_m = np.empty(count)
    real = np.empty(count, np.float32)
    imag = np.empty(count, np.float32)
    leg = np.empty(3)
    lit = 0
    for s in range(len(points_m)):
        out_m = 0.0
        ahead_m = 0.0
        facing_m = 0.0
        for i in range(3):
            part_m = points_m[s, i] - tx_m[i]
            out_m = out_m + part_m**2
            ahead_m = ahead_m + part_m * tx_axes[0, i]
            facing_m = facing_m + part_m * tx_axes[1, i]
        out_m = np.sqrt(out_m)
        travel_s = 2 * out_m / sound_speed_m_s
        if facing_m <= 0 or abs(ahead_m) > half_width * out_m:
            continue
        pose = 0
        part = 0.0
        back_m = 0.0
        slowness_s_m = 0.0
        for _ in range(3):
            pose = min(int(travel_s / POSE_STEP_S), len(centre_m) - 2)
            part = travel_s / POSE_STEP_S - pose
            back_m = 0.0
            closing_m_s = 0.0
            for i in range(3):
                moved_m = centre_m[pose + 1, i] - centre_m[pose, i]
                leg[i] = heard_at_m[s, i] - centre_m[pose, i] - part * moved_m
                back_m = back_m + leg[i] ** 2
                closing_m_s = closing_m_s + leg[i] * moved_m / POSE_STEP_S
            back_m = np.sqrt(back_m)
            slowness_s_m = 1 / (sound_speed_m_s + closing_m_s / back_m)
            travel_s += (out_m + back_m - sound_speed_m_s * travel_s) * slowness_s_m
        if travel_s > (len(centre_m) - 1) * POSE_STEP_S:
            continue
        for j in range(3):
            total = 0.0
            for i in range(3):
                total += leg[i] * ((1 - part) * world_from_body[pose, i, j] + part * world_from_body[pose + 1, i, j])
            legs_m[j, lit] = total
        ranges_m[lit] = np.sqrt(legs_m[0, lit] ** 2 + legs_m[1, lit] ** 2 + legs_m[2, lit] ** 2)
        travel_times_s[lit] = travel_s
        slownesses_s_m[lit] = slowness_s_m
        # In elevation each beam is a cosine about the boresight.
        heard_m = max(
            legs_m[0, lit] * boresight[0] + legs_m[1, lit] * boresight[1] + legs_m[2, lit] * boresight[2], 0.0
        )
        range_m = (out_m + back_m) / 2
        gain = sinc(np.float32(tx_wavelengths * ahead_m / out_m)) * facing_m * heard_m / (out_m * back_m) ** 2
        gain *= range_m * np.sqrt(range_m)
        real[lit] = gain * amplitudes[s].real
        imag[lit] = gain * amplitudes[s].imag
        lit += 1
    return _Arrivals(
        legs_m[:, :lit].copy(), ranges_m[:lit], travel_times_s[:lit], slownesses_s_m[:lit], real[:lit], imag[:lit]
    )


@kernel()
def _deposit(arrivals: _Arrivals, elements: _Elements, carrier_hz: float, layout: _ImpulseGrid) -> Complexes:
    """(E, size) each echo as an impulse with its carrier phase."""
    rx_m, axis, rx_wavelengths = elements
    start_s, rate_hz, used, size = layout
    grid = np.zeros((len(rx_m), size), np.complex64)
    chunk = 2048  # so that a chunk's legs stay in the cache while every element reads them
    real = np.empty(chunk, np.float32)
    imag = np.empty(chunk, np.float32)
    part = np.empty(chunk, np.float32)
    index = np.empty(chunk, np.int32)
    a0, a1, a2 = axis
    for first in range(0, len(arrivals.travel_s), chunk):
        span = slice(first, first + chunk)
        x, y, z = arrivals.leg_m[0, span], arrivals.leg_m[1, span], arrivals.leg_m[2, span]
        centre_m = arrivals.range_m[span]
        centre_s = arrivals.travel_s[span]
        slowness_s_m = arrivals.slowness_s_m[span]
        a_real, a_imag = arrivals.real[span], arrivals.imag[span]
        for e in range(len(rx_m)):
            r0, r1, r2 = rx_m[e, 0], rx_m[e, 1], rx_m[e, 2]
            for s in range(len(x)):
                dx = x[s] - r0
                dy = y[s] - r1
                dz = z[s] - r2
                back_m = np.sqrt(dx * dx + dy * dy + dz * dz)
                travel_s = centre_s[s] + (back_m - centre_m[s]) * slowness_s_m[s]
                cycles = travel_s * carrier_hz
                place = (travel_s - start_s) * rate_hz
                cos, sin = cos_sin_cycles(np.float32(np.rint(cycles) - cycles))
                gain = sinc(np.float32(rx_wavelengths * (dx * a0 + dy * a1 + dz * a2)) / np.float32(back_m))
                real[s] = gain * (a_real[s] * cos - a_imag[s] * sin)
                imag[s] = gain * (a_real[s] * sin + a_imag[s] * cos)
                index[s] = np.int32(np.floor(place))
                part[s] = np.float32(place - np.floor(place))
            line = grid[e].view(np.float32)
            for s in range(len(x)):
                if 0 <= index[s] < used:
                    at = np.uint64(2 * index[s])
                    late = part[s]
                    line[at] += real[s] - late * real[s]
                    line[at + np.uint64(1)] += imag[s] - late * imag[s]
                    line[at + np.uint64(2)] += late * real[s]
                    line[at + np.uint64(3)] += late * imag[s]
    return grid
