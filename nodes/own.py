"""A user's own node as a node's work. Nothing in the chain waits for it, or fails with it."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any

import msgpack

from rtsas.api.loading import blaming, node_class
from rtsas.api.node import Reports
from rtsas.bus.status import End, Status
from rtsas.bus.wire import Envelope
from rtsas.bus.worker import Worker
from rtsas.config import Config, NodeConfig
from rtsas.messages import Report, ping_time_s

MAX_REPORT_BYTES = 1 << 16
MAX_REPORTS = 32  # from each call, so that a subscriber's queue can hold them
_MAX_ALARMS = 8
_MAX_ALARM_LENGTH = 160
_FAULT = "error in its code"


class Own(Worker):
    lossless = True
    answers_pings = False

    def __init__(self, own: NodeConfig, config: Config, once: bool = False) -> None:
        super().__init__()
        kind = node_class(own, config)
        self.name = self.output = own.name
        self.inputs = tuple(dict.fromkeys(kind.inputs))
        self._once = once
        self._time_s = 0.0
        self.max_wait_s = config.bus.max_age_s if kind.max_wait_s is None else kind.max_wait_s
        with blaming(own):
            self._node = kind(**dict(own.settings))

    def handle(self, envelope: Envelope) -> Sequence[Report]:
        self._time_s = ping_time_s(envelope.message)
        return self._reports(lambda: self._node.process(envelope.message), envelope.topic == self.inputs[0])

    def flush(self) -> Sequence[Report]:
        return self._reports(self._node.end_survey, False)

    def end_survey(self, end: End) -> None:
        self.done = self._once

    def alarms(self) -> Sequence[str]:
        try:
            said = self._node.alarms() or ()
            texts = map(str, islice([said] if isinstance(said, str) else said, _MAX_ALARMS))
            return [text[:_MAX_ALARM_LENGTH].encode(errors="replace").decode() for text in texts]
        except Exception as error:
            self.failed(_FAULT, error, False)
            return [f"its alarms() fails with {type(error).__name__}"]

    async def close(self, report: Status) -> None:
        self._reports(self._node.close, False)

    def _reports(self, call: Callable[[], Reports], costs_a_ping: bool) -> list[Report]:
        try:
            given = call()
            found = list(islice([given] if isinstance(given, Mapping) else given or (), MAX_REPORTS + 1))
            if len(found) > MAX_REPORTS:
                raise ValueError(f"one call may give {MAX_REPORTS} reports")
            return [Report(self.name, self._time_s, _plain(fields)) for fields in found]
        except Exception as error:
            self.failed(_FAULT, error, costs_a_ping)
            return []


def _plain(fields: Any) -> dict[str, Any]:
    """As a subscriber will have them. What cannot be sent fails here, where it is the node's own fault."""
    if not isinstance(fields, Mapping) or not all(isinstance(key, str) for key in fields):
        raise TypeError(f"a report must be a dict with text for keys, not {fields!r:.80}")
    if len(packed := msgpack.packb(dict(fields), default=_listed)) > MAX_REPORT_BYTES:
        raise ValueError(f"a report may have {MAX_REPORT_BYTES} bytes, and this has {len(packed)}")
    return msgpack.unpackb(packed)


def _listed(value: Any) -> Any:
    with suppress(AttributeError):
        return value.tolist()
    raise TypeError(f"a report cannot hold {value!r:.80}")
