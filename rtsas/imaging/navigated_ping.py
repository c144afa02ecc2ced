"""One head's ping, with the navigation and soundings that imaging needs."""

from dataclasses import dataclass, replace

import numpy as np

from rtsas.arrays import Flags, Floats, Samples
from rtsas.imaging.beam import Beam
from rtsas.messages import SoundSpeed
from rtsas.sonar import Head

_OVERHEAD_BYTES = 16 << 10  # an allowance for everything but the samples
# Margins on the beam's cutoff, as sines. Empirical.
_YAW_MARGIN = 0.02  # the vehicle may turn while it listens
_PITCH_MARGIN = 0.25  # times the sine of the rows' pitch


@dataclass(frozen=True)
class EchoRecord:
    """Pulse-compressed echoes."""

    samples: Samples  # (rows, elements, 2 N), from `to_bfloat16`
    first_s: float  # the travel time of the first sample
    rate_hz: float
    gain_db: float  # of the samples, above the sonar's own scale
    live: Flags  # (rows, elements)

    @property
    def sample_count(self) -> int:
        return self.samples.shape[2] // 2

    @property
    def last_s(self) -> float:
        return self.first_s + self.sample_count / self.rate_hz

    def cropped(self, first_s: float, last_s: float) -> "EchoRecord":
        """A copy of the samples between those travel times."""
        limits = np.clip((np.array([first_s, last_s]) - self.first_s) * self.rate_hz, 0, self.sample_count)
        start, stop = limits.astype(int).tolist()
        samples = self.samples[..., 2 * start : 2 * stop].copy()
        return replace(self, samples=samples, first_s=self.first_s + start / self.rate_hz)


@dataclass(frozen=True)
class NavigatedPing:
    """Positions are on the smooth path: the sum of the ping-to-ping steps, without the jumps that fixes cause."""

    number: int
    time_s: float
    head: Head
    record: EchoRecord
    water: SoundSpeed
    tx_m: Floats  # (3,)
    poses: Floats  # (K, 3, 4) as `poses_of` gives them, at even steps of travel time from zero
    pose_step_s: float
    shift_m: Floats  # (3,) from the smooth path to the fused position
    soundings_m: Floats  # (S, 4) north, east, down, and the sigma of down
    seafloor_down_m: float  # the soundings' median, or without any the best available guess
    sigma_down_m: float  # of the fused position
    roll_sigma_rad: float
    origin_deg: Floats | None
    sound_speed_scale: float = 1.0  # a correction to `water`, from alignment to another pass

    def transformed(self, from_m: Floats, to_m: Floats, rotation: Floats) -> "NavigatedPing":
        """The ping and its soundings, rotated by a (3, 3) matrix about (3,) `from_m`, then moved to `to_m`."""
        poses = rotation @ self.poses
        poses[..., 3] += to_m - rotation @ from_m
        soundings_m = self.soundings_m.copy()
        soundings_m[:, :3] = (soundings_m[:, :3] - from_m) @ rotation.T + to_m
        return replace(
            self,
            tx_m=rotation @ (self.tx_m - from_m) + to_m,
            poses=poses,
            soundings_m=soundings_m,
            seafloor_down_m=self.seafloor_down_m + to_m[2] - from_m[2],
        )

    @property
    def nbytes(self) -> int:
        return self.record.samples.nbytes + _OVERHEAD_BYTES

    @property
    def range_m(self) -> float:
        """The sonar's maximum range, even if the record has been cropped."""
        return (len(self.poses) - 1) * self.pose_step_s * self.water.at_sonar_m_s / 2

    @property
    def altitude_m(self) -> float:
        """Of the transmitter, over `seafloor_down_m`."""
        return self.seafloor_down_m - self.tx_m[2]

    @property
    def head_key(self) -> tuple[object, ...]:
        """A key for the head and its band. Pings with equal keys can be summed coherently."""
        head = self.head
        return head.name, head.carrier_hz, head.bandwidth_hz, head.rx_position_m.shape, head.rx_position_m.tobytes()

    def may_insonify(self, beam: Beam, centre_m: Floats, size_m: Floats, down_m: float | None = None) -> Flags:
        """(N,) a conservative test of rectangles of one (2,) size, at (N, 2) centres in the fused frame."""
        head = self.head
        pose = self.poses[len(self.poses) // 2]
        rx_m = pose @ np.append(head.rx_position_m[0].mean(axis=0), 1)
        sonar_m = (self.tx_m + rx_m) / 2 + self.shift_m
        if down_m is None:
            down_m = self.seafloor_down_m + self.shift_m[2]
        altitude_m = down_m - sonar_m[2]
        offset_m = centre_m - sonar_m[:2]

        nearest_ground_m = np.hypot(*np.maximum(np.abs(offset_m) - size_m / 2, 0).T)
        in_range = nearest_ground_m < self.range_m

        axis = pose[:, :3] @ head.axis
        farthest_slant_m = np.hypot(np.hypot(*(np.abs(offset_m) + size_m / 2).T), altitude_m)
        max_sine = beam.cutoff_sine + abs(beam.boresight_sine) + _YAW_MARGIN + _PITCH_MARGIN * abs(axis[2])
        max_along_m = np.minimum(farthest_slant_m, self.range_m) * max_sine
        # Half the rectangle's extent along the rows, and half that of the phase centres.
        max_along_m += size_m @ np.abs(axis[:2]) / 2 + head.elements * head.spacing_m / 4
        in_beam = np.abs(offset_m @ axis[:2] + altitude_m * axis[2]) < max_along_m

        outwards = head.side * pose[:, 1]
        on_side = offset_m @ outwards[:2] + size_m @ np.abs(outwards[:2]) / 2 + altitude_m * outwards[2] > 0
        return in_range & in_beam & on_side
