"""Plugs the simulator into a chain's sonar port and its first navigation port, in place of a vehicle."""

import select
import socket
from typing import Self

from rtsas.addresses import parse_address
from rtsas.config import Config
from rtsas.messages import Input, RawPing

from .hardware import Instruments, ping_bytes

_SEND_S = 5.0


class Cables:
    """Pings go over TCP and sentences over UDP. As from a real sonar, a ping that nobody takes is gone."""

    def __init__(self, config: Config) -> None:
        sonar, sensors = parse_address(config.sonar.address), parse_address(config.input[0].address)
        self._sonar_at, self._sensors_at = (sonar.host, sonar.port), (sensors.host, sensors.port)
        self._udp = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._tcp: socket.socket | None = None
        self.instruments = Instruments()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._udp.close()
        self.hang_up()

    def hang_up(self) -> None:
        if self._tcp:
            self._tcp.close()
        self._tcp = None

    def send(self, message: Input, last: bool = False) -> None:
        """`last` marks a ping as the survey's last."""
        if isinstance(message, RawPing):
            self.to_sonar_port(ping_bytes(message, self.instruments.sound_speed_m_s, last))
        elif lines := list(self.instruments.lines(message)):
            for first in range(0, len(lines), 16):
                self.to_sensor_port(b"".join(lines[first : first + 16]))

    def to_sensor_port(self, data: bytes) -> None:
        self._udp.sendto(data, self._sensors_at)

    def to_sonar_port(self, data: bytes) -> None:
        # The sonar node never writes, so anything to read is its leaving.
        if self._tcp and select.select([self._tcp], [], [], 0)[0]:
            self.hang_up()
        try:
            self._tcp = self._tcp or socket.create_connection(self._sonar_at, _SEND_S)
            self._tcp.sendall(data)
        except OSError:
            self.hang_up()
