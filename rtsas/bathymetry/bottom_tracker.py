"""Tracks the seafloor under one head from ping to ping, and reacquires it when it is lost (Sæbø 2010, 5.1.1)."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from rtsas.bathymetry.arrivals import NO_ARRIVALS, Arrivals, RowBeams
from rtsas.bathymetry.first_return import first_return_s
from rtsas.bathymetry.multipath import not_multipath
from rtsas.bathymetry.prior import DepthProfile, level_profile, smooth_profile
from rtsas.bathymetry.segments import MIN_SEGMENT, label_segments, profile_of, validate_segments
from rtsas.config import BathymetryConfig
from rtsas.geometry import Motion
from rtsas.messages import CompressedEchoes, Context, Navigation
from rtsas.signal.row_unwrap import RowUnwrapper

# These are empirical.
_TRACKING_ITERATIONS = 2
_ACQUISITION_ITERATIONS = 4
_MAX_AGE_S = 2.0  # of a prior
_RETRY_S = 1.0  # between attempts to reacquire
_POOR_FRACTION = 0.5  # of the patches, that give soundings
_CONVERGED_CYCLES = 0.3  # between a sounding and its prior
_UNCONVERGED_FRACTION = 0.15  # of the soundings that may lie further


class Swath(NamedTuple):
    """A ping as measured from one starting prior."""

    beams: RowBeams
    accepted: Arrivals
    candidates: Arrivals  # those, and the rejected ones too
    profile: DepthProfile | None
    unwrapper: RowUnwrapper

    @property
    def poor(self) -> bool:
        return len(self.accepted) <= _POOR_FRACTION * len(self.beams.patches.range_bin)

    @property
    def converged(self) -> bool:
        far = np.count_nonzero(self.candidates.off_prior_cycles > _CONVERGED_CYCLES)
        return bool(far <= _UNCONVERGED_FRACTION * len(self.candidates))


class BottomTracker:
    def __init__(self, config: BathymetryConfig) -> None:
        self._config = config
        self._prior: DepthProfile | None = None
        self._earlier = NO_ARRIVALS  # the last ping's candidates
        self._unwrapper = RowUnwrapper()
        self._tracked_s = -np.inf
        self._searched_s = -np.inf

    def track(self, echoes: CompressedEchoes, context: Context, navigation: Navigation) -> Swath:
        kinematics = [navigation.position_m, navigation.velocity_m_s, navigation.acceleration_m_s2, np.zeros(3)]
        motion = Motion(np.array(kinematics), context.attitude.corrected(navigation.attitude_correction_rad))
        speed_m_s = context.sound_speed.at_sonar_m_s

        pulse_length_m = echoes.head.pulse_s * speed_m_s / 2
        floor = next((each for each in navigation.floor if each.name == echoes.head.name), None)

        def measure(prior: DepthProfile) -> Swath:
            beams = RowBeams(echoes, motion, speed_m_s, prior, self._config)
            unwrapper = self._unwrapper.copy()  # so that a ping enters its filter only once
            arrivals = beams.arrivals(unwrapper)
            direct = arrivals[not_multipath(arrivals, floor, context.sound_speed, self._config.patch_m)]
            return self._screened(beams, direct, unwrapper, pulse_length_m)

        if abs(context.time_s - self._tracked_s) > _MAX_AGE_S:
            self._prior = None
        priors = self._acquisition_priors(echoes, context, navigation)
        best = _iterate(measure, self._prior or next(priors), tracking=self._prior is not None)
        if best.poor and echoes.head.rows > 1 and abs(context.time_s - self._searched_s) >= _RETRY_S:
            self._searched_s = context.time_s
            for prior in priors:
                swath = _iterate(measure, prior, tracking=False)
                if len(swath.accepted) > len(best.accepted):
                    best = swath
                if not best.poor:
                    break
        self._earlier = best.candidates
        self._unwrapper = best.unwrapper
        if best.profile:
            self._prior = best.profile
            self._tracked_s = context.time_s
        return best

    def _screened(self, beams: RowBeams, candidates: Arrivals, unwrapper: RowUnwrapper, pulse_length_m: float) -> Swath:
        segment = label_segments(candidates, self._config)
        keep = validate_segments(candidates, segment, self._earlier, pulse_length_m, self._config)
        accepted = candidates[keep]
        if len(accepted):
            profile = profile_of(accepted, segment[keep], self._config.patch_m)
        else:
            # Rejected segments are then still the best guide to where the seafloor lies.
            profile = profile_of(candidates, segment, self._config.patch_m)
        return Swath(beams, accepted, candidates, profile, unwrapper)

    def _acquisition_priors(
        self, echoes: CompressedEchoes, context: Context, navigation: Navigation
    ) -> Iterator[DepthProfile]:
        """Priors that are independent of the last ping, the likeliest first."""
        speed_m_s = context.sound_speed.at_sonar_m_s
        sonar_down_m = navigation.position_m[2]
        for floor in navigation.floor:
            if floor.name == echoes.head.name and len(floor.coherence) >= MIN_SEGMENT:
                range_m = np.linalg.norm(floor.position_m - navigation.position_m, axis=1)
                yield smooth_profile(range_m, floor.position_m[:, 2], floor.sigma_down_m, 2 * self._config.patch_m)
        if context.altitude_m is not None:
            yield level_profile(sonar_down_m + context.altitude_m)
        travel_s = first_return_s(echoes)
        if travel_s:
            yield level_profile(sonar_down_m + travel_s * speed_m_s / 2)
        yield level_profile(sonar_down_m + echoes.boresight_height_m(speed_m_s))


def _iterate(measure: Callable[[DepthProfile], Swath], prior: DepthProfile, tracking: bool) -> Swath:
    """Measure the ping again with its own result as the prior, until that converges."""
    swath = measure(prior)
    for iteration in range(1, _TRACKING_ITERATIONS if tracking else _ACQUISITION_ITERATIONS):
        # A prior for acquisition is too coarse to accept, even if the result lies near it.
        may_stop = tracking or iteration > 1
        if swath.profile is None or (may_stop and swath.converged):
            break
        swath = measure(swath.profile)
    return swath
