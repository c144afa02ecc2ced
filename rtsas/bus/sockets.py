"""Where nodes meet, and the sockets that they publish and subscribe with.

Each node binds one XPUB socket in the bus folder. Ingest also binds the door, a SUB socket that any number of
the vehicle's publishers connect to.
"""

import fcntl
import os
import tempfile
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

import zmq
import zmq.asyncio

from rtsas.bus.status import STATUS_TOPIC, End, Status
from rtsas.bus.wire import Letter, decode, encode
from rtsas.chain import TOPICS, VEHICLE
from rtsas.config import BusConfig
from rtsas.errors import InputError

_MAX_SOCKET_PATH = 103  # bytes: 107 on Linux, less elsewhere
_LINGER_MS = 500
_GREETING = b"~"  # a subscriber names itself by subscribing to this and its name, which sorts after every topic


def _high_water(publisher: str) -> int:
    """ZeroMQ's own queues count messages, not bytes, so they are kept short where a message holds a ping's samples."""
    if publisher == VEHICLE:
        return 32
    return max(8, min((topic.depth // 2 for topic in TOPICS.values() if topic.publisher == publisher), default=64))


class Bus:
    """One process's hold on the bus. Leaving it closes every socket and lock."""

    def __init__(self, config: BusConfig) -> None:
        self.folder = bus_folder(config)
        self._held = ExitStack()
        self._context = zmq.asyncio.Context()
        self._held.callback(self._context.term)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._held.close()

    def hold(self, name: str) -> None:
        """Refuse to be the second of this name on the bus."""
        lock = self._held.enter_context((self.folder / f"{name}.lock").open("a"))
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{self.folder}: another {name} is already running on this bus") from None

    def publisher(self, name: str) -> "Publisher":
        socket = self._socket(zmq.XPUB, name)
        if name == VEHICLE:
            # Otherwise a lost connection keeps its queue and its subscriptions, and nobody learns of it.
            socket.setsockopt(zmq.IMMEDIATE, 1)
            socket.connect(self._address(name))
        else:
            self._bind(socket, name)
        return Publisher(socket)

    def subscriber(self, publisher: str, topics: Iterable[str], name: str = "") -> "Subscriber":
        """With a `name`, the publisher can tell that this subscriber has arrived."""
        socket = self._socket(zmq.SUB, publisher)
        topics = tuple(topics)
        for topic in topics:
            socket.subscribe(topic.encode())
        if name:
            socket.subscribe(_GREETING + name.encode())
        if publisher == VEHICLE:
            self._bind(socket, publisher)
        else:
            socket.connect(self._address(publisher))
        return Subscriber(socket, topics)

    def _socket(self, kind: int, publisher: str) -> zmq.asyncio.Socket:
        socket = self._context.socket(kind)
        self._held.callback(socket.close, _LINGER_MS)
        socket.set_hwm(_high_water(publisher))
        socket.setsockopt(zmq.RECONNECT_IVL, 50)
        return socket

    def _address(self, name: str) -> str:
        return f"ipc://{self.folder / name}"

    def _bind(self, socket: zmq.asyncio.Socket, name: str) -> None:
        # A second bind to a live path would succeed, and take the first one's subscribers.
        self.hold(name)
        try:
            socket.bind(self._address(name))
        except zmq.ZMQError as error:
            raise InputError(f"{self.folder}: bus.directory cannot hold a socket: {error}") from None


def bus_folder(config: BusConfig) -> Path:
    """Makes it if need be. Whoever may write there may publish, so the default is private."""
    runtime = os.environ.get("XDG_RUNTIME_DIR")
    default = Path(runtime, "rtsas") if runtime else Path(tempfile.gettempdir(), f"rtsas-{os.getuid()}")
    folder = Path(config.directory) if config.directory else default
    if (excess := len(os.fsencode(folder / "matched-filter")) - _MAX_SOCKET_PATH) > 0:
        raise InputError(f"{folder}: bus.directory is {excess} bytes too long for a socket's path")
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: bus.directory cannot be made: {error.strerror}") from None
    if not config.directory and folder.lstat().st_uid != os.getuid():
        raise InputError(f"{folder}: belongs to another user; set bus.directory")
    return folder


class Publisher:
    """Never waits for a subscriber. What one has no room for is lost to that one alone."""

    def __init__(self, socket: zmq.asyncio.Socket) -> None:
        self.socket = socket
        self._sent: Counter[str] = Counter()
        self._subscribers: set[str] = set()

    async def send(self, topic: str, message: Any, origin_s: float = 0.0) -> Letter:
        letter = Letter(topic, self._sent[topic], message, origin_s, time.monotonic())
        await self.repeat(letter)
        self._sent[topic] = 0 if isinstance(message, End) else letter.sequence + 1
        return letter

    async def repeat(self, letter: Letter) -> None:
        await self.socket.send_multipart(encode(letter), copy=False)

    async def subscribers(self) -> set[str]:
        """The named ones that are connected now."""
        while await self.socket.poll(0):
            event = await self.socket.recv()
            if event[1:2] == _GREETING:
                (self._subscribers.add if event[0] else self._subscribers.discard)(event[2:].decode(errors="replace"))
        return self._subscribers


class Subscriber:
    def __init__(self, socket: zmq.asyncio.Socket, topics: tuple[str, ...]) -> None:
        self.socket = socket
        self._now: zmq.Socket[bytes] = zmq.Socket.shadow(socket.underlying)
        self._types = {t.encode(): (Status,) if t == STATUS_TOPIC else (*TOPICS[t].types, End) for t in topics}

    def arrived(self, refused: Counter[str], most: int = 256) -> Iterator[tuple[Letter, int]]:
        """Each letter that is waiting, with its size in bytes. Those that cannot be read are counted in `refused`."""
        for _ in range(most):
            try:
                frames = [frame.buffer for frame in self._now.recv_multipart(zmq.NOBLOCK, copy=False)]
            except zmq.Again:
                return
            try:
                yield decode(frames, self._types.get(bytes(frames[0]), ())), sum(map(len, frames))
            except InputError as error:
                refused[str(error)] += 1


async def wait_for(ends: Iterable[Publisher | Subscriber], seconds: float) -> None:
    """Until something can be read from one of them, or the time is up."""
    poller = zmq.asyncio.Poller()
    for end in ends:
        poller.register(end.socket, zmq.POLLIN)
    await poller.poll(max(1, round(1000 * seconds)))
