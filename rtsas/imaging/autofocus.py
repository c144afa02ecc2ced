"""Phase-gradient autofocus, for a sonar whose beam slides past its targets.

Bright points stand in for the rows of the classic method, and each ping's part in them for the phase history. A point
is seen by only some pings, and its own offset adds a gradient, so the two kinds of gradient are fitted in turn.
The envelopes add what phase cannot show: errors of whole wavelengths, and a steady gradient, which only moves a
radar's image but here takes a point out of each ping's own beam.
"""

import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum_filter

from rtsas.arrays import Complexes, Floats, Floats32
from rtsas.imaging.aperture import Aperture
from rtsas.imaging.knots import at_pixels
from rtsas.imaging.pixels import PixelGrid
from rtsas.imaging.refraction import Refraction

#: The smoothing of the histories in apertures, which keeps out the neighbours, and whether the envelopes are used too.
_ROUNDS = (0.0, False), (0.0, True), (0.0, True), (0.01, False), (0.02, False), (0.03, False)
_WALK_CELLS = np.arange(-12, 13) / 4
_BRIGHT = 30.0  # times the median power. Speckle does not get there, and must not be focused
_APART = 30
_MOST_POINTS = 64
_TURNS = 30
_STEERS = 41
_CLEAR, _DIM = 8.0, 0.03  # times the level around it, and the brightest ping's, for an envelope to count
_GAIN = 1.03  # in sharpness, for a correction to be kept
_WEAK = 0.003  # of the strongest link between two pings, below which the navigation is believed


def autofocus(look: Aperture, grid: PixelGrid, down_m: Floats) -> bool:
    """Sets the look's error for each ping, alike for all rows. False if the image is best left as it is."""
    if len(look.pings) < 4:
        return False
    # On coarser pixels, an image would seem sharper if a point were merely moved on to one.
    grid = PixelGrid.around(grid.centre_m, grid.size_m, look.beam.pixel_m / 2)
    down_m = at_pixels(down_m, grid.shape)
    rays = look.refraction(grid, down_m)
    power = _power(look, grid, down_m)
    for window, walks in _ROUNDS:
        peaks = np.flatnonzero((power == maximum_filter(power, _APART)) & (power > _BRIGHT * _ordinary(power)))
        if not len(peaks):
            break
        north, east = np.unravel_index(peaks[np.argsort(power.ravel()[peaks])[-_MOST_POINTS:]], power.shape)
        points_m = np.column_stack([grid.axes_m[0][north], grid.axes_m[1][east], down_m[north, east]])
        before_m = look.error_m
        if walks:
            look.error_m = before_m + _walk_m(look, points_m, rays)
        phase_rad = _phase_error(look.responses(points_m, rays), window)
        look.error_m = look.error_m - phase_rad * look.beam.wavelength_m / (2 * np.pi)
        if walks:
            look.error_m += _steady_error_m(look, points_m, rays)
        if _sharpness(after := _power(look, grid, down_m)) > _GAIN * _sharpness(power):
            power = after
        else:
            look.error_m = before_m
    return bool(look.error_m.any())


def _power(look: Aperture, grid: PixelGrid, down_m: Floats) -> Floats32:
    return (np.abs(look.image(grid, down_m)) ** 2).sum(axis=0)


def _ordinary(power: Floats32) -> float:
    """The seafloor's level, where part of the grid may be unlit."""
    lit = power[power > 1e-3 * np.quantile(power, 0.9)]
    return float(np.median(lit)) if len(lit) else np.inf


def _sharpness(power: Floats32) -> float:
    return float(np.square(power, dtype=float).sum() / max(power.sum(dtype=float) ** 2, 1e-300))


def envelopes(look: Aperture, points_m: Floats, rays: Refraction, errors_m: Floats) -> Floats:
    """(E, P, N) the power that each ping has from each point, if its paths are longer by each of those errors."""
    before_m = look.error_m
    power = []
    for error_m in errors_m:
        look.error_m = before_m + error_m
        power.append((np.abs(look.responses(points_m, rays)) ** 2).sum(axis=1))
    look.error_m = before_m
    return np.array(power)


def _walk_m(look: Aperture, points_m: Floats, rays: Refraction) -> Floats:
    """(P,) the error that the points' envelopes show, which the phase gives only within a wavelength."""
    cell_m = 2 * look.beam.resolution_m[1]
    pings = np.arange(len(look.pings))
    power = envelopes(look, points_m, rays, _WALK_CELLS * cell_m).sum(axis=2)
    clear = np.max(power, axis=0) > np.maximum(_CLEAR * np.median(power, axis=0), _DIM * np.max(power))
    if not clear.any():
        return np.zeros(len(pings))
    # Whole wavelengths leave the phase as it was.
    walk_m = np.interp(pings, pings[clear], _WALK_CELLS[np.argmax(power, axis=0)[clear]] * cell_m)
    return np.rint(walk_m / look.beam.wavelength_m) * look.beam.wavelength_m


def _steady_error_m(look: Aperture, points_m: Floats, rays: Refraction) -> Floats:
    """(P,) which moves the points along the track to where the pings, each on its own, hear them best."""
    head = look.head
    middle = len(look.pings) // 2
    if head.elements < 3:
        return np.zeros(len(look.pings))
    sines = np.linspace(-1, 1, _STEERS) * look.beam.wavelength_m / (head.elements * head.spacing_m)
    range_m = np.linalg.norm(points_m - look.tx_m[middle], axis=1)
    moved_m = points_m + np.multiply.outer(np.outer(sines, range_m), look.axis[middle])
    power = (np.abs(look.responses(moved_m.reshape(-1, 3), rays)) ** 2).sum(axis=1).reshape(-1, _STEERS, len(points_m))
    best = power.sum(axis=(0, 2)).argmax()
    along_m = look.tx_m @ look.axis[middle]
    return 2 * sines[best] * (along_m - np.average(along_m, weights=power[:, best].sum(axis=1) + 1e-30))


def _phase_error(responses: Complexes, window: float) -> Floats:
    """(P,) from (P, rows, N), with no mean and no slope."""
    history = responses.astype(complex)
    energy = (np.abs(history) ** 2).sum(axis=(1, 2))
    if window:
        history = gaussian_filter1d(history, window * energy.sum() ** 2 / (energy @ energy), axis=0, mode="nearest")
    links = (history[1:] * history[:-1].conj()).sum(axis=1)
    of_points = np.ones(links.shape[1], complex)
    floor = _WEAK * np.abs(links).sum(axis=1).max()
    for _ in range(_TURNS):
        gradient_rad = np.angle(links @ of_points.conj() + floor)
        of_points = np.exp(1j * np.angle(np.exp(-1j * gradient_rad) @ links))
    phase_rad = np.append(0, np.cumsum(gradient_rad))
    pings = np.arange(len(energy))
    return phase_rad - np.polynomial.Polynomial.fit(pings, phase_rad, 1, w=np.sqrt(energy))(pings)
