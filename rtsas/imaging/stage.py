"""The imaging stage. It only takes note of each ping, and forms tiles when the node has nothing else to do."""

import math
from collections import deque
from collections.abc import Generator
from dataclasses import replace

from rtsas.config import ImagingConfig
from rtsas.imaging.aperture import Aperture
from rtsas.imaging.navigated_ping import NavigatedPing
from rtsas.imaging.path import MicronavPath
from rtsas.imaging.pixels import PixelGrid
from rtsas.imaging.placing import Placer
from rtsas.imaging.surface import focus_surface
from rtsas.imaging.tiles import forming_tile
from rtsas.imaging.tiling import TilePass, Tiler
from rtsas.messages import CompressedPing, ImageTile, Navigation, Soundings
from rtsas.names import SHORT_OF_TIME
from rtsas.stage import Stage

COARSENED = "a tile has a lower resolution, for want of time"
SKIPPED = "a tile is skipped, for want of time"
#: A tile that has waited so many seconds of pings gets half the resolution, then a quarter, and then none.
HALF_S, QUARTER_S, SKIP_S = 5.0, 10.0, 15.0
_COARSEST = 4
_LONGEST_PERIOD_S = 1.0  # a longer step of the pings' clock is a pause, in which there was time to work


class Imaging(Stage):
    flush_timeout_s = 10.0

    def __init__(self, config: ImagingConfig) -> None:
        super().__init__()
        self._config = config
        self._placer = Placer(MicronavPath())
        self._tiler = Tiler(config)
        self._ready_s: deque[float] = deque()  # when each of the tiler's ready tiles became so
        self._forming: Generator[None, None, ImageTile | None] | None = None
        self._now_s = self._ping_s = 0.0
        self._hurried_s = self._skipped_s = -math.inf

    @property
    def busy(self) -> bool:
        return bool(self._forming or self._tiler.ready)

    def process(self, message: CompressedPing | Navigation | Soundings) -> list[ImageTile]:
        if isinstance(message, CompressedPing):
            self._now_s += min(max(message.context.time_s - self._ping_s, 0), _LONGEST_PERIOD_S)
            self._ping_s = message.context.time_s
        self._take(self._placer.add(message))
        tiler = self._tiler
        while tiler.ready and (
            self._now_s - self._ready_s[0] > SKIP_S or tiler.held_bytes > 1e6 * self._config.memory_mb
        ):
            self._skip()
        return []

    def flush(self) -> list[ImageTile]:
        self._take(self._placer.flush(), ending=True)
        return []

    def work(self) -> list[ImageTile]:
        forming = self._forming or self._begin(self._tiler.ready.popleft(), self._now_s - self._ready_s.popleft())
        self._forming = None  # a tile that fails is not tried again
        try:
            next(forming)
        except StopIteration as done:
            return [done.value] if done.value else []
        self._forming = forming
        return []

    def hurry(self) -> None:
        self._ready_s = deque([-math.inf] * len(self._ready_s))

    def abandon(self) -> None:
        self.rejected.update([SKIPPED] if self._forming else [])
        self._forming = None
        while self._tiler.ready:
            self._skip()

    def _skip(self) -> None:
        self._tiler.ready.popleft()
        self._ready_s.popleft()
        self.rejected[SKIPPED] += 1
        self._skipped_s = self._now_s

    def alarms(self) -> list[str]:
        last_s = {"lowering the resolution": self._hurried_s, "skipping tiles": self._skipped_s}
        return [SHORT_OF_TIME + what for what, then_s in last_s.items() if self._now_s - then_s < HALF_S]

    def _take(self, shots: list[NavigatedPing], ending: bool = False) -> None:
        for shot in shots:
            self._tiler.add(shot)
        if ending:
            self._tiler.finish()
        self._ready_s.extend([self._now_s] * (len(self._tiler.ready) - len(self._ready_s)))
        for ours, theirs in (self.rejected, self._placer.lost), (self.mended, self._tiler.mended):
            ours.update(theirs)
            theirs.clear()

    def _begin(self, tile: TilePass, waited_s: float) -> Generator[None, None, ImageTile | None]:
        config = self._config
        grid = tile.grid
        hurry = min(1 << ((waited_s > HALF_S) + (waited_s > QUARTER_S)), _COARSEST // config.coarsen)
        look = Aperture(tile.pings, replace(config, coarsen=config.coarsen * hurry))
        grid = PixelGrid.around(grid.centre_m, grid.size_m, grid.pixel_m * hurry)
        formed = yield from forming_tile(look, grid, focus_surface([look], grid), tile.gain)
        if formed and hurry > 1:
            self.mended[COARSENED] += 1
            self._hurried_s = self._now_s
        return formed
