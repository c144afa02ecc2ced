"""Autofocus of a circle, by multilateration from a grid of patches (Marston and Kennedy's report, (1) to (24)).

Each patch's defocus gives its range error at each aspect, apart from a sinusoid that only moves the patch and a
constant that only raises it. The report differentiates those away, which amplifies the noise. Here they are fitted
together with the path. Map drift of the envelopes comes first. Then points that are bright from all aspects give the
phase.
"""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum_filter
from scipy.spatial.transform import Rotation

from rtsas.arrays import Floats, cross, interpolate_columns, unit
from rtsas.imaging.aperture import Aperture
from rtsas.imaging.autofocus import envelope_powers
from rtsas.imaging.refraction import RefractionTable
from rtsas.multipass.ambiguity import cycle_ambiguities
from rtsas.multipass.circle.scene import SubAperturePowers
from rtsas.multipass.horizontal import yaw_displacement_m
from rtsas.multipass.map_drift import map_drift
from rtsas.multipass.peaks import subsample_peak
from rtsas.multipass.seafloor import SeafloorModel
from rtsas.multipass.smooth_fit import SmoothFit, SmoothnessPrior, TrackObservations, smooth_fit

# All these values are empirical. Cells are of range resolution.
_MIN_SHARPNESS_GAIN = 1.01  # for an incoherent correction to be kept
_MIN_CORRECTION_CELLS = 0.25  # for it to be tried

# Prior sigmas towards the centre, sideways and down. In so small a scene the last two are barely observable.
_SHIFT_SIGMA_CELLS = np.array([20, 0.3, 0.1])
_RELATIVE_CURVATURE_SIGMA = np.array([1, 0.03, 0.01])

# Map drift.
_PATCHES = 3  # each way
_MIN_PEAK_SIGMAS = 5.0
_REJECTED_PEAK_SIGMAS = 1e-3  # stands in for a weaker peak, and leaves it almost no weight
_PATCH_SIGMA_CELLS = np.array([100, 100, 2])  # of a patch's own north, east and down

# Bright points.
_MIN_POINT_OVER_BACKGROUND = 4.0  # in median power over the aspects
_PEAK_WINDOW_PIXELS = 17
_MAX_POINTS = 32

# Rotation of the whole track.
_TRIAL_ROTATIONS = np.arange(-8, 9) / 5  # in widths of the array's real beam
_ROTATION_PING_STRIDE = 5
_MIN_STEERED_ELEMENTS = 3

# Phase.
_PHASE_ITERATIONS = 2
_HISTORY_SMOOTHING_PINGS = 2.5
_MIN_CLUTTER_POWER = 1e-3  # of a point's own
_RANGE_WALK_CELLS = np.arange(-5, 6) / 3  # the offsets that are searched
_PHASE_PRIOR_TIGHTENING = 3  # divides `_SHIFT_SIGMA_CELLS`
_CURVATURE_SIGMA_MEDIANS = 3  # of the common phase's second differences
_CYCLE_OVER_MIN_CURVATURE_SIGMA = 100


def corrected_aperture(aperture: Aperture, shift_m: Floats, roll_rad: float = 0.0) -> Aperture:
    """With (P, 3) shifts added to the pings' positions, and one angle to their roll."""
    rotations = Rotation.from_rotvec(aperture.world_from_body[..., 0] * roll_rad).as_matrix()
    pings = []
    for ping, ping_shift_m, rotation in zip(aperture.pings, shift_m, rotations, strict=True):
        position_m = ping.poses[0, :, 3]
        pings.append(ping.transformed(position_m, position_m + ping_shift_m, rotation))
    return Aperture(pings, aperture.config)


def autofocus_shifts_m(
    aperture: Aperture, centre_m: Floats, seafloor: SeafloorModel, advance: Callable[[], None]
) -> Floats:
    """(P, 3) shifts of the pings that focus the scene on that seafloor. All zero if there is nothing to focus on."""
    shift_m = np.zeros((len(aperture.pings), 3))
    powers = SubAperturePowers.of(aperture, centre_m, seafloor)
    for estimate_m in _INCOHERENT_STEPS:
        update_m = estimate_m(corrected_aperture(aperture, shift_m), powers)
        if np.abs(update_m).max() > _MIN_CORRECTION_CELLS * aperture.range_resolution_m:
            corrected = SubAperturePowers.of(corrected_aperture(aperture, shift_m + update_m), centre_m, seafloor)
            if _sharpness(corrected) > _MIN_SHARPNESS_GAIN * _sharpness(powers):
                shift_m = shift_m + update_m
                powers = corrected
        advance()
    points_m = _bright_points_m(powers)
    if not len(points_m):
        return shift_m
    for _ in range(_PHASE_ITERATIONS):
        update_m, point_update_m = _phase_shifts_m(corrected_aperture(aperture, shift_m), powers, points_m)
        shift_m = shift_m + update_m
        points_m = points_m + point_update_m
        advance()
    return shift_m


def _sharpness(powers: SubAperturePowers) -> float:
    """The mean squared intensity of the incoherent sum."""
    return float(np.mean(powers.power.mean(axis=0, dtype=float) ** 2))


def _bright_points_m(powers: SubAperturePowers) -> Floats:
    """(N, 3). A glint is bright at few aspects, and a point off the surface moves with aspect, so neither is found."""
    persistent = np.median(powers.power, axis=0)
    is_maximum = persistent == maximum_filter(persistent, _PEAK_WINDOW_PIXELS)
    is_bright = persistent > _MIN_POINT_OVER_BACKGROUND * np.median(persistent)
    peaks = np.flatnonzero(is_maximum & is_bright)
    brightest = peaks[np.argsort(persistent.ravel()[peaks])[-_MAX_POINTS:]]
    north, east = np.unravel_index(brightest, persistent.shape)
    return powers.point_m(north, east)


def _multilaterate(
    lines_of_sight: Floats, range_shift_m: Floats, sigma_m: Floats, prior: SmoothnessPrior
) -> tuple[Floats, SmoothFit]:
    """(K, 3) shifts of the sonar, from how much nearer than predicted N patches are along (K, N, 3) lines of sight.

    The prior is for shifts towards the centre, sideways and down, and for each patch's own north, east and down.
    """
    inwards = unit(lines_of_sight.mean(axis=1) * [1, 1, 0])
    down = np.broadcast_to([0.0, 0.0, 1.0], inwards.shape)
    world_from_radial = np.stack([inwards, cross(down, inwards), down], axis=2)
    knot, patch = np.indices(range_shift_m.shape).reshape(2, -1)
    observations = TrackObservations(
        knot_position=knot.astype(float),
        jacobian=(lines_of_sight @ world_from_radial).reshape(-1, 3),
        values=range_shift_m.ravel(),
        sigma=sigma_m.ravel(),
        group=patch,
        group_jacobian=-lines_of_sight.reshape(-1, 3),
    )
    fit = smooth_fit(observations, prior)
    return np.einsum("kij,kj->ki", world_from_radial, fit.knots), fit


def _map_drift_shifts_m(aperture: Aperture, powers: SubAperturePowers) -> Floats:
    """(P, 3) from the drift of each patch between the sub-apertures."""
    side = min(powers.grid.shape) // _PATCHES
    corners = np.indices((_PATCHES, _PATCHES)).reshape(2, -1).T * side
    drifts = [map_drift(np.sqrt(powers.power[:, None, i : i + side, j : j + side])) for i, j in corners]
    drift_pixels = np.stack([drift.shift_pixels for drift in drifts], axis=1)
    peak_sigmas = np.stack([drift.peak_sigmas for drift in drifts], axis=1)
    detected = peak_sigmas > _MIN_PEAK_SIGMAS
    if np.mean(detected) < 1 / _PATCHES**2:  # under one patch for each sub-aperture
        return np.zeros((len(aperture.pings), 3))

    lines_of_sight = unit(powers.point_m(*(corners + side // 2).T) - powers.sonar_m[:, None])
    range_shift_m = -powers.grid.pixel_m * np.vecdot(drift_pixels, lines_of_sight[..., :2])
    cell_m = aperture.range_resolution_m
    sigma_m = cell_m / np.where(detected, peak_sigmas, _REJECTED_PEAK_SIGMAS)
    prior = SmoothnessPrior(
        knots=len(powers.middle_ping),
        value_sigma=cell_m * _SHIFT_SIGMA_CELLS,
        curvature_sigma=cell_m * _RELATIVE_CURVATURE_SIGMA,
        group_sigma=cell_m * _PATCH_SIGMA_CELLS,
    )
    shift_m, _ = _multilaterate(lines_of_sight, range_shift_m, sigma_m, prior)
    return interpolate_columns(np.arange(len(aperture.pings), dtype=float), powers.middle_ping, shift_m)


def _track_rotation_shifts_m(aperture: Aperture, powers: SubAperturePowers) -> Floats:
    """(P, 3) that rotate the whole track about the centre. No range shows that error, which a misaligned DVL causes.

    The headings are kept, so the right rotation puts the bright points in the middle of the array's real beam.
    """
    head = aperture.head
    points_m = _bright_points_m(powers)
    if head.elements < _MIN_STEERED_ELEMENTS or not len(points_m):
        return np.zeros((len(aperture.pings), 3))
    centre_m = np.append(powers.grid.centre_m, 0)
    thinned = aperture.sub_aperture(np.arange(0, len(aperture.pings), _ROTATION_PING_STRIDE))
    refraction = aperture.refraction(powers.grid, powers.down_m)
    trials_rad = _TRIAL_ROTATIONS * aperture.beam.wavelength_m / (head.elements * head.spacing_m)
    energy = []
    for trial_rad in trials_rad:
        rotated = corrected_aperture(thinned, yaw_displacement_m(thinned.tx_m - centre_m, trial_rad))
        rotated_points_m = points_m + yaw_displacement_m(points_m - centre_m, trial_rad)
        energy.append(np.sum(np.abs(rotated.phase_histories(rotated_points_m, refraction)) ** 2))
    unrotated_energy = energy[len(energy) // 2]
    if not max(energy) > _MIN_SHARPNESS_GAIN * unrotated_energy:
        return np.zeros((len(aperture.pings), 3))
    best_rad = np.interp(subsample_peak(np.array(energy))[0], np.arange(len(energy)), trials_rad)
    return yaw_displacement_m(aperture.tx_m - centre_m, best_rad)


def _phase_shifts_m(aperture: Aperture, powers: SubAperturePowers, points_m: Floats) -> tuple[Floats, Floats]:
    """(P, 3) shifts of the pings and (N, 3) of the bright points, from the points' phase histories."""
    refraction = aperture.refraction(powers.grid, powers.down_m)
    cycle_m = aperture.beam.wavelength_m / 2
    history = aperture.phase_histories(points_m, refraction).sum(axis=1, dtype=complex)  # (P, N)
    # The points have equal weight, here and in the envelopes, so that a glint that crosses one does not dominate.
    limited = history / (np.abs(history) + np.median(np.abs(history), axis=0) + 1e-30)
    common_cycles = np.append(0, np.cumsum(np.angle(np.vecdot(limited[:-1], limited[1:])))) / (2 * np.pi)

    # Without the common phase, a point's own varies slowly, and the clutter of its neighbours does not.
    demodulated = history * np.exp(-2j * np.pi * common_cycles)[:, None]
    signal = gaussian_filter1d(demodulated, _HISTORY_SMOOTHING_PINGS, axis=0, mode="nearest")
    clutter_power = np.median(np.abs(demodulated - signal) ** 2, axis=0)
    clutter_power += _MIN_CLUTTER_POWER * np.mean(np.abs(signal) ** 2, axis=0)
    sigma_m = cycle_m / (2 * np.pi) * np.sqrt(clutter_power / 2) / (np.abs(signal) + 1e-30)

    envelope_less_phase_cycles = _envelope_shifts_m(aperture, points_m, refraction) / cycle_m - common_cycles
    fraction = np.angle(np.exp(2j * np.pi * envelope_less_phase_cycles).sum()) / (2 * np.pi)
    common_cycles += fraction + cycle_ambiguities(envelope_less_phase_cycles - fraction)

    own_cycles = np.unwrap(np.angle(signal), axis=0) / (2 * np.pi)
    range_shift_m = cycle_m * (common_cycles[:, None] + own_cycles - np.median(own_cycles, axis=0))
    curvature_sigma_m = _CURVATURE_SIGMA_MEDIANS * cycle_m * np.median(np.abs(np.diff(common_cycles, 2)))
    curvature_sigma_m += cycle_m / _CYCLE_OVER_MIN_CURVATURE_SIGMA
    prior = SmoothnessPrior(
        knots=len(history),
        value_sigma=aperture.range_resolution_m * _SHIFT_SIGMA_CELLS / _PHASE_PRIOR_TIGHTENING,
        curvature_sigma=curvature_sigma_m * _RELATIVE_CURVATURE_SIGMA,
        group_sigma=np.full(3, aperture.range_resolution_m),
    )
    lines_of_sight = unit(points_m - aperture.phase_centre_m[:, None])
    _, first_fit = _multilaterate(lines_of_sight, range_shift_m, sigma_m, prior)
    # A dim point may have slipped by whole cycles, which its residuals now show.
    slip_m = cycle_m * np.rint(first_fit.residual.reshape(range_shift_m.shape) / cycle_m)
    shift_m, fit = _multilaterate(lines_of_sight, range_shift_m - slip_m, sigma_m, prior)
    return shift_m, fit.groups.reshape(-1, 3)


def _envelope_shifts_m(aperture: Aperture, points_m: Floats, refraction: RefractionTable) -> Floats:
    """(P,) how much nearer than predicted the points' envelopes peak, all taken together."""
    power = envelope_powers(aperture, points_m, refraction, -2 * aperture.range_resolution_m * _RANGE_WALK_CELLS)
    envelope = np.sqrt((power / (power.sum(axis=0) + 1e-30)).sum(axis=2))  # (offsets, P)
    peaks = [subsample_peak(of_ping)[0] for of_ping in envelope.T]
    return np.interp(peaks, np.arange(len(_RANGE_WALK_CELLS)), _RANGE_WALK_CELLS) * aperture.range_resolution_m


_INCOHERENT_STEPS = (
    _map_drift_shifts_m,
    _track_rotation_shifts_m,
    _map_drift_shifts_m,
    _track_rotation_shifts_m,
    _map_drift_shifts_m,
)
STEPS = len(_INCOHERENT_STEPS) + _PHASE_ITERATIONS  # the most calls of `advance`
