"""Keeps ping numbers rising, whatever the sonar's counter does."""

from dataclasses import dataclass

from rtsas.errors import InputError

_MAX_NUMBER = 1 << 62  # leaves room to count on within an int64
_SHORTEST_PERIOD_S = 1e-3  # of any sonar
_MAX_COUNTER_JUMP = 1000  # pings, beyond those that the time allows
_MAX_PINGS_IN_GAP = 1e9
_PAUSE_PERIODS = 10  # a longer interval is a pause, and is not taken as the ping period


@dataclass(frozen=True)
class Numbering:
    """Of the last ping that was accepted."""

    number: int
    counter: int  # as the sonar gave it
    time_s: float
    period_s: float  # zero until it is known


def next_numbering(last: Numbering | None, counter: int, time_s: float, may_go_back: bool) -> tuple[Numbering, str]:
    """Also gives the fault that was corrected, if any. Raises InputError for a ping that repeats or is out of order."""
    if last is None:
        return Numbering(counter if abs(counter) < _MAX_NUMBER else 0, counter, time_s, 0.0), ""
    count = counter - last.counter
    interval_s = time_s - last.time_s
    fault = ""
    if interval_s <= 0:
        if (count, interval_s) == (0, 0):
            raise InputError("duplicate ping")
        if not may_go_back:
            raise InputError("ping time does not rise")
        count = count if 0 < count < _MAX_COUNTER_JUMP else 1
        fault = "ping clock stepped back"
    elif count <= 0 or count > _MAX_COUNTER_JUMP + interval_s / _SHORTEST_PERIOD_S:
        # The time says how many pings have passed, so a counter that merely wraps leaves neighbours paired.
        elapsed_pings = round(min(interval_s / last.period_s, _MAX_PINGS_IN_GAP)) if last.period_s else 1
        count = max(elapsed_pings, 1)
        fault = "ping counter restarted or jumped"
    paused = last.period_s and interval_s > _PAUSE_PERIODS * last.period_s
    steady = count == 1 and interval_s > 0 and not paused
    return Numbering(last.number + count, counter, time_s, interval_s if steady else last.period_s), fault
