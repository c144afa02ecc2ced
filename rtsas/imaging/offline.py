"""Apertures from a stored survey: for one patch, or for every tile of the swath."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from rtsas.arguments import flag
from rtsas.config import ImagingConfig
from rtsas.errors import InputError
from rtsas.imaging.aperture import Aperture, run_to_end
from rtsas.imaging.autofocus import autofocus
from rtsas.imaging.beam import Beam
from rtsas.imaging.navigated_ping import NavigatedPing
from rtsas.imaging.pixels import PixelGrid
from rtsas.imaging.powers import PowerTile
from rtsas.imaging.surface import focus_surface
from rtsas.imaging.tiles import form_tile_in_steps
from rtsas.imaging.tiling import TilePass, Tiler

# All these values are empirical.
_MAX_GAP_IN_PASS_S = 5.0  # a patch that was out of the beam for longer is being seen by a new pass
_MAX_RELIEF = 0.15  # of the sonar's range: how far the focus surface may lie from the depth of a ping's soundings
# The margins that are kept round a patch's echoes.
_MARGIN_OVER_RANGE = 0.03
_MARGIN_PULSES = 16  # compressed pulse lengths, c / B


def tile_passes(pings: Iterable[NavigatedPing], tiler: Tiler) -> Iterator[TilePass]:
    """Each tile's pings, as soon as the beam has left it."""
    for ping in pings:
        tiler.add(ping)
        while tiler.ready:
            yield tiler.ready.popleft()
    tiler.finish()
    while tiler.ready:
        yield tiler.ready.popleft()


def mosaic_tile(
    tile_pass: TilePass, config: ImagingConfig, down_m: float | None, use_autofocus: bool
) -> PowerTile | None:
    """Focused on a level plane at `down_m`, if that is given. None if the pass covers too little of its tile."""
    aperture = Aperture(tile_pass.pings, config)
    surface_m = focus_surface([aperture], tile_pass.grid, down_m)
    sharpened = use_autofocus and autofocus(aperture, tile_pass.grid, surface_m)
    tile = run_to_end(form_tile_in_steps(aperture, tile_pass.grid, surface_m, tile_pass.gain))
    return PowerTile.of(tile, bool(sharpened)) if tile else None


def patch_apertures(
    pings: Iterable[NavigatedPing], area: PixelGrid, down_m: float | None, config: ImagingConfig, spare_m: float = 0.0
) -> list[Aperture]:
    """One for each head and pass that sees the area. Records are cropped to the area and `spare_m` round it."""
    kept_area = area.widened(round(spare_m / area.pixel_m))
    passes: list[list[NavigatedPing]] = []
    latest_pass_by_head: dict[object, list[NavigatedPing]] = {}
    held_bytes = 0
    for ping in pings:
        beam = Beam(ping.head, ping.water.at_sonar_m_s, config)
        if not ping.may_insonify(beam, area.centre_m[None], area.size_m, down_m):
            continue
        current = latest_pass_by_head.get(ping.head_key)
        if not current or not 0 < ping.time_s - current[-1].time_s < _MAX_GAP_IN_PASS_S:
            current = latest_pass_by_head[ping.head_key] = []
            passes.append(current)
        cropped = _cropped_to_area(ping, kept_area, down_m)
        current.append(cropped)
        held_bytes += cropped.nbytes
        if held_bytes > 1e6 * config.memory_mb:
            raise InputError(
                f"the echoes of that patch take over {config.memory_mb} MB; make it smaller, "
                f"choose a pass with {flag('--start')} and {flag('--stop')}, or raise imaging.memory_mb"
            )
    return [Aperture(pass_pings, config) for pass_pings in passes]


def _cropped_to_area(ping: NavigatedPing, area: PixelGrid, down_m: float | None) -> NavigatedPing:
    head = ping.head
    tx_m = ping.tx_m + ping.shift_m
    near_ground_m, far_ground_m = area.ground_range_limits_m(tx_m)
    if down_m is None:
        depths_m = np.append(ping.soundings_m[:, 2], ping.seafloor_down_m) + ping.shift_m[2]
    else:
        depths_m = np.array([down_m])
    max_altitude_m = np.abs(depths_m - tx_m[2]).max() + _MAX_RELIEF * ping.range_m
    far_slant_m = np.hypot(far_ground_m, max_altitude_m)

    max_baseline_m = np.linalg.norm(head.rx_position_m - head.tx_position_m, axis=-1).max()
    margin_m = max_baseline_m + _MARGIN_OVER_RANGE * far_ground_m
    margin_m += _MARGIN_PULSES * ping.water.at_sonar_m_s / head.bandwidth_hz
    first_s, last_s = 2 * np.array([near_ground_m - margin_m, far_slant_m + margin_m]) / ping.water.at_sonar_m_s
    return replace(ping, record=ping.record.cropped(first_s, last_s))
