"""Hands lines to free workers, and tries again when one dies. Workers with no line help those that have one."""

import signal
import time
from collections import Counter, deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import Any

from rtsas.campaign.cluster import WorkerPool
from rtsas.campaign.files import discard
from rtsas.campaign.ledger import Ledger, SurveyLine, undisturbed
from rtsas.campaign.orders import Job, write_order
from rtsas.errors import BAD_INPUT, RunError

ORDER = "order.json"
HELP_ORDER = "help.json"
PROGRESS = "progress"
JOB_FAILED = 4  # an exit status after one line that says why, as BAD_INPUT is. Python's own for a fault is 1
TRIES = 3
_MAX_HELPERS = 15  # of one line. Its chain runs in one process, and could not feed more
_POLL_S = 0.1
_REFRESH_S = 1.0
_NO_WORKER_S = 30.0
_STOP_S = 5.0


@dataclass
class _Attempt:
    line: SurveyLine
    folder: Path  # all that its jobs write before they have finished
    worker: str
    future: Any
    helpers: list[tuple[str, Any]] = field(default_factory=list)  # each one's worker and future


@dataclass(frozen=True)
class DispatchListener:
    warn: Callable[[str], None]
    ended: Callable[[SurveyLine], None]  # finished or failed
    progress: Callable[[float], None]  # the sum of the shares done of the lines under way


class Dispatcher:
    def __init__(
        self,
        pool: WorkerPool,
        ledger: Ledger,
        job_for: Callable[[SurveyLine], Job],
        shared: bool,
        listener: DispatchListener,
    ) -> None:
        """`job_for` says what a line's job is to do. Lines are `shared` if other jobs can help with them."""
        self._pool = pool
        self._ledger = ledger
        self._job_for = job_for
        self._shared = shared
        self._listener = listener
        self._waiting: deque[SurveyLine] = deque()
        self._running: list[_Attempt] = []
        self._stopping: list[tuple[str, Any]] = []
        self._deaths: Counter[str] = Counter()
        self._serials = count()

    def run(self, lines: Sequence[SurveyLine]) -> None:
        """Leaves each with its record or its cause."""
        self._waiting.extend(lines)
        refreshed_s = time.monotonic()
        give_up_s = None
        try:
            while self._waiting or self._running:
                self._start_jobs()
                time.sleep(_POLL_S)
                if (now_s := time.monotonic()) > refreshed_s + _REFRESH_S:
                    self._pool.refresh()
                    self._listener.progress(sum(_share_done(each.folder) for each in self._running))
                    refreshed_s = now_s
                for attempt in list(self._running):
                    if attempt.future.done() or attempt.worker not in self._pool.slots:
                        self._end(attempt)
                if self._pool.slots or not self._waiting:
                    give_up_s = None
                elif give_up_s is None:
                    self._listener.warn(f"{self._pool.name}: has no worker left; waiting {_NO_WORKER_S:g} s for one")
                    give_up_s = now_s + _NO_WORKER_S
                elif now_s > give_up_s:
                    self._give_up()
        finally:
            with undisturbed():
                self._stop_all()

    def _start_jobs(self) -> None:
        free = Counter(self._pool.slots)
        self._stopping = [(worker, future) for worker, future in self._stopping if worker in free and not future.done()]
        free.subtract(attempt.worker for attempt in self._running)
        helpers = (each for attempt in self._running for each in attempt.helpers)
        free.subtract(worker for worker, future in (*helpers, *self._stopping) if not future.done())
        while free := +free:
            worker = free.most_common(1)[0][0]
            if self._waiting:
                self._start_line(self._waiting.popleft(), worker)
            elif not (self._shared and self._start_helper(worker)):
                break
            free[worker] -= 1

    def _start_line(self, line: SurveyLine, worker: str) -> None:
        (folder := self._ledger.scratch / str(next(self._serials))).mkdir()
        job = self._job_for(line)
        for name in (ORDER, HELP_ORDER):
            write_order(folder / name, job)
        self._running.append(_Attempt(line, folder, worker, self._pool.submit(folder / ORDER, worker)))

    def _start_helper(self, worker: str) -> bool:
        attempt = min(self._running, key=lambda each: len(each.helpers), default=None)
        if not attempt or len(attempt.helpers) >= _MAX_HELPERS:
            return False
        attempt.helpers.append((worker, self._pool.submit(attempt.folder / HELP_ORDER, worker)))
        return True

    def _end(self, attempt: _Attempt) -> None:
        line = attempt.line
        status = None
        said = ""
        if attempt.future.status == "finished":
            with suppress(Exception):  # its worker may have died since
                status, said = attempt.future.result(timeout=_STOP_S)
        if status is None:
            self._pool.refresh()  # which knows if it is the scheduler that has gone
            said = f"its worker {attempt.worker} was lost"
            with suppress(Exception):
                if attempt.future.status == "error" and attempt.worker in self._pool.slots:
                    said = f"its worker {attempt.worker} could not run it: {attempt.future.exception(_STOP_S)}"
                attempt.future.cancel()
        elif status < 0:
            said = signalled(status)
        self._running.remove(attempt)
        self._stopping += attempt.helpers
        discard(attempt.folder)
        if self._ledger.install(line):
            self._listener.ended(line)
        elif status == BAD_INPUT:
            discard(self._ledger.staged(line))
            self._fail(line, said, bad_input=True)
        elif status is not None and status > 0:
            self._fail(line, said if status == JOB_FAILED else f"{line.survey}: met a fault in rtsas: {said}")
        else:
            self._try_again(line, said if status != 0 else "its results could not be found")

    def _try_again(self, line: SurveyLine, why: str) -> None:
        """After the others, in case it is the line itself that kills workers."""
        self._deaths[line.name] += 1
        if self._deaths[line.name] < TRIES:
            self._listener.warn(f"{line.survey}: {why}; it will be tried again")
            self._waiting.append(line)
        else:
            self._fail(line, f"{line.survey}: failed {TRIES} times; the last time, {why}")

    def _give_up(self) -> None:
        if not all(self._deaths[line.name] for line in self._waiting):
            raise RunError(f"{self._pool.name}: no worker came; start some, and run the command again to resume")
        while self._waiting:
            line = self._waiting.popleft()
            self._fail(line, f"{line.survey}: its worker was lost, and no other is left")

    def _fail(self, line: SurveyLine, cause: str, bad_input: bool = False) -> None:
        line.bad_input = bad_input
        line.cause = cause if str(line.survey) in cause else f"{line.survey}: {cause}"
        self._listener.ended(line)

    def _stop_all(self) -> None:
        for attempt in self._running:
            discard(attempt.folder)
            self._stopping += [(attempt.worker, attempt.future), *attempt.helpers]
        futures = [future for worker, future in self._stopping if worker in self._pool.slots]
        deadline_s = time.monotonic() + _STOP_S
        while not all(future.done() for future in futures) and time.monotonic() < deadline_s:
            time.sleep(_POLL_S)


def signalled(status: int) -> str:
    """What a job's negative exit status means."""
    said = f"its process was ended by signal {-status} ({signal.strsignal(-status)})"
    return said + (", as when memory runs out" if -status == signal.SIGKILL else "")


def _share_done(folder: Path) -> float:
    try:
        return min(float((folder / PROGRESS).read_text()), 1.0)
    except (OSError, ValueError):
        return 0.0
