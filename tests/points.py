"""Imaging's input, made from point scatterers in plain numpy. It shares no geometry with rtsas or its simulator."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.spatial.transform import Rotation

from rtsas.config import ImagingConfig
from rtsas.imaging.aperture import Aperture
from rtsas.imaging.bfloat16 import to_bfloat16
from rtsas.imaging.navigated_ping import EchoRecord, NavigatedPing
from rtsas.imaging.pixels import PixelGrid
from rtsas.messages import SoundSpeed
from rtsas.sim.rigs import PRESETS

HEAD = replace(PRESETS["muscle"], sides=("starboard",), tx_position_m=(0.7, 0.25, 0.05)).heads()[0]
FLOOR_M = 5.0
_NO_PROFILE = np.zeros(0)
_POSES_PER_PING = 33
_OVERSAMPLING = 8  # of the impulses, before they are band limited
_VELOCITY_STEP_S = 1e-3
# The vehicle's oscillations, at frequencies that are arbitrary and unrelated.
_SWAY_HEAVE_M = 0.03
_SURGE_SWAY_HEAVE_RAD_S = 0, 2.1, 1.3
_ATTITUDE_RAD = 0.01
_YAW_PITCH_ROLL_RAD_S = 1.1, 0.7, 1.9


@dataclass(frozen=True)
class VehicleTrack:
    """To the north from the origin, or round a circle to starboard, with some sway, heave and change of attitude."""

    speed_m_s: float = 1.5
    radius_m: float = 1e6
    wander: float = 1.0  # scales the oscillations

    def position_m(self, time_s):
        turn_rad = self.speed_m_s * time_s / self.radius_m
        circle_m = self.radius_m * np.stack([np.sin(turn_rad), 1 - np.cos(turn_rad), np.zeros_like(turn_rad)], axis=-1)
        return circle_m + self.wander * np.sin(np.multiply.outer(time_s, _SURGE_SWAY_HEAVE_RAD_S)) * _SWAY_HEAVE_M

    def world_from_body(self, time_s):
        angles_rad = self.wander * _ATTITUDE_RAD * np.sin(np.multiply.outer(time_s, _YAW_PITCH_ROLL_RAD_S))
        angles_rad[..., 0] += self.speed_m_s * time_s / self.radius_m
        return Rotation.from_euler("ZYX", angles_rad.reshape(-1, 3)).as_matrix().reshape(*np.shape(time_s), 3, 3)

    def to_world_m(self, time_s, body_m):
        return self.position_m(time_s) + np.einsum("...ij,...j->...i", self.world_from_body(time_s), body_m)


@dataclass(frozen=True)
class PointPass:
    """One head's pass along a track."""

    ping_count: int = 24
    track: VehicleTrack = VehicleTrack()
    head: object = field(default_factory=lambda: HEAD)
    period_s: float = 0.1
    range_m: float = 20.0
    sound_speed_m_s: float = 1500.0

    def travel_s(self, number, points_m):
        """(rows, elements, N) for that ping, and the sine of each phase centre's angle ahead of broadside."""
        head = self.head
        sent_s = np.array(number * self.period_s)
        from_tx_m = points_m - self.track.to_world_m(sent_s, head.tx_position_m)
        monostatic_s = 2 * np.linalg.norm(from_tx_m, axis=-1) / self.sound_speed_m_s
        # The receivers' paths are straight over the few microseconds by which their travel times differ.
        rx_body_m = head.rx_position_m[:, :, None]
        rx_m = self.track.to_world_m(sent_s + monostatic_s, rx_body_m)
        later_m = self.track.to_world_m(sent_s + monostatic_s + _VELOCITY_STEP_S, rx_body_m)
        rx_velocity_m_s = (later_m - rx_m) / _VELOCITY_STEP_S
        travel_s = monostatic_s
        for _ in range(3):
            from_rx_m = points_m - rx_m - rx_velocity_m_s * (travel_s - monostatic_s)[..., None]
            travel_s = (np.linalg.norm(from_tx_m, axis=-1) + np.linalg.norm(from_rx_m, axis=-1)) / self.sound_speed_m_s
        axis = self.track.world_from_body(sent_s + monostatic_s) @ head.axis
        sine = sum(np.vecdot(ray_m, axis) / np.linalg.norm(ray_m, axis=-1) for ray_m in (from_tx_m, from_rx_m)) / 2
        return travel_s, sine

    def pings(self, points_m, amplitudes=1.0, noise=0.0, path_error_m=None):
        """`path_error_m` (pings,) lengthens each ping's paths, without changing its navigation."""
        points_m = np.atleast_2d(points_m)
        head = self.head
        rng = np.random.default_rng(0)
        sample_count = 2 * round(self.range_m / self.sound_speed_m_s * head.sample_rate_hz)
        pings = []
        for number in range(self.ping_count):
            travel_s, sine = self.travel_s(number, points_m)
            if path_error_m is not None:
                travel_s += path_error_m[number] / self.sound_speed_m_s
            cycles_per_m = sine * head.carrier_hz / self.sound_speed_m_s
            received = amplitudes * np.sinc(head.tx_length_m * cycles_per_m) * np.sinc(head.rx_length_m * cycles_per_m)
            samples = self._echoes(received * np.exp(-2j * np.pi * head.carrier_hz * travel_s), travel_s, sample_count)
            if noise:
                samples += noise * rng.standard_normal((*samples.shape, 2)) @ [1, 1j] / 2**0.5
            pings.append(self._navigated(number, samples))
        return pings

    def _navigated(self, number, samples):
        head = self.head
        time_s = number * self.period_s
        travel_s = np.linspace(0, samples.shape[-1] / head.sample_rate_hz, _POSES_PER_PING)
        rotations = self.track.world_from_body(time_s + travel_s)
        positions_m = self.track.position_m(time_s + travel_s)
        live = np.ones(samples.shape[:2], bool)
        return NavigatedPing(
            number=number,
            time_s=time_s,
            head=head,
            record=EchoRecord(to_bfloat16(samples.astype(np.complex64)), 0.0, head.sample_rate_hz, 0.0, live),
            water=SoundSpeed(self.sound_speed_m_s, _NO_PROFILE, _NO_PROFILE, 0.0),
            tx_m=self.track.to_world_m(np.array(time_s), head.tx_position_m),
            poses=np.concatenate([rotations, positions_m[..., None]], axis=2),
            pose_step_s=travel_s[1],
            shift_m=np.zeros(3),
            soundings_m=np.empty((0, 4)),
            seafloor_down_m=FLOOR_M,
            sigma_down_m=0.0,
            roll_sigma_rad=0.0,
            origin_deg=None,
        )

    def _echoes(self, received, travel_s, sample_count):
        """(rows, elements, sample_count): oversampled impulses, limited to the band."""
        head = self.head
        fine_count = _OVERSAMPLING * sample_count
        position = np.minimum(travel_s * head.sample_rate_hz * _OVERSAMPLING, fine_count - 2)
        position = position.reshape(-1, travel_s.shape[-1])
        index = (position.astype(int) + fine_count * np.arange(len(position))[:, None]).ravel()
        fraction = position.ravel() % 1
        impulses = np.zeros(fine_count * len(position), complex)
        np.add.at(impulses, index, received.ravel() * (1 - fraction))
        np.add.at(impulses, index + 1, received.ravel() * fraction)
        spectrum = np.fft.fft(impulses.reshape(-1, fine_count))
        bins = np.fft.fftfreq(sample_count, 1 / sample_count).astype(int)
        in_band = np.abs(bins) < sample_count * head.bandwidth_hz / head.sample_rate_hz / 2
        return np.fft.ifft(spectrum[:, bins] * in_band / in_band.mean()).reshape(*received.shape[:2], sample_count)


def aperture_of(pings, **settings):
    return Aperture(pings, ImagingConfig(**settings))


def square(centre_m, size_m, pixel_m):
    """A grid, and the level surface through that (3,) point."""
    grid = PixelGrid.around(np.array(centre_m[:2], float), np.full(2, size_m), pixel_m)
    return grid, np.full(grid.shape, float(centre_m[2]))


def peak(image, grid):
    """Where the (I, J) image is brightest, and its value there."""
    pixel = np.unravel_index(np.abs(image).argmax(), image.shape)
    return grid.first_m + grid.pixel_m * np.array(pixel), image[pixel]


def widths_m(image, grid):
    """At half power, north and east."""
    power = np.abs(image) ** 2
    return grid.pixel_m * np.array([np.sum(power.max(axis=1 - axis) > power.max() / 2) for axis in range(2)])


def coherence(a, b):
    """Complex, so that a phase between them shows."""
    return np.vdot(a, b) / np.linalg.norm(a) / np.linalg.norm(b)
