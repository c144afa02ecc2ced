"""Interpolates what a tile holds at its knots. It imports no kernel, so a process that only shows tiles stays small."""

import numpy as np

from rtsas.arrays import Floats32, Samples
from rtsas.messages import ImageTile

MIN_FILL = 0.25  # of the full aperture, below which a pixel is too blurred to map; empirical
_MIN_INSONIFIED_POWER = 1e-4  # of the background's; empirical


def at_pixels(knots: Samples, shape: tuple[int, ...]) -> Samples:
    """(..., I, J) from (..., K, L), by bilinear interpolation."""
    north = _linear_weights(knots.shape[-2], shape[0]).astype(knots.dtype)
    east = _linear_weights(knots.shape[-1], shape[1]).astype(knots.dtype)
    return north @ knots @ east.T


def _linear_weights(knots: int, pixels: int) -> Samples:
    """(pixels, knots)"""
    distance = np.abs(np.linspace(0, knots - 1, pixels)[:, None] - np.arange(knots))
    return np.maximum(1 - distance, 0)


def normalised_power(tile: ImageTile) -> tuple[Floats32, Floats32]:
    """(I, J) the rows' mean power over the expected background, and (I, J) its weight, which is zero off the swath."""
    weight, background_db = at_pixels(np.array([tile.weight, tile.even_db], np.float32), tile.image.shape[1:])
    amplitude = np.abs(tile.image) * np.exp(background_db * np.float32(-np.log(10) / 20))
    power = (amplitude**2).mean(axis=0)
    # At the end of a track, a narrow beam's edge may lie between two knots.
    outside_beam = (weight < 1 - MIN_FILL) & (power < _MIN_INSONIFIED_POWER)
    usable = (weight >= MIN_FILL) & ~outside_beam
    return power, weight * usable
