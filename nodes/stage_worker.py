"""A stage as a node's work."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from rtsas.bus.status import End
from rtsas.bus.wire import Envelope
from rtsas.bus.worker import Worker
from rtsas.chain import build_stage
from rtsas.config import Config
from rtsas.ingest.stage import Ingest
from rtsas.messages import Finding
from rtsas.names import PER_PING_STAGES
from rtsas.node_table import STAGES
from rtsas.topics import OUTPUT_OF
from rtsas.water.casts import read_cast

_MAX_FAILURES = 5  # in a row, after which the stage's own state is the likely cause


class StageWorker(Worker):
    def __init__(self, name: str, config: Config, once: bool = False) -> None:
        self._config = config
        self._once = once
        self.name = name
        self.inputs = STAGES[name].inputs
        self.output = OUTPUT_OF[name]
        self._cast = read_cast(Path(config.ingest.cast)) if name == "ingest" and config.ingest.cast else None
        super().__init__()
        self.answers_pings = name in PER_PING_STAGES
        self._failures = 0
        self._start()

    def _start(self) -> None:
        self._stage = stage = build_stage(self.name, self._config)
        self.flush_timeout_s = stage.flush_timeout_s
        self.state_type = stage.state_type
        stage.dropped = self.dropped
        stage.rejected = self.rejected
        stage.mended = self.mended
        if self._cast and isinstance(stage, Ingest):
            stage.profile = self._cast.depth_m, self._cast.speed_m_s

    def handle(self, envelope: Envelope) -> Sequence[Any]:
        costs_a_ping = envelope.topic != "sensors" if self.answers_pings else envelope.topic == self.inputs[0]
        return self._guarded(lambda: self._stage.process(envelope.message), costs_a_ping)

    def flush(self) -> Sequence[Any]:
        return self._guarded(self._stage.flush, self.answers_pings)

    @property
    def busy(self) -> bool:
        return self._stage.busy

    def work(self) -> Sequence[Any]:
        return self._guarded(self._stage.work, False)

    def hurry(self) -> None:
        self._stage.hurry()

    def abandon(self) -> None:
        self._stage.abandon()

    def _guarded(self, work: Callable[[], Sequence[Any]], costs_a_ping: bool) -> Sequence[Any]:
        """Nobody can reach the vehicle, and the next ping may well be fine."""
        try:
            done = work()
        except Exception as error:
            self.failed("internal error", error, costs_a_ping)
            self._failures += 1
            if self._failures % _MAX_FAILURES == 0:
                state = self._stage.state()
                self._start()
                if state and self._failures == _MAX_FAILURES:  # the next time, that goes too
                    self._stage.resume(state)
            return ()
        if done:
            self._failures = 0
        return done

    def alarms(self) -> Sequence[str]:
        return self._stage.alarms()

    def findings(self) -> Sequence[Finding]:
        return self._stage.findings()

    def end_survey(self, end: End) -> None:
        self.done = self._once
        if end.sensors_go_on and isinstance(self._stage, Ingest):
            self._stage.begin_survey()
        else:
            self._start()

    def state(self) -> Any:
        return self._stage.state()

    def resume(self, state: Any) -> None:
        self._stage.resume(state)
