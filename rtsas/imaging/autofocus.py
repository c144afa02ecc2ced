"""Phase-gradient autofocus (PGA), for a stripmap sonar whose beam slides past its targets.

Bright points take the place of the range lines of spotlight PGA, and each ping's contribution to a point is its phase
history. A point is seen by only some pings, and an offset in its position adds a phase gradient of its own, so the
pings' gradients and the points' are estimated alternately.

The envelopes supply what phase cannot: errors of whole wavelengths, and a linear phase error. The latter only shifts a
radar's image, but here it also moves a point out of the real beam of each ping's array.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum_filter

from rtsas.arrays import Complexes, Floats, Floats32
from rtsas.imaging.aperture import Aperture
from rtsas.imaging.knots import at_pixels
from rtsas.imaging.pixels import PixelGrid
from rtsas.imaging.refraction import RefractionTable


class _PgaIteration(NamedTuple):
    smoothing_apertures: float  # the sigma of a low-pass on the phase histories, which rejects neighbouring scatterers
    use_envelopes: bool


# All these values are empirical.
_ITERATIONS = (
    _PgaIteration(0.0, use_envelopes=False),
    _PgaIteration(0.0, use_envelopes=True),
    _PgaIteration(0.0, use_envelopes=True),
    _PgaIteration(0.01, use_envelopes=False),
    _PgaIteration(0.02, use_envelopes=False),
    _PgaIteration(0.03, use_envelopes=False),
)
_MIN_PINGS = 4
_MIN_SHARPNESS_GAIN = 1.03  # for an iteration's correction to be kept

_MIN_POINT_OVER_BACKGROUND = 30.0  # in power, 15 dB. Speckle does not reach it, and must not be focused
_PEAK_WINDOW_PIXELS = 30  # a point is the brightest pixel in a window of this width
_MAX_POINTS = 64
_BRIGHT_QUANTILE = 0.9
_MIN_INSONIFIED_POWER = 1e-3  # of that quantile

_RANGE_WALK_CELLS = np.arange(-12, 13) / 4  # the offsets that are searched, in resolution cells
_MIN_ENVELOPE_OVER_MEDIAN = 8.0  # of the ping's own search, for its envelope to be used
_MIN_ENVELOPE_OVER_BRIGHTEST = 0.03  # of all the pings'
_STEERING_ANGLES = 41  # searched between the first nulls of the array's real beam
_MIN_STEERED_ELEMENTS = 3

_ALTERNATIONS = 30  # between the pings' gradients and the points'
_REGULARISATION = 0.003  # of the strongest product of adjacent pings. Weaker pairs tend to a gradient of zero


def autofocus(aperture: Aperture, grid: PixelGrid, down_m: Floats) -> bool:
    """Sets `aperture.path_error_m`, the same for all rows. False if no correction made the image sharper."""
    if len(aperture.pings) < _MIN_PINGS:
        return False
    # On coarser pixels, an image would seem sharper if a point were merely moved on to a pixel's centre.
    grid = PixelGrid.around(grid.centre_m, grid.size_m, aperture.beam.pixel_m / 2)
    down_m = at_pixels(down_m, grid.shape)
    refraction = aperture.refraction(grid, down_m)
    power = _image_power(aperture, grid, down_m)
    for iteration in _ITERATIONS:
        points_m = _bright_points_m(power, grid, down_m)
        if not len(points_m):
            break
        previous_error_m = aperture.path_error_m
        _correct_path_error(aperture, points_m, refraction, iteration)
        corrected_power = _image_power(aperture, grid, down_m)
        if _sharpness(corrected_power) > _MIN_SHARPNESS_GAIN * _sharpness(power):
            power = corrected_power
        else:
            aperture.path_error_m = previous_error_m
    return bool(aperture.path_error_m.any())


def envelope_powers(aperture: Aperture, points_m: Floats, refraction: RefractionTable, offsets_m: Floats) -> Floats:
    """(O, P, N) each ping's power from each of (N, 3) points, with its paths lengthened by each of (O,) offsets."""
    error_m = aperture.path_error_m
    powers = []
    for offset_m in offsets_m:
        aperture.path_error_m = error_m + offset_m
        powers.append((np.abs(aperture.phase_histories(points_m, refraction)) ** 2).sum(axis=1))
    aperture.path_error_m = error_m
    return np.array(powers)


def _correct_path_error(
    aperture: Aperture, points_m: Floats, refraction: RefractionTable, iteration: _PgaIteration
) -> None:
    if iteration.use_envelopes:
        aperture.path_error_m = aperture.path_error_m + _range_walk_m(aperture, points_m, refraction)
    phase_rad = _phase_error_rad(aperture.phase_histories(points_m, refraction), iteration.smoothing_apertures)
    aperture.path_error_m = aperture.path_error_m - phase_rad * aperture.beam.wavelength_m / (2 * np.pi)
    if iteration.use_envelopes:
        aperture.path_error_m = aperture.path_error_m + _linear_error_m(aperture, points_m, refraction)


def _image_power(aperture: Aperture, grid: PixelGrid, down_m: Floats) -> Floats32:
    return (np.abs(aperture.image(grid, down_m)) ** 2).sum(axis=0)


def _bright_points_m(power: Floats32, grid: PixelGrid, down_m: Floats) -> Floats:
    """(N, 3) the brightest local maxima of an (I, J) image."""
    is_maximum = power == maximum_filter(power, _PEAK_WINDOW_PIXELS)
    is_bright = power > _MIN_POINT_OVER_BACKGROUND * _background_power(power)
    peaks = np.flatnonzero(is_maximum & is_bright)
    brightest = peaks[np.argsort(power.ravel()[peaks])[-_MAX_POINTS:]]
    north, east = np.unravel_index(brightest, power.shape)
    return np.column_stack([grid.axes_m[0][north], grid.axes_m[1][east], down_m[north, east]])


def _background_power(power: Floats32) -> float:
    """The median over the part of the grid that is insonified."""
    insonified = power[power > _MIN_INSONIFIED_POWER * np.quantile(power, _BRIGHT_QUANTILE)]
    return float(np.median(insonified)) if len(insonified) else np.inf


def _sharpness(power: Floats32) -> float:
    """The sum of squared intensity, normalised by the energy."""
    return float(np.square(power, dtype=float).sum() / max(power.sum(dtype=float) ** 2, 1e-300))


def _range_walk_m(aperture: Aperture, points_m: Floats, refraction: RefractionTable) -> Floats:
    """(P,) the path error that the points' envelopes show, in whole wavelengths so that the phase is unchanged."""
    _, range_resolution_m = aperture.beam.resolution_m
    offsets_m = _RANGE_WALK_CELLS * (2 * range_resolution_m)
    power = envelope_powers(aperture, points_m, refraction, offsets_m).sum(axis=2)
    threshold = np.maximum(
        _MIN_ENVELOPE_OVER_MEDIAN * np.median(power, axis=0), _MIN_ENVELOPE_OVER_BRIGHTEST * np.max(power)
    )
    detected = np.max(power, axis=0) > threshold
    indices = np.arange(len(aperture.pings))
    if not detected.any():
        return np.zeros(len(indices))
    walk_m = np.interp(indices, indices[detected], offsets_m[np.argmax(power, axis=0)[detected]])
    return np.rint(walk_m / aperture.beam.wavelength_m) * aperture.beam.wavelength_m


def _linear_error_m(aperture: Aperture, points_m: Floats, refraction: RefractionTable) -> Floats:
    """(P,) the linear path error that moves the points along the track to where single pings receive most power."""
    head = aperture.head
    if head.elements < _MIN_STEERED_ELEMENTS:
        return np.zeros(len(aperture.pings))
    middle = len(aperture.pings) // 2
    axis = aperture.axis[middle]
    sines = np.linspace(-1, 1, _STEERING_ANGLES) * aperture.beam.wavelength_m / (head.elements * head.spacing_m)
    range_m = np.linalg.norm(points_m - aperture.tx_m[middle], axis=1)
    steered_m = points_m + np.multiply.outer(np.outer(sines, range_m), axis)
    histories = aperture.phase_histories(steered_m.reshape(-1, 3), refraction)
    power = (np.abs(histories) ** 2).sum(axis=1).reshape(-1, _STEERING_ANGLES, len(points_m))
    best = power.sum(axis=(0, 2)).argmax()
    along_track_m = aperture.tx_m @ axis
    centroid_m = np.average(along_track_m, weights=power[:, best].sum(axis=1) + 1e-30)
    return 2 * sines[best] * (along_track_m - centroid_m)


def _phase_error_rad(histories: Complexes, smoothing_apertures: float) -> Floats:
    """(P,) from (P, rows, N) phase histories, with its mean and slope removed."""
    history = histories.astype(complex)
    energy = (np.abs(history) ** 2).sum(axis=(1, 2))
    if not energy.any():  # the points lie where the sonar heard nothing
        return np.zeros(len(energy))
    if smoothing_apertures:
        # The aperture's length is taken as the effective number of pings that share the energy.
        sigma_pings = smoothing_apertures * energy.sum() ** 2 / (energy @ energy)
        history = gaussian_filter1d(history, sigma_pings, axis=0, mode="nearest")
    products = (history[1:] * history[:-1].conj()).sum(axis=1)  # (P - 1, N)
    point_phasors = np.ones(products.shape[1], complex)
    regularisation = _REGULARISATION * np.abs(products).sum(axis=1).max()
    for _ in range(_ALTERNATIONS):
        gradient_rad = np.angle(products @ point_phasors.conj() + regularisation)
        point_phasors = np.exp(1j * np.angle(np.exp(-1j * gradient_rad) @ products))
    phase_rad = np.append(0, np.cumsum(gradient_rad))
    indices = np.arange(len(energy))
    trend = np.polynomial.Polynomial.fit(indices, phase_rad, 1, w=np.sqrt(energy))
    return phase_rad - trend(indices)
