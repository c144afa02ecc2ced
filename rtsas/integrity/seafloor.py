"""Checks soundings against the altimeter and the sea surface, and the rows' phase against their envelope."""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from rtsas.arrays import Floats
from rtsas.integrity.evidence import RunningMean, Streak, pings_ago
from rtsas.integrity.kinds import Disagreement
from rtsas.messages import HeadSoundings, Navigation, Soundings

# These are empirical.
_MIN_SOUNDINGS = 5
_NEAREST = 8  # soundings, that are compared with the altimeter
_MAX_SLOPE = 0.35  # of the seafloor between nadir and those, if they do not show a steeper one
_ALTITUDE_FRACTION = 0.05
_MIN_ALTIMETER_S = 3.0  # a wreck or a trench may lie under the vehicle for a while
_MIN_PINGS = 5
_SURFACE_FRACTION = 0.5  # of the soundings
_FEW_FRACTION = 0.1  # of the patches
_MIN_FEW_S = 5.0
_FEW_MEMORY_PINGS = 5  # over which that fraction is averaged
_PHASE_TIME_S = 10.0
_MIN_PHASE_PINGS = 15
_MIN_PHASE_CYCLES = 0.04
_PHASE_SIGMAS = 5.0
_PINGS_ALIKE = 4  # in a row share much of their speckle, and so of their envelopes' error


class SwathEvidence(NamedTuple):
    """Of one head's soundings on one ping, before any above the surface were left out."""

    above_surface: int
    phase_less_envelope_cycles: Floats  # (S,) the delay between the outer rows, measured in those two ways
    envelope_sigma_cycles: Floats  # (S,)


class _HeadCheck:
    def __init__(self) -> None:
        self.altimeter = Streak()
        self.surface = Streak()
        self.few = Streak()
        self.sounded_fraction = RunningMean()
        self.phase_cycles = RunningMean()
        self.phase_squares = RunningMean()


class SeafloorCheck:
    def __init__(self) -> None:
        self._heads: dict[str, _HeadCheck] = defaultdict(_HeadCheck)

    def add(
        self, soundings: Soundings, swaths: list[SwathEvidence], navigation: Navigation, period_s: float
    ) -> list[Disagreement]:
        found = []
        for head, swath in zip(soundings.heads, swaths, strict=True):
            check = self._heads[head.name]
            found += [
                _altimeter(check.altimeter, head, soundings.altitude_m, navigation, period_s),
                _surface(check.surface, head.name, swath, soundings.number, period_s),
                _few(check, head, soundings.number, period_s),
                _row_phase(check, head.name, swath, soundings.number, period_s),
            ]
        return [each for each in found if each]


def _altimeter(
    streak: Streak, head: HeadSoundings, altitude_m: float | None, navigation: Navigation, period_s: float
) -> Disagreement | None:
    """One of the nearest soundings must be within an ordinary slope of nadir, or their line must lead there."""
    if altitude_m is None or not len(head.position_m):
        return None
    north_m, east_m, below_m = (head.position_m[:_NEAREST] - navigation.position_m).T
    ground_m = np.hypot(north_m, east_m)
    difference_m = below_m - altitude_m
    tolerance_m = _ALTITUDE_FRACTION * altitude_m + _MAX_SLOPE * np.minimum(ground_m, altitude_m)
    agrees = bool((np.abs(difference_m) < tolerance_m).any())
    if not agrees and len(ground_m) >= _MIN_SOUNDINGS and np.ptp(ground_m) > 0:
        agrees = abs(np.polynomial.polynomial.polyfit(ground_m, difference_m, 1)[0]) < tolerance_m[0] / 2
    # Soundings that start far out say nothing of nadir, unless they are too high for any slope.
    agrees |= bool((np.abs(difference_m) < _MAX_SLOPE / 2 * ground_m).any())
    streak.add(not agrees, navigation.number, period_s)
    if not streak.lasted(_MIN_PINGS, _MIN_ALTIMETER_S):
        return None
    typical_m = np.median(below_m)
    cause = (
        f"The nearest soundings of head {head.name:.40} lie {abs(typical_m):.1f} m "
        f"{'below' if typical_m > 0 else 'above'} the vehicle, and the altimeter reads {altitude_m:.1f} m"
    )
    return Disagreement("altimeter", cause, streak.first_ping, head.name)


def _surface(streak: Streak, name: str, swath: SwathEvidence, number: int, period_s: float) -> Disagreement | None:
    count = len(swath.envelope_sigma_cycles)
    if count < _MIN_SOUNDINGS:
        return None
    streak.add(swath.above_surface > _SURFACE_FRACTION * count, number, period_s)
    if not streak.lasted(_MIN_PINGS):
        return None
    cause = f"Most soundings of head {name:.40} lie at or above the sea surface"
    return Disagreement("surface", cause, streak.first_ping, name)


def _few(check: _HeadCheck, head: HeadSoundings, number: int, period_s: float) -> Disagreement | None:
    streak = check.few
    fraction = check.sounded_fraction.add(len(head.position_m) / max(head.patches, 1), _FEW_MEMORY_PINGS)
    streak.add(fraction <= _FEW_FRACTION, number, period_s)
    if not streak.lasted(_MIN_PINGS, _MIN_FEW_S):
        return None
    cause = f"Head {head.name:.40} has given hardly any soundings for {_MIN_FEW_S:g} s or more"
    return Disagreement("few-soundings", cause, streak.first_ping, head.name)


def _row_phase(check: _HeadCheck, name: str, swath: SwathEvidence, number: int, period_s: float) -> Disagreement | None:
    """A phase between the rows' channels moves the fine delay, and so every depth, but not the envelope."""
    if len(swath.envelope_sigma_cycles) < _MIN_SOUNDINGS or not period_s:
        return None
    weights = swath.envelope_sigma_cycles**-2
    cycles = float(weights @ swath.phase_less_envelope_cycles / weights.sum())
    memory = max(_PHASE_TIME_S / period_s, 2 * _MIN_PHASE_PINGS)
    mean = check.phase_cycles.add(cycles, memory)
    variance = max(check.phase_squares.add(cycles**2, memory) - mean**2, 1 / weights.sum())
    count = check.phase_cycles.count
    limit = _MIN_PHASE_CYCLES + _PHASE_SIGMAS * math.sqrt(variance * _PINGS_ALIKE / count)
    if count < _MIN_PHASE_PINGS or abs(mean) < limit:
        return None
    cause = f"Between the rows of head {name:.40}, the phase is {360 * mean:+.0f} degrees from the envelope's delay"
    return Disagreement("row-phase", cause, pings_ago(number, 2 * memory * period_s, period_s), name)
