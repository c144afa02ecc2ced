"""What a mosaic needs of an image tile, which is a quarter of its size or less."""

from dataclasses import dataclass

import numpy as np

from rtsas.arrays import Floats, Floats32
from rtsas.imaging.knots import at_pixels, evened
from rtsas.messages import ImageTile


@dataclass(frozen=True)
class PowerTile:
    """Places are as in `ImageTile`."""

    first_m: Floats
    pixel_m: float
    sonar_m: Floats
    power: Floats32  # (I, I) over an ordinary seafloor's; negative off the swath
    weight: Floats32  # (K, K) at the knots
    sharpened: bool  # by autofocus

    @staticmethod
    def of(tile: ImageTile, sharpened: bool) -> "PowerTile":
        power, weight = evened(tile)
        power = np.where(weight > 0, power, -1).astype(np.float32)
        return PowerTile(tile.first_m, tile.pixel_m, tile.sonar_m, power, tile.weight.astype(np.float32), sharpened)

    def weighted(self) -> tuple[Floats32, Floats32]:
        """(I, I) the power and its weight, both zero off the swath."""
        return np.maximum(self.power, 0), at_pixels(self.weight, self.power.shape) * (self.power >= 0)
