"""Where an image's pixels lie, and the form in which the kernels take them."""

from dataclasses import dataclass, replace

import numpy as np

from rtsas.arrays import Complexes, Floats, Floats32
from rtsas.kernels.jit import kernel
from rtsas.kernels.lanes import LANES, aligned

#: The kernels expand the travel time about each block's centre. Within this share of the range that is exact to
#: under a millionth of it.
_BLOCK_IN_RANGE = 0.04
_BLOCK_SIDES = 32, 16, 8, 4


@dataclass(frozen=True)
class PixelGrid:
    """Square pixels, by north and then east, both rising."""

    first_m: Floats  # (2,) north and east of the first pixel's centre
    pixel_m: float
    shape: tuple[int, ...]

    @classmethod
    def around(cls, centre_m: Floats, size_m: Floats, pixel_m: float) -> "PixelGrid":
        counts = np.maximum(np.round(np.asarray(size_m) / pixel_m), 1).astype(int)
        return cls(centre_m - (counts - 1) / 2 * pixel_m, pixel_m, tuple(counts.tolist()))

    @classmethod
    def holding(cls, points_m: Floats, pixel_m: float) -> "PixelGrid":
        """(..., 2 or 3) points, with a pixel to spare."""
        north_m, east_m = points_m[..., 0], points_m[..., 1]
        low_m = np.array([north_m.min(), east_m.min()])
        high_m = np.array([north_m.max(), east_m.max()])
        return cls.around((low_m + high_m) / 2, high_m - low_m + 3 * pixel_m, pixel_m)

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

    def widened(self, pixels: int) -> "PixelGrid":
        shape = tuple(count + 2 * pixels for count in self.shape)
        return replace(self, first_m=self.first_m - pixels * self.pixel_m, shape=shape)

    def parts(self, side: int) -> list[tuple[tuple[slice, slice], "PixelGrid"]]:
        """Squares of up to so many pixels, each with its place."""
        spans = [[slice(n, min(n + side, count)) for n in range(0, count, side)] for count in self.shape]
        return [((rows, columns), self._part(rows, columns)) for rows in spans[0] for columns in spans[1]]

    def _part(self, rows: slice, columns: slice) -> "PixelGrid":
        first_m = self.first_m + self.pixel_m * np.array([rows.start, columns.start])
        return PixelGrid(first_m, self.pixel_m, (rows.stop - rows.start, columns.stop - columns.start))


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
    def of_clusters(cls, points_m: Floats) -> "Blocks":
        """(B, L, 3), where L is a multiple of the lanes and each cluster is small beside its range."""
        (count, points, _) = points_m.shape
        centre_m = points_m[:, points_m.shape[1] // 2]
        offset_m = aligned(4 * count * points).reshape(count, 4, points)
        offset_m[:, :3] = (points_m - centre_m[:, None]).swapaxes(1, 2)
        offset_m[:, 3] = np.einsum("bil,bil->bl", offset_m[:, :3], offset_m[:, :3])
        return cls(np.ascontiguousarray(centre_m), np.sqrt(offset_m[:, 3].max(axis=1), dtype=float), offset_m, 0)

    @classmethod
    def of_grid(cls, grid: PixelGrid, down_m: Floats, nearest_m: float) -> "Blocks":
        """As large as that least range to the sonar allows."""
        side = next((n for n in _BLOCK_SIDES if n * grid.pixel_m / 2**0.5 <= _BLOCK_IN_RANGE * nearest_m), 1)
        if side == 1:
            return cls.of_points(grid.points_m(down_m).reshape(-1, 3))
        centre_m, radius_m, offset_m = _blocks(np.ascontiguousarray(down_m, float), grid.pixel_m, side)
        return cls(centre_m + np.append(grid.first_m, 0), radius_m, offset_m, side)

    def blank(self, rows: int) -> Floats32:
        """(rows, B, 2, L) for the kernels to add real and imaginary parts to."""
        sums = aligned(rows * self.offset_m.size // 2).reshape(rows, -1, 2, self.offset_m.shape[2])
        sums[:] = 0
        return sums

    def lay_out(self, sums: Floats32, image: Complexes) -> None:
        """Copies those into the (rows, I, J) image of the grid."""
        _lay_out(sums, self.side, image)


@kernel("Tuple((f8[:, ::1], f8[::1], f4[:, :, ::1]))(f8[:, ::1], f8, i8)")
def _blocks(down_m: Floats, pixel_m: float, side: int) -> tuple[Floats, Floats, Floats32]:
    """Centres count from the first pixel. Beyond the grid's edge, a block repeats the last depth."""
    rows = -(-down_m.shape[0] // side)
    columns = -(-down_m.shape[1] // side)
    centre_m = np.empty((rows * columns, 3))
    radius_m = np.empty(rows * columns)
    offset_m = aligned(rows * columns * 4 * side**2).reshape(rows * columns, 4, side**2)
    level_m = ((np.arange(side) - (side - 1) / 2) * pixel_m).astype(np.float32)
    for b in range(rows * columns):
        top = b // columns * side
        left = b % columns * side
        part = down_m[top : top + side, left : left + side]
        middle_m = part[len(part) // 2, part.shape[1] // 2]
        centre_m[b] = (top + (side - 1) / 2) * pixel_m, (left + (side - 1) / 2) * pixel_m, middle_m
        north_m, east_m, below_m, square_m2 = offset_m[b, 0], offset_m[b, 1], offset_m[b, 2], offset_m[b, 3]
        for i in range(side):
            line_m = part[min(i, len(part) - 1)]
            at = np.uint64(i * side)
            for j in range(np.uint64(side)):
                north_m[at + j], east_m[at + j] = level_m[i], level_m[j]
                below_m[at + j] = line_m[min(j, np.uint64(len(line_m) - 1))] - middle_m
        most_m2 = np.float32(0)
        for n in range(side**2):
            square_m2[n] = north_m[n] ** 2 + east_m[n] ** 2 + below_m[n] ** 2
            most_m2 = max(most_m2, square_m2[n])
        radius_m[b] = np.sqrt(most_m2)
    return centre_m, radius_m, offset_m


@kernel("void(f4[:, :, :, ::1], i8, c8[:, :, :])")
def _lay_out(sums: Floats32, side: int, image: Complexes) -> None:
    columns = -(-image.shape[2] // side)
    for row in range(len(image)):
        for i in range(image.shape[1]):
            for column in range(columns):
                parts = sums[row, i // side * columns + column]
                line = image[row, i, column * side : (column + 1) * side]
                real, imag = parts[0, i % side * side :], parts[1, i % side * side :]
                for j in range(len(line)):
                    line[j] = complex(real[j], imag[j])
