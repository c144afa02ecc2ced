"""Reads one connection's bytes in whichever protocols they are, as the framing shows."""

from collections import Counter
from functools import cache
from importlib import import_module
from pkgutil import iter_modules

from rtsas.vehicle import protocols
from rtsas.vehicle.protocol import PortSettings, SensorProtocol
from rtsas.vehicle.readings import SensorReading

_USUAL = "text"  # whose faults are counted until some protocol has given a reading


@cache
def known_protocols() -> tuple[type[SensorProtocol], ...]:
    names = sorted((module.name for module in iter_modules(protocols.__path__)), key=lambda name: name != _USUAL)
    return tuple(import_module(f"{protocols.__name__}.{name}").PROTOCOL for name in names)


class SensorStream:
    """Each protocol takes the others' frames for faults, so only the one that has read the most is heeded on those."""

    def __init__(self, settings: PortSettings, rejected: Counter[str]) -> None:
        self._rejected = rejected
        self._protocols = [kind(settings, Counter()) for kind in known_protocols()]
        self._readings_given = dict.fromkeys(self._protocols, 0)

    def feed(self, data: bytes, now_s: float, datagram: bool = False) -> list[SensorReading]:
        readings = []
        for protocol in self._protocols:
            given = protocol.feed(data, now_s, datagram)
            self._readings_given[protocol] += len(given)
            readings += given
        self._count_faults()
        return readings

    def close(self) -> None:
        for protocol in self._protocols:
            protocol.close()
        self._count_faults()

    def _count_faults(self) -> None:
        leader = max(self._protocols, key=self._readings_given.__getitem__)
        self._rejected.update(leader.rejected)
        for protocol in self._protocols:
            protocol.rejected.clear()
