"""What nodes say about themselves, and the mark that ends a survey."""

import math
import resource
import sys
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from rtsas.messages import Finding

STATUS_TOPIC = "status"
HEARTBEAT_S = 0.25
STALE_S = 2.0  # a node that has been silent for longer is down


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
    mended: dict[str, int]  # input that was used in spite of a fault, by cause
    busy_s: float
    ended: str  # the last survey that it finished
    restarts: int
    survey: str = ""  # the one that it is in
    rate_hz: float = 0.0  # of pings out, in the last five seconds
    idle_s: float = 0.0  # since the last of them
    latency_s: float = 0.0  # the longest of them, from reaching ingest to leaving this node
    latency_p99_s: float = 0.0  # of the survey's, since this node started
    queued: int = 0
    queue_age_s: float = 0.0  # the longest that one of them waited for this node
    memory_bytes: int = 0
    peak_memory_bytes: int = 0
    alarms: tuple[str, ...] = ()
    disk_room_bytes: int = -1  # that it may still write; -1 for a node that writes nothing, or cannot tell
    cpu_s: float = 0.0  # of all its threads, since it started
    findings: tuple[Finding, ...] = ()  # of the integrity monitor: open, or closed within the last minute of pings


@dataclass(frozen=True)
class End:
    """Follows a survey's last message on every topic. It is repeated, in case it is lost."""

    survey: str  # tells a repeat from the next survey's end
    complete: bool = True  # False if the sender stopped early
    reports: tuple[Status, ...] = ()  # the last word of each node that it has passed
    sensors_go_on: bool = False  # into the next survey, as a vehicle's do and a file's do not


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


def memory_bytes() -> tuple[int, int]:
    """Resident now, and at most."""
    # Linux's getrusage carries over the parent's peak.
    with suppress(OSError, IndexError):
        text = Path("/proc/self/status").read_text()
        now, peak = (int(text.split(key)[1].split()[0]) * 1024 for key in ("VmRSS:", "VmHWM:"))
        return now, peak
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return peak, peak
