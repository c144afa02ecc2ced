"""Plugs the simulator into a chain's sonar port and its navigation ports, in place of a vehicle."""

import os
import select
import socket
import tty
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Self

from rtsas.addresses import Address, parse_address
from rtsas.config import Config, InputConfig
from rtsas.errors import InputError, RunError
from rtsas.messages import Attitude, Dvl, Fix, Input, Position, RawPing

from .hardware import Instruments, ping_bytes

_SEND_S = 5.0
_USES = {Attitude: {"attitude"}, Position: {"position", "gga-depth"}, Fix: {"fix"}, Dvl: {"velocity", "altitude"}}


class _Stream:
    """As from a real instrument, what nobody takes is gone."""

    def __init__(self, address: Address) -> None:
        self.address = address
        self._link: socket.socket | None = None

    def send(self, data: bytes) -> None:
        # The nodes never write, so a readable socket means that the node has disconnected.
        if self._link and select.select([self._link], [], [], 0)[0]:
            self.close()
        try:
            self.connect().sendall(data)
        except OSError:
            self.close()

    def connect(self) -> socket.socket:
        if not self._link:
            self._link = socket.create_connection((self.address.host, self.address.port), _SEND_S)
            self._link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return self._link

    def close(self) -> None:
        if self._link:
            self._link.close()
        self._link = None


class _Datagrams:
    def __init__(self, address: Address) -> None:
        self._at = (address.host, address.port)
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)

    def send(self, data: bytes) -> None:
        with suppress(OSError):
            self._socket.sendto(data, self._at)

    def close(self) -> None:
        self._socket.close()


class _Terminal:
    """A pseudo-terminal, with a link to it where the chain looks for its serial device."""

    def __init__(self, address: Address) -> None:
        self._link = Path(address.host)
        if self._link.exists():
            raise InputError(f"{address} exists; name a new path, and the simulator puts a pseudo-terminal there")
        self._ours, self._theirs = os.openpty()
        tty.setraw(self._theirs)
        os.set_blocking(self._ours, False)
        try:
            self._link.unlink(missing_ok=True)  # a link to one that has gone
            self._link.symlink_to(os.ttyname(self._theirs))
        except OSError as error:
            self._hang_up()
            raise InputError(f"{address} cannot be made: {error.strerror}") from None

    def send(self, data: bytes) -> None:
        with suppress(BlockingIOError):
            os.write(self._ours, data)

    def close(self) -> None:
        self._link.unlink(missing_ok=True)
        self._hang_up()

    def _hang_up(self) -> None:
        os.close(self._ours)
        os.close(self._theirs)


_PORTS: dict[str, type[_Stream | _Datagrams | _Terminal]] = {
    "tcp-listen": _Stream,
    "udp": _Datagrams,
    "serial": _Terminal,
}


class Cables:
    """Pings go over TCP. Each kind of sentence goes to the inputs that use it, over UDP, TCP or a pseudo-terminal."""

    def __init__(self, config: Config) -> None:
        _check(config)
        self.instruments = Instruments()
        self._sonar = _Stream(_reachable(config.sonar.address, config.bus.host("sonar")))
        self._inputs: list[tuple[InputConfig, _Stream | _Datagrams | _Terminal]] = []
        for n, each in enumerate(config.input, 1):
            address = _reachable(each.address, config.bus.host("sensors"))
            try:
                self._inputs.append((each, _PORTS[address.scheme](address)))
            except InputError as error:
                self.__exit__()
                raise InputError(f"input[{n}].address {error}") from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.hang_up()
        while self._inputs:
            self._inputs.pop()[1].close()

    def try_connections(self) -> None:
        ports = {"sonar": self._sonar} | {f"input[{n}]": port for n, (_, port) in enumerate(self._inputs, 1)}
        for name, port in ((name, each) for name, each in ports.items() if isinstance(each, _Stream)):
            try:
                port.connect()
            except OSError as error:
                raise RunError(
                    f"{name}.address {port.address} cannot be reached: {error.strerror or 'no answer'}"
                ) from None

    def hang_up(self) -> None:
        self._sonar.close()

    def send(self, message: Input, last: bool = False) -> None:
        """`last` marks a ping as the survey's last."""
        if isinstance(message, RawPing):
            self.to_sonar_port(ping_bytes(message, self.instruments.sound_speed_m_s, last))
            return
        lines = list(self.instruments.lines(message))
        for port in (port for each, port in self._inputs if _USES.get(type(message), set()) & set(each.use)):
            for first in range(0, len(lines), 16):
                port.send(b"".join(lines[first : first + 16]))

    def to_sensor_port(self, data: bytes) -> None:
        self._inputs[0][1].send(data)

    def to_sonar_port(self, data: bytes) -> None:
        self._sonar.send(data)


def _reachable(text: str, node_host: str | None) -> Address:
    """A port that listens on every interface is reached where its node is."""
    address = parse_address(text)
    return replace(address, host=node_host or "127.0.0.1") if address.host == "0.0.0.0" else address


def _check(config: Config) -> None:
    if not config.sonar.address or parse_address(config.sonar.address).scheme != "tcp-listen":
        raise InputError("sonar.address must be tcp-listen://HOST:PORT, for the simulator to send pings to")
    if not any({"attitude", "heading"} <= set(each.use) for each in config.input):
        raise InputError("an [[input]] must use both attitude and heading, for the simulator to send them to")
    if config.sonar.latency_s:
        raise InputError("sonar.latency_s must be 0: the simulator's stamps are true")
    for n, each in enumerate(config.input, 1):
        if parse_address(each.address).scheme not in _PORTS:
            raise InputError(f"input[{n}].address must be udp://, tcp-listen:// or serial://, for the simulator")
        if not each.pashr_good_status:
            raise InputError(f"input[{n}].pashr_good_status must be 1, which the simulated INS sends")
        for key, value in (
            ("lever_arm_m", each.lever_arm_m),
            ("mounting_deg", each.mounting_deg),
            ("latency_s", [each.latency_s]),
        ):
            if any(value):
                raise InputError(f"input[{n}].{key} must be 0: the simulated sensors are true, at the reference point")
