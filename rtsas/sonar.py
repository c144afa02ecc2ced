"""The description of one side of a sonar."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from rtsas.arrays import Flags, Floats, Ints, Samples, unit


@dataclass(frozen=True)
class Head:
    """A transmitter and its rows of receive elements. Positions are in the body frame.

    After ingest, rows run from top to bottom and elements from aft to fore.
    """

    name: str
    carrier_hz: float
    bandwidth_hz: float
    sample_rate_hz: float
    first_sample_s: float
    tx_length_m: float
    rx_length_m: float
    tx_position_m: Floats  # (3,)
    rx_position_m: Floats  # (rows, elements, 3)
    boresight: Floats  # (3,)
    replica: Samples  # (L,)

    @property
    def rows(self) -> int:
        return self.rx_position_m.shape[0]

    @property
    def elements(self) -> int:
        return self.rx_position_m.shape[1]

    @cached_property
    def side(self) -> float:
        """+1 for starboard, -1 for port."""
        return float(np.sign(self.boresight[1]))

    @property
    def pulse_s(self) -> float:
        return (len(self.replica) - 1) / self.sample_rate_hz

    @cached_property
    def axis(self) -> Floats:
        """(3,) unit vector along the rows, aft to fore."""
        if self.elements == 1:
            return np.array([1.0, 0.0, 0.0])
        return unit((self.rx_position_m[:, -1] - self.rx_position_m[:, 0]).sum(axis=0))

    @cached_property
    def along_m(self) -> Floats:
        """(rows, elements) each element's position along `axis`."""
        return self.rx_position_m @ self.axis

    @cached_property
    def ends_m(self) -> tuple[float, float]:
        """The first and last positions along `axis` that all rows reach."""
        return float(self.along_m[:, 0].max()), float(self.along_m[:, -1].min())

    @cached_property
    def rows_m(self) -> Floats:
        """(rows, 3) the centre of each row."""
        return self.rx_position_m.mean(axis=1)

    @cached_property
    def middle_m(self) -> Floats:
        """(3,) the centre of all the rows."""
        return self.rows_m.mean(axis=0)

    @cached_property
    def span_m(self) -> float:
        """The greatest extent, transmitter included, along any axis of the body."""
        return float(np.ptp(np.vstack([self.rx_position_m.reshape(-1, 3), self.tx_position_m]), axis=0).max())

    @cached_property
    def spacing_m(self) -> float:
        """Distance between neighbouring elements. Phase centres lie half as far apart."""
        if self.elements == 1:
            return self.rx_length_m
        gaps_m = np.diff(self.along_m)
        # A row may leave out some elements: its gaps are then whole multiples of the spacing.
        return float(gaps_m.sum() / np.round(gaps_m / gaps_m.min()).sum())

    @cached_property
    def link_outwards_m(self) -> Floats:
        """(rows, elements - 1) by how much each element lies further along the boresight than the one astern of it."""
        return np.diff(self.rx_position_m @ unit(self.boresight))

    @cached_property
    def array_pairs(self) -> Ints:
        """(P, 2) every pair among the arrays of two pings (Thomas 2020, 6.2).

        An array is one row on one ping. The earlier ping's rows are counted first, then the later's.
        """
        return np.array(list(combinations(range(2 * self.rows), 2)))

    @cached_property
    def between_pings(self) -> Flags:
        """(P,) the pairs whose arrays belong to different pings."""
        return (self.array_pairs[:, 0] < self.rows) & (self.array_pairs[:, 1] >= self.rows)

    @cached_property
    def same_row(self) -> Flags:
        """(P,) the pairs that are one row on two pings."""
        return self.array_pairs[:, 1] - self.array_pairs[:, 0] == self.rows

    @cached_property
    def within_pings(self) -> Flags:
        """(rows, rows, P) for an upper and a lower row, the two pairs that join them within one ping."""
        rows = np.arange(self.rows)
        upper, lower = (self.array_pairs % self.rows).T
        return (upper == rows[:, None, None]) & (lower == rows[:, None]) & ~self.between_pings

    @cached_property
    def crossed_rows(self) -> Floats:
        """(rows, rows, P) +1 for the pair from an upper row to a lower one on the next ping, and -1 for the reverse."""
        rows = np.arange(self.rows)
        first, second = (self.array_pairs % self.rows).T
        downwards = (first == rows[:, None, None]) & (second == rows[:, None]) & self.between_pings
        return 1.0 * downwards - downwards.transpose(1, 0, 2)

    def record_s(self, samples: int) -> float:
        """From the start of transmission to the end of listening."""
        return self.first_sample_s + samples / self.sample_rate_hz
