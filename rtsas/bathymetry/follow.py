"""Follows the seafloor under one head from ping to ping, and finds it again when it is lost (Sæbø 2010, 5.1.1)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from rtsas.bathymetry.arrivals import NO_ARRIVALS, Arrivals, RowBeams
from rtsas.bathymetry.levels import first_return_s
from rtsas.bathymetry.prior import Profile, level_profile, smooth_profile
from rtsas.bathymetry.runs import MIN_RUN, believable, number_runs, profile_of
from rtsas.config import BathymetryConfig
from rtsas.geometry import Motion
from rtsas.messages import CompressedEchoes, Context, Navigation
from rtsas.signal.row_wraps import RowUnwrapper

_MAX_PASSES = 4
_MAX_AGE_S = 2.0  # of a prior
_RETRY_S = 1.0  # between searches for a better one
_POOR_SHARE = 0.5  # of the patches
_SETTLED_CYCLES = 0.3
_UNSETTLED_SHARE = 0.15


@dataclass(frozen=True)
class Swath:
    """A ping as measured from one starting prior."""

    beams: RowBeams
    found: Arrivals  # those that are believed
    candidates: Arrivals  # and the others too
    profile: Profile | None
    unwrapper: RowUnwrapper

    @property
    def poor(self) -> bool:
        return len(self.found) <= _POOR_SHARE * len(self.beams.patches.place)


class BottomTracker:
    def __init__(self, config: BathymetryConfig) -> None:
        self._config = config
        self._prior: Profile | None = None
        self._earlier = NO_ARRIVALS
        self._unwrapper = RowUnwrapper()
        self._found_s = self._searched_s = -np.inf

    def follow(self, echoes: CompressedEchoes, context: Context, navigation: Navigation) -> Swath:
        kinematics = [navigation.position_m, navigation.velocity_m_s, navigation.acceleration_m_s2, np.zeros(3)]
        motion = Motion(np.array(kinematics), context.attitude)
        speed_m_s = context.sound_speed.at_sonar_m_s

        def beams(prior: Profile) -> RowBeams:
            return RowBeams(echoes, motion, speed_m_s, prior, self._config)

        if abs(context.time_s - self._found_s) > _MAX_AGE_S:
            self._prior = None
        burst_m = echoes.head.pulse_s * speed_m_s / 2
        starts = self._starts(echoes, context, navigation)
        best = self._refined(beams, self._prior or next(starts), burst_m, following=self._prior is not None)
        if best.poor and echoes.head.rows > 1 and abs(context.time_s - self._searched_s) >= _RETRY_S:
            self._searched_s = context.time_s
            while best.poor and (start := next(starts, None)):
                best = max(best, self._refined(beams, start, burst_m, following=False), key=lambda s: len(s.found))
        self._earlier = best.candidates
        self._unwrapper = best.unwrapper
        if best.profile:
            self._prior = best.profile
            self._found_s = context.time_s
        return best

    def _refined(self, beams: Callable[[Profile], RowBeams], prior: Profile, burst_m: float, following: bool) -> Swath:
        """Measure the ping again on its own result, while that is far from its prior."""
        swath = self._measured(beams(prior), burst_m)
        for n in range(1, 2 if following else _MAX_PASSES):
            far = np.count_nonzero(swath.candidates.off_prior_cycles > _SETTLED_CYCLES) > _UNSETTLED_SHARE * len(
                swath.candidates
            )
            if swath.profile is None or not (far or (n == 1 and not following)):
                break
            swath = self._measured(beams(swath.profile), burst_m)
        return swath

    def _measured(self, beams: RowBeams, burst_m: float) -> Swath:
        unwrapper = self._unwrapper.copy()  # so that a ping is pooled only once
        candidates = beams.arrivals(unwrapper)
        run = number_runs(candidates, self._config)
        keep = believable(candidates, run, self._earlier, burst_m, self._config)
        found = candidates[keep]
        # With nothing believed, short runs are still the best guide to where the rest lies.
        guide = (found, run[keep]) if len(found) else (candidates, run)
        return Swath(beams, found, candidates, profile_of(*guide, self._config.patch_m), unwrapper)

    def _starts(self, echoes: CompressedEchoes, context: Context, navigation: Navigation) -> Iterator[Profile]:
        """Priors that owe nothing to the last ping, the likeliest first."""
        speed_m_s = context.sound_speed.at_sonar_m_s
        sonar_down_m = navigation.position_m[2]
        for floor in navigation.floor:
            if floor.name == echoes.head.name and len(floor.coherence) >= MIN_RUN:
                range_m = np.linalg.norm(floor.position_m - navigation.position_m, axis=1)
                yield smooth_profile(range_m, floor.position_m[:, 2], floor.sigma_down_m, 2 * self._config.patch_m)
        if context.altitude_m is not None:
            yield level_profile(sonar_down_m + context.altitude_m)
        if travel_s := first_return_s(echoes):
            yield level_profile(sonar_down_m + travel_s * speed_m_s / 2)
        yield level_profile(sonar_down_m + echoes.aimed_height_m(speed_m_s))
