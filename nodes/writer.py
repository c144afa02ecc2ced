"""The node that writes a live run's results."""

from collections.abc import Sequence
from itertools import count
from pathlib import Path
from typing import Any

from rtsas.bus.loop import Worker, log
from rtsas.bus.status import Latencies, Status
from rtsas.bus.wire import Letter
from rtsas.chain import NODES, WRITER, WRITER_INPUTS
from rtsas.config import Config
from rtsas.errors import printable
from rtsas.formats.results import Results, claim_folder, held_results
from rtsas.messages import Soundings


class Writer(Worker):
    """The first survey goes into the folder itself, and later ones into `survey-2`, `survey-3` and so on inside it."""

    name, inputs, watches = WRITER, WRITER_INPUTS, True

    def __init__(self, config: Config, overwrite: bool, once: bool) -> None:
        super().__init__()
        self._config, self._folder, self._overwrite, self._once = config, Path(config.output.directory), overwrite, once
        claim_folder(self._folder, overwrite)
        self._results: Results | None = None
        self._status: dict[str, Status] = {}

    def handle(self, letter: Letter) -> Sequence[Any]:
        message = letter.message
        if isinstance(message, Status):
            self._status[message.node] = message
            return ()
        results = self._results or self._open()
        results.add(message)
        results.flush()
        # A sonar with one row has no soundings to wait for.
        if not isinstance(message, Soundings) or message.heads:
            self._latencies[letter.topic].add(letter.sent_s - letter.origin_s)
        return ()

    def end_survey(self, reports: Sequence[Status], complete: bool) -> None:
        status = self._status | {report.node: report for report in reports}
        nodes = [status[name] for name in NODES if name in status]
        pings_in = status["ingest"].pings_in if "ingest" in status else 0
        self.done = self._once
        if not (results := self._results):
            if complete and pings_in:
                log.warning("a survey of %d pings has ended, and none of them was heard here", pings_in)
            return
        navigation_s, soundings_s = (self._latencies[topic].quantile_s(0.99) for topic in self.inputs)
        live = {
            "dropped": {node.node: node.dropped for node in nodes if node.dropped},
            "rejected": {node.node: node.rejected for node in nodes if node.rejected},
            "latency_p99_s": soundings_s or navigation_s,
            "navigation_latency_p99_s": navigation_s,
            "peak_memory_mb": {node.node: round(node.peak_memory_bytes / 1e6) for node in nodes},
        }
        summary = results.finish(pings_in, complete, live)
        self._results = None
        log.info(
            "%d pings in, %d dropped; results are in %s",
            summary["pings_in"],
            summary["pings_dropped"],
            printable(results.folder),
        )

    def _open(self) -> Results:
        folder = self._folder
        if held_results(folder) and not self._overwrite:
            folder = next(path for n in count(2) if not (path := self._folder / f"survey-{n}").exists())
        folder.mkdir(parents=True, exist_ok=True)
        self._results, self._overwrite = Results(folder, self._config, self._overwrite), False
        self._latencies = {topic: Latencies() for topic in self.inputs}
        return self._results
