"""What nodes say about themselves, and the mark that ends a survey."""

import math
import resource
import sys
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

STATUS_TOPIC = "status"
HEARTBEAT_S = 0.25


@dataclass(frozen=True)
class Status:
    """Counts are for the current survey."""

    node: str
    pid: int
    ready: bool
    pings_in: int  # lost ones included
    pings_out: int
    dropped: dict[str, int]  # pings, by cause
    rejected: dict[str, int]  # other input, by cause
    latency_p99_s: float  # from a ping reaching ingest to this node's output
    busy_s: float
    peak_memory_bytes: int
    ended: str  # the last survey that it finished


@dataclass(frozen=True)
class End:
    """Follows a survey's last message on every topic. It is repeated, in case it is lost."""

    survey: str  # tells a repeat from the next survey's end
    complete: bool = True  # False if the sender stopped early
    reports: tuple[Status, ...] = ()  # the last word of each node that it has passed


class Latencies:
    """A histogram in steps of 1%, so that its size does not grow with a mission's length."""

    def __init__(self) -> None:
        self._counts: Counter[int] = Counter()

    def add(self, seconds: float) -> None:
        self._counts[math.ceil(math.log(max(seconds, 1e-6), 1.01))] += 1

    def quantile_s(self, share: float) -> float:
        """Rounded up; zero if there are none."""
        left = share * self._counts.total()
        for step in sorted(self._counts):
            if (left := left - self._counts[step]) <= 0:
                return round(1.01**step, 6)
        return 0.0


def peak_memory_bytes() -> int:
    # Linux's getrusage carries over the parent's peak.
    with suppress(OSError, IndexError):
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
