"""Checks our track and its origin against the vehicle's own positions, and against fixes."""

import math
from collections import deque
from statistics import median
from typing import NamedTuple

from rtsas.geodesy import local_m
from rtsas.integrity.evidence import Streak
from rtsas.integrity.kinds import Disagreement
from rtsas.messages import Delays, Navigation

# These are empirical.
_LEG_S = 1.0  # over which velocities are compared, since positions may be coarse
_LEGS = 9  # whose median is taken, since positions may jump
_MIN_LEGS = 3
_MIN_TOLERANCE_M_S = 0.3
_SPEED_FRACTION = 0.3  # dead reckoning without a DVL does not know the current
_MIN_OFFSET_M = 10.0
_DRIFT = 0.05  # of the distance run
_SIGMAS = 5.0
_MIN_FIXES = 3  # in a row
_MAX_FIX_GAP_S = 30.0  # after which a refusal is no longer reported


class _Mark(NamedTuple):
    """Level vectors are complex: north + j east."""

    number: int
    ours_m: complex  # the sum of our steps
    theirs_m: complex


class _Leg(NamedTuple):
    first_ping: int
    ours_m_s: complex
    theirs_m_s: complex


class TrackCheck:
    def __init__(self) -> None:
        self._steps_m = 0j
        self._run_m = 0.0
        self._mark: _Mark | None = None
        self._leg_s = 0.0
        self._legs: deque[_Leg] = deque(maxlen=_LEGS)
        self._apart = Streak()
        self._has_fixes = False

    def add(self, delays: Delays, navigation: Navigation, period_s: float) -> list[Disagreement]:
        step_m = complex(*navigation.steps[0].displacement_m[:2].tolist())
        self._steps_m += step_m
        self._run_m += abs(step_m)
        self._leg_s += period_s
        self._has_fixes |= len(delays.context.fixes.time_s) > 0
        position = delays.context.position
        if not position or position.geographic != (navigation.origin_deg is not None):
            self._mark = None
            return []
        if self._mark and self._leg_s < _LEG_S:
            return []
        coordinates = position.coordinates[0]
        theirs_m = coordinates if navigation.origin_deg is None else local_m(coordinates, navigation.origin_deg)
        start = self._mark
        self._mark = end = _Mark(navigation.number, self._steps_m, complex(*theirs_m.tolist()))
        leg_s = self._leg_s
        self._leg_s = 0.0
        if start:
            ours_m_s = (end.ours_m - start.ours_m) / leg_s
            self._legs.append(_Leg(start.number, ours_m_s, (end.theirs_m - start.theirs_m) / leg_s))
        return self._diverging() + self._offset(navigation, end.theirs_m, leg_s)

    def _diverging(self) -> list[Disagreement]:
        if len(self._legs) < _MIN_LEGS:
            return []
        differences_m_s = [leg.theirs_m_s - leg.ours_m_s for leg in self._legs]
        north_m_s = median(each.real for each in differences_m_s)
        east_m_s = median(each.imag for each in differences_m_s)
        speed_m_s = median(abs(leg.ours_m_s) for leg in self._legs)
        apart_m_s = math.hypot(north_m_s, east_m_s)
        if apart_m_s <= _MIN_TOLERANCE_M_S + _SPEED_FRACTION * speed_m_s:
            return []
        cause = f"Our track and the vehicle's own positions part at {apart_m_s:.1f} m/s, at a speed of {speed_m_s:.1f}"
        return [Disagreement("track", cause, self._legs[0].first_ping)]

    def _offset(self, navigation: Navigation, theirs_m: complex, leg_s: float) -> list[Disagreement]:
        """With fixes, ours is the better position, and the vehicle's may drift as it likes."""
        offset_m = abs(theirs_m - complex(*navigation.position_m[:2].tolist()))
        tolerance_m = _MIN_OFFSET_M + _DRIFT * self._run_m + _SIGMAS * math.hypot(*navigation.position_sigma_m[:2])
        self._apart.add(offset_m > tolerance_m and not self._has_fixes, navigation.number, leg_s)
        if not self._apart.lasted(_MIN_LEGS):
            return []
        cause = f"The vehicle's own position lies {offset_m:.0f} m from our track"
        return [Disagreement("position", cause, self._apart.first_ping)]


class FixCheck:
    def __init__(self) -> None:
        self._refused = Streak()
        self._refused_m = 0.0  # the latest refused fix's distance
        self._since_fix_s = 0.0
        self._level_first_ping = -math.inf  # since the track was last moved
        self._agreed_ping = -math.inf  # of the last fix that agreed with the track
        self._agreed = 0  # fixes, since the track was last moved
        self._sigma_m = math.inf  # of the last ping's position

    def add(self, delays: Delays, navigation: Navigation, period_s: float) -> list[Disagreement]:
        number = navigation.number
        fixes = delays.context.fixes
        found = []
        self._since_fix_s += period_s
        for verdict in navigation.verdicts:
            if verdict.source not in ("fix", "position", "origin"):
                continue
            jump_m = math.hypot(*verdict.innovation)
            if verdict.source == "origin":
                cause = f"The first position was {jump_m:.0f} m from those that followed, so the origin was moved"
                found.append(Disagreement("origin", cause, -math.inf))
                continue
            jumped = jump_m > _MIN_OFFSET_M + _SIGMAS * (self._sigma_m + fixes.sigma_m.max(initial=0))
            self._refused.add(jumped and not verdict.accepted, number, period_s)
            self._refused_m = jump_m
            self._since_fix_s = 0.0
            if verdict.accepted and jumped:
                found.append(self._moved(verdict.source, jump_m, number))
            elif verdict.accepted:
                self._agreed += 1
                self._agreed_ping = number
        self._sigma_m = math.hypot(*navigation.position_sigma_m[:2])
        if self._refused.lasted(_MIN_FIXES) and self._since_fix_s < _MAX_FIX_GAP_S:
            cause = f"The fixes jumped {self._refused_m:.0f} m from our track, and are refused"
            found.append(Disagreement("fixes-refused", cause, self._refused.first_ping))
        return found

    def _moved(self, source: str, jump_m: float, number: int) -> Disagreement:
        """A few fixes that were outvoted put all of their stretch in doubt. After many, only the end of it is."""
        first_ping = self._agreed_ping if self._agreed > _LEGS else self._level_first_ping
        self._level_first_ping = number
        self._agreed = 0
        by = "fixes" if source == "fix" else "the vehicle's later positions"
        return Disagreement("track-moved", f"The track was moved {jump_m:.0f} m by {by}", first_ping)
