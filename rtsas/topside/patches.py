"""From an image tile to a patch of the size that the link has room for."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from PIL import Image

from rtsas.arrays import Floats, Floats32, Samples
from rtsas.imaging.knots import normalised_power
from rtsas.messages import ImageTile
from rtsas.topside.digests import Patch, level_bytes
from rtsas.topside.pictures import packed

FULL_SIDE = 256  # half a tile's, which also quietens its speckle
_WEIGHT_STEP = 51  # few values, so that they compress


@dataclass(frozen=True)
class Draft:
    """A patch that is not yet compressed."""

    track_s: float
    origin_deg: Floats | None
    corner_m: Floats
    size_m: float
    finest_m: float
    sums: Floats32  # (2, I, I) power times weight, and weight

    @classmethod
    def of(cls, tile: ImageTile, track_s: float) -> Self:
        power, weight = normalised_power(tile)
        size_m = tile.pixel_m * len(power)
        sums = np.nan_to_num(np.array([power * weight, weight], np.float32))
        whole = cls(track_s, tile.origin_deg, tile.first_m - tile.pixel_m / 2, size_m, size_m / FULL_SIDE, sums)
        return whole.shrunk(FULL_SIDE)

    @property
    def side(self) -> int:
        return self.sums.shape[1]

    def shrunk(self, side: int) -> Self:
        return self if side >= self.side else replace(self, sums=np.array([_resized(x, side) for x in self.sums]))

    def patch(self) -> Patch:
        total, weight = self.sums
        levels = level_bytes(10 * np.log10(np.maximum(total / np.maximum(weight, 1e-9), 1e-9)))
        weights = np.ceil(np.clip(weight - 0.05, 0, 1) * (255 / _WEIGHT_STEP)).astype(np.uint8) * _WEIGHT_STEP
        picture = np.frombuffer(packed(levels, weights), np.uint8)
        return Patch(self.track_s, self.origin_deg, self.corner_m, self.size_m, self.finest_m, picture)


def _resized(values: Samples, side: int) -> Floats32:
    """Means over equal areas. A box filter gives those only where the ratio is whole."""
    kind = Image.Resampling.BILINEAR if len(values) % side else Image.Resampling.BOX
    return np.asarray(Image.fromarray(values).resize((side, side), kind))
