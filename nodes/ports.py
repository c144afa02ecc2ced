"""A port to the outside, of any kind. It keeps trying to open, and a peer that stalls costs only its own bytes."""

import asyncio
import os
import socket
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any, Protocol

from rtsas.addresses import Address
from rtsas.extras import extra

_RETRY_S = 0.5
_CONNECT_S = 3.0
_MAX_PEERS = 8
_MAX_UNSENT_BYTES = 16_384  # stale velocity is of no use
_MAX_UNSENT_S = 0.25  # on a serial line
# These find a peer that lost power. No probe goes out while data is unanswered: the last, in ms, is for that.
_KEEPALIVE = {"TCP_KEEPIDLE": 2, "TCP_KEEPINTVL": 1, "TCP_KEEPCNT": 3, "TCP_USER_TIMEOUT": 5000}


class Reader(Protocol):
    """Takes one connection's bytes."""

    def feed(self, data: bytes, datagram: bool) -> None: ...

    def close(self) -> None: ...


class BulkReader(Protocol):
    """Has a TCP connection's bytes put straight where it wants them."""

    def room(self) -> memoryview: ...

    def filled(self, count: int) -> None: ...

    def close(self) -> None: ...


class _Peer(asyncio.Protocol, asyncio.DatagramProtocol):
    def __init__(self, peers: list["_Peer"], reader: Any) -> None:
        self._peers = peers
        self._reader = reader
        self.closed = asyncio.Event()
        self.line: Any = None  # a serial one, whose driver queues seconds of bytes

    @property
    def ready(self) -> bool:
        """Whether it has taken all that it was sent."""
        with suppress(OSError):  # an unplugged line says so at the next write
            if self.line and self.line.is_open and 10 * self.line.out_waiting > _MAX_UNSENT_S * self.line.baudrate:
                return False
        return self.transport.get_write_buffer_size() == 0

    def connection_made(self, transport: Any) -> None:
        self.transport = transport
        self._peers.append(self)
        if len(self._peers) > _MAX_PEERS:
            self._peers.pop(0).transport.abort()  # the oldest is the likeliest to be dead
        if (link := transport.get_extra_info("socket")) and link.type == socket.SOCK_STREAM:
            link.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            link.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _MAX_UNSENT_BYTES)
            for name, value in _KEEPALIVE.items():
                if hasattr(socket, name):
                    link.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)

    def data_received(self, data: bytes) -> None:
        if self._reader:
            self._reader.feed(data, False)

    def datagram_received(self, data: bytes, _: Any) -> None:
        if self._reader:
            self._reader.feed(data, True)

    def connection_lost(self, _: Exception | None) -> None:
        if self in self._peers:
            self._peers.remove(self)
        if self._reader:
            self._reader.close()
        self.closed.set()


class _BulkPeer(_Peer, asyncio.BufferedProtocol):
    def get_buffer(self, sizehint: int) -> memoryview:
        return self._reader.room()

    def buffer_updated(self, nbytes: int) -> None:
        self._reader.filled(nbytes)


class Port:
    def __init__(
        self, name: str, address: Address, baud: int = 0, reader: Callable[[], Reader | BulkReader] | None = None
    ) -> None:
        """With a `reader`, which is called for each connection, it is an input. Without one it is an output."""
        self._name = name
        self._address = address
        self._baud = baud
        self._reader = reader
        self._serial = extra("serial", f"{name}.address", "onboard") if address.scheme == "serial" else None
        self._peers: list[_Peer] = []
        self._tried = asyncio.Event()
        self.trouble = ""
        self.dials = address.scheme == "tcp"

    async def open(self) -> None:
        """Returns once a port that listens has been tried."""
        self._task = asyncio.create_task(self._keep_open())
        if not self.dials:
            await self._tried.wait()

    async def close(self) -> None:
        self._task.cancel()
        await asyncio.wait([self._task])
        for peer in list(self._peers):
            peer.transport.close()
        await asyncio.sleep(0)

    @property
    def ready_peers(self) -> int:
        return sum(peer.ready for peer in self._peers)

    def ready_newest(self) -> asyncio.WriteTransport | None:
        """The last peer to connect, if it has taken all that it was sent."""
        return next((peer.transport for peer in self._peers[-1:] if peer.ready), None)

    def send(self, data: bytes) -> int:
        """Returns how many peers had no room for it."""
        ready = [peer for peer in self._peers if peer.ready]
        for peer in ready:
            if self._address.scheme == "udp":
                peer.transport.sendto(data, (self._address.host, self._address.port))
            else:
                peer.transport.write(data)
        return len(self._peers) - len(ready)

    async def _keep_open(self) -> None:
        while True:
            try:
                with ExitStack() as held:
                    closed = await self._open_once(held)
                    self.trouble = ""
                    self._tried.set()
                    await closed.wait()
                self.trouble = f"{self._name} at {self._address} has closed"
            except (OSError, ValueError) as error:
                why = os.strerror(error.errno) if getattr(error, "errno", None) else str(error) or "no answer"  # type: ignore[union-attr, arg-type]
                self.trouble = f"{self._name} at {self._address} cannot be opened: {why}"
            self._tried.set()
            await asyncio.sleep(_RETRY_S)

    async def _open_once(self, held: ExitStack) -> asyncio.Event:
        """Gives the event of its closing."""
        loop = asyncio.get_running_loop()
        scheme = self._address.scheme
        where = (self._address.host, self._address.port)

        def peer() -> _Peer:
            reader = self._reader() if self._reader else None
            return (_BulkPeer if hasattr(reader, "room") else _Peer)(self._peers, reader)

        if scheme == "tcp-listen":
            held.callback((await loop.create_server(peer, *where)).close)
            return asyncio.Event()
        if scheme == "tcp":
            async with asyncio.timeout(_CONNECT_S):
                return (await loop.create_connection(peer, *where))[1].closed
        if scheme == "udp":
            options: dict[str, Any] = (
                {"local_addr": where} if self._reader else {"family": socket.AF_INET, "allow_broadcast": True}
            )
            return (await loop.create_datagram_endpoint(peer, **options))[1].closed
        assert self._serial
        line = held.enter_context(self._serial.Serial(self._address.host, self._baud))
        file = os.fdopen(os.dup(line.fileno()), "rb" if self._reader else "wb", buffering=0)
        _, opened = await (loop.connect_read_pipe if self._reader else loop.connect_write_pipe)(peer, file)
        opened.line = line
        return opened.closed
