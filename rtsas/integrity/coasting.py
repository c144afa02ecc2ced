"""Checks that the echoes measure the motion: those of any head, and those of each head."""

from collections import defaultdict

from rtsas.integrity.evidence import Streak
from rtsas.integrity.kinds import Disagreement
from rtsas.messages import Delays, Navigation

# These are empirical.
_MIN_PINGS = 10
_MIN_S = 5.0


class CoastingCheck:
    def __init__(self) -> None:
        self._all = Streak()
        self._heads: dict[str, Streak] = defaultdict(Streak)

    def add(self, delays: Delays, navigation: Navigation, period_s: float) -> list[Disagreement]:
        coasting = navigation.source == "coast"
        self._all.add(coasting, navigation.number, period_s)
        if self._all.lasted(_MIN_PINGS, _MIN_S):
            cause = f"The echoes have measured no step for {_MIN_S:g} s or more"
            return [Disagreement("no-echo-navigation", cause, self._all.first_ping)]
        used = {each.source for each in navigation.verdicts if each.accepted}
        found = []
        for name in () if coasting else (each.name for each in delays.channel_health):
            streak = self._heads[name]
            streak.add(f"delay {name}" not in used, navigation.number, period_s)
            if streak.lasted(_MIN_PINGS, _MIN_S):
                cause = f"Head {name:.40} has measured no step for {_MIN_S:g} s or more, though another has"
                found.append(Disagreement("head-unused", cause, streak.first_ping, name))
        return found
