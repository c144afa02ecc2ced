"""Where an image's pixels lie, and the form in which the kernels take them."""

from dataclasses import dataclass, replace

import numpy as np

from rtsas.arrays import Complexes, Floats, Floats32
from rtsas.lanes import LANES, aligned

#: The kernels expand the travel time about each block's centre. Within this share of the range that is exact to
#: under a millionth of it.
_BLOCK_IN_RANGE = 0.04
_BLOCK_SIDES = 32, 16, 8, 4


@dataclass(frozen=True)
class Grid:
    """Square pixels, by north and then east, both rising."""

    first_m: Floats  # (2,) north and east of the first pixel's centre
    pixel_m: float
    shape: tuple[int, ...]

    @classmethod
    def around(cls, centre_m: Floats, size_m: Floats, pixel_m: float) -> "Grid":
        counts = np.maximum(np.round(np.asarray(size_m) / pixel_m), 1).astype(int)
        return cls(centre_m - (counts - 1) / 2 * pixel_m, pixel_m, tuple(counts.tolist()))

    @property
    def axes_m(self) -> tuple[Floats, Floats]:
        north_m, east_m = (self.first_m[n] + self.pixel_m * np.arange(self.shape[n]) for n in range(2))
        return north_m, east_m

    @property
    def size_m(self) -> Floats:
        return self.pixel_m * np.array(self.shape, float)

    @property
    def centre_m(self) -> Floats:
        return self.first_m + (self.size_m - self.pixel_m) / 2

    def points_m(self, down_m: Floats) -> Floats:
        """(I, J, 3) on an (I, J) surface."""
        return np.stack([*np.meshgrid(*self.axes_m, indexing="ij"), down_m], axis=-1)

    def widened(self, pixels: int) -> "Grid":
        shape = tuple(count + 2 * pixels for count in self.shape)
        return replace(self, first_m=self.first_m - pixels * self.pixel_m, shape=shape)

    def parts(self, side: int) -> list[tuple[tuple[slice, slice], "Grid"]]:
        """Squares of up to so many pixels, each with its place."""
        spans = [[slice(n, min(n + side, count)) for n in range(0, count, side)] for count in self.shape]
        return [((rows, columns), self._part(rows, columns)) for rows in spans[0] for columns in spans[1]]

    def _part(self, rows: slice, columns: slice) -> "Grid":
        first_m = self.first_m + self.pixel_m * np.array([rows.start, columns.start])
        return Grid(first_m, self.pixel_m, (rows.stop - rows.start, columns.stop - columns.start))


@dataclass(frozen=True)
class Blocks:
    """B clusters of L points each. Positions stay in float64, and only the small offsets are float32."""

    centre_m: Floats  # (B, 3)
    radius_m: Floats  # (B,)
    offset_m: Floats32  # (B, 4, L) north, east, down, and the square of the distance
    side: int

    @classmethod
    def of_points(cls, points_m: Floats) -> "Blocks":
        """One for each of (B, 3)."""
        count = len(points_m)
        return cls(np.ascontiguousarray(points_m), np.zeros(count), np.zeros((count, 4, LANES), np.float32), 1)

    @classmethod
    def of_grid(cls, grid: Grid, down_m: Floats, nearest_m: float) -> "Blocks":
        """As large as that least range to the sonar allows."""
        side = next((n for n in _BLOCK_SIDES if n * grid.pixel_m / 2**0.5 <= _BLOCK_IN_RANGE * nearest_m), 1)
        if side == 1:
            return cls.of_points(grid.points_m(down_m).reshape(-1, 3))
        rows, columns = (-(-count // side) for count in grid.shape)
        if (rows * side, columns * side) != grid.shape:
            down_m = np.pad(down_m, [(0, -count % side) for count in grid.shape], "edge")
        down_m = down_m.reshape(rows, side, columns, side).swapaxes(1, 2).reshape(-1, side**2)
        coarse = Grid(grid.first_m + (side - 1) / 2 * grid.pixel_m, side * grid.pixel_m, (rows, columns))
        centre_m = coarse.points_m(down_m.mean(axis=1).reshape(rows, columns)).reshape(-1, 3)
        level_m = (np.indices((side, side)).reshape(2, -1) - (side - 1) / 2) * grid.pixel_m
        offset_m = aligned(len(centre_m) * 4 * side**2).reshape(-1, 4, side**2)
        offset_m[:, :2], offset_m[:, 2] = level_m, down_m - centre_m[:, 2:]
        offset_m[:, 3] = offset_m[:, 2] ** 2 + (level_m**2).sum(axis=0).astype(np.float32)
        return cls(centre_m, np.sqrt(offset_m[:, 3].max(axis=1), dtype=float), offset_m, side)

    def blank(self, rows: int) -> Floats32:
        """(rows, B, 2, L) for the kernels to add real and imaginary parts to."""
        sums = aligned(rows * self.offset_m.size // 2).reshape(rows, -1, 2, self.offset_m.shape[2])
        sums[:] = 0
        return sums

    def laid_out(self, sums: Floats32, shape: tuple[int, ...]) -> Complexes:
        """(rows, I, J) from those."""
        side, (rows, columns) = self.side, (-(-count // self.side) for count in shape)
        image = np.empty((len(sums), rows, side, columns, side), np.complex64)
        parts = sums[..., : side**2].reshape(len(sums), rows, columns, 2, side, side)
        image.real, image.imag = parts.transpose(3, 0, 1, 4, 2, 5)
        return image.reshape(len(sums), rows * side, columns * side)[:, : shape[0], : shape[1]]
