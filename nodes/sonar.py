"""The node that takes pings from a sonar's driver."""

import asyncio
from dataclasses import dataclass, replace

import numpy as np
import zmq
import zmq.asyncio
from zmq.utils.monitor import parse_monitor_message

from rtsas.addresses import parse_address
from rtsas.bus.status import End, Status
from rtsas.bus.surveys import new_name
from rtsas.bus.worker import Feed
from rtsas.config import Config
from rtsas.errors import InputError
from rtsas.messages import SoundSpeed
from rtsas.vehicle.ping_format import PingStream, SentPing, decode_ping

from .port_worker import PortWorker
from .ports import Port

_FASTEST_HZ = 1000.0  # a counter that has risen faster has jumped
_LATE_S = 10.0  # a ping from longer before the last one is on another clock


@dataclass(frozen=True)
class LastPing:
    number: int
    time_s: float


class Sonar(PortWorker):
    name = "sonar"
    feeds = True
    state_type = LastPing

    def __init__(self, config: Config) -> None:
        super().__init__()
        self._config = config.sonar
        self._address = parse_address(config.sonar.address)
        self.max_bytes = config.sonar.max_ping_mb * 10**6
        self._last: LastPing | None = None
        self._tasks: list[asyncio.Task[None]] = []
        if self._address.scheme != "zmq-listen":
            self.ports = [Port("sonar", self._address, reader=lambda: _SonarConnection(self))]

    def state(self) -> LastPing | None:
        return self._last

    def resume(self, state: LastPing) -> None:
        self._last = state

    async def open(self, feed: Feed) -> None:
        await super().open(feed)
        if self.ports:
            return
        self._context = zmq.asyncio.Context()
        socket = self._context.socket(zmq.PULL)
        socket.maxmsgsize = self.max_bytes
        socket.rcvhwm = 4
        watch = socket.get_monitor_socket(zmq.EVENT_DISCONNECTED)
        try:
            socket.bind(f"tcp://{self._address.host}:{self._address.port}")
        except zmq.ZMQError as error:
            self._context.destroy(0)
            raise InputError(f"sonar.address {self._address} cannot be opened: {error.strerror}") from None
        self._tasks = [asyncio.create_task(self._pull(socket)), asyncio.create_task(self._count_hang_ups(watch))]

    async def close(self, report: Status) -> None:
        await super().close(report)
        for task in self._tasks:
            task.cancel()
        if self._tasks:
            await asyncio.wait(self._tasks)
            self._context.destroy(0)

    def pass_on(self, sent: SentPing) -> None:
        self._count_missing(LastPing(sent.ping.number, sent.ping.time_s))
        if sent.sound_speed_m_s:
            self.feed(SoundSpeed(sent.sound_speed_m_s, np.empty(0), np.empty(0), self._config.sound_speed_sigma_m_s))
        self.feed(replace(sent.ping, time_s=sent.ping.time_s - self._config.latency_s))
        if sent.last_of_survey:
            self._last = None
            self.feed(End(new_name(), sensors_go_on=True))

    def _count_missing(self, ping: LastPing) -> None:
        """The sonar's counter tells of pings that were spoilt on the way, or sent while this node was down."""
        last = self._last or ping
        missing = ping.number - last.number - 1
        seconds = ping.time_s - last.time_s
        if 0 < missing < min(seconds, 1e5) * _FASTEST_HZ:
            self.dropped["never arrived whole"] += missing
            self.unseen += missing
        if not (self._last and missing < 0 and -_LATE_S < seconds <= 0):
            self._last = ping

    async def _pull(self, socket: zmq.asyncio.Socket) -> None:
        while True:
            try:
                self.pass_on(decode_ping((await socket.recv(copy=False)).buffer, self.max_bytes))
            except InputError as error:
                self.rejected[str(error)] += 1
            await asyncio.sleep(0)  # a flood must leave room for the heartbeat

    async def _count_hang_ups(self, watch: zmq.asyncio.Socket) -> None:
        """ZeroMQ hangs up on a message that is too large, and does not say that it was."""
        while parse_monitor_message(await watch.recv_multipart()):
            self.rejected["a sender left, or sent more than sonar.max_ping_mb"] += 1


class _SonarConnection:
    def __init__(self, sonar: Sonar) -> None:
        self._sonar = sonar
        self._stream = PingStream(sonar.max_bytes, sonar.rejected)

    def room(self) -> memoryview:
        return self._stream.room()

    def filled(self, count: int) -> None:
        for sent in self._stream.filled(count):
            self._sonar.pass_on(sent)

    def close(self) -> None:
        self._stream.close()
