"""Reaches a Dask cluster, or starts one, and keeps track of the workers that can take part."""

import logging
import os
import re
import socket
import time
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from pkgutil import resolve_name
from typing import Any
from urllib.parse import urlsplit

from rtsas import __version__
from rtsas.arguments import flag
from rtsas.campaign.task import obstacle, run_job
from rtsas.errors import InputError, RunError
from rtsas.extras import extra, installed
from rtsas.reporter import Reporter

_CONNECT_S = 5.0
_FIRST_WORKER_S = 5.0
_ANSWER_S = 30.0
_MEMORY_SHARE = 0.8
_VERSION = "rtsas:__version__"  # asked for with a function of Python's own, which a host without rtsas can run too
#: Dask's watch on itself would otherwise take time from the jobs, with no dashboard to show it.
_LOCAL_SETTINGS = {
    "distributed.admin.system-monitor.interval": "60s",
    "distributed.admin.tick.interval": "1s",
    "distributed.comm.require-encryption": False,
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.scheduler.work-stealing": False,
    "distributed.worker.profile.enabled": False,
}


@dataclass(frozen=True)
class WorkerRequirements:
    """Of every worker."""

    scratch: Path
    inputs: Sequence[Path]
    modules: Sequence[str]
    job_bytes: float


@dataclass(frozen=True)
class ClusterChoice:
    """With neither, a local cluster has as many workers as the cores and the memory allow."""

    workers: int | None = None  # of a local cluster
    scheduler: str | None = None  # of one that is running

    def checked_address(self) -> str | None:
        """The scheduler's in full, or None for a local cluster. It is an error if Dask is missing."""
        if not installed("distributed"):
            need_dask()
        return None if self.scheduler is None else scheduler_address(self.scheduler)


def need_dask() -> Any:
    return extra("distributed", "a campaign", "campaign")


def scheduler_address(text: str) -> str:
    found = re.fullmatch(r"(?:(tcp|tls)://)?([\w.-]+|\[[\da-f:.]+\]):(\d{1,5})/?", text.strip(), re.ASCII | re.I)
    if not found or not 0 < int(found[3]) < 65536:
        raise InputError(f"{flag('--scheduler')} is {text!r}; it must be tcp://HOST:PORT or tls://HOST:PORT")
    return f"{(found[1] or 'tcp').lower()}://{found[2]}:{found[3]}"


def usual_workers(job_bytes: float) -> int:
    """Within this process's share of the machine, as a container or a batch system sets it."""
    need_dask()
    from dask.system import CPU_COUNT
    from distributed.system import MEMORY_LIMIT

    return int(max(min(CPU_COUNT, _MEMORY_SHARE * MEMORY_LIMIT // job_bytes), 1))


@contextmanager
def worker_pool(
    address: str | None, workers: int, needs: WorkerRequirements, reporter: Reporter
) -> Iterator["WorkerPool"]:
    """Of the scheduler at that address, or else of so many on this host."""
    with ExitStack() as held:
        held.enter_context(_quiet())
        client = _connect(address, held) if address else _start(workers, needs.scratch, held)
        yield WorkerPool(client, address or "the local cluster", needs, reporter)


@contextmanager
def _quiet() -> Iterator[None]:
    """Dask logs at length what the campaign says in a line."""
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(logging.NOTSET)


def _start(workers: int, scratch: Path, held: ExitStack) -> Any:
    """It opens no port, since even one on loopback would let any user of this host run code as this one."""
    distributed = need_dask()
    import dask
    from distributed.comm.inproc import global_manager

    def part(kind: type[Any], **options: Any) -> dict[str, Any]:
        # Dask has no setting that keeps its HTTP server from listening.
        portless = type(kind.__name__, (kind,), {"start_http_server": lambda *_, **__: None})
        return {"cls": portless, "options": {"protocol": "inproc", "dashboard": False, **options}}

    global_manager._ip = "127.0.0.1"  # only a label, for which Dask would look up the route to a public address
    held.enter_context(dask.config.set({**_LOCAL_SETTINGS, "temporary-directory": str(scratch)}))
    # Each thread only waits for the process of a job.
    threads = part(distributed.Worker, nthreads=workers, memory_limit=0)
    cluster = distributed.SpecCluster({"local": threads}, part(distributed.Scheduler))
    held.callback(_close, cluster)
    held.callback(_close, client := distributed.Client(cluster, set_as_default=False))
    return client


def _connect(address: str, held: ExitStack) -> Any:
    distributed = need_dask()
    try:
        security = distributed.Security()
        if address.startswith("tls") and not (security.tls_ca_file and security.tls_client_cert):
            raise InputError(f"{address}: needs Dask's settings distributed.comm.tls.ca-file and .client.cert")
        # Dask would keep trying a closed port, and then give whichever cause its last try met.
        where = urlsplit(address)
        socket.create_connection((where.hostname, where.port or 0), _CONNECT_S).close()
        client = distributed.Client(address, timeout=_CONNECT_S, security=security, set_as_default=False)
    except InputError:
        raise
    except Exception as error:  # of the network, TLS, or whatever else listens there
        raise RunError(f"{address}: no Dask scheduler could be reached: {_first_cause(error)}") from None
    held.callback(_close, client)
    try:
        version = client.run_on_scheduler(resolve_name, _VERSION, callback_timeout=_ANSWER_S)
    except Exception as error:
        version = error
    if fault := _version_fault(version):
        raise RunError(f"{address}: the scheduler {fault}")
    return client


def _close(part: Any) -> None:
    with suppress(Exception):
        part.close(timeout=_CONNECT_S)


def _first_cause(error: BaseException) -> str:
    while error.__cause__:
        error = error.__cause__
    if isinstance(error, ConnectionError) and error.errno:
        return os.strerror(error.errno)
    return str(error).strip().partition("\n")[0][:200] or "it did not answer"


def _version_fault(version: object) -> str:
    if isinstance(version, ImportError):
        return f"lacks rtsas; install {__version__} there"
    if isinstance(version, BaseException):
        return f"could not be asked for its rtsas: {_first_cause(version)}"
    return "" if version == __version__ else f"has rtsas {version}, and this is {__version__}"


def _first_of(addresses: list[str]) -> str:
    return addresses[0] if len(addresses) == 1 else f"{addresses[0]}, like {len(addresses) - 1} more,"


class WorkerPool:
    def __init__(self, client: Any, name: str, needs: WorkerRequirements, reporter: Reporter) -> None:
        self.name = name
        self._client = client
        self._needs = needs
        self._reporter = reporter
        self.slots: dict[str, int] = {}  # how many jobs each worker that takes part can run at once
        self._faults: dict[str, str] = {}  # of each that has been asked; empty if it has none
        deadline_s = time.monotonic() + _FIRST_WORKER_S
        while not (workers := self._workers()):
            if time.monotonic() > deadline_s:
                raise RunError(f"{name}: has no workers; start some with dask worker {name}")
            time.sleep(0.1)
        faults = self._admit(workers)
        if not self.slots:
            raise RunError(f"{name}: no worker can take part: {'; '.join(faults[:3])}")
        reporter.warn_all(f"{fault}. It gets no work" for fault in faults)

    def refresh(self) -> None:
        self._reporter.warn_all(f"{fault}. It gets no work" for fault in self._admit(self._workers()))

    def submit(self, order: Path, worker: str) -> Any:
        """To that worker alone, so that a death is blamed on the right job, and one that is unfit gets none."""
        try:
            return self._client.submit(run_job, str(order), workers=[worker], pure=False)
        except Exception as error:
            raise self._lost(error) from None

    def _lost(self, error: Exception) -> RunError:
        return RunError(f"{self.name}: the scheduler was lost ({_first_cause(error)}); run the command again to resume")

    def _workers(self) -> dict[str, dict[str, Any]]:
        try:
            if self._client.status != "running":
                raise ConnectionError("its connection closed")
            return self._client.sync(self._client.scheduler.identity, callback_timeout=_ANSWER_S)["workers"]
        except Exception as error:
            raise self._lost(error) from None

    def _admit(self, workers: dict[str, dict[str, Any]]) -> list[str]:
        """Says what is wrong with those that are new, once for each fault."""
        unfit = defaultdict(list)
        for address in sorted(workers.keys() - self._faults.keys()):
            self._faults[address] = self._fault(address)
            unfit[self._faults[address]].append(address)
        self._faults = {address: self._faults[address] for address in workers}
        self.slots = {
            address: int(max(min(each["nthreads"], (each["memory_limit"] or 1e30) // self._needs.job_bytes), 1))
            for address, each in workers.items()
            if not self._faults[address]
        }
        return [f"worker {_first_of(addresses)} {fault}" for fault, addresses in unfit.items() if fault]

    def _fault(self, address: str) -> str:
        def ask(*call: Any) -> Any:
            try:
                return self._client.run(*call, workers=[address], callback_timeout=_ANSWER_S)[address]
            except Exception as error:
                return error

        if fault := _version_fault(ask(resolve_name, _VERSION)):
            return fault
        # A file that has gone here too is its line's fault, and not the worker's.
        inputs = [str(path) for path in self._needs.inputs if os.access(path, os.R_OK)]
        found = ask(obstacle, str(self._needs.scratch), inputs, list(self._needs.modules))
        return found if isinstance(found, str) else f"could not look for the files: {_first_cause(found)}"
