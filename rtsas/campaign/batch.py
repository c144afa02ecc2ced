"""Runs jobs that do not depend on each other, and that leave nothing to resume."""

import time
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from rtsas.campaign.cluster import WorkerPool
from rtsas.campaign.dispatch import TRIES, signalled
from rtsas.errors import BAD_INPUT, InputError, RunError

_POLL_S = 0.1
_REFRESH_S = 1.0
_ANSWER_S = 5.0


def finished_orders(pool: WorkerPool, orders: Sequence[Path]) -> Iterator[Path]:
    """Each as its job ends well. One whose process or worker dies is tried again."""
    waiting = deque(orders)
    running = dict[Path, tuple[str, Any]]()
    deaths = Counter[Path]()
    refreshed_s = time.monotonic()
    while waiting or running:
        free = Counter(pool.slots) - Counter(worker for worker, _ in running.values())
        for worker in list(free.elements())[: len(waiting)]:
            order = waiting.popleft()
            running[order] = worker, pool.submit(order, worker)
        if not running:
            raise RunError(f"{pool.name}: has no worker left")
        time.sleep(_POLL_S)
        if time.monotonic() > refreshed_s + _REFRESH_S:
            pool.refresh()
            refreshed_s = time.monotonic()
        for order, (worker, future) in list(running.items()):
            if future.done() or worker not in pool.slots:
                del running[order]
                if not (why := _death(worker, future)):
                    yield order
                    continue
                deaths[order] += 1
                if deaths[order] == TRIES:
                    raise RunError(f"{pool.name}: a job failed {TRIES} times; the last time, {why}")
                waiting.append(order)


def _death(worker: str, future: Any) -> str:
    """Why a job died, or nothing. If it failed in a way that another try would not mend, that is raised."""
    status = None
    said = ""
    with suppress(Exception):  # its worker may have gone since
        if future.status == "finished":
            status, said = future.result(timeout=_ANSWER_S)
        future.cancel()
    if status is None:
        return f"its worker {worker} was lost"
    if status > 0:
        raise (InputError if status == BAD_INPUT else RunError)(said)
    return signalled(status) if status else ""
