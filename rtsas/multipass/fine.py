"""Corrects a pass along its track, across it, in depth and in sound speed (Marston and Kennedy 2016, III-B3).

The paper's model (24) is a flat plane's, put right by the bathymetry. Here the rays lie on the seafloor itself, so a
shift is simply the correction along the line of sight, plus the range times the sound speed's. Envelopes come first,
and then the phase, which they put on its cycle.
"""

from dataclasses import dataclass, replace
from operator import itemgetter

import numpy as np
from scipy.ndimage import gaussian_filter1d

from rtsas.arrays import Complexes, Floats, interpolate_columns, unit
from rtsas.multipass.seafloor import SeafloorModel
from rtsas.multipass.smooth_fit import Fit, Measured, Prior, smooth_fit, whole_cycles
from rtsas.multipass.stations import PATCH_CELLS, RAYS, Station, stations, stride
from rtsas.multipass.survey_pass import PassTrack, SurveyPass
from rtsas.signal.correlate import coarse_sigma_s, phase_sigma_rad

_ROUNDS = 5
_SEARCH_CELLS = 12, 2  # at first, and once the envelopes agree
_SETTLED = 0.02  # wavelengths
_LOOSER = 3.0  # times micronavigation's own sigmas, by which the corrections may bend
_FASTER_BEND = 5e-7
#: Of the sound speed, from knot to knot. Left free, it joins sway and heave to follow the soundings' errors.
_FASTER_SLOPE = 2e-6
_BEST_COHERENCE = 0.95  # beyond which it is the seafloor's roughness that limits a patch
#: Neighbouring patches share their errors of bathymetry, so the fit's own sigmas are too small.
_SHARED = 3.0


@dataclass(frozen=True)
class FineAlignment:
    scan: SurveyPass
    share: float  # of the patches, which cohere
    coherence: float  # their median
    misfit_m: float  # their median
    settled: bool


def finely_aligned(reference: SurveyPass, other: SurveyPass, floor: SeafloorModel) -> FineAlignment:
    """With a `share` of zero, the scan is as it was."""
    start = other.track
    side = other.sides[0]
    wavelength_m = side.aperture.beam.wavelength_m
    cell_m = side.aperture.cell_m
    place = (start.number - start.number[0]) / stride(side)
    total = np.zeros((len(place), 4))
    roll_rad = 0.0
    search_cells = _SEARCH_CELLS[0]
    for _ in range(_ROUNDS):
        runs = [
            list(stations(first, second, floor, search_cells)) for first in reference.sides for second in other.sides
        ]
        tried = sum(each.patches for run in runs for each in run)
        runs = [kept for run in runs if (kept := [each for each in run if len(each.patch)])]
        if not (found := [each for run in runs for each in run]):
            return FineAlignment(other, 0.0, 0.0, 0.0, False)
        patches = _Patches(found, other.track, place, total)
        prior = _prior(found, reference.track, start, patches.place, cell_m)
        sigma_rad = phase_sigma_rad(np.minimum(patches.coherence, _BEST_COHERENCE), PATCH_CELLS)
        envelope_m = np.concatenate([each.shift_m.ravel() for each in found])
        fit = patches.fit(envelope_m, coarse_sigma_s(sigma_rad, 1 / cell_m, PATCH_CELLS), prior)
        smooth_m = envelope_m - fit.misfit
        # A patch's phase holds only if its shift is nearly the same all over it.
        if phased := np.quantile(np.abs(smooth_m), 0.9) < cell_m:
            phase_m = _phase_shifts_m(runs, smooth_m, wavelength_m / 2)
            fit = patches.fit(phase_m, sigma_rad * wavelength_m / (4 * np.pi), prior)
            smooth_m = phase_m - fit.misfit
            search_cells = _SEARCH_CELLS[1]
            roll_rad += _roll_rad(found, wavelength_m)
        total = interpolate_columns(patches.place, np.arange(prior.knots, dtype=float), fit.knots)
        other = other.along(start.changed(start.in_world(total[:, :3]), roll_rad, faster=total[:, 3]))
        if settled := bool(phased and np.sqrt(np.mean(smooth_m**2)) < _SETTLED * wavelength_m):
            break
    track = _with_quality(other.track, reference.track, found, patches.place, fit, floor)
    share = len(envelope_m) / RAYS / tried
    coherence, misfit_m = np.median([patches.coherence, np.abs(fit.misfit)], axis=1).tolist()
    return FineAlignment(replace(other, track=track), share, coherence, misfit_m, settled)


class _Patches:
    """Those of some stations, in one list."""

    def __init__(self, found: list[Station], track: PassTrack, place: Floats, total: Floats) -> None:
        """`total` (P, 4) is the correction that the track already has."""
        row = np.repeat([each.row for each in found], [each.value.size for each in found])
        #: (P,) in knots, which span the stations.
        self.place: Floats = place - place[row].min()
        self.coherence: Floats = np.abs(np.concatenate([each.value.ravel() for each in found])).astype(float)
        legs_m = np.vstack([each.leg_m.reshape(-1, 3) @ track.world_from_heading[each.row] for each in found])
        self._rows = np.column_stack([unit(legs_m), np.linalg.norm(legs_m, axis=1)])
        self._stray_m = np.concatenate([(each.parallax * each.stray_m).ravel() for each in found])
        self._place = self.place[row]
        self._had_m = np.vecdot(self._rows, total[row])

    def fit(self, shift_m: Floats, sigma_m: Floats, prior: Prior) -> Fit:
        """The whole correction, since it is that which should be smooth."""
        return smooth_fit(
            Measured(self._place, self._rows, shift_m + self._had_m, np.hypot(sigma_m, self._stray_m)), prior
        )


def _prior(found: list[Station], reference: PassTrack, track: PassTrack, place: Floats, cell_m: float) -> Prior:
    """A correction may bend where either pass's steps are unsure, as where it coasted."""
    rows, others = np.array(sorted((each.row, each.reference_row) for each in found)).T
    knots = np.arange(np.ceil(place[rows[-1]]) + 1, dtype=float)
    own_m2, other_m2 = (np.cumsum(each.step_sigma_m**2, axis=0) for each in (track, reference))
    summed_m2 = interpolate_columns(knots, place, own_m2), interpolate_columns(knots, place[rows], other_m2[others])
    spans_m2 = sum(np.abs(each[2:] - each[:-2]) for each in summed_m2)
    bend = np.column_stack([_LOOSER * np.sqrt(spans_m2) + 1e-3 * cell_m, np.full(len(knots[2:]), _FASTER_BEND)])
    size = np.array([cell_m, 20 * cell_m, 20 * cell_m, 1e-2])
    slope = np.array([np.inf, np.inf, np.inf, _FASTER_SLOPE])
    return Prior(len(knots), size, bend, slope=slope)


def _phase_shifts_m(runs: list[list[Station]], smooth_m: Floats, cycle_m: float) -> Floats:
    """Each patch's, unwrapped about the smooth shifts: across the rays, along them, and from station to station."""
    shifts_m = []
    taken = 0
    for run in runs:
        phases = []
        gaps = []
        last = None
        for station in run:
            about_m = smooth_m[taken : (taken := taken + station.value.size)].reshape(RAYS, -1)
            # In a narrow band the envelopes may be further from the truth than no shift at all is.
            cycles, _ = max(
                (_unwrapped_cycles(station.value, share * about_m / cycle_m) for share in (0, 1)), key=itemgetter(1)
            )
            if last:
                cycles -= np.rint(np.median(cycles.mean(axis=0) - np.interp(station.patch, *last)))
            last = station.patch, cycles.mean(axis=0)
            phases.append(cycle_m * cycles)
            gaps.append(np.median(station.shift_m - phases[-1]) / cycle_m)
        whole = whole_cycles(np.array(gaps))
        shifts_m += [(each + cycle_m * more).ravel() for each, more in zip(phases, whole, strict=True)]
    return np.concatenate(shifts_m)


def _unwrapped_cycles(value: Complexes, about: Floats) -> tuple[Floats, float]:
    """(RAYS, J) of one station's coherences, given a guess at them. And how smooth that leaves their phase."""
    value = value * np.exp(-2j * np.pi * about).astype(np.complex64)
    across_rad = np.angle(np.vdot(value[:-1], value[1:])) * (np.arange(RAYS) - RAYS // 2)[:, None]
    along = gaussian_filter1d((value * np.exp(-1j * across_rad)).sum(axis=0), 1.0, mode="nearest")
    smooth_rad = across_rad + np.unwrap(np.angle(along))
    return about + (smooth_rad + np.angle(value * np.exp(-1j * smooth_rad))) / (2 * np.pi), float(np.abs(along).sum())


def _roll_rad(found: list[Station], wavelength_m: float) -> float:
    """What the other's roll is short by, from the difference between its rows' shifts. Zero with one row."""
    if not (found := [each for each in found if abs(each.roll_m) > wavelength_m / 10]):
        return 0.0
    levers_m = np.array([each.roll_m for each in found])
    between = np.array([each.roll for each in found])
    phase_rad = np.angle(np.where(levers_m > 0, between, between.conj()).sum())
    return float(phase_rad * wavelength_m / (4 * np.pi) / np.average(np.abs(levers_m), weights=np.abs(between) + 1e-30))


def _with_quality(
    track: PassTrack, reference: PassTrack, found: list[Station], place: Floats, fit: Fit, floor: SeafloorModel
) -> PassTrack:
    ordered = sorted(found, key=lambda each: each.row)
    rows = [each.row for each in ordered]
    others = [each.reference_row for each in ordered]
    fitted_m2 = interpolate_columns(place, np.arange(len(fit.knots), dtype=float), _SHARED * fit.sigma[:, :3]) ** 2
    inherited_m2 = interpolate_columns(place, place[rows], reference.aligned_sigma_m[others] ** 2)
    biased_m = _SHARED * floor.sigma_m * np.interp(place, place[rows], [np.median(each.parallax) for each in ordered])
    # Beyond the last station, a pass drifts on as it will.
    summed_m2 = np.cumsum(track.step_sigma_m**2, axis=0)
    drift_m2 = _LOOSER**2 * np.abs(summed_m2 - summed_m2[np.clip(np.arange(len(place)), rows[0], rows[-1])])
    nearest = np.rint(np.interp(place, place[rows], np.arange(len(rows)))).astype(int)
    coherence = np.array([np.median(np.abs(each.value)) for each in ordered])[nearest]
    coherence *= np.abs(place - place[rows][nearest]) <= 1
    return replace(
        track,
        aligned_sigma_m=np.sqrt(fitted_m2 + inherited_m2 + drift_m2 + biased_m[:, None] ** 2),
        coherence=coherence,
    )
