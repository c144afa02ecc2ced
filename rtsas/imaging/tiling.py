"""Assigns pings to the tiles of a fixed north-east lattice, and releases each tile once the beam has left it."""

from collections import Counter, deque
from dataclasses import dataclass, field

import numpy as np

from rtsas.config import ImagingConfig
from rtsas.imaging.beam import Beam
from rtsas.imaging.gain import RangeGain
from rtsas.imaging.navigated_ping import NavigatedPing
from rtsas.imaging.pixels import PixelGrid

TILE_PIXELS = 512  # each way, at full resolution
CUT_SHORT = "a tile's aperture is cut short, to stay within imaging.memory_mb"
_CLOSE_AFTER_PINGS = 4  # that miss a tile, in case the beam swings back; empirical
_OPEN_MEMORY_FRACTION = 0.8  # the rest is for tiles that wait to be formed
_MAX_HEADS = 16  # bounds the state when a sonar keeps changing its configuration

TileIndex = tuple[int, int]  # north and east


@dataclass
class TilePass:
    """One head's pings past one tile."""

    grid: PixelGrid
    gain: RangeGain
    bytes_before: int  # that the tiler had been given before the first of them
    pings: list[NavigatedPing] = field(default_factory=list)
    last_ping_count: int = 0  # its head's, at the latest of them


@dataclass
class _HeadTiles:
    pixel_m: float
    gain: RangeGain = field(default_factory=RangeGain)
    open: dict[TileIndex, TilePass] = field(default_factory=dict)
    ping_count: int = 0


class Tiler:
    def __init__(self, config: ImagingConfig, pixel_m: float | None = None) -> None:
        """Pixels are no coarser than the resolution, nor than `pixel_m`."""
        self._config = config
        self._max_pixel_m = pixel_m or np.inf
        self._heads: dict[object, _HeadTiles] = {}
        self._total_bytes = 0
        self.mended: Counter[str] = Counter()
        self.ready: deque[TilePass] = deque()

    @property
    def held_bytes(self) -> int:
        """An upper bound: the size of every ping since the oldest that a ready tile needs."""
        return self._total_bytes - min((tile.bytes_before for tile in self.ready), default=self._total_bytes)

    def add(self, ping: NavigatedPing) -> None:
        beam = Beam(ping.head, ping.water.at_sonar_m_s, self._config)
        head = self._head_of(ping, beam)
        head.gain.add(ping.record)
        head.ping_count += 1
        side = TILE_PIXELS // self._config.coarsen
        tile_m = side * head.pixel_m
        for index in _insonified_tiles(ping, beam, tile_m):
            if index not in head.open:
                grid = PixelGrid(np.array(index) * tile_m + head.pixel_m / 2, head.pixel_m, (side, side))
                head.open[index] = TilePass(grid, head.gain, self._total_bytes)
            tile = head.open[index]
            tile.pings.append(ping)
            tile.last_ping_count = head.ping_count
        self._total_bytes += ping.nbytes
        self._close_passed_tiles(head)
        self._enforce_memory_limit()

    def finish(self) -> None:
        """Releases all the open tiles."""
        for head in self._heads.values():
            self._close(head, list(head.open))

    def _head_of(self, ping: NavigatedPing, beam: Beam) -> _HeadTiles:
        if ping.head_key not in self._heads:
            if len(self._heads) >= _MAX_HEADS:
                self.finish()
                self._heads.clear()
            self._heads[ping.head_key] = _HeadTiles(min(beam.pixel_m, self._max_pixel_m))
        return self._heads[ping.head_key]

    def _close_passed_tiles(self, head: _HeadTiles) -> None:
        last_count = head.ping_count - _CLOSE_AFTER_PINGS
        self._close(head, [index for index, tile in head.open.items() if tile.last_ping_count <= last_count])

    def _enforce_memory_limit(self) -> None:
        oldest_allowed = self._total_bytes - _OPEN_MEMORY_FRACTION * 1e6 * self._config.memory_mb
        for head in self._heads.values():
            too_old = [index for index, tile in head.open.items() if tile.bytes_before < oldest_allowed]
            if too_old:
                self.mended[CUT_SHORT] += len(too_old)
                self._close(head, too_old)

    def _close(self, head: _HeadTiles, indices: list[TileIndex]) -> None:
        self.ready.extend(head.open.pop(index) for index in indices)


def _insonified_tiles(ping: NavigatedPing, beam: Beam, tile_m: float) -> list[TileIndex]:
    radius = int(ping.range_m / tile_m) + 2  # in tiles; rounded up, and one more for the array's extent
    candidates = np.indices((2 * radius + 1,) * 2).reshape(2, -1).T - radius
    candidates += np.floor((ping.tx_m + ping.shift_m)[:2] / tile_m).astype(int)
    insonified = ping.may_insonify(beam, (candidates + 0.5) * tile_m, np.full(2, tile_m))
    return [(north, east) for north, east in candidates[insonified].tolist()]
