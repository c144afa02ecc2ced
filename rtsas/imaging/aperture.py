"""A synthetic aperture: one head's pings past one piece of seafloor, and the images that they form of it."""

from collections.abc import Generator, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from rtsas.arrays import Complexes, Floats, Floats32, Ints, unit
from rtsas.config import ImagingConfig
from rtsas.imaging import direct, factorised
from rtsas.imaging.beam import Beam
from rtsas.imaging.blocks import PixelBlocks, PixelSums
from rtsas.imaging.navigated_ping import NavigatedPing
from rtsas.imaging.overlap import overlap_weights
from rtsas.imaging.pixels import PixelGrid
from rtsas.imaging.refraction import RefractionTable
from rtsas.imaging.travel_times import FocusScene, PingTrajectory, ReceiverArray
from rtsas.imaging.upsampling import design_taps

# Empirical.
_SUB_GRID_PIXELS = 512  # each way, that are formed together
_PINGS_PER_STEP = 4  # a few milliseconds of work

Result = TypeVar("Result")


def run_to_end(steps: Generator[None, None, Result]) -> Result:
    """Runs a generator without pausing, and gives its return value."""
    while True:
        try:
            next(steps)
        except StopIteration as done:
            return done.value


class Aperture:
    """P pings of one head, which share one sound speed.

    Positions, grids and points are in the fused navigation frame as it stood at the last ping.
    """

    def __init__(self, pings: Sequence[NavigatedPing], config: ImagingConfig) -> None:
        self.pings = pings
        self.config = config
        self.head = pings[-1].head
        self.shift_m = pings[-1].shift_m
        self.gain_db = pings[-1].record.gain_db
        # A sound speed probe's noise from ping to ping would defocus the far range.
        sound_speed_m_s = float(np.mean([ping.water.at_sonar_m_s for ping in pings]))
        self.water = replace(pings[len(pings) // 2].water, at_sonar_m_s=sound_speed_m_s)
        self.beam = Beam(self.head, sound_speed_m_s, config)
        #: (P,) by which each ping's two-way paths are longer than navigation predicts. Autofocus sets it.
        self.path_error_m: Floats = np.zeros(len(pings))

        poses = np.array([ping.poses[len(ping.poses) // 2] for ping in pings])  # halfway through listening
        array_centre_body_m = self.head.rx_position_m.mean(axis=(0, 1))
        self.world_from_body: Floats = poses[..., :3]  # (P, 3, 3)
        self.axis: Floats = self.world_from_body @ self.head.axis  # (P, 3) unit vectors along the rows
        self.tx_m: Floats = np.array([ping.tx_m for ping in pings]) + self.shift_m  # (P, 3)
        self.rx_m: Floats = poses @ np.append(array_centre_body_m, 1) + self.shift_m  # (P, 3) the array's centre

    @cached_property
    def weights(self) -> Floats:
        """(P, rows, elements) weights, which leave out dead elements and count redundant phase centres once."""
        head = self.head
        live = np.array([ping.record.live for ping in self.pings])
        advance_m = np.vecdot(np.diff(self.tx_m, axis=0), (self.axis[1:] + self.axis[:-1]) / 2)
        along_track_m = np.append(0, np.cumsum(advance_m))[:, None, None] + head.rx_position_m @ head.axis / 2
        by_row = [overlap_weights(along_track_m[:, row], live[:, row], head.spacing_m / 2) for row in range(head.rows)]
        return np.stack(by_row, axis=1)

    @property
    def phase_centre_m(self) -> Floats:
        """(P, 3) midway between the transmitter and the array's centre."""
        return (self.tx_m + self.rx_m) / 2

    @property
    def horizontal_boresight(self) -> Floats:
        """(P, 2) unit vectors, north and east."""
        return unit((self.world_from_body @ self.head.boresight)[:, :2])

    @property
    def range_resolution_m(self) -> float:
        """The slant-range resolution of the whole band."""
        return self.water.at_sonar_m_s / (2 * self.head.bandwidth_hz)

    @property
    def heading_rad(self) -> Floats:
        """(P,) of the rows' axis, unwrapped."""
        return np.unwrap(np.arctan2(self.axis[:, 1], self.axis[:, 0]))

    @property
    def turn_rad(self) -> float:
        """The span of its headings."""
        return float(np.ptp(self.heading_rad))

    def sub_aperture(self, indices: Ints, taper: Floats | float = 1.0) -> "Aperture":
        """Only those pings, with a further (P, rows, elements) taper. Sub-apertures' images add up to the whole's."""
        part = copy(self)
        part.pings = [self.pings[n] for n in indices.tolist()]
        part.weights = self.weights[indices] * taper
        part.path_error_m = self.path_error_m[indices]
        part.world_from_body = self.world_from_body[indices]
        part.axis = self.axis[indices]
        part.tx_m = self.tx_m[indices]
        part.rx_m = self.rx_m[indices]
        return part

    def refraction(self, grid: PixelGrid, down_m: Floats) -> RefractionTable:
        """The table that covers the grid from every ping, over the span of those depths."""
        nearest_m, farthest_m = grid.ground_range_limits_m(self.tx_m)
        low_m = np.array([nearest_m.min(), down_m.min()])
        high_m = np.array([farthest_m.max(), down_m.max()])
        return RefractionTable.between(low_m, high_m, float(self.tx_m[:, 2].mean()), self.water)

    def image(self, grid: PixelGrid, down_m: Floats, quadrature: bool = False) -> Complexes:
        """(rows, I, J) focused on an (I, J) surface, `gain_db` above the sonar's own scale.

        `quadrature` is as in `design_taps`.
        """
        return run_to_end(self.image_in_steps(grid, down_m, quadrature))

    def image_in_steps(
        self, grid: PixelGrid, down_m: Floats, quadrature: bool = False
    ) -> Generator[None, None, Complexes]:
        """As `image`, but it yields every few milliseconds, so that a node can take in pings."""
        image = np.zeros((self.head.rows, *grid.shape), np.complex64)
        refraction = self.refraction(grid, down_m)
        for slices, sub_grid in grid.sub_grids(_SUB_GRID_PIXELS):
            blocks = PixelBlocks.of_grid(sub_grid, down_m[slices], self._min_range_m(sub_grid, down_m[slices]))
            sums = blocks.zero_sums(self.head.rows)
            backprojector = _Backprojector(self, blocks, refraction, quadrature=quadrature)
            for index in range(len(self.pings)):
                insonified = backprojector.add_ping(index, sums)
                if insonified and index % _PINGS_PER_STEP == 0:
                    yield
            blocks.copy_to_image(sums, image[:, *slices])
        return image

    def image_of_blocks(self, blocks: PixelBlocks, refraction: RefractionTable) -> Complexes:
        """(rows, B, L) the image at the blocks' points."""
        sums = blocks.zero_sums(self.head.rows)
        backprojector = _Backprojector(self, blocks, refraction)
        for index in range(len(self.pings)):
            backprojector.add_ping(index, sums)
        return sums[:, :, 0] + np.complex64(1j) * sums[:, :, 1]

    def phase_histories(self, points_m: Floats, refraction: RefractionTable) -> Complexes:
        """(P, rows, N) each ping's contribution to the image at (N, 3) points."""
        blocks = PixelBlocks.of_points(points_m)
        sums = np.array([blocks.zero_sums(self.head.rows)] * len(self.pings))
        backprojector = _Backprojector(self, blocks, refraction, force_direct=True)
        for index in range(len(self.pings)):
            backprojector.add_ping(index, sums[index])
        return sums[..., 0, 0] + np.complex64(1j) * sums[..., 1, 0]

    def upsampling_taps(self, sample_rate_hz: float, quadrature: bool, is_direct: bool) -> Floats32:
        """(PHASES, TAPS) for the direct kernel or the factorised one."""
        band_fraction = round(self.head.bandwidth_hz / sample_rate_hz, 3)  # rounded, so that the design is cached
        method = direct if is_direct else factorised
        return design_taps(band_fraction, 1 / self.config.coarsen, method.LINEAR_INTERPOLATION_RATES, quadrature)

    def _min_range_m(self, grid: PixelGrid, down_m: Floats) -> float:
        """From any ping to the bounding box of the surface."""
        low_m = np.append(grid.centre_m - grid.size_m / 2, down_m.min())
        high_m = np.append(grid.centre_m + grid.size_m / 2, down_m.max())
        return float(np.linalg.norm(self.tx_m - np.clip(self.tx_m, low_m, high_m), axis=1).min())


class _Backprojector:
    """Adds an aperture's pings, one at a time, to the sums of one set of blocks.

    A ping is one call of a kernel, since numba takes a few microseconds to dispatch on each NamedTuple.
    """

    def __init__(
        self,
        aperture: Aperture,
        blocks: PixelBlocks,
        refraction: RefractionTable,
        quadrature: bool = False,
        force_direct: bool = False,
    ) -> None:
        head = aperture.head
        self._aperture = aperture
        self._is_direct = force_direct or aperture.config.method == "direct" or head.elements < factorised.MIN_ELEMENTS
        gains = np.array([10 ** ((aperture.gain_db - ping.record.gain_db) / 20) for ping in aperture.pings])
        self._weights = np.ascontiguousarray(aperture.weights * gains[:, None, None])
        rates_hz = {ping.record.rate_hz for ping in aperture.pings}
        self._taps = {rate_hz: aperture.upsampling_taps(rate_hz, quadrature, self._is_direct) for rate_hz in rates_hz}
        self._array = ReceiverArray.of(head)
        self._sine_step = factorised.fan_sine_step(aperture.beam, self._array.row_length_m)
        # The pings' poses are on the smooth path, so the blocks and the table are moved into its frame.
        self._scene = FocusScene(
            blocks._replace(centre_m=blocks.centre_m - aperture.shift_m),
            refraction._replace(first_down_m=refraction.first_down_m - aperture.shift_m[2]),
        )

    def add_ping(self, index: int, sums: PixelSums) -> bool:
        """False if the ping insonifies none of the blocks."""
        aperture = self._aperture
        ping = aperture.pings[index]
        record = ping.record
        sound_speed_m_s = aperture.water.at_sonar_m_s * ping.sound_speed_scale
        trajectory = PingTrajectory(
            tx_m=ping.tx_m,
            poses=ping.poses,
            pose_step_s=ping.pose_step_s,
            sound_speed_m_s=sound_speed_m_s,
            first_path_m=record.first_s * sound_speed_m_s,
            last_path_m=record.last_s * sound_speed_m_s,
            path_error_m=aperture.path_error_m[index],
        )
        echoes = direct.WeightedEchoes(
            samples=record.samples,
            weights=self._weights[index],
            taps=self._taps[record.rate_hz],
            first_path_m=trajectory.first_path_m,
            samples_per_m=record.rate_hz / sound_speed_m_s,
            cycles_per_m=aperture.head.carrier_hz / sound_speed_m_s,
        )
        window = aperture.beam.window
        if self._is_direct:
            return direct.add_elements(echoes, trajectory, self._array, window, self._scene, sums)
        return factorised.add_beams(echoes, trajectory, self._array, window, self._sine_step, self._scene, sums)
