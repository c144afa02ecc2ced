"""The node that reads the vehicle's navigation sensors."""

import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from rtsas.addresses import parse_address
from rtsas.config import Config, InputConfig
from rtsas.errors import InputError
from rtsas.vehicle.protocol import PortSettings
from rtsas.vehicle.readings import Calendar, SensorReading, spread_out
from rtsas.vehicle.reference import ReferencePoint, wanted
from rtsas.vehicle.sensor_stream import SensorStream

from .port_worker import PortWorker
from .ports import Port

_SILENT_S = 5.0
_HANDOVER_S = 2.0  # for which a port must be silent before a later one is heard in its place


@dataclass(frozen=True)
class SensorsState:
    ahead_s: float | None  # the calendar's: under water, nothing may give the date again


class Sensors(PortWorker):
    name = "sensors"
    feeds = True
    state_type = SensorsState

    def __init__(self, config: Config) -> None:
        super().__init__()
        self.calendar = Calendar(time.monotonic)
        self._reference = ReferencePoint(config.installation)
        self._givers: dict[str, tuple[str, float]] = {}  # of each quantity: the port, and when it last gave it
        inputs = {f"input[{n}]": each for n, each in enumerate(config.input, 1)}
        self._heard_s = dict.fromkeys(inputs, time.monotonic())
        self.ports = [
            Port(name, parse_address(each.address), each.baud, partial(_SensorConnection, self, name, each))
            for name, each in inputs.items()
        ]

    def state(self) -> SensorsState:
        return SensorsState(self.calendar.ahead_s)

    def resume(self, state: SensorsState) -> None:
        self.calendar.ahead_s = state.ahead_s

    def take(self, reading: SensorReading, name: str, source: InputConfig, now_s: float) -> None:
        """Of two ports that give one quantity, the first in the configuration is heard."""
        if not (word := wanted(reading, source)):
            return
        word = word.removeprefix("gga-")
        names = list(self._heard_s)
        giver, given_s = self._givers.get(word, (name, 0.0))
        if names.index(giver) < names.index(name) and time.monotonic() - given_s < _HANDOVER_S:
            raise InputError(f"{word} is taken from {giver}")
        for message in self._reference.messages(reading, source, now_s):
            self.feed(message)
        self._heard_s[name] = time.monotonic()
        self._givers[word] = (name, time.monotonic())

    def alarms(self) -> Sequence[str]:
        return [
            port.trouble or f"{name} has given nothing of use for {_SILENT_S:g} s"
            for port, (name, heard_s) in zip(self.ports, self._heard_s.items(), strict=True)
            if port.trouble or time.monotonic() - heard_s > _SILENT_S
        ]


class _SensorConnection:
    def __init__(self, sensors: Sensors, name: str, source: InputConfig) -> None:
        self._sensors = sensors
        self._name = name
        self._source = source
        self._faults: Counter[str] = Counter()
        # A port whose clock is not trusted has no say in the others' date.
        calendar = sensors.calendar if source.clock == "sentence" else Calendar(time.monotonic)
        self._stream = SensorStream(
            PortSettings(calendar, source.pd6_z == "down", source.pashr_good_status), self._faults
        )
        self._last_s: dict[str, float] = {}

    def feed(self, data: bytes, datagram: bool) -> None:
        now_s = time.time()
        readings = self._stream.feed(data, now_s, datagram)
        for reading in spread_out(readings, now_s, self._last_s):
            try:
                self._sensors.take(reading, self._name, self._source, now_s)
            except InputError as error:
                self._faults[str(error)] += 1
        self._count()

    def close(self) -> None:
        self._stream.close()
        self._count()

    def _count(self) -> None:
        self._sensors.rejected.update({f"{self._name}: {cause}": count for cause, count in self._faults.items()})
        self._faults.clear()
