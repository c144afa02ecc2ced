"""The sizes by which one head's raw records are searched for interference."""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from rtsas.arrays import Floats, Floats32, Samples
from rtsas.sonar import Head

_CELL_RESOLUTIONS = 3.2  # independent samples in a cell: about as many as a snap has
_PULSE_TAIL = 1e-3  # the share of the pulse's energy at each end that does not count towards its extent


@dataclass(frozen=True)
class RecordLayout:
    """A record is a row of float32 values: real samples, or interleaved I and Q. Its power is taken in cells."""

    count: int  # samples
    real: bool
    cell: int  # samples
    band: float  # cycles a sample that the pulse fills
    pulse_samples: float  # of a flat pulse with the same energy and mean power
    pulse_extent: tuple[int, int]  # the replica's first sample that counts, and the one after its last

    @classmethod
    def of(cls, head: Head, count: int, real: bool) -> "RecordLayout":
        replica = head.replica.astype(complex) / np.abs(head.replica.astype(complex)).max()
        power = np.abs(replica) ** 2
        spectrum = np.abs(scipy.fft.fft(replica, 2 * len(replica))) ** 2
        filled = effective_count(spectrum) / len(spectrum) / (2 if real else 1)
        band = min(head.bandwidth_hz / head.sample_rate_hz, filled)
        first, last = np.searchsorted(np.cumsum(power) / power.sum(), [_PULSE_TAIL, 1 - _PULSE_TAIL]).tolist()
        # The carrier's own swing in a real pulse's power would make it seem a third shorter.
        pulse_samples = min(effective_count(power) * (1.5 if real else 1), last + 1 - first)
        return cls(count, real, round(_CELL_RESOLUTIONS / band), band, pulse_samples, (first, last + 1))

    @property
    def parts(self) -> int:
        """Values in a sample."""
        return 1 if self.real else 2

    @property
    def cell_values(self) -> int:
        return self.cell * self.parts

    def samples(self, records: Floats32) -> Samples:
        """A (C, N) view."""
        return records if self.real else records.view(np.complex64)


def effective_count(weights: Floats) -> float:
    """How many equal weights would be as widely spread as these."""
    return float(weights.sum() ** 2 / max(weights @ weights, 1e-300))
