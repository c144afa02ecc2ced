"""Co-registers passes in the first one's frame, each by way of the nearest pass that is already aligned."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.spatial import KDTree

from rtsas.arguments import flag
from rtsas.arrays import Floats
from rtsas.errors import InputError
from rtsas.multipass.coarse import align_coarsely
from rtsas.multipass.fine import FineAlignment, align_finely
from rtsas.multipass.seafloor import SeafloorModel
from rtsas.multipass.survey_pass import PassSide, SurveyPass
from rtsas.multipass.tie_points import SideOverlap, find_tie_points, overlapping_pings

# All these values are empirical.
_MIN_TIE_POINTS = 2
_MIN_COHERENT_FRACTION = 0.1  # of the patches
#: North, east and down: a horizontal baseline changes the grazing angle less than a vertical one.
_BASELINE_WEIGHTS = np.array([0.25, 0.25, 1.0])
_BASELINE_QUANTILE = 0.25  # over the pings, since two tracks may overlap only in part
_MAX_SPECTRAL_SHIFT = 0.7  # of the band, by which two passes' wavenumbers on the seafloor may differ
_SWATH_SAMPLES = 8  # across the range, when explaining a refusal


@dataclass(frozen=True)
class PassAlignment:
    original: SurveyPass  # on its own navigation
    against: str  # the name of the pass that it was aligned to
    fine: FineAlignment | None = None
    refusal: str = ""  # why there is no alignment

    @property
    def survey_pass(self) -> SurveyPass:
        """The aligned pass, or the original if it was refused."""
        return self.fine.survey_pass if self.fine else self.original


def align_passes(
    first: SurveyPass, others: Sequence[SurveyPass], plane_down_m: float | None, search_m: float
) -> Iterator[PassAlignment]:
    """Each pass is aligned to its nearest neighbour, with which it coheres best (Marston and Kennedy 2016, III-B3).

    All are focused on the first one's seafloor, or on a level plane at `plane_down_m`.
    """
    seafloor = SeafloorModel.of(first.pings, plane_down_m)
    aligned = [first]
    waiting = list(others)
    baseline_m = {(first, other): _baseline_m(first, other) for other in waiting}
    while waiting:
        reference, other = min(product(aligned, waiting), key=lambda pair: baseline_m[pair])
        waiting.remove(other)
        try:
            refined = _align_pair(reference, other, seafloor, search_m)
        except InputError as error:
            yield PassAlignment(other, reference.name, refusal=str(error))
            continue
        aligned.append(refined.survey_pass)
        seafloor = seafloor.extended(SeafloorModel.of(refined.survey_pass.pings))
        baseline_m |= {
            (refined.survey_pass, remaining): _baseline_m(refined.survey_pass, remaining) for remaining in waiting
        }
        yield PassAlignment(other, reference.name, refined)


def _baseline_m(reference: SurveyPass, other: SurveyPass) -> float:
    """A weighted distance between the tracks."""
    tree = KDTree(reference.track.position_m * _BASELINE_WEIGHTS)
    distance_m, _ = tree.query(other.track.position_m * _BASELINE_WEIGHTS)
    return float(np.quantile(distance_m, _BASELINE_QUANTILE))


def _align_pair(reference: SurveyPass, other: SurveyPass, seafloor: SeafloorModel, search_m: float) -> FineAlignment:
    """Raises InputError with the reason, if they cannot be aligned."""
    _check_same_band(reference, other)
    candidates = (
        SideOverlap(a, b, overlapping_pings(a, b, search_m)) for a, b in product(reference.sides, other.sides)
    )
    overlaps = [overlap for overlap in candidates if len(overlap.reference_pings)]
    if not overlaps:
        raise InputError(_no_overlap_reason(reference, other, search_m))

    other_seafloor = SeafloorModel.of(other.pings, seafloor.plane_down_m)
    tie_points = find_tie_points(overlaps, seafloor, other_seafloor, search_m)
    if len(tie_points) < _MIN_TIE_POINTS:
        cause = _baseline_decorrelation_reason(overlaps[0]) or (
            f"no speckle of their images matches within {search_m:g} m. Either the seafloor has changed all over, "
            f"or a position is out by more than {flag('--search')}"
        )
        raise InputError(f"does not cohere with {reference.name}: {cause}")

    both_sounded = seafloor.sounded and other_seafloor.sounded
    track = align_coarsely(
        other.track, tie_points, other.sides[0].aperture.range_resolution_m, seafloor.range_m, both_sounded
    )
    refined = align_finely(reference, other.on_track(track), seafloor)
    if refined.coherent_fraction < _MIN_COHERENT_FRACTION:
        cause = _baseline_decorrelation_reason(overlaps[0]) or (
            f"their images match at {len(tie_points)} spots, "
            f"but only {refined.coherent_fraction:.0%} of their patches cohere, "
            f"and {_MIN_COHERENT_FRACTION:.0%} must"
        )
        raise InputError(f"does not cohere with {reference.name}: {cause}")
    return refined


def _check_same_band(reference: SurveyPass, other: SurveyPass) -> None:
    for name in ("carrier_hz", "bandwidth_hz"):
        values = {getattr(side.aperture.head, name) for side in (*reference.sides, *other.sides)}
        if len(values) > 1:
            listed = " and ".join(f"{value:g}" for value in sorted(values))
            raise InputError(f"cannot cohere with {reference.name}: their heads differ in {name} ({listed})")


def _swath_samples_m(side: PassSide) -> Floats:
    """(P _SWATH_SAMPLES, 2) north and east, ping by ping."""
    ranges_m = np.linspace(*side.swath_m(len(side.track_row) // 2), _SWATH_SAMPLES)
    return (side.phase_centre_m[:, None, :2] + side.look_direction[:, None] * ranges_m[:, None]).reshape(-1, 2)


def _no_overlap_reason(reference: SurveyPass, other: SurveyPass, search_m: float) -> str:
    gap_m = np.inf
    aspect_difference_deg = 0.0
    for reference_side, other_side in product(reference.sides, other.sides):
        distance_m, nearest = KDTree(_swath_samples_m(reference_side)).query(_swath_samples_m(other_side))
        closest = distance_m.argmin()
        if distance_m[closest] < gap_m:
            gap_m = distance_m[closest]
            reference_direction = reference_side.look_direction[nearest[closest] // _SWATH_SAMPLES]
            other_direction = other_side.look_direction[closest // _SWATH_SAMPLES]
            aspect_difference_deg = np.degrees(np.arccos(np.clip(reference_direction @ other_direction, -1, 1)))
    beam = reference.sides[0].aperture.beam
    if gap_m > reference.pings[-1].range_m / _SWATH_SAMPLES or aspect_difference_deg < np.degrees(beam.cutoff_sine):
        return (
            f"does not overlap {reference.name}: by their own navigation their swaths are {gap_m:.0f} m apart, "
            f"and {flag('--search')} is {search_m:g} m"
        )
    return (
        f"cannot cohere with {reference.name}: where their swaths overlap, they look in directions "
        f"{aspect_difference_deg:.0f} degrees apart, "
        f"and a beam is {np.degrees(2 * beam.half_width_sine):.0f} degrees wide"
    )


def _baseline_decorrelation_reason(overlap: SideOverlap) -> str:
    """Empty unless the grazing angles at mid-swath differ by too much for the band."""
    reference, other, indices = overlap
    index = int(indices[len(indices) // 2])
    _, other_index = KDTree(other.phase_centre_m[:, :2]).query(reference.phase_centre_m[index, :2])
    baseline_m = other.phase_centre_m[other_index] - reference.phase_centre_m[index]
    across_track_m = float(baseline_m[:2] @ reference.look_direction[index])
    altitude_m = np.array([reference.aperture.pings[index].altitude_m, other.aperture.pings[other_index].altitude_m])
    ground_m = np.mean(reference.swath_m(index)) - np.array([0, across_track_m])
    grazing_cosine = ground_m / np.hypot(ground_m, altitude_m)
    head = reference.aperture.head
    if np.ptp(grazing_cosine) * head.carrier_hz > _MAX_SPECTRAL_SHIFT * head.bandwidth_hz:
        return (
            f"their tracks are {abs(across_track_m):.1f} m apart sideways and {np.ptp(altitude_m):.1f} m in altitude, "
            "so their grazing angles differ by more than the band allows"
        )
    return ""
