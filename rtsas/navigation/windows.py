"""Range windows (Thomas 2020, 4.1), and the rough seafloor on which their echoes are laid."""

from dataclasses import dataclass

import numpy as np

from rtsas.arrays import Flags, Floats, Floats32, Ints
from rtsas.messages import CompressedEchoes
from rtsas.signal.correlate import HALF_LAGS
from rtsas.sonar import Head

#: Steeper than this, a wide beam's echoes no longer come from one direction.
MAX_DEPRESSION_RAD = np.radians(55)
_MIN_CELLS, _MAX_CELLS = 32, 100
_MIN_WINDOWS = 5  # a short record gets shorter windows


@dataclass(frozen=True)
class Windows:
    """Q windows that follow one another, and the knots that cut them, and one block more at each end, into blocks."""

    index: Ints  # (Q,) place in the record
    length: int  # samples
    block: int  # samples
    first_sample_s: float
    sample_rate_hz: float

    @property
    def knot_s(self) -> Floats:
        blocks = np.arange(-1, len(self.index) * self.length // self.block + 2)
        return self.first_sample_s + (self.index[0] * self.length + blocks * self.block) / self.sample_rate_hz

    @property
    def centres(self) -> Ints:
        """(Q,) the knot in the middle of each window."""
        return (self.starts + self.length // 2) // self.block

    @property
    def starts(self) -> Ints:
        """(Q,) in samples from the first knot."""
        return self.block + self.length * np.arange(len(self.index))

    @property
    def stops(self) -> Ints:
        return self.starts + self.length

    def fitted_to(self, channels: Floats32) -> tuple[Ints, Flags]:
        """(Q + 1,) edges moved to where (C, 2, N) channels are quiet, and which windows hold their own echoes.

        An edge that cuts a bright echo drags the coarse delay, and lends the next window a coherence that it has not.
        """
        energy = np.concatenate([[0], np.cumsum(np.einsum("cpn,cpn->n", channels, channels), dtype=float)])
        reach = min(self.length // 4, self.block - HALF_LAGS)
        choices = np.append(self.starts, self.stops[-1])[:, None] + np.arange(-reach, reach + 1)
        around = energy[choices + HALF_LAGS] - energy[choices - HALF_LAGS]
        edges = choices[np.arange(len(choices)), around.argmin(axis=1)]
        inside = np.diff(energy[edges])
        with_margins = energy[edges[1:] + HALF_LAGS] - energy[edges[:-1] - HALF_LAGS]
        return edges, with_margins < 2 * inside


class FloorPrior:
    """A sloping plane under one head, from the altimeter and the coarse delays between rows.

    It only has to be near enough for the rows' echoes to stay coherent within a window.
    """

    _KEEP = 0.7  # of what earlier pings said
    _RELIEF = 0.02  # radians by which a real seafloor leaves any plane

    def __init__(self) -> None:
        self._plane: Floats = np.zeros(2)  # height of the head above the seafloor, and slope down and outwards
        self._information: Floats = np.zeros((2, 2))
        self.sigma_rad = np.inf
        self._confirmed = False  # by the rows, on the last ping
        self._fallback_m: float | None = None  # the height to try if the altimeter's leads nowhere

    def start_ping(self, head: Head, altitude_m: float | None, aimed_m: float) -> None:
        self._information *= self._KEEP
        confirmed, self._confirmed = self._confirmed, False
        self._fallback_m = aimed_m if head.rows > 1 and (confirmed or altitude_m is not None) else None
        # A head that has rows and cannot use them has reason to doubt any prior.
        self.sigma_rad = 0.05 if altitude_m is not None and head.rows == 1 else 0.3
        height_m = None if altitude_m is None else altitude_m - head.tx_position_m[2]
        if height_m is None:
            if not self._information.any():
                self._plane[0] = aimed_m
        elif not confirmed or abs(height_m - self._plane[0]) < 0.3 * abs(height_m):
            self._absorb(np.array([[1.0, 0.0]]), np.array([height_m]), np.array([0.1 * abs(height_m) + 1e-3]))

    def try_another(self) -> bool:
        """The rows found nothing. Once in a ping, go to where the boresight meets mid-swath, if that is elsewhere."""
        height_m, self._fallback_m = self._fallback_m, None
        if height_m is None or 0.5 * height_m < self._plane[0] < 2 * height_m:
            return False
        self._plane, self._information = np.array([height_m, 0.0]), np.zeros((2, 2))
        return True

    def depression_rad(self, range_m: Floats) -> Floats:
        """Where each range meets the plane; straight down for those that fall short of it."""
        tilt_rad = np.arctan(self._plane[1])
        return tilt_rad + np.arcsin(np.clip(self._plane[0] * np.cos(tilt_rad) / np.maximum(range_m, 1e-9), -1, 1))

    def update(self, range_m: Floats, depression_rad: Floats, sigma_rad: Floats) -> float:
        """Take measured angles. Returns how far, in radians, that moved the plane at those ranges."""
        self._confirmed, before_rad = True, self.depression_rad(range_m)
        misfit_rad = depression_rad - before_rad
        sigma_rad = np.hypot(np.hypot(sigma_rad, self._RELIEF), (misfit_rad - np.median(misfit_rad)) / 2)
        rows = np.stack([np.ones_like(range_m), range_m * np.cos(depression_rad)], axis=1)
        self._absorb(rows, range_m * np.sin(depression_rad), range_m * sigma_rad)
        return float(np.abs(self.depression_rad(range_m) - before_rad).max())

    def _absorb(self, rows: Floats, heights_m: Floats, sigma_m: Floats) -> None:
        rows, heights_m = np.vstack([rows / sigma_m[:, None], [0, 1 / 0.3]]), np.append(heights_m / sigma_m, 0)
        self._information += rows.T @ rows
        self._plane = self._plane + np.linalg.solve(self._information, rows.T @ (heights_m - rows @ self._plane))


def lay_windows(
    earlier: CompressedEchoes, later: CompressedEchoes, sound_speed_m_s: float, wavelengths: float, floor: FloorPrior
) -> Windows | None:
    """Windows over the ranges that both pings recorded and that reach the seafloor; None if there are none."""
    head, rate_hz = later.head, later.sample_rate_hz
    cells = np.clip(2 * wavelengths * head.bandwidth_hz / head.carrier_hz, _MIN_CELLS, _MAX_CELLS)
    length = min(cells * rate_hz / head.bandwidth_hz, later.samples.shape[2] / _MIN_WINDOWS)
    block = 16 if length >= 56 else 8
    length = max(1, round(length / (2 * block))) * 2 * block
    index = np.arange(later.samples.shape[2] // length)
    start_s = head.first_sample_s + index * length / rate_hz
    # Before this the transmitter leaks into the receivers, or the echoes are too near for a row to share them.
    span_m = np.ptp(np.vstack([head.rx_position_m.reshape(-1, 3), head.tx_position_m]), axis=0).max()
    near_s = max(head.pulse_s + 2 * block / rate_hz, 4 * span_m / sound_speed_m_s, earlier.head.first_sample_s)
    shallow = np.abs(floor.depression_rad(start_s * sound_speed_m_s / 2)) < MAX_DEPRESSION_RAD
    usable = np.flatnonzero(shallow & (start_s >= near_s) & (start_s + length / rate_hz <= earlier.last_travel_s))
    if not len(usable):
        return None
    return Windows(index[usable[0] : usable[-1] + 1], length, block, head.first_sample_s, rate_hz)
