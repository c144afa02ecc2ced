"""A stage as a node's work."""

from collections.abc import Sequence
from typing import Any

from rtsas.bus.loop import Worker, log
from rtsas.bus.status import Status
from rtsas.bus.wire import Letter
from rtsas.chain import STAGES
from rtsas.config import Config


class StageWorker(Worker):
    def __init__(self, name: str, config: Config) -> None:
        self._spec, self._config = STAGES[name], config
        self.name, self.inputs, self.output = name, self._spec.inputs, self._spec.output
        self._start()

    def _start(self) -> None:
        self._stage = self._spec.build(self._config)
        self.patience_s, self.dropped, self.rejected = self._stage.patience_s, self._stage.dropped, self._stage.rejected

    def handle(self, letter: Letter) -> Sequence[Any]:
        try:
            return self._stage.process(letter.message)
        except Exception as error:
            # Nobody can reach the vehicle, and the next ping may well be fine.
            cause = f"internal error ({type(error).__name__})"
            if cause not in self.dropped:
                log.exception("failed on a message of topic %s", letter.topic)
            self.dropped[cause] += 1
            return ()

    def flush(self) -> Sequence[Any]:
        return self._stage.flush()

    def end_survey(self, reports: Sequence[Status], complete: bool) -> None:
        self._start()
