"""Pixels grouped into small blocks, which is how the backprojection kernels take them."""

from typing import Annotated, NamedTuple

import numpy as np
from numba import types

from rtsas.arrays import Complexes, Floats, Floats32
from rtsas.imaging.pixels import PixelGrid
from rtsas.kernels.jit import kernel
from rtsas.kernels.lanes import LANES, aligned
from rtsas.kernels.typed import Contiguous, Floats1D, Floats2D, Singles3D, typed_kernel

#: The kernels expand the travel time about each block's centre. For a block whose radius is within this fraction of
#: the range, the expansion is exact to under a millionth of the range.
_MAX_RADIUS_OVER_RANGE = 0.04
_BLOCK_SIDES = 32, 16, 8, 4  # pixels. The smallest block fills one vector

# Indices of the second axis of `PixelBlocks.offset_m`.
NORTH = 0
EAST = 1
DOWN = 2
DISTANCE_SQUARED = 3
OFFSET_TERMS = 4

#: (rows, B, 2, L) accumulators, to which the kernels add real and imaginary parts.
PixelSums = Annotated[Floats32, types.float32[:, :, :, ::1]]


class PixelBlocks(NamedTuple):
    """B blocks of L points each. Positions stay in float64, and only the small offsets from them are float32."""

    centre_m: Contiguous[Floats2D]  # (B, 3)
    radius_m: Contiguous[Floats1D]  # (B,)
    offset_m: Contiguous[Singles3D]  # (B, OFFSET_TERMS, L) of each point from its block's centre
    side: int  # pixels each way; zero if the blocks are not squares of a grid

    @classmethod
    def of_points(cls, points_m: Floats) -> "PixelBlocks":
        """One block for each of (B, 3) points."""
        count = len(points_m)
        offset_m = np.zeros((count, OFFSET_TERMS, LANES), np.float32)
        return cls(np.ascontiguousarray(points_m), np.zeros(count), offset_m, side=1)

    @classmethod
    def of_clusters(cls, points_m: Floats) -> "PixelBlocks":
        """From (B, L, 3) points, where L is a multiple of LANES and each cluster is small compared with its range."""
        count, points, _ = points_m.shape
        centre_m = points_m[:, points // 2]
        offset_m = aligned(OFFSET_TERMS * count * points).reshape(count, OFFSET_TERMS, points)
        vectors_m = offset_m[:, NORTH : DOWN + 1]
        vectors_m[:] = (points_m - centre_m[:, None]).swapaxes(1, 2)
        offset_m[:, DISTANCE_SQUARED] = np.einsum("bil,bil->bl", vectors_m, vectors_m)
        radius_m = np.sqrt(offset_m[:, DISTANCE_SQUARED].max(axis=1), dtype=float)
        return cls(np.ascontiguousarray(centre_m), radius_m, offset_m, side=0)

    @classmethod
    def of_grid(cls, grid: PixelGrid, down_m: Floats, min_range_m: float) -> "PixelBlocks":
        """Squares of a grid on an (I, J) surface, as large as the least range to the sonar allows."""
        max_radius_m = _MAX_RADIUS_OVER_RANGE * min_range_m
        side = next((side for side in _BLOCK_SIDES if side * grid.pixel_m / 2**0.5 <= max_radius_m), 1)
        if side == 1:
            return cls.of_points(grid.points_m(down_m).reshape(-1, 3))
        blocks = _cut_into_squares(np.ascontiguousarray(down_m, float), grid.pixel_m, side)
        return blocks._replace(centre_m=blocks.centre_m + np.append(grid.first_m, 0))

    def zero_sums(self, rows: int) -> PixelSums:
        count, _, points = self.offset_m.shape
        sums = aligned(rows * count * 2 * points).reshape(rows, count, 2, points)
        sums[:] = 0
        return sums

    def copy_to_image(self, sums: PixelSums, image: Complexes) -> None:
        """Copies the sums into the (rows, I, J) image of the grid that the blocks were cut from."""
        _copy_to_image(sums, self.side, image)


@typed_kernel
def _cut_into_squares(down_m: Contiguous[Floats2D], pixel_m: float, side: int) -> PixelBlocks:
    """The centres are relative to the first pixel. Beyond the grid's edge, a block repeats the last depth."""
    north_blocks = -(-down_m.shape[0] // side)
    east_blocks = -(-down_m.shape[1] // side)
    count = north_blocks * east_blocks
    centre_m = np.empty((count, 3))
    radius_m = np.empty(count)
    offset_m = aligned(count * OFFSET_TERMS * side**2).reshape(count, OFFSET_TERMS, side**2)
    axis_offset_m = ((np.arange(side) - (side - 1) / 2) * pixel_m).astype(np.float32)
    for block in range(count):
        first_north = block // east_blocks * side
        first_east = block % east_blocks * side
        surface_m = down_m[first_north : first_north + side, first_east : first_east + side]
        centre_down_m = surface_m[len(surface_m) // 2, surface_m.shape[1] // 2]
        centre_m[block, NORTH] = (first_north + (side - 1) / 2) * pixel_m
        centre_m[block, EAST] = (first_east + (side - 1) / 2) * pixel_m
        centre_m[block, DOWN] = centre_down_m

        north_m = offset_m[block, NORTH]
        east_m = offset_m[block, EAST]
        below_m = offset_m[block, DOWN]
        distance_m2 = offset_m[block, DISTANCE_SQUARED]
        for i in range(side):
            line_m = surface_m[min(i, len(surface_m) - 1)]
            at = np.uint64(i * side)  # unsigned indices spare numba its test for negative ones
            for j in range(np.uint64(side)):
                north_m[at + j] = axis_offset_m[i]
                east_m[at + j] = axis_offset_m[j]
                below_m[at + j] = line_m[min(j, np.uint64(len(line_m) - 1))] - centre_down_m
        max_distance_m2 = np.float32(0)
        for n in range(side**2):
            distance_m2[n] = north_m[n] ** 2 + east_m[n] ** 2 + below_m[n] ** 2
            max_distance_m2 = max(max_distance_m2, distance_m2[n])
        radius_m[block] = np.sqrt(max_distance_m2)
    return PixelBlocks(centre_m, radius_m, offset_m, side)


@kernel("void(f4[:, :, :, ::1], i8, c8[:, :, :])")
def _copy_to_image(sums: Floats32, side: int, image: Complexes) -> None:
    east_blocks = -(-image.shape[2] // side)
    for row in range(len(image)):
        for i in range(image.shape[1]):
            for east_block in range(east_blocks):
                block_sums = sums[row, i // side * east_blocks + east_block]
                real = block_sums[0, i % side * side :]
                imag = block_sums[1, i % side * side :]
                line = image[row, i, east_block * side : (east_block + 1) * side]
                for j in range(len(line)):
                    line[j] = complex(real[j], imag[j])
