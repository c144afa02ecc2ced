"""Fine depth over an area of any size, a tile at a time."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from rtsas.arrays import Flags, Floats
from rtsas.config import ImagingConfig
from rtsas.imaging.aperture import Aperture
from rtsas.imaging.autofocus import autofocus
from rtsas.imaging.navigated_ping import NavigatedPing
from rtsas.imaging.offline import patch_apertures, tile_passes
from rtsas.imaging.pixels import PixelGrid
from rtsas.imaging.surface import focus_surface
from rtsas.imaging.tiling import Tiler
from rtsas.interferometry.depth import DepthEstimates, fine_depths, straight_parts
from rtsas.interferometry.options import InterferometryOptions

_MARGIN_WINDOWS = 4  # round a tile, so that its windows and unwrapped regions do not end at its edge
_PATCH_TILE_PIXELS = 1024

ApertureTile = tuple[Aperture, PixelGrid]


@dataclass(frozen=True)
class TileDepths:
    """From one straight part of an aperture. The arrays cover the tile and its margin."""

    depths: DepthEstimates
    kept: Flags  # (I, J) found, and within the tile
    sonar_m: Floats  # (3,) halfway through its pings
    time_s: float  # likewise


@dataclass(frozen=True)
class SwathInterferometer:
    options: InterferometryOptions
    down_m: float | None  # of a level plane to focus on first, in place of the sidescan bathymetry
    autofocus: bool
    datum_sigma_m: float

    @property
    def _margin_pixels(self) -> int:
        return _MARGIN_WINDOWS * self.options.window

    def swath_tiles(
        self, pings: Iterable[NavigatedPing], tiler: Tiler, config: ImagingConfig
    ) -> Iterator[ApertureTile]:
        for each in tile_passes(_with_baseline(pings), tiler):
            yield Aperture(each.pings, config), each.grid

    def patch_tiles(
        self, pings: Iterable[NavigatedPing], patch: PixelGrid, config: ImagingConfig
    ) -> Iterator[ApertureTile]:
        for aperture in patch_apertures(_with_baseline(pings), patch.widened(self._margin_pixels), self.down_m, config):
            for _, tile in patch.sub_grids(_PATCH_TILE_PIXELS):
                yield aperture, tile

    def measure(self, aperture: Aperture, tile: PixelGrid) -> Iterator[TileDepths]:
        grid = tile.widened(self._margin_pixels)
        inside = np.pad(np.ones(tile.shape, bool), self._margin_pixels)
        for part in straight_parts(aperture):
            surface_m = focus_surface([part], grid, self.down_m)
            if self.autofocus:
                autofocus(part, grid, surface_m)
            depths = fine_depths(part, grid, surface_m, self.options)
            if depths is None:
                continue
            kept = depths.found & inside
            if kept.any():
                middle = len(part.pings) // 2
                depths = replace(depths, sigma_m=np.hypot(depths.sigma_m, self.datum_sigma_m))
                yield TileDepths(depths, kept, part.tx_m[middle], part.pings[middle].time_s)


def _with_baseline(pings: Iterable[NavigatedPing]) -> Iterator[NavigatedPing]:
    return (ping for ping in pings if ping.head.rows > 1)
