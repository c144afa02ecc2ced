"""One complex image of a patch, summed over all the apertures that see it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from rtsas.arrays import Complexes, Floats, Floats32
from rtsas.imaging.aperture import Aperture
from rtsas.imaging.coverage import Coverage
from rtsas.imaging.pixels import PixelGrid
from rtsas.imaging.sub_apertures import aspects_rad, cross_range_resolution_m, sub_aperture_images

# Beyond both of these, it is the turn and not the beam that sets the resolution.
_TURN_BEAM_HALF_WIDTHS = 4.0
_MIN_TURN_RAD = np.radians(10)
_OVERSAMPLING = 1.05  # of a complex image
_POWER_OVERSAMPLING = 2  # a picture of powers has twice the bandwidth
_PINGS_AT_ONCE = 100  # between reports of progress


@dataclass(frozen=True)
class IncoherentSum:
    """The incoherent sum of a circle's sub-apertures."""

    power: Floats32  # (I, J) their mean
    aspect: Complexes  # (I, J) the power-weighted mean direction to the sonar, as north + j east


def is_turning(aperture: Aperture) -> bool:
    return aperture.turn_rad > max(_TURN_BEAM_HALF_WIDTHS * aperture.beam.half_width_sine, _MIN_TURN_RAD)


def aperture_shares(apertures: Sequence[Aperture], grid: PixelGrid, down_m: Floats) -> dict[Aperture, Floats]:
    """Of those that see the grid at all: the (K, L) share of a full aperture that each gives it."""
    shares = {aperture: Coverage.of(aperture, grid, down_m).fill for aperture in apertures}
    return {aperture: share for aperture, share in shares.items() if share.any()}


def turn_nyquist_m(apertures: Sequence[Aperture], sub_apertures: int | None) -> float:
    """The coarsest pixel that holds what their turns resolve at the top of the band. Infinite if none turns."""
    turning = filter(is_turning, apertures)
    resolution_m = min((cross_range_resolution_m(each, sub_apertures or 1) for each in turning), default=np.inf)
    head = apertures[0].head
    return resolution_m / (1 + head.bandwidth_hz / head.carrier_hz / 2)


def turn_pixel_m(nyquist_m: float, sub_apertures: int | None) -> float:
    return nyquist_m / (_POWER_OVERSAMPLING if sub_apertures else _OVERSAMPLING)


def patch_resolution_m(aperture: Aperture) -> tuple[float, float]:
    """Along the track, and in slant range."""
    along_m, range_m = aperture.beam.resolution_m
    if is_turning(aperture):
        along_m = min(along_m, cross_range_resolution_m(aperture))
    return along_m, range_m


def form_patch(
    apertures: Sequence[Aperture],
    grid: PixelGrid,
    down_m: Floats,
    sub_apertures: int | None,
    advance: Callable[[], None],
) -> tuple[Complexes, IncoherentSum | None]:
    """The (rows, I, J) coherent sum, on the first aperture's scale. `advance` is called once for each ping."""
    first = apertures[0]
    image = np.zeros((first.head.rows, *grid.shape), np.complex64)
    power = np.zeros(grid.shape, np.float32)
    aspect = np.zeros(grid.shape, np.complex64)
    all_pings = sum(len(aperture.pings) for aperture in apertures)
    for aperture in apertures:
        if sub_apertures:
            parts = max(round(sub_apertures * len(aperture.pings) / all_pings), 1)
        else:
            parts = len(aperture.pings) // _PINGS_AT_ONCE + 1
        scale = np.float32(10 ** ((first.gain_db - aperture.gain_db) / 20))
        for pings, unscaled in sub_aperture_images(aperture, parts, grid, down_m):
            part = unscaled * scale
            image += part
            if sub_apertures:
                direction = np.exp(1j * aspects_rad(aperture.tx_m[pings], grid.centre_m)).mean()
                part_power = (np.abs(part) ** 2).mean(axis=0)
                power += part_power
                aspect += part_power * np.complex64(direction / max(abs(direction), 1e-9))
            for _ in pings:
                advance()
    if not sub_apertures:
        return image, None
    return image, IncoherentSum(power / np.float32(sub_apertures), aspect / (power + np.float32(1e-37)))
