"""Range windows (Thomas 2020, 4.1)."""

from bisect import bisect_left, bisect_right
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from rtsas.arrays import Flags, Floats, Floats32, Ints
from rtsas.kernels.typed import Contiguous, Flags1D, Ints1D, Singles3D, typed_kernel
from rtsas.messages import CompressedEchoes
from rtsas.navigation.delay.floor_prior import FloorPrior
from rtsas.signal.correlate import HALF_LAGS

#: Steeper than this, a wide beam's echoes no longer come from one direction.
MAX_DEPRESSION_RAD = float(np.radians(55))
# These are empirical.
_MIN_CELLS = 32  # resolution cells in a window
_MAX_CELLS = 100
_MIN_WINDOWS = 5  # a short record gets shorter windows
_BLOCK = 16  # samples between knots
_SHORT_BLOCK = 8
_SHORT_WINDOW = 56  # samples, below which a window has short blocks
_NEAR_SPANS = 2  # the least range, in lengths of the head
_MAX_EDGE_ENERGY = 2  # of a window with the correlator's lags either side, over that of the window alone


@lru_cache(maxsize=16)
def _cached_windows(
    first: int, count: int, length: int, block: int, first_sample_s: float, rate_hz: float
) -> "RangeWindows":
    """Most pings have the same windows as the last, and so share their cached properties."""
    return RangeWindows(np.arange(first, first + count), length, block, first_sample_s, rate_hz)


@lru_cache(maxsize=16)
def _starts_s(first_sample_s: float, samples: int, length: int, rate_hz: float) -> list[float]:
    return [first_sample_s + start / rate_hz for start in range(0, samples - length + 1, length)]


@dataclass(frozen=True)
class RangeWindows:
    """Q adjoining windows. Knots divide them into blocks for re-gridding, with one more block at each end."""

    index: Ints  # (Q,) counted from the start of the record
    length: int  # samples
    block: int  # samples
    first_sample_s: float
    sample_rate_hz: float

    @cached_property
    def knot_s(self) -> Floats:
        blocks = np.arange(-1, len(self.index) * self.length // self.block + 2)
        return self.first_sample_s + (self.index[0] * self.length + blocks * self.block) / self.sample_rate_hz

    @cached_property
    def centre_knots(self) -> Ints:
        """(Q,) the knot in the middle of each window."""
        return (self.starts + self.length // 2) // self.block

    @cached_property
    def travel_s(self) -> Floats:
        return self.knot_s[self.centre_knots]

    @cached_property
    def starts(self) -> Ints:
        """(Q,) in samples from the first knot."""
        return self.block + self.length * np.arange(len(self.index))

    def edges_for(self, channels: Floats32) -> tuple[Ints, Flags]:
        """(Q + 1,) edges moved to where (C, 2, N) channels are quiet, and (Q,) the windows that contain their echoes.

        An edge that cuts a bright echo biases the coarse delay, and gives the next window a false coherence.
        """
        return _quiet_edges(channels, self.block, self.length, len(self.index))


@typed_kernel
def _quiet_edges(channels: Contiguous[Singles3D], block: int, length: int, count: int) -> tuple[Ints1D, Flags1D]:
    power = np.zeros(channels.shape[2], np.float32)
    cumulative_energy = np.zeros(channels.shape[2] + 1)
    for c in range(len(channels)):
        for i in range(len(power)):
            power[i] += channels[c, 0, i] ** 2 + channels[c, 1, i] ** 2
    for i in range(len(power)):
        cumulative_energy[i + 1] = cumulative_energy[i] + power[i]
    edges = np.empty(count + 1, np.int64)
    contained = np.empty(count, np.bool_)
    reach = min(length // 4, block - HALF_LAGS)
    for q in range(count + 1):
        nominal = block + q * length
        least_energy = np.inf
        edges[q] = nominal
        for edge in range(nominal - reach, nominal + reach + 1):
            edge_energy = cumulative_energy[edge + HALF_LAGS] - cumulative_energy[edge - HALF_LAGS]
            if edge_energy < least_energy:
                edges[q] = edge
                least_energy = edge_energy
    for q in range(count):
        start = edges[q]
        stop = edges[q + 1]
        contained[q] = cumulative_energy[stop + HALF_LAGS] - cumulative_energy[start - HALF_LAGS] < _MAX_EDGE_ENERGY * (
            cumulative_energy[stop] - cumulative_energy[start]
        )
    return edges, contained


def range_windows(
    earlier: CompressedEchoes, later: CompressedEchoes, sound_speed_m_s: float, wavelengths: float, floor: FloorPrior
) -> RangeWindows | None:
    """Windows over the ranges that both pings recorded and that reach the seafloor; None if there are none."""
    head = later.head
    rate_hz = later.sample_rate_hz
    cells = min(max(2 * wavelengths * head.bandwidth_hz / head.carrier_hz, _MIN_CELLS), _MAX_CELLS)
    length = min(cells * rate_hz / head.bandwidth_hz, later.samples.shape[2] / _MIN_WINDOWS)
    block = _BLOCK if length >= _SHORT_WINDOW else _SHORT_BLOCK
    length = max(1, round(length / (2 * block))) * 2 * block
    starts_s = _starts_s(head.first_sample_s, later.samples.shape[2], length, rate_hz)
    # Before this the transmitter leaks into the receivers, or the echoes are too near for a row to share them.
    near_s = max(
        head.pulse_s + 2 * block / rate_hz, 2 * _NEAR_SPANS * head.span_m / sound_speed_m_s, earlier.head.first_sample_s
    )
    first = bisect_left(starts_s, near_s)
    stop = bisect_right(starts_s, earlier.last_travel_s - (length - 1e-6) / rate_hz)
    angles_rad = floor.depression_rad(np.array(starts_s[first:stop]) * (sound_speed_m_s / 2)).tolist()
    usable = [n for n, angle_rad in enumerate(angles_rad, first) if abs(angle_rad) < MAX_DEPRESSION_RAD]
    if not usable:
        return None
    return _cached_windows(usable[0], usable[-1] + 1 - usable[0], length, block, head.first_sample_s, rate_hz)
