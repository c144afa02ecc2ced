"""Fine alignment of a pass: along its track, across it, in depth and in sound speed (Marston and Kennedy 2016, III-B3).

The paper's model (24) assumes a plane, and is corrected with the bathymetry. Here the rays lie on the seafloor itself,
so a patch's range shift is simply the position error along its line of sight, plus its range times the relative error
in sound speed. The envelopes are fitted first, and then the phases, whose cycles the envelopes resolve.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter1d

from rtsas.arrays import Complexes, Floats, interpolate_columns, unit
from rtsas.multipass.ambiguity import cycle_ambiguities
from rtsas.multipass.range_shifts import PATCH_CELLS, RAYS, SubApertureShifts, measure_shifts, sub_aperture_stride
from rtsas.multipass.seafloor import SeafloorModel
from rtsas.multipass.smooth_fit import SmoothFit, SmoothnessPrior, TrackObservations, smooth_fit
from rtsas.multipass.survey_pass import PassTrack, SurveyPass
from rtsas.signal.correlate import envelope_crlb_s, phase_crlb_rad

# Columns of a correction.
_POSITION = slice(0, 3)  # along the heading, across it, and down
_SOUND_SPEED = 3  # relative
_CORRECTIONS = 4

# All these values are empirical.
_MAX_ITERATIONS = 5
_CONVERGED_RMS_WAVELENGTHS = 0.02
_WIDE_SEARCH_CELLS = 12
_NARROW_SEARCH_CELLS = 2  # once the envelopes agree
_ENVELOPE_QUANTILE = 0.9  # of the patches, whose shifts must be under a resolution cell for the phase to be used
_MAX_COHERENCE = 0.95  # beyond which the seafloor's roughness limits a patch's accuracy, and not the noise
_MIN_ROLL_LEVER_WAVELENGTHS = 0.1
#: Neighbouring patches share their errors of bathymetry, so the fit's own sigmas are too small by about this factor.
_CORRELATED_ERROR_FACTOR = 3.0

# Prior sigmas.
_STEP_SIGMA_FACTOR = 3.0  # times micronavigation's own sigmas, for the second differences of position
_MIN_CURVATURE_SIGMA_CELLS = 1e-3
_POSITION_SIGMA_CELLS = np.array([1, 20, 20])
_SOUND_SPEED_SIGMA = 1e-2
_SOUND_SPEED_CURVATURE_SIGMA = 5e-7
#: From knot to knot. Left free, the sound speed combines with sway and heave to follow the soundings' errors.
_SOUND_SPEED_SLOPE_SIGMA = 2e-6

#: The sub-apertures of one pair of sides, in order along the track.
ShiftSeries = list[SubApertureShifts]


@dataclass(frozen=True)
class FineAlignment:
    survey_pass: SurveyPass  # the aligned pass
    coherent_fraction: float  # the fraction of the patches that cohere
    coherence: float  # their median
    misfit_m: float  # their median absolute residual
    converged: bool  # whether the iteration converged


def align_finely(reference: SurveyPass, other: SurveyPass, seafloor: SeafloorModel) -> FineAlignment:
    """If no patch coheres, the result has a `coherent_fraction` of zero."""
    initial = other.track
    wavelength_m = other.sides[0].aperture.beam.wavelength_m
    cell_m = other.sides[0].aperture.range_resolution_m
    strides = (initial.number - initial.number[0]) / sub_aperture_stride(other.sides[0])
    correction = np.zeros((len(strides), _CORRECTIONS))
    roll_rad = 0.0
    search_cells = _WIDE_SEARCH_CELLS
    for _ in range(_MAX_ITERATIONS):
        all_series, patches_tried = _measure_all_sides(reference, other, seafloor, search_cells)
        measured = [shifts for series in all_series for shifts in series]
        if not measured:
            return FineAlignment(other, coherent_fraction=0.0, coherence=0.0, misfit_m=0.0, converged=False)
        patches = _PatchObservations(measured, other.track, strides, correction)
        prior = _prior(measured, reference.track, initial, patches.ping_knot_position, cell_m)
        crlb_rad = phase_crlb_rad(np.minimum(patches.coherence, _MAX_COHERENCE), PATCH_CELLS)

        envelope_sigma_m = envelope_crlb_s(crlb_rad, 1 / cell_m, PATCH_CELLS)  # a bandwidth per metre gives metres
        fit = patches.fit(patches.envelope_shift_m, envelope_sigma_m, prior)
        fitted_shift_m = patches.envelope_shift_m - fit.residual
        # A patch's phase is meaningful only if its shift is nearly the same all over it.
        use_phase = np.quantile(np.abs(fitted_shift_m), _ENVELOPE_QUANTILE) < cell_m
        if use_phase:
            phase_shift_m = _phase_shifts_m(all_series, fitted_shift_m, wavelength_m / 2)
            fit = patches.fit(phase_shift_m, crlb_rad * wavelength_m / (4 * np.pi), prior)
            fitted_shift_m = phase_shift_m - fit.residual
            search_cells = _NARROW_SEARCH_CELLS
            roll_rad += _roll_correction_rad(measured, wavelength_m)

        correction = interpolate_columns(patches.ping_knot_position, np.arange(prior.knots, dtype=float), fit.knots)
        shift_m = initial.to_world(correction[:, _POSITION])
        other = other.on_track(initial.corrected(shift_m, roll_rad, relative_sound_speed=correction[:, _SOUND_SPEED]))
        converged = bool(use_phase and np.sqrt(np.mean(fitted_shift_m**2)) < _CONVERGED_RMS_WAVELENGTHS * wavelength_m)
        if converged:
            break
    track = _with_quality(other.track, reference.track, measured, patches.ping_knot_position, fit, seafloor)
    return FineAlignment(
        replace(other, track=track),
        coherent_fraction=len(patches.coherence) / RAYS / patches_tried,
        coherence=float(np.median(patches.coherence)),
        misfit_m=float(np.median(np.abs(fit.residual))),
        converged=converged,
    )


def _measure_all_sides(
    reference: SurveyPass, other: SurveyPass, seafloor: SeafloorModel, search_cells: int
) -> tuple[list[ShiftSeries], int]:
    """The sub-apertures that have a coherent patch, and the number of patches that were tried on each ray."""
    all_series = []
    patches_tried = 0
    for reference_side in reference.sides:
        for other_side in other.sides:
            series = list(measure_shifts(reference_side, other_side, seafloor, search_cells))
            patches_tried += sum(shifts.patches_tried for shifts in series)
            coherent = [shifts for shifts in series if len(shifts.range_bin)]
            if coherent:
                all_series.append(coherent)
    return all_series, patches_tried


class _PatchObservations:
    """The M patches of some sub-apertures, flattened."""

    def __init__(self, measured: ShiftSeries, track: PassTrack, strides: Floats, applied: Floats) -> None:
        """`strides` (P,) is each ping's position along the track, and `applied` (P, 4) its correction so far."""
        row = np.repeat([shifts.track_row for shifts in measured], [shifts.coherence.size for shifts in measured])
        #: (P,) in knots, of which the first is at the first sub-aperture.
        self.ping_knot_position: Floats = strides - strides[row].min()
        self.coherence: Floats = np.abs(np.concatenate([shifts.coherence.ravel() for shifts in measured])).astype(float)
        self.envelope_shift_m: Floats = np.concatenate([shifts.envelope_shift_m.ravel() for shifts in measured])
        to_patch_heading_m = np.vstack(
            [shifts.to_patch_m.reshape(-1, 3) @ track.world_from_heading[shifts.track_row] for shifts in measured]
        )
        self._jacobian = np.column_stack([unit(to_patch_heading_m), np.linalg.norm(to_patch_heading_m, axis=1)])
        self._seafloor_sigma_m = np.concatenate(
            [(shifts.parallax * shifts.extrapolation_sigma_m).ravel() for shifts in measured]
        )
        self._knot_position = self.ping_knot_position[row]
        self._applied_shift_m = np.vecdot(self._jacobian, applied[row])

    def fit(self, shift_m: Floats, sigma_m: Floats, prior: SmoothnessPrior) -> SmoothFit:
        """Solves for the total correction, and not the update, since it is the total that should be smooth."""
        total_shift_m = shift_m + self._applied_shift_m
        total_sigma_m = np.hypot(sigma_m, self._seafloor_sigma_m)
        return smooth_fit(TrackObservations(self._knot_position, self._jacobian, total_shift_m, total_sigma_m), prior)


def _prior(
    measured: ShiftSeries, reference: PassTrack, track: PassTrack, knot_position: Floats, cell_m: float
) -> SmoothnessPrior:
    """The correction may bend more where either pass's steps are uncertain, as where it coasted."""
    rows, reference_rows = np.array(sorted((shifts.track_row, shifts.reference_track_row) for shifts in measured)).T
    knots = np.arange(np.ceil(knot_position[rows[-1]]) + 1, dtype=float)
    own_m2 = interpolate_columns(knots, knot_position, track.cumulative_variance_m2)
    reference_m2 = interpolate_columns(knots, knot_position[rows], reference.cumulative_variance_m2[reference_rows])
    over_two_knots_m2 = np.abs(own_m2[2:] - own_m2[:-2]) + np.abs(reference_m2[2:] - reference_m2[:-2])
    curvature_sigma_m = _STEP_SIGMA_FACTOR * np.sqrt(over_two_knots_m2) + _MIN_CURVATURE_SIGMA_CELLS * cell_m
    sound_speed_curvature_sigma = np.full(len(curvature_sigma_m), _SOUND_SPEED_CURVATURE_SIGMA)
    return SmoothnessPrior(
        knots=len(knots),
        value_sigma=np.append(_POSITION_SIGMA_CELLS * cell_m, _SOUND_SPEED_SIGMA),
        curvature_sigma=np.column_stack([curvature_sigma_m, sound_speed_curvature_sigma]),
        slope_sigma=np.array([np.inf, np.inf, np.inf, _SOUND_SPEED_SLOPE_SIGMA]),
    )


def _phase_shifts_m(all_series: list[ShiftSeries], fitted_shift_m: Floats, cycle_m: float) -> Floats:
    """(M,) each patch's shift from its phase, unwrapped about the (M,) shifts that were fitted to the envelopes."""
    sizes = [shifts.coherence.size for series in all_series for shifts in series]
    guesses_m = iter(np.split(fitted_shift_m, np.cumsum(sizes)[:-1]))
    unwrapped_m = []
    for series in all_series:
        unwrapped_m += _unwrap_series_m(series, [next(guesses_m).reshape(RAYS, -1) for _ in series], cycle_m)
    return np.concatenate([shift_m.ravel() for shift_m in unwrapped_m])


def _unwrap_series_m(series: ShiftSeries, guesses_m: list[Floats], cycle_m: float) -> list[Floats]:
    """(RAYS, J) for each sub-aperture: unwrapped within it, then from one to the next, then against the envelopes."""
    phase_shifts_m = []
    envelope_less_phase_cycles = []
    previous_bins = previous_cycles = np.zeros(0)
    for shifts, guess_m in zip(series, guesses_m, strict=True):
        # In a narrow band the envelopes may be further from the truth than a shift of zero is, so both are tried.
        cycles, smoothness = _unwrap_cycles(shifts.coherence, np.zeros_like(guess_m))
        guided_cycles, guided_smoothness = _unwrap_cycles(shifts.coherence, guess_m / cycle_m)
        if guided_smoothness > smoothness:
            cycles = guided_cycles
        if len(previous_bins):
            step_cycles = cycles.mean(axis=0) - np.interp(shifts.range_bin, previous_bins, previous_cycles)
            cycles -= np.rint(np.median(step_cycles))
        previous_bins = shifts.range_bin
        previous_cycles = cycles.mean(axis=0)
        phase_shift_m = cycle_m * cycles
        phase_shifts_m.append(phase_shift_m)
        envelope_less_phase_cycles.append(np.median(shifts.envelope_shift_m - phase_shift_m) / cycle_m)
    ambiguities = cycle_ambiguities(np.array(envelope_less_phase_cycles))
    return [shift_m + cycle_m * whole for shift_m, whole in zip(phase_shifts_m, ambiguities, strict=True)]


def _unwrap_cycles(coherence: Complexes, guess_cycles: Floats) -> tuple[Floats, float]:
    """The phase of (RAYS, J) coherences, unwrapped about a guess, and a score of how smooth the remainder is."""
    remainder = coherence * np.exp(-2j * np.pi * guess_cycles).astype(np.complex64)
    per_ray_rad = np.angle(np.vdot(remainder[:-1], remainder[1:]))
    across_rays_rad = per_ray_rad * (np.arange(RAYS) - RAYS // 2)[:, None]
    along_range = gaussian_filter1d((remainder * np.exp(-1j * across_rays_rad)).sum(axis=0), sigma=1.0, mode="nearest")
    smooth_rad = across_rays_rad + np.unwrap(np.angle(along_range))
    unwrapped_rad = smooth_rad + np.angle(remainder * np.exp(-1j * smooth_rad))
    return guess_cycles + unwrapped_rad / (2 * np.pi), float(np.abs(along_range).sum())


def _roll_correction_rad(measured: ShiftSeries, wavelength_m: float) -> float:
    """What to add to the other pass's roll, from the difference between its rows' shifts. Zero with one row."""
    usable = [shifts for shifts in measured if abs(shifts.roll_lever_m) > _MIN_ROLL_LEVER_WAVELENGTHS * wavelength_m]
    if not usable:
        return 0.0
    lever_m = np.array([shifts.roll_lever_m for shifts in usable])
    row_product = np.array([shifts.row_product for shifts in usable])
    phase_rad = np.angle(np.where(lever_m > 0, row_product, row_product.conj()).sum())
    mean_lever_m = np.average(np.abs(lever_m), weights=np.abs(row_product) + 1e-30)
    return float(phase_rad * wavelength_m / (4 * np.pi) / mean_lever_m)


def _with_quality(
    track: PassTrack,
    reference: PassTrack,
    measured: ShiftSeries,
    knot_position: Floats,
    fit: SmoothFit,
    seafloor: SeafloorModel,
) -> PassTrack:
    """The track, with each ping's aligned sigma and coherence."""
    ordered = sorted(measured, key=lambda shifts: shifts.track_row)
    rows = [shifts.track_row for shifts in ordered]
    reference_rows = [shifts.reference_track_row for shifts in ordered]
    measured_at = knot_position[rows]

    knot_sigma_m = _CORRELATED_ERROR_FACTOR * fit.sigma[:, _POSITION]
    fit_m2 = interpolate_columns(knot_position, np.arange(len(fit.knots), dtype=float), knot_sigma_m) ** 2
    reference_m2 = interpolate_columns(knot_position, measured_at, reference.aligned_sigma_m[reference_rows] ** 2)
    parallax = np.interp(knot_position, measured_at, [np.median(shifts.parallax) for shifts in ordered])
    seafloor_bias_m = _CORRELATED_ERROR_FACTOR * seafloor.sigma_m * parallax
    # Beyond the first and last sub-apertures, the pass drifts freely.
    cumulative_m2 = track.cumulative_variance_m2
    nearest_measured_row = np.clip(np.arange(len(knot_position)), rows[0], rows[-1])
    drift_m2 = _STEP_SIGMA_FACTOR**2 * np.abs(cumulative_m2 - cumulative_m2[nearest_measured_row])
    sigma_m = np.sqrt(fit_m2 + reference_m2 + drift_m2 + seafloor_bias_m[:, None] ** 2)

    nearest = np.rint(np.interp(knot_position, measured_at, np.arange(len(rows)))).astype(int)
    coherence = np.array([np.median(np.abs(shifts.coherence)) for shifts in ordered])[nearest]
    coherence[np.abs(knot_position - measured_at[nearest]) > 1] = 0
    return replace(track, aligned_sigma_m=sigma_m, coherence=coherence)
