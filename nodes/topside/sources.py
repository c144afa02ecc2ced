"""Feeds the picture from a running chain: straight from its bus, or by its downlink and its modem. Nothing is sent."""

import asyncio
import time
from collections import deque
from contextlib import AsyncExitStack

from rtsas.addresses import Address
from rtsas.bus.sockets import Bus
from rtsas.bus.watch import StatusWatcher
from rtsas.config import Config
from rtsas.topside.digester import Digester, topics_of
from rtsas.topside.link import LinkStream
from rtsas.topside.packet import PacketStream
from rtsas.topside.patches import Draft
from rtsas.topside.picture import Picture

from ..ports import Port

_BATCH_S = 0.05  # between looks at the bus, so that this process wakes seldom
_RATE_S = 5


async def from_bus(bus: Bus, config: Config, picture: Picture) -> None:
    watcher = StatusWatcher(bus, config.nodes, *topics_of(config))
    digester = Digester(config)
    where = config.bus.host("ingest") or bus.folder
    picture.source = {"name": "Live, on the bus"}
    picture.silence = f"No node answers on {where}."
    while True:
        before = dict(watcher.status)
        messages = [envelope.message for envelope in await watcher.listen(_BATCH_S)]
        statuses = [status for name, status in watcher.status.items() if status is not before.get(name)]
        now_s = time.monotonic()
        digests = [digest for message in (*statuses, *messages) for digest in digester.add(message, now_s)]
        for digest in digests + digester.tick(now_s):
            picture.add(digest.patch() if isinstance(digest, Draft) else digest, now_s)
        await asyncio.sleep(_BATCH_S)


async def from_link(address: Address, picture: Picture) -> None:
    totals = deque([0], maxlen=_RATE_S + 1)  # of bytes, at each second

    class LinkReader:
        def __init__(self) -> None:
            self._stream = LinkStream(picture.refused)

        def feed(self, data: bytes, datagram: bool) -> None:
            totals[-1] += len(data)
            for digest in self._stream.feed(data):
                picture.add(digest, time.monotonic())

        def close(self) -> None:
            pass

    async with AsyncExitStack() as held:
        await (port := Port("The link", address, reader=LinkReader)).open()
        held.push_async_callback(port.close)
        while True:
            refusal = next((f"What comes is refused: {cause}" for cause in picture.refused), "")
            picture.silence = (
                port.trouble or (refusal if totals[-1] > totals[0] else f"{address} is silent, or serves a later ship")
            ) + "."
            picture.source = {"name": f"Live, by {address}", "bit_s": 8 * (totals[-1] - totals[0]) / _RATE_S}
            totals.append(totals[-1])
            await asyncio.sleep(1)


async def from_modem(address: Address, baud: int, picture: Picture) -> None:
    class ModemReader(PacketStream):
        def feed(self, data: bytes, datagram: bool = False) -> None:  # type: ignore[override]
            for report in super().feed(data):
                picture.add_report(report, time.monotonic())

        def close(self) -> None:
            pass

    async with AsyncExitStack() as held:
        await (port := Port("--modem", address, baud, ModemReader)).open()
        held.push_async_callback(port.close)
        while True:
            picture.modem_trouble = port.trouble
            await asyncio.sleep(1)
