"""One head's ping, with all that imaging needs to know of it."""

from dataclasses import dataclass, replace

import numpy as np

from rtsas.arrays import Flags, Floats, Samples
from rtsas.imaging.beam import Beam
from rtsas.messages import SoundSpeed
from rtsas.sonar import Head

_OVERHEAD_BYTES = 16 << 10
_SLACK = 0.02  # sine: the beam may turn while it listens


@dataclass(frozen=True)
class EchoRecord:
    samples: Samples  # (rows, elements, 2 N), as `records.packed` gives them
    first_s: float  # the travel time of the first
    rate_hz: float
    gain_db: float  # by which they stand above the sonar's own
    live: Flags  # (rows, elements)

    @property
    def last_s(self) -> float:
        return self.first_s + self.samples.shape[2] / 2 / self.rate_hz

    def between(self, first_s: float, last_s: float) -> "EchoRecord":
        """A copy of that part."""
        places = np.clip((np.array([first_s, last_s]) - self.first_s) * self.rate_hz, 0, self.samples.shape[2] // 2)
        start, stop = places.astype(int).tolist()
        samples = self.samples[..., 2 * start : 2 * stop].copy()
        return replace(self, samples=samples, first_s=self.first_s + start / self.rate_hz)


@dataclass(frozen=True)
class NavigatedPing:
    """Positions are on the smooth path, which is the sum of the steps and has none of the jumps that fixes cause."""

    number: int
    time_s: float
    head: Head
    record: EchoRecord
    water: SoundSpeed
    tx_m: Floats  # (3,)
    poses: Floats  # (K, 3, 4) as `poses_of` gives them, at even steps of travel time from zero
    step_s: float
    shift_m: Floats  # (3,) from the smooth path to the fused position
    floor: Floats  # (S, 4) its soundings, each with its sigma
    floor_down_m: float  # their median, or else the best guess there is
    sigma_down_m: float  # of the fused position
    roll_sigma_rad: float
    origin_deg: Floats | None
    faster: float = 1.0  # sound than `water` has it, where another pass has shown that

    def moved(self, from_m: Floats, to_m: Floats, turn: Floats) -> "NavigatedPing":
        """With its soundings: from one (3,) place on the smooth path to another, and turned by a (3, 3) matrix."""
        poses = turn @ self.poses
        floor = self.floor.copy()
        poses[..., 3] += to_m - turn @ from_m
        floor[:, :3] = (floor[:, :3] - from_m) @ turn.T + to_m
        tx_m = turn @ (self.tx_m - from_m) + to_m
        floor_down_m = self.floor_down_m + to_m[2] - from_m[2]
        return replace(self, tx_m=tx_m, poses=poses, floor=floor, floor_down_m=floor_down_m)

    @property
    def nbytes(self) -> int:
        return self.record.samples.nbytes + _OVERHEAD_BYTES

    @property
    def range_m(self) -> float:
        """The sonar's, even if the record has been cut."""
        return (len(self.poses) - 1) * self.step_s * self.water.at_sonar_m_s / 2

    @property
    def kind(self) -> tuple[object, ...]:
        """Shots of one kind can be summed."""
        head = self.head
        return head.name, head.carrier_hz, head.bandwidth_hz, head.rx_position_m.shape, head.rx_position_m.tobytes()

    def touches(self, beam: Beam, centre_m: Floats, size_m: Floats, down_m: float | None = None) -> Flags:
        """(N,) whether it may light rectangles of one (2,) size at (N, 2) centres, which are in the fused frame."""
        head = self.head
        pose = self.poses[len(self.poses) // 2]
        origin_m = (self.tx_m + pose @ np.append(head.rx_position_m[0].mean(axis=0), 1)) / 2 + self.shift_m
        height_m = (self.floor_down_m + self.shift_m[2] if down_m is None else down_m) - origin_m[2]
        leg_m = centre_m - origin_m[:2]
        axis = pose[:, :3] @ head.axis
        outwards = head.side * pose[:, 1]
        nearest_m = np.hypot(*np.maximum(np.abs(leg_m) - size_m / 2, 0).T)
        farthest_m = np.hypot(np.hypot(*(np.abs(leg_m) + size_m / 2).T), height_m)
        reach_m = np.minimum(farthest_m, self.range_m) * (beam.reach + abs(beam.centre) + _SLACK + abs(axis[2]) / 4)
        reach_m += size_m @ np.abs(axis[:2]) / 2 + head.elements * head.spacing_m / 4
        return (
            (nearest_m < self.range_m)
            & (np.abs(leg_m @ axis[:2] + height_m * axis[2]) < reach_m)
            & (leg_m @ outwards[:2] + size_m @ np.abs(outwards[:2]) / 2 + height_m * outwards[2] > 0)
        )
