"""The node that writes a live run's results."""

import json
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

from rtsas.bus.logs import log
from rtsas.bus.status import End, Latencies, Status
from rtsas.bus.wire import Envelope
from rtsas.bus.worker import Worker
from rtsas.config import Config
from rtsas.formats.results import Progress, Results, held_results
from rtsas.messages import Navigation, Soundings
from rtsas.names import PER_PING_STAGES
from rtsas.node_table import NODE_TABLE

from .disk import room_bytes

_RETRY_S = 2.0
_SUMMARY_S = 10.0


@dataclass(frozen=True)
class WriterState:
    folder: str
    settings: str  # results of other settings are not added to
    progress: Progress
    track_s: float | None


class Writer(Worker):
    """The first survey goes into the folder itself, and later ones into `survey-2`, `survey-3` and so on inside it."""

    name = "writer"
    inputs = NODE_TABLE[name].inputs
    watches = True
    lossless = True
    state_type = WriterState

    def __init__(self, config: Config, overwrite: bool = False, once: bool = False) -> None:
        super().__init__()
        self._config = config
        self._overwrite = overwrite
        self._once = once
        self._root = Path(config.output.directory).absolute()
        self._settings = json.dumps([config.output.directory, config.processing])
        self._results: Results | None = None
        self._saved: WriterState | None = None  # as of the last write that went well
        self._status: dict[str, Status] = {}
        self._latencies = {topic: Latencies() for topic in self.inputs}
        self._trouble = ""
        self._retry_s = 0.0
        self._summary_s = 0.0
        self._track_s: float | None = None
        self._disk = ThreadPoolExecutor(1)  # a slow disk must not hold up the loop
        self._syncing: Future[None] = self._disk.submit(lambda: None)

    def state(self) -> WriterState | None:
        return self._saved

    def resume(self, state: WriterState) -> None:
        if state.settings == self._settings and not self._overwrite:
            self._saved = state
            self._track_s = state.track_s

    def alarms(self) -> Sequence[str]:
        return [self._trouble] if self._trouble else []

    def handle(self, envelope: Envelope) -> Sequence[Any]:
        if isinstance(message := envelope.message, Status):
            if message.survey == self.survey or message.node not in PER_PING_STAGES:
                self._status[message.node] = message
            return ()
        if isinstance(message, Navigation):
            if self._track_s not in (None, message.track_s):
                log.warning("micronav has begun a new track, so the results go on in a new folder")
                self._finish((), complete=False)
                self._saved = None
            self._track_s = message.track_s
        # A sonar with one row has no soundings to wait for.
        if not isinstance(message, Soundings) or message.heads:
            self._latencies[envelope.topic].add(envelope.sent_s - envelope.origin_s)
        if not self._try(lambda results: results.add(message)):
            if isinstance(message, Navigation):
                self.dropped["cannot be written"] += 1
            else:
                self.rejected["soundings cannot be written"] += 1
        return ()

    def tick(self) -> None:
        """A summary is kept up to date, so that the results can be exported after a loss of power."""
        self.disk_room_bytes = room_bytes(self._root)
        if self._results and self._syncing.done() and time.monotonic() >= self._summary_s:
            self._summary_s = time.monotonic() + _SUMMARY_S
            summary = self._results.summary(*self._account((), complete=False))
            self._syncing = self._disk.submit(self._results.sync_to_disk, summary)

    def end_survey(self, end: End) -> None:
        self._finish(end.reports, end.complete)
        self.done = self._once
        self._saved = None
        self._status = {}
        self._track_s = None
        self._latencies = {topic: Latencies() for topic in self.inputs}

    async def close(self, report: Status) -> None:
        self._finish([report], complete=False)
        self._disk.shutdown()

    def _finish(self, reports: Sequence[Status], complete: bool) -> None:
        wait([self._syncing])
        self._retry_s = 0.0
        account = self._account(reports, complete)
        if not self._saved:
            if complete and account[0]:
                log.warning("a survey of %d pings has ended, and none of them was written", account[0])
        elif self._try(lambda results: results.finish(*account)):
            log.info("%d pings in; results are in %s", account[0], self._saved.folder)
        self._results = None

    def _account(self, reports: Sequence[Status], complete: bool) -> tuple[int, bool, dict[str, Any]]:
        status = self._status | {report.node: report for report in reports}
        nodes = [status[name] for name in self._config.nodes if name in status]
        navigation_s, soundings_s = (self._latencies[topic].quantile_s(0.99) for topic in self.inputs)
        ours = [node for node in nodes if node.node in (*PER_PING_STAGES, self.name, "sonar", "sensors")]
        live = {
            **{
                kind: {n.node: getattr(n, kind) for n in ours if getattr(n, kind)}
                for kind in ("dropped", "rejected", "mended")
            },
            "latency_p99_s": soundings_s or navigation_s,
            "navigation_latency_p99_s": navigation_s,
            "peak_memory_mb": {node.node: round(node.peak_memory_bytes / 1e6) for node in nodes},
            "restarts": {node.node: node.restarts for node in nodes if node.restarts},
        }
        return status["ingest"].pings_in if "ingest" in status else 0, complete, live

    def _try(self, write: Callable[[Results], object]) -> bool:
        """After a failure the files are later cut back to the last write that went well, and added to again."""
        if not self._results and time.monotonic() < self._retry_s:
            return False
        try:
            self._results = results = self._results or self._open()
            write(results)
            self._saved = WriterState(str(results.folder), self._settings, results.progress(), self._track_s)
        except OSError as error:
            if self._results:
                self._results.abandon()
            self._trouble = f"results cannot be written to {self._root}: {error.strerror}"
            self._results = None
            self._retry_s = time.monotonic() + _RETRY_S
            return False
        self._trouble = ""
        return True

    def _open(self) -> Results:
        if self._saved and self._saved.progress.fits(Path(self._saved.folder)):
            return Results(Path(self._saved.folder), self._config, progress=self._saved.progress)
        folder = self._root
        overwrite = self._overwrite
        self._overwrite = False
        if held_results(folder) and not overwrite:
            folder = next(path for n in count(2) if not (path := self._root / f"survey-{n}").exists())
        folder.mkdir(parents=True, exist_ok=True)
        results = Results(folder, self._config, overwrite)
        self._saved = WriterState(str(folder), self._settings, Progress(), self._track_s)
        return results
