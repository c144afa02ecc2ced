"""The contract for a sensor protocol: from one connection's bytes to readings (docs/extending.md)."""

from abc import ABC, abstractmethod
from collections import Counter
from dataclasses import dataclass

from rtsas.vehicle.readings import Calendar, SensorReading


@dataclass(frozen=True)
class PortSettings:
    """What a protocol may need to know of its port."""

    calendar: Calendar  # dates a time of day
    pd6_z_down: bool = False
    pashr_good_status: int = 1
    show_unaligned: bool = False  # give the angles of a sensor that says it is not aligned, as well as the fault


class SensorProtocol(ABC):
    """One is made for each connection. It does its own framing, and has no socket, clock or file.

    Every protocol is given every byte of a port, so it must give a reading only from a frame that is surely its own:
    one with its sync bytes and a good checksum, or its exact form.
    """

    def __init__(self, settings: PortSettings, rejected: Counter[str]) -> None:
        self.settings = settings
        #: What is passed over, by cause. A cause is a few fixed words, with none of the sensor's own bytes in it.
        self.rejected = rejected

    @abstractmethod
    def feed(self, data: bytes, now_s: float, datagram: bool) -> list[SensorReading]:
        """The readings of the frames that these bytes complete. `now_s` is their UNIX time of arrival.

        The bytes may be cut anywhere, unless they are a whole `datagram`. Whatever they are, it never raises, holds at
        most one frame's worth, and finds the next good frame after a bad one.
        """

    @abstractmethod
    def close(self) -> None:
        """The connection has ended. A frame that was begun is counted as cut off."""
