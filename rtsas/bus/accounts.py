"""A node's counts and timings, from which it makes its status."""

import os
import time
from collections import Counter, deque
from dataclasses import replace

from rtsas.bus.status import Latencies, Status, memory_bytes
from rtsas.bus.worker import Worker
from rtsas.names import DROPPING

_RECENT_S = 5.0
_MAX_CAUSES = 32
_MAX_CAUSE_LENGTH = 160


class Accounts:
    def __init__(self, worker: Worker) -> None:
        self._worker = worker
        self.ready = False
        self.ended = ""
        self.restarts = 0
        self._recent: deque[tuple[float, float, float]] = deque(maxlen=4096)  # when done, latency, time in the queue
        self._drops: deque[tuple[float, Counter[str]]] = deque()  # the counts, as they were a little while ago
        self._last_s = time.monotonic()
        self.begin_survey()

    def begin_survey(self) -> None:
        self.pings_in = self.pings_out = self._worker.taken_back = self._worker.unseen = 0
        self.busy_s = 0.0
        self._latencies = Latencies()
        self._drops.clear()
        for causes in (self._worker.dropped, self._worker.rejected, self._worker.mended):
            causes.clear()

    def resume(self, last: Status) -> None:
        self.pings_in = last.pings_in
        self.pings_out = last.pings_out
        self.busy_s = last.busy_s
        self.ended = last.ended
        self.restarts = last.restarts + 1
        self._worker.dropped.update(last.dropped)
        self._worker.rejected.update(last.rejected)
        self._worker.mended.update(last.mended)
        if (held := last.pings_in - last.pings_out - sum(last.dropped.values())) > 0:
            self._worker.dropped["node restarted"] += held

    def ping_done(self, latency_s: float, waited_s: float) -> None:
        self._last_s = time.monotonic()
        self.pings_out += 1
        self._latencies.add(latency_s)
        self._recent.append((self._last_s, latency_s, waited_s))

    def counts(self) -> Status:
        """A status without its timings, which is quick to make."""
        worker = self._worker
        return Status(
            node=worker.name,
            pid=os.getpid(),
            ready=self.ready,
            pings_in=self.pings_in + worker.unseen,
            pings_out=self.pings_out - worker.taken_back,
            dropped=_bounded(worker.dropped),
            rejected=_bounded(worker.rejected),
            mended=_bounded(worker.mended),
            busy_s=self.busy_s,
            ended=self.ended,
            restarts=self.restarts,
            survey=worker.survey,
        )

    def status(self, queued: int) -> Status:
        now_s = time.monotonic()
        counts = self.counts()
        while self._recent and self._recent[0][0] < now_s - _RECENT_S:
            self._recent.popleft()
        span_s = self._recent[-1][0] - self._recent[0][0] if self._recent else 0.0
        self._drops.append((now_s, Counter(counts.dropped)))
        while self._drops[0][0] < now_s - _RECENT_S:
            self._drops.popleft()
        dropping = [DROPPING + cause for cause in self._drops[-1][1] - self._drops[0][1]]
        resident_bytes, peak_bytes = memory_bytes()
        return replace(
            counts,
            rate_hz=(len(self._recent) - 1) / span_s if span_s else 0.0,
            idle_s=now_s - self._last_s,
            latency_s=max((each[1] for each in self._recent), default=0.0),
            latency_p99_s=self._latencies.quantile_s(0.99),
            queued=queued,
            queue_age_s=max((each[2] for each in self._recent), default=0.0),
            memory_bytes=resident_bytes,
            peak_memory_bytes=peak_bytes,
            alarms=(*self._worker.alarms(), *dropping),
            disk_room_bytes=self._worker.disk_room_bytes,
            cpu_s=time.process_time(),
            findings=tuple(self._worker.findings()),
        )


def _bounded(causes: Counter[str]) -> dict[str, int]:
    """A cause may quote the bad value, so a faulty sender could make up new ones without end."""
    for n, cause in enumerate(list(causes)):
        kept = cause[:_MAX_CAUSE_LENGTH] if n < _MAX_CAUSES else "other"
        if kept != cause:
            causes[kept] += causes.pop(cause)
    return dict(+causes)
