"""Finds the circles among the pings that see a patch."""

from collections.abc import Iterable, Sequence

import numpy as np

from rtsas.arrays import Floats
from rtsas.config import ImagingConfig
from rtsas.imaging.aperture import Aperture
from rtsas.imaging.beam import Beam
from rtsas.imaging.navigated_ping import NavigatedPing
from rtsas.imaging.pixels import PixelGrid
from rtsas.multipass.circle.scene import beam_intersection_m

_MARGIN_BEAM_HALF_WIDTHS = 1.5  # at full range: refocusing uses all the seafloor that a circle sees throughout


def refocus_margin_m(ping: NavigatedPing, config: ImagingConfig) -> float:
    """How far beyond a patch its echoes must be kept, if it is to be refocused."""
    return _MARGIN_BEAM_HALF_WIDTHS * ping.range_m * Beam(ping.head, ping.water.at_sonar_m_s, config).half_width_sine


def circle_centre_m(pings: Sequence[NavigatedPing], config: ImagingConfig) -> Floats | None:
    """(2,) where the beams of the first head that looks inwards meet. None if the pings are no circle."""
    for head_pings in _by_head(pings):
        if (centre_m := beam_intersection_m(Aperture(head_pings, config))) is not None:
            return centre_m
    return None


def join_circles(apertures: Sequence[Aperture], grid: PixelGrid) -> list[Aperture]:
    """A circle round the grid becomes one aperture, however many gaps have cut it up. The others stay as they are."""
    joined = []
    for head_pings in _by_head(ping for aperture in apertures for ping in aperture.pings):
        parts = [aperture for aperture in apertures if aperture.pings[0].head_key == head_pings[0].head_key]
        whole = Aperture(head_pings, parts[0].config)
        joined += [whole] if _circles(whole, grid.centre_m) else parts
    return joined


def _circles(aperture: Aperture, point_m: Floats) -> bool:
    centre_m = beam_intersection_m(aperture)
    if centre_m is None:
        return False
    radius_m = np.hypot(*centre_m - aperture.tx_m[0, :2])
    return bool(np.hypot(*centre_m - point_m) < aperture.beam.half_width_sine * radius_m)


def _by_head(pings: Iterable[NavigatedPing]) -> list[list[NavigatedPing]]:
    groups: dict[object, list[NavigatedPing]] = {}
    for ping in pings:
        groups.setdefault(ping.head_key, []).append(ping)
    return list(groups.values())
