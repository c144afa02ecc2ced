"""The node that tells the ship how the survey goes, within a budget. It reads nothing from the link."""

import asyncio
import time
from collections.abc import Iterable, Sequence
from typing import Any

from rtsas.addresses import parse_address
from rtsas.bus.status import Status
from rtsas.bus.wire import Envelope
from rtsas.bus.worker import Feed
from rtsas.config import Config
from rtsas.topside.digester import Digested, Digester, topics_of
from rtsas.topside.digests import Health
from rtsas.topside.packet import packet_of
from rtsas.topside.thinning import TICK_S, Thinner

from .port_worker import PortWorker
from .ports import Port


class Downlink(PortWorker):
    name = "downlink"
    watches = True
    lossless = True

    def __init__(self, config: Config) -> None:
        super().__init__()
        link = config.downlink
        self._modem_config = config.modem
        self.inputs = tuple(topic for topic in topics_of(config) if link.address or topic != "tiles")
        self._digester = Digester(config, own=self.name)
        self._thinner = Thinner(1e3 * link.budget_kbit_s)
        self._link = Port("downlink", parse_address(link.address)) if link.address else None
        modem = config.modem
        self._modem = Port("modem", parse_address(modem.address), modem.baud) if modem.address else None
        self.ports = [port for port in (self._link, self._modem) if port]
        self._packet_s = 0.0
        self._kinds = set[str]()
        self._down = set[str]()

    async def open(self, feed: Feed) -> None:
        await super().open(feed)
        self._sending = asyncio.create_task(self._send())

    async def close(self, report: Status) -> None:
        self._sending.cancel()
        await asyncio.wait([self._sending])
        await super().close(report)

    def alarms(self) -> Sequence[str]:
        """Under water, a ship that cannot be reached is no fault."""
        return [port.trouble for port in self.ports if port.trouble and not (port is self._link and port.dials)]

    def handle(self, envelope: Envelope) -> Sequence[Any]:
        self._queue(self._digester.add(envelope.message, time.monotonic()))
        return ()

    def tick(self) -> None:
        if self._sending.done():
            self._sending.result()  # ends the node, which is then restarted
        self._queue(self._digester.tick(time.monotonic()))

    def _queue(self, digests: Iterable[Digested]) -> None:
        for digest in digests:
            if self._link:
                self._thinner.add(digest, time.monotonic())
            if self._modem and isinstance(digest, Health):
                self._report(self._modem, digest)

    def _report(self, modem: Port, health: Health) -> None:
        """An alarm that came and went between two packets is in the second."""
        self._kinds |= {alarm.kind for alarm in health.alarms}
        self._down |= {node.name for node in health.nodes if node.state == "down"}
        if time.monotonic() >= self._packet_s and modem.ready_peers:
            packet = packet_of(health, self._kinds, self._down)
            config = self._modem_config
            modem.send(packet if config.format == "binary" else packet.hex().upper().encode() + b"\r\n")
            self._packet_s = time.monotonic() + config.period_s
            self._kinds = set()
            self._down = set()

    async def _send(self) -> None:
        """Nothing is chosen until the link has taken the last, so status leads even on one below its budget."""
        while True:
            # One ship is served: the last to connect, since an earlier connection may be its own, and dead.
            if self._link and (ship := self._link.ready_newest()):
                ship.write(self._thinner.take())
            await asyncio.sleep(TICK_S)
