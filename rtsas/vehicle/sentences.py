"""Reads one port's lines, whichever of the protocols each is in."""

import re

from rtsas.errors import InputError
from rtsas.vehicle.dvl import Pd6, read_water_linked
from rtsas.vehicle.nmea import Nmea
from rtsas.vehicle.readings import Calendar, SensorReading

_TSS1 = re.compile(r":[0-9A-Fa-f]{6} [ +-]\d{4}([A-Za-z ?])([ +-]\d{4}) ([ +-]\d{4}) *")


class Sentences:
    def __init__(self, calendar: Calendar, pd6_z_down: bool = False, pashr_good_status: int = 1) -> None:
        self._nmea = Nmea(calendar, pashr_good_status)
        self._pd6 = Pd6(pd6_z_down)

    def read(self, data: bytes, now_s: float) -> list[SensorReading]:
        """`now_s` is when the line arrived, by this host's clock. Raises InputError for a line that is at fault."""
        line = data.decode("ascii", "replace").lstrip()
        if not data.isascii():
            raise InputError("line is not ASCII; is the baud rate right?")
        if line.startswith("$"):
            return self._nmea.read(line, now_s)
        if line.startswith("!"):  # AIS, which shares many a ship's line
            return []
        if line.startswith("{"):
            return read_water_linked(line)
        if re.match(r":[A-Z]{2},", line):
            return self._pd6.read(line, now_s)
        if found := _TSS1.fullmatch(line):
            if found[1].islower() or found[1] == "?":
                raise InputError("TSS1: the sensor has not settled")
            return [SensorReading("attitude", (int(found[2]) / 100, int(found[3]) / 100))]
        raise InputError("line is cut off, or in no protocol that rtsas reads")
