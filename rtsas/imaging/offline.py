"""Looks from a stored survey: at one patch, or at every tile of the swath."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from rtsas.config import ImagingConfig
from rtsas.errors import InputError
from rtsas.imaging.aperture import Aperture, run_to_end
from rtsas.imaging.autofocus import autofocus
from rtsas.imaging.beam import Beam
from rtsas.imaging.navigated_ping import NavigatedPing
from rtsas.imaging.pixels import PixelGrid
from rtsas.imaging.powers import PowerTile
from rtsas.imaging.surface import focus_surface
from rtsas.imaging.tiles import forming_tile
from rtsas.imaging.tiling import TilePass, Tiler

_PAUSE_S = 5.0  # out of the beam, after which a patch is seen by another pass
_RELIEF = 0.15  # of the range: how far the surface may lie from the depth of a ping's soundings


def tile_passes(shots: Iterable[NavigatedPing], tiler: Tiler) -> Iterator[TilePass]:
    for shot in shots:
        tiler.add(shot)
        while tiler.ready:
            yield tiler.ready.popleft()
    tiler.finish()
    while tiler.ready:
        yield tiler.ready.popleft()


def mosaic_tile(each: TilePass, config: ImagingConfig, down_m: float | None, sharpen: bool) -> PowerTile | None:
    """On a level plane at `down_m`, if that is given. None if the pass barely touches its tile."""
    look = Aperture(each.pings, config)
    surface_m = focus_surface([look], each.grid, down_m)
    sharpened = sharpen and autofocus(look, each.grid, surface_m)
    tile = run_to_end(forming_tile(look, each.grid, surface_m, each.gain))
    return PowerTile.of(tile, bool(sharpened)) if tile else None


def patch_apertures(
    shots: Iterable[NavigatedPing], area: PixelGrid, down_m: float | None, config: ImagingConfig, spare_m: float = 0.0
) -> list[Aperture]:
    """One for each head and pass. Only what can reach the area, or `spare_m` beyond it, is kept of each record."""
    kept = area.widened(round(spare_m / area.pixel_m))
    passes: list[list[NavigatedPing]] = []
    latest: dict[object, list[NavigatedPing]] = {}
    held = 0
    for shot in shots:
        if not shot.touches(Beam(shot.head, shot.water.at_sonar_m_s, config), area.centre_m[None], area.size_m, down_m):
            continue
        if shot.kind not in latest or not 0 < shot.time_s - latest[shot.kind][-1].time_s < _PAUSE_S:
            latest[shot.kind] = []
            passes.append(latest[shot.kind])
        latest[shot.kind].append(cut := _cut(shot, kept, down_m))
        if (held := held + cut.nbytes) > 1e6 * config.memory_mb:
            raise InputError(
                f"the echoes of that patch take over {config.memory_mb} MB; make it smaller, "
                "choose a pass with --start and --stop, or raise imaging.memory_mb"
            )
    return [Aperture(each, config) for each in passes]


def _cut(shot: NavigatedPing, area: PixelGrid, down_m: float | None) -> NavigatedPing:
    origin_m = shot.tx_m + shot.shift_m
    head = shot.head
    apart_m = np.abs(origin_m[:2] - area.centre_m)
    near_m, far_m = (np.hypot(*np.maximum(apart_m + side * area.size_m / 2, 0)) for side in (-1, 1))
    depths_m = (
        np.append(shot.floor[:, 2], shot.floor_down_m) + shot.shift_m[2] if down_m is None else np.array([down_m])
    )
    spare_m = np.linalg.norm(head.rx_position_m - head.tx_position_m, axis=-1).max() + 0.03 * far_m
    spare_m += 16 * shot.water.at_sonar_m_s / head.bandwidth_hz
    far_m = np.hypot(far_m, np.abs(depths_m - origin_m[2]).max() + _RELIEF * shot.range_m)
    first_s, last_s = 2 * np.array([near_m - spare_m, far_m + spare_m]) / shot.water.at_sonar_m_s
    return replace(shot, record=shot.record.between(first_s, last_s))
