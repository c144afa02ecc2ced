"""Puts passes in the first one's frame, each by way of the nearest that is already there."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from rtsas.arrays import Ints
from rtsas.errors import InputError
from rtsas.multipass.anchors import anchors, facing
from rtsas.multipass.coarse import coarsely_aligned
from rtsas.multipass.fine import FineAlignment, finely_aligned
from rtsas.multipass.seafloor import SeafloorModel
from rtsas.multipass.survey_pass import PassSide, SurveyPass

_FEWEST_ANCHORS = 2
_LEAST_SHARE = 0.1
_SIDEWAYS = np.array([0.25, 0.25, 1.0])  # a step sideways changes the grazing angle less than one upwards
_MOST_SHIFT = 0.7  # of the band, by which two passes' wavenumbers on the seafloor may differ


@dataclass(frozen=True)
class PassAlignment:
    before: SurveyPass
    against: str
    refined: FineAlignment | None = None
    refusal: str = ""

    @property
    def scan(self) -> SurveyPass:
        return self.refined.scan if self.refined else self.before


def align_passes(
    first: SurveyPass, others: Sequence[SurveyPass], level_m: float | None, search_m: float
) -> Iterator[PassAlignment]:
    """A pass is aligned to its neighbour, with which it coheres best (Marston and Kennedy 2016, III-B3).

    All are focused on the first one's seafloor, or on a plane at `level_m`.
    """
    floor = SeafloorModel.of(first.pings, level_m)
    done = [first]
    waiting = list(others)
    apart_m = {(first, other): _apart_m(first, other) for other in waiting}
    while waiting:
        reference, other = min(((a, b) for a in done for b in waiting), key=apart_m.__getitem__)
        waiting.remove(other)
        try:
            refined = _pair(reference, other, floor, search_m)
        except InputError as error:
            yield PassAlignment(other, reference.name, refusal=str(error))
            continue
        done.append(refined.scan)
        floor = floor.extended(SeafloorModel.of(refined.scan.pings))
        apart_m |= {(refined.scan, each): _apart_m(refined.scan, each) for each in waiting}
        yield PassAlignment(other, reference.name, refined)


def _apart_m(reference: SurveyPass, other: SurveyPass) -> float:
    apart_m = KDTree(reference.track.position_m * _SIDEWAYS).query(other.track.position_m * _SIDEWAYS)[0]
    return float(np.quantile(apart_m, 0.25))


def _pair(reference: SurveyPass, other: SurveyPass, floor: SeafloorModel, search_m: float) -> FineAlignment:
    for name in ("carrier_hz", "bandwidth_hz"):
        if len(values := {getattr(side.aperture.head, name) for side in (*reference.sides, *other.sides)}) > 1:
            listed = " and ".join(f"{each:g}" for each in sorted(values))
            raise InputError(f"cannot cohere with {reference.name}: their heads differ in {name} ({listed})")
    sides = [(a, b, pings) for a in reference.sides for b in other.sides if len(pings := facing(a, b, search_m))]
    if not sides:
        raise InputError(_why_apart(reference, other, search_m))
    found = anchors(sides, (floor, own := SeafloorModel.of(other.pings, floor.level_m)), search_m)
    if len(found) < _FEWEST_ANCHORS:
        cause = _too_oblique(*sides[0]) or (
            f"no speckle of their images matches within {search_m:g} m. Either the seafloor has changed all over, "
            "or a position is out by more than --search"
        )
        raise InputError(f"does not cohere with {reference.name}: {cause}")
    track = coarsely_aligned(
        other.track, found, other.sides[0].aperture.cell_m, floor.range_m, floor.sounded and own.sounded
    )
    refined = finely_aligned(reference, other.along(track), floor)
    if refined.share < _LEAST_SHARE:
        cause = _too_oblique(*sides[0]) or (
            f"their images match at {len(found)} spots, but only {refined.share:.0%} of their patches cohere, "
            f"and {_LEAST_SHARE:.0%} must"
        )
        raise InputError(f"does not cohere with {reference.name}: {cause}")
    return refined


def _why_apart(reference: SurveyPass, other: SurveyPass, search_m: float) -> str:
    def swath_m(side: PassSide) -> np.ndarray:
        ranges_m = np.linspace(*side.swath_m(len(side.row) // 2), 8)
        return (side.centre_m[:, None, :2] + side.outwards[:, None] * ranges_m[:, None]).reshape(-1, 2)

    best_m = np.inf
    turn_deg = 0.0
    for a, b in ((a, b) for a in reference.sides for b in other.sides):
        apart_m, nearest = KDTree(swath_m(a)).query(swath_m(b))
        if apart_m.min() < best_m:
            best_m = apart_m.min()
            n = apart_m.argmin()
            turn_deg = np.degrees(np.arccos(np.clip(a.outwards[nearest[n] // 8] @ b.outwards[n // 8], -1, 1)))
    beam = reference.sides[0].aperture.beam
    if best_m > reference.pings[-1].range_m / 8 or turn_deg < np.degrees(beam.reach):
        return (
            f"does not overlap {reference.name}: by their own navigation their swaths are {best_m:.0f} m apart, "
            f"and --search is {search_m:g} m"
        )
    return (
        f"cannot cohere with {reference.name}: where their swaths overlap, they look in directions {turn_deg:.0f} "
        f"degrees apart, and a beam is {np.degrees(2 * beam.half):.0f} degrees wide"
    )


def _too_oblique(reference: PassSide, other: PassSide, pings: Ints) -> str:
    """Why, if it is so."""
    ping = int(pings[len(pings) // 2])
    head = reference.aperture.head
    nearest = KDTree(other.centre_m[:, :2]).query(reference.centre_m[ping, :2])[1]
    beside_m = float((other.centre_m[nearest] - reference.centre_m[ping])[:2] @ reference.outwards[ping])
    height_m = np.array(
        [shot.floor_down_m - shot.tx_m[2] for shot in (reference.aperture.pings[ping], other.aperture.pings[nearest])]
    )
    ground_m = np.mean(reference.swath_m(ping)) - np.array([0, beside_m])
    if np.ptp(ground_m / np.hypot(ground_m, height_m)) * head.carrier_hz > _MOST_SHIFT * head.bandwidth_hz:
        return (
            f"their tracks are {abs(beside_m):.1f} m apart sideways and {np.ptp(height_m):.1f} m in altitude, so their "
            "grazing angles differ by more than the band allows"
        )
    return ""
