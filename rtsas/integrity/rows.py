"""Checks that the delay between a head's rows can be unwrapped wherever successive pings are coherent.

With the wrong replica, a sample holds echoes from a whole pulse's length of seafloor. Pings still agree, since they see
it alike. But the rows lose coherence, or their envelope moves by whole cycles from their phase, and so do the depths.
"""

from collections import defaultdict

from rtsas.integrity.evidence import RunningMean, Streak
from rtsas.integrity.kinds import Disagreement
from rtsas.messages import Delays, Navigation

# These are empirical.
_MIN_PING_COHERENCE = 0.5
_MIN_WINDOWS = 5
_MIN_FRACTION = 0.8  # of those windows; on a sound survey it is over 0.9
_MEMORY_PINGS = 8
_MIN_PINGS = 10
_MIN_S = 4.0  # a cliff or a wreck passes in less


class RowDelayCheck:
    def __init__(self) -> None:
        self._fractions: dict[str, RunningMean] = defaultdict(RunningMean)
        self._streaks: dict[str, Streak] = defaultdict(Streak)

    def add(self, delays: Delays, navigation: Navigation, period_s: float) -> list[Disagreement]:
        found = []
        for each in (each for each in delays.heads if each.head.rows > 1):
            head = each.head
            coherent = each.coherence[head.same_row].min(axis=0) > _MIN_PING_COHERENCE
            if (windows := int(coherent.sum())) < _MIN_WINDOWS:
                continue
            unwrapped = (head.between_pings & ~head.same_row) @ each.valid
            fraction = self._fractions[head.name].add(int((unwrapped & coherent).sum()) / windows, _MEMORY_PINGS)
            streak = self._streaks[head.name]
            streak.add(fraction < _MIN_FRACTION, navigation.number, period_s)
            if streak.lasted(_MIN_PINGS, _MIN_S):
                cause = (
                    f"The rows of head {head.name:.40} give a consistent delay in only {fraction:.0%} of the swath "
                    "where successive pings are coherent"
                )
                found.append(Disagreement("row-delay", cause, streak.first_ping - _MEMORY_PINGS, head.name))
        return found
