"""A raster of any size that is built piece by piece, in a scratch file."""

import os
import tempfile
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Self

import numpy as np

from rtsas.arguments import flag
from rtsas.arrays import Floats, Floats32, Ints
from rtsas.errors import InputError
from rtsas.export.grid import TILE

MAX_CELLS = 1 << 38  # of its bounding box; empty tiles take no room, but each has an entry in the GeoTIFF


class Canvas:
    """Arrays are (layers, y, x), both rising, and zero where nothing was put. Cell edges lie at multiples of `cell`."""

    def __init__(self, layers: int, cell: Floats, scratch: Path) -> None:
        self.cell = cell
        self._shape = (layers, TILE, TILE)
        self.low_cell, self.high_cell = np.full(2, 2**62), np.full(2, -(2**62))  # x and y, of those that were put
        self._file = tempfile.TemporaryFile(dir=scratch)  # noqa: SIM115 (closed on leaving)
        self._offsets: dict[tuple[int, int], int] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def __bool__(self) -> bool:
        return bool(self._offsets)

    def get(self, first_cell: Ints, size: Ints) -> Floats32:
        values = np.zeros((self._shape[0], size[1], size[0]), np.float32)
        for key, outer, inner in _overlaps(first_cell, size):
            if key in self._offsets:
                values[:, *outer] = self._tile(key)[:, *inner]
        return values

    def put(self, first_cell: Ints, values: Floats32) -> None:
        filled = [np.flatnonzero(values.any(axis=(0, axis))) for axis in (1, 2)]
        if not len(filled[0]):
            return
        self.low_cell = np.minimum(self.low_cell, first_cell + [each[0] for each in filled])
        self.high_cell = np.maximum(self.high_cell, first_cell + [each[-1] for each in filled])
        if np.prod(self.high_cell - self.low_cell + 1, dtype=float) > MAX_CELLS:
            raise InputError(
                f"the survey spans over {MAX_CELLS:,} cells; "
                f"make them larger, or use {flag('--start')} and {flag('--stop')}"
            )
        for key, outer, inner in _overlaps(first_cell, np.array(values.shape[:0:-1])):
            if values[:, *outer].any():
                tile = self._tile(key)
                tile[:, *inner] = values[:, *outer]
                self._file.seek(self._offsets.setdefault(key, len(self._offsets) * tile.nbytes))
                self._file.write(tile.data)

    def blocks(self) -> Iterator[tuple[Ints, Floats32]]:
        """Each one's first cell and values. They are cut as a GeoTIFF's tiles are, from the north-west corner."""
        west = self.low_cell[0]
        north = self.high_cell[1] + 1
        touched = {
            ((north - 1 - y) // TILE, (x - west) // TILE)
            for key in self._offsets
            for x, y in product(
                *(
                    (max(n * TILE, low), min(n * TILE + TILE - 1, high))
                    for n, low, high in zip(key, self.low_cell, self.high_cell, strict=True)
                )
            )
        }
        for row, column in sorted(touched):
            first_cell = np.array([west + column * TILE, max(north - (row + 1) * TILE, self.low_cell[1])])
            stop = np.array([min(first_cell[0] + TILE, self.high_cell[0] + 1), north - row * TILE])
            if (values := self.get(first_cell, stop - first_cell)).any():
                yield first_cell, values

    def _tile(self, key: tuple[int, int]) -> Floats32:
        tile = np.zeros(self._shape, np.float32)
        if key in self._offsets:
            self._file.seek(self._offsets[key], os.SEEK_SET)
            self._file.readinto(tile.data)
        return tile


def _overlaps(first_cell: Ints, size: Ints) -> Iterator[tuple[tuple[int, int], list[slice], list[slice]]]:
    """Each tile under a window, and where they meet: in the window, and in the tile."""
    first = first_cell.tolist()
    stop = (first_cell + size).tolist()
    for x, y in product(*(range(first[n] // TILE, (stop[n] - 1) // TILE + 1) for n in range(2))):
        spans = [
            (max(first[n], at * TILE), min(stop[n], (at + 1) * TILE), first[n], at * TILE) for n, at in ((1, y), (0, x))
        ]
        outer = [slice(low - start, high - start) for low, high, start, _ in spans]
        yield (x, y), outer, [slice(low - start, high - start) for low, high, _, start in spans]
