"""Checks the depth gauge against the heave that the echoes measure, and against the sea surface."""

import math

from rtsas.integrity.evidence import Streak
from rtsas.integrity.kinds import Disagreement
from rtsas.messages import Delays, Navigation

# These are empirical.
_MIN_JUMP_M = 0.2
_MIN_READINGS = 3  # in a row
_DROWNED_M = 0.3  # a sonar that hears the seafloor is at least about this far under, or not this far out
_SIGMAS = 4.0
_MIN_WAIT_S = 30.0  # a shorter refusal ended because the filter itself was in doubt
_MIN_SURFACE_S = 1.0
_START_S = 10.0  # of a track, within which waves are found
_MIN_WAVE_SIGMA_M = 0.3


class DepthCheck:
    def __init__(self) -> None:
        self._refused = Streak()
        self._level = Streak()  # since the depth was last reset
        self._level_first_ping = -math.inf
        self._lasting: Disagreement | None = None
        self._aloft = Streak()
        self._first_reading_m: float | None = None
        self._has_moved = False  # the gauge, about its first reading
        self._least_sigma_m = math.inf  # of the depth so far

    def add(self, delays: Delays, navigation: Navigation, period_s: float) -> list[Disagreement]:
        self._note_movement(delays)
        found = self._jumps(navigation, period_s) + self._above_surface(delays, navigation, period_s)
        return found + self._waves_found(navigation)

    def _note_movement(self, delays: Delays) -> None:
        readings_m = delays.context.depth.depth_m
        if self._has_moved or not len(readings_m):
            return
        if self._first_reading_m is None:
            self._first_reading_m = float(readings_m[0])
        changes_m = abs(readings_m - self._first_reading_m)
        self._has_moved = bool(((changes_m > 0) & (changes_m < _MIN_JUMP_M)).any())

    def _waves_found(self, navigation: Navigation) -> list[Disagreement]:
        """The filter needs a second or two to tell waves from depth, and is too sure of the depth until then."""
        accepted = any(each.source == "depth" and each.accepted for each in navigation.verdicts)
        if self._level.seconds > _START_S or not accepted:
            return []
        sigma_m = float(navigation.position_sigma_m[2])
        self._least_sigma_m = min(self._least_sigma_m, sigma_m)
        if sigma_m < max(_MIN_WAVE_SIGMA_M, _SIGMAS * self._least_sigma_m):
            return []
        self._least_sigma_m = math.inf
        cause = f"Waves put the depth in doubt by {sigma_m:.1f} m, which the first pings did not allow for"
        return [Disagreement("waves", cause, -math.inf)]

    def _jumps(self, navigation: Navigation, period_s: float) -> list[Disagreement]:
        number = navigation.number
        self._level.add(True, number, period_s)
        found = []
        for verdict in (each for each in navigation.verdicts if each.source == "depth"):
            jump_m = float(verdict.innovation[0])
            jumped = abs(jump_m) > _MIN_JUMP_M
            if jumped and verdict.accepted and self._refused.lasted(_MIN_READINGS):
                found.append(self._reset(jump_m, number, period_s))
            self._refused.add(jumped and not verdict.accepted, number, period_s)
            if self._refused.lasted(_MIN_READINGS):
                cause = f"The depth gauge reads {jump_m:+.2f} m from the depth that the vehicle's heave gives"
                found.append(Disagreement("depth-refused", cause, self._refused.first_ping))
        return [*found, self._lasting] if self._lasting else found

    def _reset(self, jump_m: float, number: int, period_s: float) -> Disagreement:
        """Of the gauge's two levels, the shorter is in doubt. A new one that only waited its turn stays so."""
        cause = f"The depth was reset by {jump_m:+.2f} m, to a gauge that jumped and did not come back"
        jump_ping = self._refused.first_ping
        old_pings = jump_ping - max(self._level_first_ping, self._level.first_ping)
        outlasted = old_pings <= 2 * (number - jump_ping) + _MIN_READINGS or not self._has_moved
        waited = not outlasted and (number - jump_ping) * period_s > _MIN_WAIT_S
        reset = Disagreement("depth-reset", cause, self._level_first_ping if outlasted else jump_ping)
        self._level_first_ping = number
        self._has_moved = True
        self._lasting = reset if waited else None
        return reset

    def _above_surface(self, delays: Delays, navigation: Navigation, period_s: float) -> list[Disagreement]:
        depth = delays.context.depth
        if not (len(depth.time_s) and delays.heads):
            return []
        down_m = float(navigation.position_m[2])
        sonar_down_m = down_m + max(float(each.head.middle_m[2]) for each in delays.heads)
        reads_zero = not depth.depth_m.any() and sonar_down_m < _DROWNED_M
        aloft = sonar_down_m < -_DROWNED_M - _SIGMAS * (depth.sigma_m + navigation.position_sigma_m[2])
        self._aloft.add(reads_zero or aloft, navigation.number, period_s)
        if not self._aloft.lasted(_MIN_READINGS, _MIN_SURFACE_S * reads_zero):
            return []
        cause = f"The depth gauge puts the sonar {-sonar_down_m:.1f} m above the surface, yet it hears the seafloor"
        cause = "The depth gauge reads exactly 0, yet the sonar hears the seafloor" if reads_zero else cause
        # The first ping has no delays to be judged by.
        return [Disagreement("surface", cause, self._aloft.first_ping - _MIN_READINGS)]
