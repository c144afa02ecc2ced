"""The imaging stage. `process` only queues each ping; `work` forms tiles when the node has nothing else to do."""

import math
from collections import deque
from collections.abc import Generator
from dataclasses import replace

from rtsas.config import ImagingConfig
from rtsas.imaging.aperture import Aperture
from rtsas.imaging.navigated_ping import NavigatedPing
from rtsas.imaging.path import MicronavPath
from rtsas.imaging.ping_navigator import PingNavigator
from rtsas.imaging.pixels import PixelGrid
from rtsas.imaging.surface import focus_surface
from rtsas.imaging.tiles import form_tile_in_steps
from rtsas.imaging.tiling import TilePass, Tiler
from rtsas.messages import CompressedPing, ImageTile, Navigation, Soundings
from rtsas.names import SHORT_OF_TIME
from rtsas.stage import Stage

COARSENED = "a tile has a lower resolution, for want of time"
SKIPPED = "a tile is skipped, for want of time"
# Load shedding, by how long a tile has waited on the pings' clock. Empirical.
HALF_RESOLUTION_AFTER_S = 5.0
QUARTER_RESOLUTION_AFTER_S = 10.0
SKIP_AFTER_S = 15.0
_MAX_COARSENING = 4  # the upper limit of `imaging.coarsen`
_MAX_PING_PERIOD_S = 1.0  # a longer step of the pings' clock is a pause, in which there was time to work


class Imaging(Stage):
    flush_timeout_s = 10.0

    def __init__(self, config: ImagingConfig) -> None:
        super().__init__()
        self._config = config
        self._navigator = PingNavigator(MicronavPath())
        self._tiler = Tiler(config)
        self._tile_in_progress: Generator[None, None, ImageTile | None] | None = None
        self._last_ping_time_s = 0.0
        # These are on a clock that advances with the pings, without their pauses.
        self._clock_s = 0.0
        self._ready_since_s: deque[float] = deque()  # for each of the tiler's ready tiles
        self._last_coarsened_s = -math.inf
        self._last_skipped_s = -math.inf

    @property
    def busy(self) -> bool:
        return bool(self._tile_in_progress or self._tiler.ready)

    def process(self, message: CompressedPing | Navigation | Soundings) -> list[ImageTile]:
        if isinstance(message, CompressedPing):
            period_s = message.context.time_s - self._last_ping_time_s
            self._clock_s += min(max(period_s, 0), _MAX_PING_PERIOD_S)
            self._last_ping_time_s = message.context.time_s
        self._queue(self._navigator.add(message))
        while self._tiler.ready and self._must_skip():
            self._skip_oldest()
        return []

    def flush(self) -> list[ImageTile]:
        self._queue(self._navigator.flush(), flushing=True)
        return []

    def work(self) -> list[ImageTile]:
        steps = self._tile_in_progress
        if steps is None:
            steps = self._form(self._tiler.ready.popleft(), waited_s=self._clock_s - self._ready_since_s.popleft())
        self._tile_in_progress = None  # a tile that fails is not tried again
        try:
            next(steps)
        except StopIteration as done:
            return [done.value] if done.value else []
        self._tile_in_progress = steps
        return []

    def hurry(self) -> None:
        """Treats every ready tile as overdue, so that it is formed at the lowest resolution."""
        self._ready_since_s = deque([-math.inf] * len(self._ready_since_s))

    def abandon(self) -> None:
        if self._tile_in_progress:
            self.rejected[SKIPPED] += 1
        self._tile_in_progress = None
        while self._tiler.ready:
            self._skip_oldest()

    def alarms(self) -> list[str]:
        last_s = {"lowering the resolution": self._last_coarsened_s, "skipping tiles": self._last_skipped_s}
        return [
            SHORT_OF_TIME + action
            for action, time_s in last_s.items()
            if self._clock_s - time_s < HALF_RESOLUTION_AFTER_S
        ]

    def _must_skip(self) -> bool:
        waited_s = self._clock_s - self._ready_since_s[0]
        return waited_s > SKIP_AFTER_S or self._tiler.held_bytes > 1e6 * self._config.memory_mb

    def _skip_oldest(self) -> None:
        self._tiler.ready.popleft()
        self._ready_since_s.popleft()
        self.rejected[SKIPPED] += 1
        self._last_skipped_s = self._clock_s

    def _queue(self, pings: list[NavigatedPing], flushing: bool = False) -> None:
        for ping in pings:
            self._tiler.add(ping)
        if flushing:
            self._tiler.finish()
        newly_ready = len(self._tiler.ready) - len(self._ready_since_s)
        self._ready_since_s.extend([self._clock_s] * newly_ready)
        self.rejected.update(self._navigator.lost)
        self._navigator.lost.clear()
        self.mended.update(self._tiler.mended)
        self._tiler.mended.clear()

    def _extra_coarsening(self, waited_s: float) -> int:
        """The factor by which resolution is given up, beyond the configured one."""
        if waited_s > QUARTER_RESOLUTION_AFTER_S:
            factor = 4
        elif waited_s > HALF_RESOLUTION_AFTER_S:
            factor = 2
        else:
            factor = 1
        return min(factor, _MAX_COARSENING // self._config.coarsen)

    def _form(self, tile_pass: TilePass, waited_s: float) -> Generator[None, None, ImageTile | None]:
        factor = self._extra_coarsening(waited_s)
        aperture = Aperture(tile_pass.pings, replace(self._config, coarsen=self._config.coarsen * factor))
        grid = PixelGrid.around(tile_pass.grid.centre_m, tile_pass.grid.size_m, tile_pass.grid.pixel_m * factor)
        tile = yield from form_tile_in_steps(aperture, grid, focus_surface([aperture], grid), tile_pass.gain)
        if tile and factor > 1:
            self.mended[COARSENED] += 1
            self._last_coarsened_s = self._clock_s
        return tile
