"""How much of a full synthetic aperture each part of a grid received, and from which pings.

Both vary slowly over the grid, so they are computed at a coarse lattice of knots.
"""

from dataclasses import dataclass

import numpy as np

from rtsas.arrays import Floats
from rtsas.imaging.aperture import Aperture
from rtsas.imaging.pixels import PixelGrid

_MAX_DEPRESSION_SINE = 0.9  # 64°. Nearer the track, slant range no longer resolves the seafloor
# The knots' spacing. Empirical.
_MAX_KNOT_SPACING_PIXELS = 32
_MIN_KNOTS_ACROSS_SWATH = 24
_MAX_KNOTS = 33  # each way


@dataclass(frozen=True)
class Coverage:
    """Values at (K, L) knots, spread evenly from the first pixel to the last."""

    down_m: Floats  # of the focus surface
    fill: Floats  # the fraction of a straight pass's full aperture; more than one on the inside of a turn
    weight: Floats  # the same, but at most one, and zero off the swath
    range_m: Floats  # the mean slant range
    ping_fractions: Floats  # (P, K, L) of each knot's energy. They add up to one over the pings

    @classmethod
    def of(cls, aperture: Aperture, grid: PixelGrid, down_m: Floats) -> "Coverage":
        """On an (I, J) surface."""
        recorded_s = np.array([[ping.record.first_s, ping.record.last_s] for ping in aperture.pings])
        near_m, far_m = recorded_s.T[..., None, None] * aperture.beam.sound_speed_m_s / 2
        north_pixel, east_pixel = _knot_pixels(grid, swath_m=(far_m - near_m).max())
        knot_down_m = down_m[np.ix_(np.rint(north_pixel).astype(int), np.rint(east_pixel).astype(int))]
        knot_north_m, knot_east_m = np.meshgrid(
            grid.first_m[0] + grid.pixel_m * north_pixel, grid.first_m[1] + grid.pixel_m * east_pixel, indexing="ij"
        )
        to_knot_m = np.stack([knot_north_m, knot_east_m, knot_down_m]) - aperture.phase_centre_m[..., None, None]
        range_m = np.maximum(np.sqrt(np.einsum("pikl,pikl->pkl", to_knot_m, to_knot_m)), 1e-12)

        abeam_m = np.einsum("pikl,pi->pkl", to_knot_m, aperture.world_from_body[..., 1])
        recorded = (range_m > near_m) & (range_m < far_m) & (abeam_m * aperture.head.side > 0)
        ping_fill = np.where(recorded, _aperture_fractions(aperture, to_knot_m, range_m), 0)
        fill = ping_fill.sum(axis=0)

        # The weight ramps down over one knot spacing at the swath's edges, so that they do not follow the knots.
        knot_spacing_m = grid.pixel_m * max(north_pixel[1], east_pixel[1], 1)
        near_edge_m = np.maximum(to_knot_m[:, 2] / _MAX_DEPRESSION_SINE, near_m)
        inside_m = np.minimum(range_m - near_edge_m, far_m - range_m)
        edge_ramp = np.clip(inside_m / knot_spacing_m - 0.5, 0, 1)
        weight = (ping_fill * edge_ramp).sum(axis=0) / np.maximum(fill, 1)

        # A knot that no ping insonifies takes the geometry of the nearest ping.
        ping_fractions = ping_fill + np.where(range_m == range_m.min(axis=0), 1e-9, 0)
        ping_fractions /= ping_fractions.sum(axis=0)
        return cls(knot_down_m, fill, weight, (ping_fractions * range_m).sum(axis=0), ping_fractions)

    def aperture_mean(self, by_ping: Floats) -> Floats:
        """(C, K, L) the mean of (P, C) values over each knot's aperture."""
        return np.tensordot(by_ping, self.ping_fractions, (0, 0))


def _knot_pixels(grid: PixelGrid, swath_m: float) -> list[Floats]:
    """The knots' fractional pixel indices: (K,) north and (L,) east."""
    spacing_pixels = np.clip(swath_m / _MIN_KNOTS_ACROSS_SWATH // grid.pixel_m, 1, _MAX_KNOT_SPACING_PIXELS)
    return [np.linspace(0, n - 1, int(np.clip(n // spacing_pixels + 1, 2, _MAX_KNOTS))) for n in grid.shape]


def _aperture_fractions(aperture: Aperture, to_knot_m: Floats, range_m: Floats) -> Floats:
    """(P, K, L) the fraction of the beam's energy in the angle that each ping's phase centres subtend at a knot."""
    sine = np.einsum("pikl,pi->pkl", to_knot_m, aperture.axis) / range_m
    sines, power = aperture.beam.weighted_power_pattern()
    density = np.interp(sine, sines, power / np.trapezoid(power, sines), left=0, right=0)
    track_length_m = aperture.weights.max(axis=1).sum(axis=1) * aperture.head.spacing_m / 2
    return density / range_m * track_length_m[:, None, None]
