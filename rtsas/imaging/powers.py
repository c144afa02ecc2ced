"""The part of an image tile that a mosaic needs, in a quarter of the memory or less."""

from dataclasses import dataclass

import numpy as np

from rtsas.arrays import Floats, Floats32
from rtsas.imaging.knots import at_pixels, normalised_power
from rtsas.messages import ImageTile

_OFF_SWATH = -1  # in place of a power


@dataclass(frozen=True)
class PowerTile:
    """An image tile's normalised power. Positions are as in `ImageTile`."""

    first_m: Floats
    pixel_m: float
    sonar_m: Floats
    power: Floats32  # (I, I) over the expected background; negative off the swath
    weight: Floats32  # (K, K) at the knots
    sharpened: bool  # by autofocus

    @staticmethod
    def of(tile: ImageTile, sharpened: bool) -> "PowerTile":
        power, weight = normalised_power(tile)
        power = np.where(weight > 0, power, _OFF_SWATH).astype(np.float32)
        return PowerTile(tile.first_m, tile.pixel_m, tile.sonar_m, power, tile.weight.astype(np.float32), sharpened)

    def weighted(self) -> tuple[Floats32, Floats32]:
        """(I, I) the power and its weight, both zero off the swath."""
        on_swath = self.power >= 0
        return np.maximum(self.power, 0), at_pixels(self.weight, self.power.shape) * on_swath
