"""Checks that the depth gauge follows the echoes' heave, as it does not in the wrong unit or when it never moves.

Waves also part the two, but they turn back within seconds. So only a difference that grows steadily counts.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from rtsas.echo_rotation import PITCH
from rtsas.integrity.kinds import Disagreement
from rtsas.messages import Delays, Navigation

# These are empirical.
_WINDOW_S = 10.0
_SPACING_S = 0.5
_MIN_SAMPLES = 8
_MIN_TOLERANCE_M = 0.3
_MOUNTING_RAD = 0.015  # of the sonar in pitch, which turns distance into heave
_SIGMAS = 4.0
_MAX_CROOKEDNESS = 0.07  # rms about a line, over the line's rise; a swell of under 16 s has more
_AGREEMENT = 0.15  # of the heave


class _Sample(NamedTuple):
    time_s: float  # on this check's own clock
    run_m: float
    heave_m: float
    gauge_m: float


class DepthScaleCheck:
    def __init__(self) -> None:
        self._time_s = self._run_m = self._heave_m = 0.0
        self._samples: deque[_Sample] = deque()
        self._first_ping = -math.inf  # since the gauge was last seen to follow
        self._lasting: Disagreement | None = None  # a level stretch cannot clear it

    def add(self, delays: Delays, navigation: Navigation, period_s: float) -> list[Disagreement]:
        north_m, east_m, down_m = navigation.steps[0].displacement_m.tolist()
        self._time_s += period_s
        self._run_m += math.hypot(north_m, east_m)
        self._heave_m += down_m
        readings_m = delays.context.depth.depth_m
        due = not self._samples or self._time_s - self._samples[-1].time_s >= _SPACING_S
        # A reading that the filter refused has not moved the depth.
        if due and any(each.source == "depth" and each.accepted for each in navigation.verdicts):
            self._samples.append(_Sample(self._time_s, self._run_m, self._heave_m, float(readings_m[-1])))
            if self._time_s - self._samples[0].time_s >= _WINDOW_S:
                self._judge(float(delays.context.attitude.sigma_rad[PITCH]), navigation.number)
                while self._time_s - self._samples[0].time_s >= _WINDOW_S:
                    self._samples.popleft()
        return [self._lasting] if self._lasting else []

    def _judge(self, pitch_sigma_rad: float, number: int) -> None:
        time_s, run_m, heave_m, gauge_m = (np.array(self._samples) - self._samples[0]).T
        if len(time_s) < _MIN_SAMPLES or time_s[-1] > 2 * _WINDOW_S:
            return
        tolerance_m = _MIN_TOLERANCE_M + run_m[-1] * (_MOUNTING_RAD + _SIGMAS * pitch_sigma_rad)
        centred_s = time_s - time_s.mean()
        difference_m = gauge_m - heave_m
        rate_m_s = centred_s @ difference_m / (centred_s @ centred_s)
        apart_m = abs(rate_m_s * time_s[-1])
        if apart_m > tolerance_m and np.std(difference_m - rate_m_s * centred_s) < _MAX_CROOKEDNESS * apart_m:
            cause = (
                f"In {time_s[-1]:.0f} s the depth gauge changed by {gauge_m[-1]:+.2f} m, "
                f"and the echoes' heave by {heave_m[-1]:+.2f}"
            )
            self._lasting = Disagreement("depth-scale", cause, self._first_ping)
        elif abs(heave_m[-1]) > tolerance_m and np.abs(difference_m).max() < _AGREEMENT * abs(heave_m[-1]):
            self._lasting = None
            self._first_ping = number
