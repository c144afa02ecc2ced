"""One head's pings past one piece of the seafloor, and the image that they make of it."""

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
from rtsas.imaging.navigated_ping import NavigatedPing
from rtsas.imaging.overlap import overlap_weights
from rtsas.imaging.pixels import Blocks, PixelGrid
from rtsas.imaging.records import filter_taps
from rtsas.imaging.refraction import Refraction
from rtsas.imaging.sight import sight

_PART = 512  # pixels each way that are formed together


Made = TypeVar("Made")


def run_to_end(forming: Generator[None, None, Made]) -> Made:
    while True:
        try:
            next(forming)
        except StopIteration as done:
            return done.value


class Aperture:
    """Grids and points are in the fused frame, as it stood at the last ping. All pings share one sound speed."""

    def __init__(self, shots: Sequence[NavigatedPing], config: ImagingConfig) -> None:
        self.pings = shots
        self.config = config
        self.head = shots[-1].head
        self.shift_m = shots[-1].shift_m
        self.gain_db = shots[-1].record.gain_db
        # A probe's noise from ping to ping would defocus the far range.
        speed_m_s = float(np.mean([shot.water.at_sonar_m_s for shot in shots]))
        self.water = replace(shots[len(shots) // 2].water, at_sonar_m_s=speed_m_s)
        self.beam = Beam(self.head, speed_m_s, config)
        #: (P,) by which each ping's paths are longer than navigation makes them. Autofocus sets it.
        self.error_m: Floats = np.zeros(len(shots))

        head = self.head
        poses = np.array([shot.poses[len(shot.poses) // 2] for shot in shots])
        self.world_from_body: Floats = poses[..., :3]  # (P, 3, 3) halfway through listening
        self.axis: Floats = self.world_from_body @ head.axis
        self.tx_m: Floats = np.array([shot.tx_m for shot in shots]) + self.shift_m
        self.rx_m: Floats = poses @ np.append(head.rx_position_m.mean(axis=(0, 1)), 1) + self.shift_m

    @cached_property
    def weights(self) -> Floats:
        """(P, rows, elements) which leave out dead elements and count overlapped ones once."""
        head = self.head
        live = np.array([shot.record.live for shot in self.pings])
        steps_m = np.vecdot(np.diff(self.tx_m, axis=0), (self.axis[1:] + self.axis[:-1]) / 2)
        along_m = np.append(0, np.cumsum(steps_m))[:, None, None] + head.rx_position_m @ head.axis / 2
        rows = [overlap_weights(along_m[:, row], live[:, row], head.spacing_m / 2) for row in range(head.rows)]
        return np.stack(rows, axis=1)

    @property
    def cell_m(self) -> float:
        """The resolution in slant range of the whole band."""
        return self.water.at_sonar_m_s / (2 * self.head.bandwidth_hz)

    @property
    def turn_rad(self) -> float:
        """Between its two most different headings."""
        return float(np.ptp(np.unwrap(np.arctan2(self.axis[:, 1], self.axis[:, 0]))))

    def part(self, pings: Ints, taper: Floats | float = 1.0) -> "Aperture":
        """Those pings alone, with (P, rows, elements) further weights. The images of its parts add up to its own."""
        part = copy(self)
        part.pings = [self.pings[n] for n in pings.tolist()]
        part.weights = self.weights[pings] * taper
        for name in ("error_m", "world_from_body", "axis", "tx_m", "rx_m"):
            setattr(part, name, getattr(self, name)[pings])
        return part

    def refraction(self, grid: PixelGrid, down_m: Floats) -> Refraction:
        apart_m = np.abs(self.tx_m[:, :2] - grid.centre_m)
        near_m, far_m = (np.hypot(*np.maximum(apart_m + side * grid.size_m / 2, 0).T) for side in (-1, 1))
        low_m = np.array([near_m.min(), down_m.min()])
        high_m = np.array([far_m.max(), down_m.max()])
        return Refraction.over(low_m, high_m, float(self.tx_m[:, 2].mean()), self.water)

    def image(self, grid: PixelGrid, down_m: Floats, odd: bool = False) -> Complexes:
        """(rows, I, J) on an (I, J) surface, `gain_db` above the sonar's own scale. `odd` is as in `filter_taps`."""
        return run_to_end(self.forming(grid, down_m, odd))

    def forming(self, grid: PixelGrid, down_m: Floats, odd: bool = False) -> Generator[None, None, Complexes]:
        """As `image`, but it pauses every few milliseconds."""
        image = np.zeros((self.head.rows, *grid.shape), np.complex64)
        rays = self.refraction(grid, down_m)
        for place, part in grid.parts(_PART):
            low_m, high_m = (
                np.append(part.centre_m + side * part.size_m / 2, bound(down_m[place]))
                for side, bound in ((-1, np.min), (1, np.max))
            )
            nearest_m = np.linalg.norm(self.tx_m - np.clip(self.tx_m, low_m, high_m), axis=1).min()
            blocks = Blocks.of_grid(part, down_m[place], float(nearest_m))
            sums = blocks.blank(self.head.rows)
            add = _Adder(self, blocks, rays, odd)
            for ping in range(len(self.pings)):
                if add(ping, sums) and ping % 4 == 0:
                    yield
            blocks.lay_out(sums, image[:, *place])
        return image

    def at(self, blocks: Blocks, rays: Refraction) -> Complexes:
        """(rows, B, L) the image at those points."""
        sums = blocks.blank(self.head.rows)
        add = _Adder(self, blocks, rays, False)
        for ping in range(len(self.pings)):
            add(ping, sums)
        return sums[:, :, 0] + np.complex64(1j) * sums[:, :, 1]

    def responses(self, points_m: Floats, rays: Refraction) -> Complexes:
        """(P, rows, N) each ping's part in the image at (N, 3) points."""
        blocks = Blocks.of_points(points_m)
        sums = np.array([blocks.blank(self.head.rows)] * len(self.pings))
        add = _Adder(self, blocks, rays, False, True)
        for ping in range(len(self.pings)):
            add(ping, sums[ping])
        return sums[..., 0, 0] + np.complex64(1j) * sums[..., 1, 0]

    def taps(self, shot: NavigatedPing, odd: bool, by_element: bool) -> Floats32:
        band = round(self.head.bandwidth_hz / shot.record.rate_hz, 3)
        return filter_taps(band, 1 / self.config.coarsen, (direct if by_element else factorised).BLURS, odd)


class _Adder:
    """Adds one ping at a time to the sums of some blocks."""

    def __init__(self, look: Aperture, blocks: Blocks, rays: Refraction, odd: bool, by_element: bool = False) -> None:
        head = look.head
        beam = look.beam
        self._look = look
        self._odd = odd
        self._blocks = blocks
        self._by_element = by_element or look.config.method == "direct" or head.elements < 3
        row_m = head.rx_position_m.mean(axis=1)
        self._element_m = np.ascontiguousarray(head.rx_position_m - row_m[:, None])
        self._row_m = row_m
        self._directions = np.array([head.axis, unit(head.boresight)])
        length_m = np.ptp(head.rx_position_m @ head.axis) + head.spacing_m
        self._limits = beam.aim, beam.reach, length_m / 2
        shortest_m = beam.sound_speed_m_s / (head.carrier_hz + head.bandwidth_hz / 2)
        self._step = min(shortest_m / length_m / factorised.BEAMS_IN_CELL, beam.half / 4)
        # The kernels work on the smooth path, so the blocks and the depths of the table move to it.
        axes_m = rays.axes_m - np.array([[0, look.shift_m[2]], [0, 0]])
        self._scene = axes_m, rays.shift_m, blocks.centre_m - look.shift_m, blocks.radius_m

    def __call__(self, ping: int, sums: Floats32) -> bool:
        """False if the ping lights none of them."""
        look = self._look
        head = self._look.head
        blocks = self._blocks
        shot = look.pings[ping]
        speed_m_s = look.water.at_sonar_m_s * shot.faster
        record = shot.record
        first_m = shot.record.first_s * speed_m_s
        limits = np.array([*self._limits, first_m, record.last_s * speed_m_s])

        def seen(rx_m: Floats) -> tuple[np.ndarray, Floats, Floats]:
            found = sight(shot.tx_m, shot.poses, shot.step_s, speed_m_s, rx_m, self._directions, limits, *self._scene)
            if look.error_m[ping]:
                found[1][..., 0] += look.error_m[ping]
            return found

        lit, legs, towards = seen(self._row_m)
        if not len(lit):
            return False
        weights = look.weights[ping] * 10 ** ((look.gain_db - record.gain_db) / 20)
        scales = np.array([first_m, record.rate_hz / speed_m_s, head.carrier_hz / speed_m_s])
        common = look.taps(shot, self._odd, self._by_element), scales, look.beam.terms
        for row in range(head.rows):
            if self._by_element:
                lit, legs, _ = seen(np.ascontiguousarray(head.rx_position_m[row]))
            echoes = record.samples[row], weights[row], *common, lit, legs, blocks.radius_m, blocks.offset_m, sums[row]
            if not self._by_element:
                factorised.add_beams(*echoes, row, self._element_m[row], head.axis, towards, self._step)
            elif len(lit):
                direct.add_elements(*echoes)
        return True
