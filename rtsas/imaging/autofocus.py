"""Phase-gradient autofocus, for a sonar whose beam slides past its targets.

Bright points stand in for the rows of the classic method, and each ping's part in them for the phase history. A point
is seen by only some pings, and its own offset adds a gradient, so the two kinds of gradient are fitted in turn.
"""

import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum_filter

from rtsas.arrays import Complexes, Floats, Floats32
from rtsas.imaging.look import Look
from rtsas.imaging.pixels import Grid

_WINDOWS = 0.0, 0.0, 0.01, 0.02, 0.03, 0.03  # smoothing of the histories, in apertures; it keeps out the neighbours
_BRIGHT = 30.0  # times the median power. Speckle does not get there, and must not be focused
_APART_CELLS, _MOST_POINTS, _TURNS = 15, 64, 30
_GAIN = 1.03  # in sharpness, for a correction to be kept
_WEAK = 0.003  # of the strongest link between two pings, below which the navigation is believed


def autofocus(look: Look, grid: Grid, down_m: Floats) -> bool:
    """Sets the look's error for each ping, alike for all rows. False if the image is best left as it is."""
    if len(look.shots) < 4:
        return False
    rays, power = look.refraction(grid, down_m), _power(look, grid, down_m)
    apart = max(round(_APART_CELLS * look.beam.pixel_m / grid.pixel_m), 3)
    for window in _WINDOWS:
        peaks = np.flatnonzero((power == maximum_filter(power, apart)) & (power > _BRIGHT * _ordinary(power)))
        if not len(peaks):
            break
        north, east = np.unravel_index(peaks[np.argsort(power.ravel()[peaks])[-_MOST_POINTS:]], power.shape)
        points_m = np.column_stack([grid.axes_m[0][north], grid.axes_m[1][east], down_m[north, east]])
        before_m, phase_rad = look.error_m, _phase_error(look.responses(points_m, rays), window)
        look.error_m = before_m - phase_rad * look.beam.wavelength_m / (2 * np.pi)
        if _sharpness(after := _power(look, grid, down_m)) > _GAIN * _sharpness(power):
            power = after
        else:
            look.error_m = before_m
    return bool(look.error_m.any())


def _power(look: Look, grid: Grid, down_m: Floats) -> Floats32:
    return (np.abs(look.image(grid, down_m)) ** 2).sum(axis=0)


def _ordinary(power: Floats32) -> float:
    """The seafloor's level, where part of the grid may be unlit."""
    lit = power[power > 1e-3 * np.quantile(power, 0.9)]
    return float(np.median(lit)) if len(lit) else np.inf


def _sharpness(power: Floats32) -> float:
    return float(np.square(power, dtype=float).sum() / max(power.sum(dtype=float) ** 2, 1e-300))


def _phase_error(responses: Complexes, window: float) -> Floats:
    """(P,) from (P, rows, N), with no mean and no slope, which would only move the image."""
    history = responses.astype(complex)
    energy = (np.abs(history) ** 2).sum(axis=(1, 2))
    if window:
        history = gaussian_filter1d(history, window * energy.sum() ** 2 / (energy @ energy), axis=0, mode="nearest")
    links = (history[1:] * history[:-1].conj()).sum(axis=1)
    of_points, floor = np.ones(links.shape[1], complex), _WEAK * np.abs(links).sum(axis=1).max()
    for _ in range(_TURNS):
        gradient_rad = np.angle(links @ of_points.conj() + floor)
        of_points = np.exp(1j * np.angle(np.exp(-1j * gradient_rad) @ links))
    phase_rad, pings = np.append(0, np.cumsum(gradient_rad)), np.arange(len(energy))
    return phase_rad - np.polynomial.Polynomial.fit(pings, phase_rad, 1, w=np.sqrt(energy))(pings)
