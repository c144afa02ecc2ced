"""Follows the beams over a fixed lattice of tiles, and gives up each tile's pings once its beam has left it."""

from collections import Counter, deque
from dataclasses import dataclass, field

import numpy as np

from rtsas.config import ImagingConfig
from rtsas.imaging.beam import Beam
from rtsas.imaging.gain import RangeGain
from rtsas.imaging.navigated_ping import NavigatedPing
from rtsas.imaging.pixels import PixelGrid

TILE_PIXELS = 512
CUT_SHORT = "a tile's aperture is cut short, to stay within imaging.memory_mb"
_LINGER = 4  # pings, in case the beam swings back
_OPEN_SHARE = 0.8  # of the memory. The rest is for tiles that wait to be formed
_MAX_HEADS = 16


@dataclass
class TilePass:
    """One head's pings past one tile."""

    grid: PixelGrid
    gain: RangeGain
    first_byte: int  # of all that the tiler has been given
    pings: list[NavigatedPing] = field(default_factory=list)
    last: int = 0  # the count of its head's pings, at the latest of them


@dataclass
class _Head:
    pixel_m: float
    gain: RangeGain = field(default_factory=RangeGain)
    open: dict[tuple[int, int], TilePass] = field(default_factory=dict)
    pings: int = 0


class Tiler:
    def __init__(self, config: ImagingConfig, pixel_m: float | None = None) -> None:
        """Pixels are no coarser than the resolution, or than `pixel_m`."""
        self._config = config
        self._pixel_m = pixel_m or np.inf
        self.mended: Counter[str] = Counter()
        self._heads: dict[object, _Head] = {}
        self._bytes = 0
        self.ready: deque[TilePass] = deque()

    @property
    def held_bytes(self) -> int:
        """At most: every shot since the oldest that a ready tile needs."""
        return self._bytes - min((each.first_byte for each in self.ready), default=self._bytes)

    def add(self, shot: NavigatedPing) -> None:
        beam = Beam(shot.head, shot.water.at_sonar_m_s, self._config)
        side = TILE_PIXELS // self._config.coarsen
        if shot.kind not in self._heads:
            if len(self._heads) >= _MAX_HEADS:
                self.finish()
                self._heads.clear()
            self._heads[shot.kind] = _Head(min(beam.pixel_m, self._pixel_m))
        head = self._heads[shot.kind]
        head.gain.add(shot.record)
        head.pings = head.pings + 1
        tile_m = side * head.pixel_m
        reach = int(shot.range_m / tile_m) + 2
        index = np.indices((2 * reach + 1,) * 2).reshape(2, -1).T - reach
        index += np.floor((shot.tx_m + shot.shift_m)[:2] / tile_m).astype(int)
        for north, east in index[shot.touches(beam, (index + 0.5) * tile_m, np.full(2, tile_m))].tolist():
            if not (tile := head.open.get((north, east))):
                grid = PixelGrid(np.array([north, east]) * tile_m + head.pixel_m / 2, head.pixel_m, (side, side))
                tile = head.open[north, east] = TilePass(grid, head.gain, self._bytes)
            tile.pings.append(shot)
            tile.last = head.pings
        self._bytes += shot.nbytes
        self._close(head, [key for key, tile in head.open.items() if head.pings - tile.last >= _LINGER])
        oldest_byte = self._bytes - _OPEN_SHARE * 1e6 * self._config.memory_mb
        for each in self._heads.values():
            old = [key for key, tile in each.open.items() if tile.first_byte < oldest_byte]
            self.mended.update([CUT_SHORT] * len(old))
            self._close(each, old)

    def finish(self) -> None:
        for head in self._heads.values():
            self._close(head, list(head.open))

    def _close(self, head: _Head, keys: list[tuple[int, int]]) -> None:
        self.ready.extend(head.open.pop(key) for key in keys)
