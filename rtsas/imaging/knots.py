"""Reads what a tile holds at its knots. It loads no kernel, so that those who only watch tiles stay small."""

import numpy as np

from rtsas.arrays import Floats32, Samples
from rtsas.messages import ImageTile

MIN_FILL = 0.25  # below which a pixel is too blurred to map
_UNLIT = 1e-4  # of an ordinary seafloor's power


def at_pixels(knots: Samples, shape: tuple[int, ...]) -> Samples:
    """(..., I, J) from (..., K, L), bilinearly."""
    north, east = (
        np.maximum(1 - np.abs(np.linspace(0, count - 1, pixels)[:, None] - np.arange(count)), 0).astype(knots.dtype)
        for count, pixels in zip(knots.shape[-2:], shape, strict=True)
    )
    return north @ knots @ east.T


def evened(tile: ImageTile) -> tuple[Floats32, Floats32]:
    """(I, J) the rows' mean power over an ordinary seafloor's, and its weight, which is zero off the swath."""
    shape = tile.image.shape[1:]
    weight, even_db = at_pixels(np.array([tile.weight, tile.even_db], np.float32), shape)
    amplitude = np.abs(tile.image) * np.exp(even_db * np.float32(-np.log(10) / 20))
    power = (amplitude**2).mean(axis=0)
    # At the end of a track, a narrow beam's edge may lie between two knots.
    unlit = (weight < 1 - MIN_FILL) & (power < _UNLIT)
    return power, weight * ((weight >= MIN_FILL) & ~unlit)
