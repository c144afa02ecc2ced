"""Keeps ping numbers rising, whatever the sonar's counter does."""

from dataclasses import dataclass

from rtsas.errors import InputError

_MAX_NUMBER = 1 << 62
_SHORTEST_PERIOD_S = 1e-3


@dataclass(frozen=True)
class Numbering:
    """Of the last ping that was taken."""

    number: int
    counter: int  # as the sonar gave it
    time_s: float
    period_s: float  # zero until it is known


def next_numbering(last: Numbering | None, counter: int, time_s: float, may_go_back: bool) -> tuple[Numbering, str]:
    """Also gives the fault that was mended, if any. Raises InputError for a ping that repeats or is out of order."""
    if last is None:
        return Numbering(counter if abs(counter) < _MAX_NUMBER else 0, counter, time_s, 0.0), ""
    count = counter - last.counter
    seconds = time_s - last.time_s
    fault = ""
    if seconds <= 0:
        if (count, seconds) == (0, 0):
            raise InputError("duplicate ping")
        if not may_go_back:
            raise InputError("ping time does not rise")
        count = count if 0 < count < 1000 else 1
        fault = "ping clock stepped back"
    elif count <= 0 or count > 1000 + seconds / _SHORTEST_PERIOD_S:
        # The time says how many pings have passed, so a counter that merely wraps leaves neighbours paired.
        passed = round(min(seconds / last.period_s, 1e9)) if last.period_s else 1
        count = max(passed, 1)
        fault = "ping counter restarted or jumped"
    steady = count == 1 and seconds > 0 and not (last.period_s and seconds > 10 * last.period_s)
    return Numbering(last.number + count, counter, time_s, seconds if steady else last.period_s), fault
