"""Imaging's input, made from point scatterers in plain numpy. It shares no geometry with rtsas or its simulator."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.spatial.transform import Rotation

from rtsas.config import ImagingConfig
from rtsas.imaging.aperture import Aperture
from rtsas.imaging.navigated_ping import EchoRecord, NavigatedPing
from rtsas.imaging.pixels import PixelGrid
from rtsas.imaging.records import packed
from rtsas.messages import SoundSpeed
from rtsas.sim.rigs import PRESETS

HEAD = replace(PRESETS["muscle"], sides=("starboard",), tx_position_m=(0.7, 0.25, 0.05)).heads()[0]
FLOOR_M = 5.0
_NONE = np.zeros(0)


@dataclass(frozen=True)
class Flight:
    """To the north from the origin, or round a circle to starboard, with some sway, heave and roll."""

    speed_m_s: float = 1.5
    radius_m: float = 1e6
    wander: float = 1.0

    def position_m(self, time_s):
        turn_rad = self.speed_m_s * time_s / self.radius_m
        level_m = self.radius_m * np.stack([np.sin(turn_rad), 1 - np.cos(turn_rad), 0 * time_s], axis=-1)
        return level_m + self.wander * np.sin(np.multiply.outer(time_s, [0, 2.1, 1.3])) * 0.03

    def world_from_body(self, time_s):
        angles_rad = self.wander * 0.01 * np.sin(np.multiply.outer(time_s, [1.1, 0.7, 1.9]))
        angles_rad[..., 0] += self.speed_m_s * time_s / self.radius_m
        return Rotation.from_euler("ZYX", angles_rad.reshape(-1, 3)).as_matrix().reshape(*np.shape(time_s), 3, 3)

    def placed_m(self, time_s, body_m):
        return self.position_m(time_s) + np.einsum("...ij,...j->...i", self.world_from_body(time_s), body_m)


@dataclass(frozen=True)
class Pass:
    pings: int = 24
    flight: Flight = Flight()
    head: object = field(default_factory=lambda: HEAD)
    period_s: float = 0.1
    range_m: float = 20.0
    speed_m_s: float = 1500.0  # of sound

    def travel_s(self, ping, points_m):
        """(rows, elements, N), and the sine of each phase centre's angle ahead."""
        head, sent_s = self.head, np.array(ping * self.period_s)
        out_m = points_m - self.flight.placed_m(sent_s, head.tx_position_m)
        travel_s = 2 * np.linalg.norm(out_m, axis=-1) / self.speed_m_s
        # The receivers' paths are straight over the few microseconds by which their travel times differ.
        rx_m, later_m = (self.flight.placed_m(sent_s + travel_s + t, head.rx_position_m[:, :, None]) for t in (0, 1e-3))
        axis, about_s = self.flight.world_from_body(sent_s + travel_s) @ head.axis, travel_s
        for _ in range(3):
            back_m = points_m - rx_m - (later_m - rx_m) * 1e3 * (travel_s - about_s)[..., None]
            travel_s = (np.linalg.norm(out_m, axis=-1) + np.linalg.norm(back_m, axis=-1)) / self.speed_m_s
        return travel_s, sum(np.vecdot(leg, axis) / np.linalg.norm(leg, axis=-1) for leg in (out_m, back_m)) / 2

    def shots(self, points_m, amplitudes=1.0, noise=0.0, error_m=None):
        """`error_m` (pings,) lengthens each ping's paths, unknown to the shots."""
        points_m, head, rng = np.atleast_2d(points_m), self.head, np.random.default_rng(0)
        count = 2 * round(self.range_m / self.speed_m_s * head.sample_rate_hz)
        knots_s, shots = np.linspace(0, count / head.sample_rate_hz, 33), []
        for ping in range(self.pings):
            travel_s, sine = self.travel_s(ping, points_m)
            travel_s += 0 if error_m is None else error_m[ping] / self.speed_m_s
            waves = sine * head.carrier_hz / self.speed_m_s
            heard = amplitudes * np.sinc(head.tx_length_m * waves) * np.sinc(head.rx_length_m * waves)
            samples = self._echoes(heard * np.exp(-2j * np.pi * head.carrier_hz * travel_s), travel_s, count)
            if noise:
                samples += noise * rng.standard_normal((*samples.shape, 2)) @ [1, 1j] / 2**0.5
            live, time_s = np.ones(samples.shape[:2], bool), ping * self.period_s
            poses = self.flight.world_from_body(time_s + knots_s), self.flight.position_m(time_s + knots_s)[..., None]
            shot = NavigatedPing(
                number=ping,
                time_s=time_s,
                head=head,
                record=EchoRecord(packed(samples.astype(np.complex64)), 0.0, head.sample_rate_hz, 0.0, live),
                water=SoundSpeed(self.speed_m_s, _NONE, _NONE, 0.0),
                tx_m=self.flight.placed_m(np.array(time_s), head.tx_position_m),
                poses=np.concatenate(poses, axis=2),
                step_s=knots_s[1],
                shift_m=np.zeros(3),
                floor=np.empty((0, 4)),
                floor_down_m=FLOOR_M,
                sigma_down_m=0.0,
                roll_sigma_rad=0.0,
                origin_deg=None,
            )
            shots.append(shot)
        return shots

    def _echoes(self, heard, travel_s, count):
        """Spikes at eight times the sample rate, cut down to the band."""
        head, size = self.head, 8 * count
        place = np.minimum(travel_s * head.sample_rate_hz * 8, size - 2).reshape(-1, travel_s.shape[-1])
        index, late = (place.astype(int) + size * np.arange(len(place))[:, None]).ravel(), place.ravel() % 1
        spikes = np.zeros(size * len(place), complex)
        np.add.at(spikes, index, heard.ravel() * (1 - late))
        np.add.at(spikes, index + 1, heard.ravel() * late)
        spectrum, cycles = np.fft.fft(spikes.reshape(-1, size)), np.fft.fftfreq(count, 1 / count).astype(int)
        band = np.abs(cycles) < count * head.bandwidth_hz / head.sample_rate_hz / 2
        return np.fft.ifft(spectrum[:, cycles] * band / band.mean()).reshape(*heard.shape[:2], count)


def look_of(shots, **settings):
    return Aperture(shots, ImagingConfig(**settings))


def square(centre_m, size_m, pixel_m):
    """A grid, and the level surface through that (3,) point."""
    grid = PixelGrid.around(np.array(centre_m[:2], float), np.full(2, size_m), pixel_m)
    return grid, np.full(grid.shape, float(centre_m[2]))


def peak(image, grid):
    """Where the (I, J) image is brightest, and its value there."""
    place = np.unravel_index(np.abs(image).argmax(), image.shape)
    return grid.first_m + grid.pixel_m * np.array(place), image[place]


def widths_m(image, grid):
    """At half power, north and east."""
    power = np.abs(image) ** 2
    return grid.pixel_m * np.array([np.sum(power.max(axis=1 - axis) > power.max() / 2) for axis in range(2)])


def coherence(a, b):
    """Complex, so that a phase between them shows."""
    return np.vdot(a, b) / np.linalg.norm(a) / np.linalg.norm(b)
