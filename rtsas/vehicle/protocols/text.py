"""The protocols that send lines of text: NMEA 0183, PHINS, PD6, TSS1 and Water Linked's JSON."""

from collections import Counter
from contextlib import suppress

from rtsas.errors import InputError
from rtsas.vehicle.lines import Lines
from rtsas.vehicle.nmea import NOT_ALIGNED
from rtsas.vehicle.protocol import PortSettings, SensorProtocol
from rtsas.vehicle.readings import SensorReading
from rtsas.vehicle.sentences import Sentences


class TextProtocol(SensorProtocol):
    def __init__(self, settings: PortSettings, rejected: Counter[str]) -> None:
        super().__init__(settings, rejected)
        self._lines = Lines(rejected)
        self._sentences = Sentences(settings.calendar, settings.pd6_z_down, settings.pashr_good_status)

    def feed(self, data: bytes, now_s: float, datagram: bool) -> list[SensorReading]:
        readings = []
        for line in self._lines.feed(data, datagram):
            try:
                readings += self._sentences.read(line, now_s)
            except InputError as error:
                self.rejected[str(error)] += 1
                if self.settings.show_unaligned and NOT_ALIGNED in str(error):
                    readings += self._unaligned(line, now_s)
        return readings

    def close(self) -> None:
        self._lines.close()

    def _unaligned(self, line: bytes, now_s: float) -> list[SensorReading]:
        """Makers disagree about which PASHR status is the good one, so the line is read with the other."""
        contrary = Sentences(self.settings.calendar, pashr_good_status=1 - self.settings.pashr_good_status)
        with suppress(InputError):
            return contrary.read(line, now_s)
        return []


PROTOCOL = TextProtocol
