"""What the nodes that face the vehicle share."""

import asyncio
from collections.abc import Sequence

from rtsas.bus.status import Status
from rtsas.bus.worker import Feed, Worker

from .ports import Port


class PortWorker(Worker):
    """Keeps its ports open, and says which are not."""

    ports: Sequence[Port] = ()

    async def open(self, feed: Feed) -> None:
        self.feed = feed
        await asyncio.gather(*(port.open() for port in self.ports))

    def alarms(self) -> Sequence[str]:
        return [port.trouble for port in self.ports if port.trouble]

    async def close(self, report: Status) -> None:
        await asyncio.gather(*(port.close() for port in self.ports))
