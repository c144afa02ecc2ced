"""The demo's picture of the imaging node's latest tiles."""

from collections import deque

import numpy as np
from PIL import Image

from rtsas.arrays import Floats32, Ints
from rtsas.bus.wire import Envelope
from rtsas.imaging.knots import normalised_power
from rtsas.messages import ImageTile

from .hil.report import sepia

_CELLS = 64  # each way in a tile
_MOST_TILES = 600  # that are kept
_REACH = 24  # tiles that are drawn each way from the latest


class QuickLook:
    def __init__(self) -> None:
        self.tiles = 0
        self._kept: deque[tuple[Ints, Floats32]] = deque(maxlen=_MOST_TILES)

    def take(self, envelopes: list[Envelope]) -> None:
        for tile in (envelope.message for envelope in envelopes if isinstance(envelope.message, ImageTile)):
            power, weight = normalised_power(tile)
            sums = np.array([power * weight, weight]).reshape(2, _CELLS, -1, _CELLS, len(power) // _CELLS)
            place = np.floor(tile.first_m / (tile.pixel_m * len(power))).astype(int)
            self._kept.append((place, sums.mean(axis=(2, 4))))
            self.tiles += 1

    def picture(self) -> Image.Image | None:
        """North is up."""
        if not self._kept:
            return None
        latest = np.median([place for place, _ in self._kept][-50:], axis=0)
        near = [(place, sums) for place, sums in self._kept if np.abs(place - latest).max() <= _REACH]
        places = np.array([place for place, _ in near])
        whole = np.zeros((2, *(np.ptp(places, axis=0) + 1) * _CELLS))
        for (north, east), (_, sums) in zip((places - places.min(axis=0)) * _CELLS, near, strict=True):
            whole[:, north : north + _CELLS, east : east + _CELLS] += sums
        image = sepia((whole[0] / np.maximum(whole[1], 1e-9))[::-1])
        return image.crop(Image.fromarray(whole[1, ::-1] > 0).getbbox())
