"""The node that gives the INS our velocity."""

import time
from collections.abc import Sequence
from typing import Any

from rtsas.addresses import parse_address
from rtsas.bus.wire import Envelope
from rtsas.config import Config
from rtsas.node_table import NODE_TABLE
from rtsas.vehicle.velocity import velocity_text

from .port_worker import PortWorker
from .ports import Port


class Velocity(PortWorker):
    name = "velocity"
    inputs = NODE_TABLE[name].inputs

    def __init__(self, config: Config) -> None:
        super().__init__()
        self._outputs = config.velocity
        self._last_s = 0.0
        self.ports = [
            Port(f"velocity[{n}]", parse_address(each.address), each.baud) for n, each in enumerate(self._outputs, 1)
        ]

    def handle(self, envelope: Envelope) -> Sequence[Any]:
        navigation = envelope.message
        interval_s = min(max(navigation.time_s - self._last_s, 0), 60) if self._last_s else 0.0
        # On the pings' clock, which need not be this host's.
        latency_s = navigation.body.listened_s + time.monotonic() - envelope.origin_s
        self._last_s = navigation.time_s
        for n, (port, output) in enumerate(zip(self.ports, self._outputs, strict=True), 1):
            if stalled := port.send(velocity_text(navigation, output, interval_s, latency_s).encode()):
                self.rejected[f"velocity[{n}] has a reader that is not keeping up"] += stalled
        return ()
