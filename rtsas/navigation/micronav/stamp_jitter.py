"""How far each ping's time stamp may be from its transmission.

Stamps that keep a steady or slowly changing rate have no jitter. Stamps that do not may still be right, since a sonar
may change or dither its rate; the surge then changes with them. So the jitter is the lesser of two irregularities: that
of the stamps, and that of the stamps against the surge.
"""

import math
from collections import deque

# These are empirical.
_MEMORY_PINGS = 20
_FEW_PINGS = 4  # before these, the filter's velocity rests on stamps whose jitter was not yet known
_NEGLIGIBLE_S = 2e-5
_MAX_PERIODS = 0.25
_MAX_RISE = 3.0  # one ping counts towards the running sigma as no more than this many of it, plus the next
_MAX_RISE_S = 3e-3
_SPIKE_SIGMAS = 3.0  # that one ping's irregularity may be
_MIN_SPEED_M_S = 0.05

# The coefficients of the differences of two intervals and of three, and their gain for white jitter.
_DIFFERENCES = {2: ((-1, 1), math.sqrt(6)), 3: ((1, -2, 1), math.sqrt(20))}


class StampJitter:
    def __init__(self) -> None:
        self._intervals_s: deque[float] = deque(maxlen=3)
        self._surges_m: deque[float] = deque(maxlen=3)
        self._variance_s2 = 0.0
        self._count = 0
        #: One sigma of jitter that the earlier stamps have now been found to have, and that was not allowed for.
        self.overlooked_s = 0.0

    def sigma_s(self, interval_s: float, surge_m: float, speed_m_s: float) -> float:
        """Of the latest stamp. `surge_m` is NaN if it was not measured, and `interval_s` if a ping was lost."""
        self.overlooked_s = 0.0
        earlier_s2 = self._variance_s2
        irregularity_s, gain = self._irregularity_s(interval_s, surge_m, speed_m_s)
        if gain:
            self._count += 1
            counted_s = min(irregularity_s / gain, _MAX_RISE * math.sqrt(earlier_s2) + _MAX_RISE_S)
            self._variance_s2 += (counted_s**2 - earlier_s2) / min(self._count, _MEMORY_PINGS)
            if self._count <= _FEW_PINGS and self._variance_s2 - earlier_s2 > _NEGLIGIBLE_S**2:
                self.overlooked_s = math.sqrt(self._variance_s2 - earlier_s2)
        sigma_s = max(math.sqrt(self._variance_s2), irregularity_s / _SPIKE_SIGMAS)
        return sigma_s if sigma_s > _NEGLIGIBLE_S else 0.0

    def _irregularity_s(self, interval_s: float, surge_m: float, speed_m_s: float) -> tuple[float, float]:
        """And its gain, which is zero if there are too few intervals."""
        if not interval_s > 0:
            self._intervals_s.clear()
            self._surges_m.clear()
            return 0.0, 0.0
        self._intervals_s.append(interval_s)
        self._surges_m.append(surge_m)
        if len(self._intervals_s) not in _DIFFERENCES:
            return 0.0, 0.0
        coefficients, gain = _DIFFERENCES[len(self._intervals_s)]
        stamps_s = sum(c * each for c, each in zip(coefficients, self._intervals_s, strict=True))
        surges_m = sum(c * each for c, each in zip(coefficients, self._surges_m, strict=True))
        irregularity_s = min(abs(stamps_s), _MAX_PERIODS * interval_s)
        if abs(speed_m_s) > _MIN_SPEED_M_S and not math.isnan(surges_m):
            irregularity_s = min(irregularity_s, abs(stamps_s - surges_m / speed_m_s))
        return irregularity_s, gain
