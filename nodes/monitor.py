"""The node that serves every node's status to Prometheus."""

import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from rtsas.addresses import parse_address
from rtsas.bus.status import STALE_S, Status
from rtsas.bus.wire import Envelope
from rtsas.bus.worker import Feed, Worker
from rtsas.config import Config
from rtsas.errors import InputError
from rtsas.extras import extra

_GAUGES = {
    "ready": ("ready", "Whether the node is taking input"),
    "rate_hz": ("ping_rate_hertz", "Pings out, over the last five seconds"),
    "idle_s": ("idle_seconds", "Since the last ping out"),
    "latency_s": ("latency_seconds", "The longest in the last five seconds, from ingest to the node's output"),
    "queue_age_s": ("queue_age_seconds", "The longest that a ping waited for the node, in the last five seconds"),
    "queued": ("queued_messages", "Waiting for the node now"),
    "memory_bytes": ("memory_bytes", "Resident"),
}
_COUNTERS = {
    "pings_in": ("pings_in", "In this survey, lost ones included"),
    "pings_out": ("pings_out", "In this survey"),
    "busy_s": ("busy_seconds", "Spent working, in this survey"),
    "restarts": ("restarts", "Times that the node has carried on from a checkpoint"),
}
_CAUSES = {
    "dropped": ("pings_dropped", "In this survey"),
    "rejected": ("inputs_rejected", "Other input that was passed over, in this survey"),
    "mended": ("inputs_mended", "Input that was used in spite of a fault, in this survey"),
}


class Monitor(Worker):
    name = "monitor"
    watches = True

    def __init__(self, config: Config) -> None:
        super().__init__()
        self._prometheus = extra("prometheus_client", "monitor.address", "onboard")
        self._address = parse_address(config.monitor.address)
        self._nodes = config.nodes
        self._heard: dict[str, tuple[float, Status]] = {}  # replaced whole, since the server's threads read it

    async def open(self, feed: Feed) -> None:
        registry = self._prometheus.CollectorRegistry()
        registry.register(self)
        try:
            self._server, _ = self._prometheus.start_http_server(self._address.port, self._address.host, registry)
        except OSError as error:
            raise InputError(f"monitor.address {self._address} cannot be opened: {error.strerror}") from None

    async def close(self, report: Status) -> None:
        self._server.shutdown()
        self._server.server_close()

    def handle(self, envelope: Envelope) -> Sequence[Any]:
        self._heard = self._heard | {envelope.message.node: (time.monotonic(), envelope.message)}
        return ()

    def collect(self) -> Iterator[Any]:
        gauge = self._prometheus.metrics_core.GaugeMetricFamily
        counter = self._prometheus.metrics_core.CounterMetricFamily
        alive = {name: status for name, (at_s, status) in self._heard.items() if time.monotonic() - at_s < STALE_S}

        def family(kind: Any, name: str, meaning: str, labels: list[str], values: Mapping[Any, float]) -> Any:
            metric = kind(f"rtsas_{name}", meaning, labels=["node", *labels])
            for key, value in values.items():
                metric.add_metric(key, float(value))
            return metric

        yield family(gauge, "up", "Whether the node is heard", [], {(name,): name in alive for name in self._nodes})
        alarms = {(name, alarm): 1.0 for name, status in alive.items() for alarm in status.alarms}
        yield family(gauge, "alarm", "What is wrong now", ["alarm"], alarms)
        findings = {(name, each.kind, each.subject): 1.0 for name, status in alive.items() for each in status.findings}
        yield family(gauge, "integrity_finding", "Open, or closed in the last minute", ["kind", "subject"], findings)
        for kind, table in ((gauge, _GAUGES), (counter, _COUNTERS)):
            for field, (name, meaning) in table.items():
                yield family(kind, name, meaning, [], {(node,): getattr(each, field) for node, each in alive.items()})
        rooms = {(name,): status.disk_room_bytes for name, status in alive.items() if status.disk_room_bytes >= 0}
        yield family(gauge, "disk_room_bytes", "That the node may still write", [], rooms)
        for field, (name, meaning) in _CAUSES.items():
            counts = {(node, cause): n for node, each in alive.items() for cause, n in getattr(each, field).items()}
            yield family(counter, name, meaning, ["cause"], counts)
