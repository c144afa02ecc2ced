"""How much of its aperture each part of a grid was given, and from where. Both vary slowly, so knots hold them."""

from dataclasses import dataclass

import numpy as np

from rtsas.arrays import Floats
from rtsas.imaging.aperture import Aperture
from rtsas.imaging.pixels import PixelGrid

_STEEPEST = 0.9  # sine of the depression. Nearer the track, range no longer resolves the seafloor
_KNOT_PIXELS = 32
_KNOTS_IN_SWATH = 24
_MAX_KNOTS = 33


@dataclass(frozen=True)
class Coverage:
    """At (K, L) knots from the first pixel to the last."""

    down_m: Floats
    fill: Floats  # the share of a straight pass's whole aperture; more than one on the inside of a turn
    weight: Floats  # the same, but at most one, and zero off the swath
    range_m: Floats
    ping_shares: Floats  # (P, K, L) which add up to one

    @classmethod
    def of(cls, look: Aperture, grid: PixelGrid, down_m: Floats) -> "Coverage":
        beam = look.beam
        head = look.head
        span_s = np.array([[shot.record.first_s, shot.record.last_s] for shot in look.pings])
        near_m, far_m = span_s.T[..., None, None] * beam.sound_speed_m_s / 2
        apart = np.clip((far_m - near_m).max() / _KNOTS_IN_SWATH // grid.pixel_m, 1, _KNOT_PIXELS)
        places = [np.linspace(0, n - 1, int(np.clip(n // apart + 1, 2, _MAX_KNOTS))) for n in grid.shape]
        knots_m = down_m[np.ix_(*(np.rint(each).astype(int) for each in places))]
        level_m = np.meshgrid(*(grid.first_m[n] + grid.pixel_m * places[n] for n in range(2)), indexing="ij")
        origin_m = (look.tx_m + look.rx_m) / 2
        heard = look.weights.max(axis=1)
        leg_m = np.stack([*level_m, knots_m]) - origin_m[..., None, None]
        range_m = np.maximum(np.sqrt(np.einsum("pikl,pikl->pkl", leg_m, leg_m)), 1e-12)
        sine = np.einsum("pikl,pi->pkl", leg_m, look.axis) / range_m
        sines = beam.sines()
        power = (beam.weight(sines) * beam.pattern(sines)) ** 2
        track_m = heard.sum(axis=1) * head.spacing_m / 2
        shares = np.interp(sine, sines, power / np.trapezoid(power, sines), 0, 0) / range_m * track_m[:, None, None]
        abeam_m = np.einsum("pikl,pi->pkl", leg_m, look.world_from_body[..., 1])
        shares *= (range_m > near_m) & (range_m < far_m) & (abeam_m * head.side > 0)
        # The weight falls evenly towards the swath's edges, so that they do not follow the knots.
        step_m = grid.pixel_m * max(places[0][1], places[1][1], 1)
        inside_m = np.minimum(range_m - np.maximum(leg_m[:, 2] / _STEEPEST, near_m), far_m - range_m)
        fill = shares.sum(axis=0)
        weight = (shares * np.clip(inside_m / step_m - 0.5, 0, 1)).sum(axis=0)
        # A knot that no ping lights takes the geometry of the nearest.
        shares += 1e-9 * (range_m == range_m.min(axis=0))
        shares /= shares.sum(axis=0)
        return cls(knots_m, fill, weight / np.maximum(fill, 1), (shares * range_m).sum(axis=0), shares)

    def mean(self, of_pings: Floats) -> Floats:
        """(C, K, L) over each knot's aperture, of (P, C) values."""
        return np.tensordot(of_pings, self.ping_shares, (0, 0))
