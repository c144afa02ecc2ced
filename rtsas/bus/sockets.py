"""The sockets that nodes publish and subscribe with.

Each node binds one XPUB socket. Ingest also binds the ingress socket, a SUB socket that any number of the vehicle's
publishers connect to.
"""

import asyncio
import math
import secrets
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, Self, cast

import zmq
from zmq.auth.thread import ThreadAuthenticator

from rtsas.bus.endpoints import endpoint, host_of, made_bus_folder, only_one
from rtsas.bus.keys import load_keys
from rtsas.bus.status import STATUS_TOPIC, End, Status
from rtsas.bus.wire import MAX_FRAME_BYTES, Envelope, decode, encode
from rtsas.config import BusConfig
from rtsas.errors import InputError
from rtsas.topics import TOPICS, VEHICLE

_LINGER_MS = 500
_SILENT_MS = 5000  # after which a host is taken to have gone, so that it is found again when it is back
_GREETING = b"~"  # a subscriber names itself by subscribing to this and its name, which sorts after every topic
_CLOCK_DRIFT = 1e-4  # between two hosts, at most
# Arithmetic on enums is slow.
_EVENTS = int(zmq.EVENTS)
_POLLIN = int(zmq.POLLIN)

Socket = zmq.Socket[bytes]


def _high_water(publisher: str) -> int:
    """ZeroMQ's own queues count messages, not bytes, so they are kept short where a message holds a ping's samples."""
    if publisher == VEHICLE:
        return 32
    return max(8, min((topic.depth // 2 for topic in TOPICS.values() if topic.publisher == publisher), default=64))


class Bus:
    """One process's hold on the bus. Leaving it closes every socket and lock."""

    def __init__(self, config: BusConfig) -> None:
        self.folder = made_bus_folder(config)
        self._config = config
        self._keys = load_keys(config)
        self._held = ExitStack()
        self._context = zmq.Context()
        self._held.callback(self._context.term)
        if self._keys:
            # Without it, CURVE lets in anyone who knows the server's public key.
            guard = ThreadAuthenticator(self._context)
            guard.start()
            self._held.callback(guard.stop)
            guard.configure_curve_callback(credentials_provider=self._keys)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._held.close()

    def hold(self, name: str) -> None:
        self._held.enter_context(only_one(self.folder, name))

    def publisher(self, name: str, small: bool = False) -> "Publisher":
        """One whose messages are all `small` may queue many."""
        socket = self._socket(zmq.XPUB, 1024 if small else _high_water(name))
        if name == VEHICLE:
            # Otherwise a lost connection keeps its queue and its subscriptions, and nobody learns of it.
            socket.setsockopt(zmq.IMMEDIATE, 1)
            socket.setsockopt(zmq.TCP_MAXRT, _SILENT_MS)  # keep-alive sends no probe while data is unanswered
            self._connect(socket, name)
        else:
            self._bind(socket, name)
        return Publisher(socket)

    def subscriber(self, publisher: str, topics: Iterable[str], name: str = "") -> "Subscriber":
        """With a `name`, the publisher can tell that this subscriber has arrived."""
        socket = self._socket(zmq.SUB, _high_water(publisher))
        topics = tuple(topics)
        for topic in topics:
            socket.subscribe(topic.encode())
        if name:
            socket.subscribe(_GREETING + name.encode())
        (self._bind if publisher == VEHICLE else self._connect)(socket, publisher)
        return Subscriber(socket, topics, remote=bool(self._config.hosts))

    def watching(self, nodes: Iterable[str], topics: Sequence[str]) -> list["Subscriber"]:
        """One for each node: to its status, and to those of the topics that it publishes."""
        return [
            self.subscriber(node, [STATUS_TOPIC, *(topic for topic in topics if TOPICS[topic].publisher == node)])
            for node in nodes
        ]

    def _socket(self, kind: int, high_water: int) -> Socket:
        socket = self._context.socket(kind)
        self._held.callback(socket.close, _LINGER_MS)
        socket.set_hwm(high_water)
        socket.setsockopt(zmq.RECONNECT_IVL, 50)
        socket.setsockopt(zmq.MAXMSGSIZE, MAX_FRAME_BYTES if kind == zmq.SUB else 4096)
        if self._config.hosts:
            for option, value in {zmq.TCP_KEEPALIVE: 1, zmq.TCP_KEEPALIVE_IDLE: 2, zmq.TCP_KEEPALIVE_INTVL: 1}.items():
                socket.setsockopt(option, value)
            socket.setsockopt(zmq.CONNECT_TIMEOUT, _SILENT_MS)
        if self._keys:
            socket.curve_publickey = self._keys.public
            socket.curve_secretkey = self._keys.secret
        return socket

    def _connect(self, socket: Socket, name: str) -> None:
        if self._keys:
            socket.curve_serverkey = self._keys.allowed[str(host_of(self._config, name))]
        socket.connect(endpoint(self._config, self.folder, name))

    def _bind(self, socket: Socket, name: str) -> None:
        # A second bind to a live path would succeed, and take the first one's subscribers.
        self.hold(name)
        if self._keys:
            if self._keys.allowed[host := str(host_of(self._config, name))] != self._keys.public:
                raise InputError(
                    f"{self._config.secret_key}: bus.secret_key is not the key of {host}, where {name} runs"
                )
            socket.curve_server = True
        address = endpoint(self._config, self.folder, name)
        try:
            socket.bind(address)
        except zmq.ZMQError as error:
            setting = "bus.hosts" if self._config.hosts else "bus.directory"
            raise InputError(f"{address}: {setting} gives no place for a socket: {error.strerror}") from None


class Publisher:
    """Never waits for a subscriber. What one has no room for is lost to that one alone."""

    def __init__(self, socket: Socket) -> None:
        self.socket = socket
        self.sender = secrets.randbits(48)
        self.sent: dict[str, int] = {}
        self._subscribers: set[str] = set()

    def resume(self, sender: int, sent: dict[str, int]) -> None:
        self.sender = sender
        self.sent = dict(sent)

    def next_envelope(self, topic: str, message: Any, origin_s: float = 0.0, survey: str = "") -> Envelope:
        envelope = Envelope(topic, self.sent.get(topic, 0), message, origin_s, time.monotonic(), self.sender, survey)
        self.sent[topic] = 0 if isinstance(message, End) else envelope.sequence + 1
        return envelope

    def send(self, topic: str, message: Any, origin_s: float = 0.0) -> Envelope:
        self.post(envelope := self.next_envelope(topic, message, origin_s))
        return envelope

    def post(self, envelope: Envelope) -> None:
        self.socket.send_multipart(encode(envelope), copy=False)

    def subscribers(self) -> set[str]:
        """The named ones that are connected now."""
        while _readable(self.socket):
            event = self.socket.recv()
            if event[1:2] == _GREETING:
                (self._subscribers.add if event[0] else self._subscribers.discard)(event[2:].decode(errors="replace"))
        return self._subscribers


class Subscriber:
    def __init__(self, socket: Socket, topics: tuple[str, ...], remote: bool) -> None:
        self.socket = socket
        self._remote = remote
        self._types = {t.encode(): (Status,) if t == STATUS_TOPIC else (*TOPICS[t].types, End) for t in topics}
        self._sender = 0
        self._behind_s = math.inf
        self._heard_s = 0.0

    def arrived(self, refused: Counter[str], most: int = 256) -> Iterator[tuple[Envelope, int]]:
        """Each envelope that is waiting, with its size in bytes. Those that cannot be read are counted in `refused`."""
        for _ in range(most):
            if not _readable(self.socket):
                return
            frames = [frame.buffer for frame in self.socket.recv_multipart(copy=False)]
            try:
                envelope = decode(frames, self._types.get(bytes(frames[0]), ()))
            except InputError as error:
                refused[str(error)] += 1
                continue
            yield self._on_our_clock(envelope) if self._remote else envelope, sum(map(len, frames))

    def _on_our_clock(self, envelope: Envelope) -> Envelope:
        """Another host's monotonic clock has another zero. The quickest envelope so far says where."""
        now_s = time.monotonic()
        known_s = (
            self._behind_s + _CLOCK_DRIFT * (now_s - self._heard_s) if envelope.sender == self._sender else math.inf
        )
        self._sender = envelope.sender
        self._behind_s = min(known_s, now_s - envelope.sent_s)
        self._heard_s = now_s
        return replace(envelope, origin_s=envelope.origin_s + self._behind_s, sent_s=envelope.sent_s + self._behind_s)


def _readable(socket: Socket) -> bool:
    return bool(cast(int, socket.get(_EVENTS)) & _POLLIN)


async def wait_for(ends: Iterable[Publisher | Subscriber], seconds: float) -> None:
    """Until something can be read from one of them, or the time is up.

    The sockets are plain ones, which spares every send and receive the futures of pyzmq's for asyncio.
    """
    loop = asyncio.get_running_loop()
    sockets = [end.socket for end in ends]
    stirred = asyncio.Event()
    due_s = loop.time() + max(seconds, 1e-3)
    files = [socket.fileno() for socket in sockets]
    timer = loop.call_at(due_s, stirred.set)
    for file in files:
        loop.add_reader(file, stirred.set)
    try:
        if any(map(_readable, sockets)):
            await asyncio.sleep(0)  # so that a flood cannot shut out other tasks
        # A socket's file says only that something has changed, and asking the socket what it was resets it.
        while not any(map(_readable, sockets)) and loop.time() < due_s - 1e-4:
            stirred.clear()
            await stirred.wait()
    finally:
        timer.cancel()
        for file in files:
            loop.remove_reader(file)
