"""Grids any number of soundings in bounded memory: they are sorted into tiles on disk, then reduced tile by tile."""

import tempfile
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from rtsas.arguments import flag
from rtsas.arrays import Floats, Ints
from rtsas.errors import InputError

TILE = 256  # cells each way
MAX_TILES = 100_000
_RECORD = np.dtype([("cell", "u2"), ("depth_m", "f8"), ("sigma_m", "f4")])
_MIN_SIGMA_M = 1e-6


@dataclass(frozen=True)
class DepthTile:
    """Arrays are (TILE, TILE), by y then x, both rising. An empty cell is NaN."""

    first_cell: Ints  # (2,) x and y
    depth_m: Floats
    sigma_m: Floats
    count: Ints


class DepthGrid:
    """Cell edges lie at whole multiples of the cell size, so that two surveys' grids line up."""

    def __init__(self, cell: Floats, scratch: Path | None = None) -> None:
        """`cell` (2,) is the size in x and y."""
        self.cell = cell
        self.low_cell, self.high_cell = np.full(2, 2**62), np.full(2, -(2**62))  # of those that hold soundings
        self._file = tempfile.TemporaryFile(dir=scratch)  # noqa: SIM115 (closed on leaving)
        self._pieces: dict[tuple[int, int], list[tuple[int, int]]] = defaultdict(list)  # offset and size, by tile

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def add(self, xy: Floats, depth_m: Floats, sigma_m: Floats) -> None:
        cell = np.floor(xy / self.cell).astype(np.int64)
        self.low_cell = np.minimum(self.low_cell, cell.min(axis=0))
        self.high_cell = np.maximum(self.high_cell, cell.max(axis=0))
        tile, within = np.divmod(cell, TILE)
        records = np.empty(len(cell), _RECORD)
        records["cell"] = within[:, 1] * TILE + within[:, 0]
        records["depth_m"] = depth_m
        records["sigma_m"] = sigma_m
        order = np.lexsort(tile.T)
        for members in np.split(order, np.flatnonzero(np.diff(tile[order], axis=0).any(axis=1)) + 1):
            x, y = tile[members[0]].tolist()
            self._pieces[y, x].append((self._file.tell(), self._file.write(records[members].tobytes())))
        if len(self._pieces) > MAX_TILES:
            raise InputError(
                f"the grid has soundings in over {MAX_TILES:,} tiles of {TILE} cells; use a larger {flag('--cell')}"
            )

    def tiles(self, surface: str) -> Iterator[DepthTile]:
        """The mean is weighted by uncertainty. Its sigma is the larger of the soundings' own and their scatter: they
        share echoes and most errors, so it does not fall with their number. The shoalest keeps its own sigma."""
        for (y, x), pieces in sorted(self._pieces.items()):
            sums = np.zeros((4, TILE**2))
            shoalest = np.full((2, TILE**2), np.inf)
            first_m = None
            for offset, size in pieces:
                self._file.seek(offset)
                records = np.frombuffer(self._file.read(size), _RECORD)
                cell, depth_m = records["cell"], records["depth_m"]
                sigma_m = np.maximum(records["sigma_m"].astype(np.float64), _MIN_SIGMA_M)
                first_m = depth_m[0] if first_m is None else first_m  # keeps the squares small
                np.add.at(sums[0], cell, 1)
                for power in range(3):
                    np.add.at(sums[power + 1], cell, (depth_m - first_m) ** power / sigma_m**2)
                np.minimum.at(shoalest[0], cell, depth_m)
                best = depth_m == shoalest[0, cell]
                shoalest[1, cell[best]] = sigma_m[best]
            count = sums[0]
            weight = np.where(sums[0] > 0, sums[1], np.nan)
            mean_m = sums[2] / weight
            layers = first_m + mean_m, np.sqrt(np.maximum(count / weight, sums[3] / weight - mean_m**2))
            depth_m, sigma_m = np.reshape(
                np.where(count > 0, shoalest, np.nan) if surface == "shoalest" else layers, (2, TILE, TILE)
            )
            yield DepthTile(np.array([x, y]) * TILE, depth_m, sigma_m, count.astype(np.int64).reshape(TILE, TILE))
