"""Ways to weigh evidence over several pings."""

import math


class Streak:
    """For how long a condition has held without a break."""

    def __init__(self) -> None:
        self.first_ping = 0
        self.count = 0
        self.seconds = 0.0

    def add(self, holds: bool, number: int, period_s: float) -> None:
        if not holds:
            self.count = 0
            self.seconds = 0.0
            return
        self.seconds += period_s if self.count else 0.0
        self.first_ping = self.first_ping if self.count else number
        self.count += 1

    def lasted(self, count: int, seconds: float = 0.0) -> bool:
        return self.count >= count and self.seconds >= seconds


class RunningMean:
    """The plain mean at first, and then an exponential one."""

    def __init__(self) -> None:
        self.value = 0.0
        self.count = 0.0  # of the samples that it effectively holds

    def add(self, value: float, memory: float) -> float:
        """`memory` is in samples. Returns the mean."""
        self.count = min(self.count + 1, max(memory, 1.0))
        self.value += (value - self.value) / self.count
        return self.value


def pings_ago(number: int, seconds: float, period_s: float) -> float:
    """The number of the ping so long before this one."""
    return number - math.ceil(seconds / period_s) if period_s else number
