"""Checks the coherence between a head's rows against that from ping to ping.

Both share the noise. But with the wrong replica a sample holds echoes from a whole pulse's length of seafloor, whose
angles differ at short range, and only the rows lose coherence by that.
"""

from collections import defaultdict

from rtsas.integrity.evidence import Streak
from rtsas.integrity.kinds import Disagreement
from rtsas.messages import Delays, Navigation

# These are empirical.
_NEAR_PART = 4  # the nearest quarter of the windows is compared
_MIN_WINDOWS = 3
_MIN_PING_COHERENCE = 0.5
_MIN_RATIO = 0.55
_MIN_PINGS = 10
_MIN_S = 4.0  # a cliff or a wreck passes in less


class RowCoherenceCheck:
    def __init__(self) -> None:
        self._streaks: dict[str, Streak] = defaultdict(Streak)

    def add(self, delays: Delays, navigation: Navigation, period_s: float) -> list[Disagreement]:
        found = []
        for each in delays.heads:
            head = each.head
            windows = max(len(each.window) // _NEAR_PART, _MIN_WINDOWS)
            if head.rows < 2 or len(each.window) < windows:
                continue
            coherence = each.coherence[:, :windows].sum(axis=1) / windows
            between_rows = float(coherence[~head.between_pings].max())  # so that a dead row does not count
            between_pings = float(coherence[head.same_row].min())
            if between_pings < _MIN_PING_COHERENCE:
                continue
            streak = self._streaks[head.name]
            streak.add(between_rows < _MIN_RATIO * between_pings, navigation.number, period_s)
            if streak.lasted(_MIN_PINGS, _MIN_S):
                cause = (
                    f"At short range the rows of head {head.name:.40} have a coherence of {between_rows:.2f}, "
                    f"where successive pings have {between_pings:.2f}"
                )
                found.append(Disagreement("row-coherence", cause, streak.first_ping - 1, head.name))
        return found
