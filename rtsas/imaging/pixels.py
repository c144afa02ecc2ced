"""The horizontal grid of an image's pixels."""

from dataclasses import dataclass, replace

import numpy as np

from rtsas.arrays import Floats


@dataclass(frozen=True)
class PixelGrid:
    """(I, J) square pixels, indexed by north and then east, both increasing."""

    first_m: Floats  # (2,) north and east of the first pixel's centre
    pixel_m: float
    shape: tuple[int, ...]

    @classmethod
    def around(cls, centre_m: Floats, size_m: Floats, pixel_m: float) -> "PixelGrid":
        """The grid with a (2,) centre and, to the nearest pixel, a (2,) size."""
        counts = np.maximum(np.round(np.asarray(size_m) / pixel_m), 1).astype(int)
        return cls(centre_m - (counts - 1) / 2 * pixel_m, pixel_m, tuple(counts.tolist()))

    @classmethod
    def enclosing(cls, points_m: Floats, pixel_m: float) -> "PixelGrid":
        """The grid that contains (..., 2 or 3) points, with a pixel to spare on each side."""
        north_m = points_m[..., 0]
        east_m = points_m[..., 1]
        low_m = np.array([north_m.min(), east_m.min()])
        high_m = np.array([north_m.max(), east_m.max()])
        return cls.around((low_m + high_m) / 2, high_m - low_m + 3 * pixel_m, pixel_m)

    @property
    def axes_m(self) -> tuple[Floats, Floats]:
        """(I,) north and (J,) east of the pixel centres."""
        north_m, east_m = (self.first_m[n] + self.pixel_m * np.arange(self.shape[n]) for n in range(2))
        return north_m, east_m

    @property
    def size_m(self) -> Floats:
        return self.pixel_m * np.array(self.shape, float)

    @property
    def centre_m(self) -> Floats:
        return self.first_m + (self.size_m - self.pixel_m) / 2

    def points_m(self, down_m: Floats) -> Floats:
        """(I, J, 3) pixel centres on a surface of (I, J) depths."""
        return np.stack([*np.meshgrid(*self.axes_m, indexing="ij"), down_m], axis=-1)

    def ground_range_limits_m(self, position_m: Floats) -> tuple[Floats, Floats]:
        """Horizontal distances from (3,) or (N, 3) positions to the grid's nearest and farthest points."""
        offset_m = np.abs(position_m[..., :2] - self.centre_m)
        nearest_m = np.hypot(*np.maximum(offset_m - self.size_m / 2, 0).T)
        farthest_m = np.hypot(*(offset_m + self.size_m / 2).T)
        return nearest_m, farthest_m

    def widened(self, pixels: int) -> "PixelGrid":
        """With a margin of that many pixels on every side."""
        shape = tuple(count + 2 * pixels for count in self.shape)
        return replace(self, first_m=self.first_m - pixels * self.pixel_m, shape=shape)

    def sub_grids(self, side: int) -> list[tuple[tuple[slice, slice], "PixelGrid"]]:
        """Sub-grids of up to `side` pixels each way, each with the slices that index it in this grid."""
        north_spans, east_spans = (
            [slice(start, min(start + side, count)) for start in range(0, count, side)] for count in self.shape
        )
        return [((north, east), self._sub_grid(north, east)) for north in north_spans for east in east_spans]

    def _sub_grid(self, north: slice, east: slice) -> "PixelGrid":
        first_m = self.first_m + self.pixel_m * np.array([north.start, east.start])
        return PixelGrid(first_m, self.pixel_m, (north.stop - north.start, east.stop - east.start))
