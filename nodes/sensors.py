"""The node that reads the vehicle's navigation sensors."""

import time
from collections import Counter
from collections.abc import Sequence
from functools import partial

from rtsas.addresses import parse_address
from rtsas.config import Config, InputConfig
from rtsas.errors import InputError
from rtsas.vehicle.lines import Lines
from rtsas.vehicle.readings import Calendar
from rtsas.vehicle.reference import ReferencePoint
from rtsas.vehicle.sentences import Sentences

from .port_worker import PortWorker
from .ports import Port

_SILENT_S = 5.0


class Sensors(PortWorker):
    name, feeds = "sensors", True

    def __init__(self, config: Config) -> None:
        super().__init__()
        self.calendar, self.reference = Calendar(), ReferencePoint()
        inputs = {f"input[{n}]": each for n, each in enumerate(config.input, 1)}
        self.heard_s = dict.fromkeys(inputs, time.monotonic())
        self.ports = [
            Port(name, parse_address(each.address), each.baud, partial(_Connection, self, name, each))
            for name, each in inputs.items()
        ]

    def alarms(self) -> Sequence[str]:
        return [
            port.trouble or f"{name} has given nothing of use for {_SILENT_S:g} s"
            for port, (name, heard_s) in zip(self.ports, self.heard_s.items(), strict=True)
            if port.trouble or time.monotonic() - heard_s > _SILENT_S
        ]


class _Connection:
    def __init__(self, sensors: Sensors, name: str, source: InputConfig) -> None:
        self._sensors, self._name, self._source = sensors, name, source
        self._faults: Counter[str] = Counter()
        self._lines, self._sentences = Lines(self._faults), Sentences(sensors.calendar, source.pd6_z == "down")

    def feed(self, data: bytes, datagram: bool) -> None:
        sensors, now_s = self._sensors, time.time()
        for line in self._lines.feed(data, datagram):
            try:
                readings = self._sentences.read(line, now_s)
            except InputError as error:
                self._faults[str(error)] += 1
                continue
            for reading in readings:
                try:
                    for message in sensors.reference.messages(reading, self._source, now_s):
                        sensors.feed(message)
                    sensors.heard_s[self._name] = time.monotonic()
                except InputError as error:
                    self._faults[str(error)] += 1
        self._count()

    def close(self) -> None:
        self._lines.close()
        self._count()

    def _count(self) -> None:
        self._sensors.rejected.update({f"{self._name}: {cause}": count for cause, count in self._faults.items()})
        self._faults.clear()
