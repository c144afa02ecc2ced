"""The exact engine: every scatterer's echo at every element, for a transmitter and receivers that move.

The geometry is that of the middle of the pulse, so Doppler within one pulse is left out. Spreading is made up for,
so that a level seafloor echoes alike at every range; the receiver puts the losses back.
"""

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
    legs, amplitude = _meet(
        scatterers.position_m,
        scatterers.position_m if scatterers.heard_at_m is None else scatterers.heard_at_m,
        scatterers.amplitude,
        position_m[0] + world_from_body[0] @ head.tx_position_m,
        np.stack([head.axis, head.boresight]) @ world_from_body[0].T,
        position_m + world_from_body @ centre_m,
        world_from_body,
        head.boresight,
        sound_speed_m_s,
        head.tx_length_m / wavelength_m,
        beam_half_width(head, sound_speed_m_s),
    )
    # The grid starts a pulse early, for echoes that began before the first sample, and leaves room for the last to end.
    lead = len(head.replica)
    size = scipy.fft.next_fast_len(samples + 2 * lead + 16)
    impulses = _deposit(
        legs,
        amplitude,
        (head.rx_position_m - centre_m).reshape(-1, 3),
        head.axis,
        head.rx_length_m / wavelength_m,
        head.carrier_hz,
        head.first_sample_s - lead / rate_hz,
        rate_hz * _FINE,
        (samples + lead) * _FINE,
        size * _FINE,
    )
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
def _meet(
    points_m: Floats,
    heard_at_m: Floats,
    amplitudes: Complexes,
    tx_m: Floats,
    tx_axes: Floats,
    centre_m: Floats,
    world_from_body: Floats,
    boresight: Floats,
    sound_speed_m_s: float,
    tx_wavelengths: float,
    half_width: float,
) -> tuple[Floats, Floats32]:
    """Find when each lit scatterer's echo meets the middle of the receivers.

    Gives (6, S): the leg from there to the scatterer in the body frame, its length, the travel time, and seconds
    for each further metre of leg. And (2, S): the amplitude after all but the elements' own beam along track.
    """
    legs = np.empty((6, len(points_m)))
    weighted = np.empty((2, len(points_m)), np.float32)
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
        pace_s_m = 0.0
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
            pace_s_m = 1 / (sound_speed_m_s + closing_m_s / back_m)
            travel_s += (out_m + back_m - sound_speed_m_s * travel_s) * pace_s_m
        if travel_s > (len(centre_m) - 1) * POSE_STEP_S:
            continue
        for j in range(3):
            total = 0.0
            for i in range(3):
                total += leg[i] * ((1 - part) * world_from_body[pose, i, j] + part * world_from_body[pose + 1, i, j])
            legs[j, lit] = total
        legs[3, lit] = np.sqrt(legs[0, lit] ** 2 + legs[1, lit] ** 2 + legs[2, lit] ** 2)
        legs[4, lit] = travel_s
        legs[5, lit] = pace_s_m
        # In elevation each beam is a cosine about the boresight.
        heard_m = max(legs[0, lit] * boresight[0] + legs[1, lit] * boresight[1] + legs[2, lit] * boresight[2], 0.0)
        range_m = (out_m + back_m) / 2
        gain = sinc(np.float32(tx_wavelengths * ahead_m / out_m)) * facing_m * heard_m / (out_m * back_m) ** 2
        gain *= range_m * np.sqrt(range_m)
        weighted[0, lit] = gain * amplitudes[s].real
        weighted[1, lit] = gain * amplitudes[s].imag
        lit += 1
    return legs[:, :lit].copy(), weighted[:, :lit].copy()


@kernel()
def _deposit(
    legs: Floats,
    amplitude: Floats32,
    rx_m: Floats,
    axis: Floats,
    rx_wavelengths: float,
    carrier_hz: float,
    start_s: float,
    rate_hz: float,
    used: int,
    size: int,
) -> Complexes:
    """(E, size) each echo as an impulse with its carrier phase. `rx_m` is from the middle of the receivers."""
    grid = np.zeros((len(rx_m), size), np.complex64)
    chunk = 2048  # so that a chunk's legs stay in the cache while every element reads them
    real = np.empty(chunk, np.float32)
    imag = np.empty(chunk, np.float32)
    part = np.empty(chunk, np.float32)
    index = np.empty(chunk, np.int32)
    a0, a1, a2 = axis
    for first in range(0, legs.shape[1], chunk):
        span = slice(first, first + chunk)
        x, y, z, centre_m, centre_s, pace = (
            legs[0, span],
            legs[1, span],
            legs[2, span],
            legs[3, span],
            legs[4, span],
            legs[5, span],
        )
        a_real, a_imag = amplitude[0, span], amplitude[1, span]
        for e in range(len(rx_m)):
            r0, r1, r2 = rx_m[e, 0], rx_m[e, 1], rx_m[e, 2]
            for s in range(len(x)):
                dx = x[s] - r0
                dy = y[s] - r1
                dz = z[s] - r2
                back_m = np.sqrt(dx * dx + dy * dy + dz * dz)
                travel_s = centre_s[s] + (back_m - centre_m[s]) * pace[s]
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
