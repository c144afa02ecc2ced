"""What goes wrong in a scenario, and when. Times count from the first ping."""

import math
from dataclasses import MISSING, dataclass, replace
from typing import ClassVar

import numpy as np

from rtsas.arrays import Complexes
from rtsas.messages import Attitude, Dvl, Input, Ping, RawPing, SoundSpeed
from rtsas.settings import choice, number, whole_numbers
from rtsas.sonar import Head

from ..effects import ElementGains, OtherSonar
from ..scenario import Simulation
from ..sensors import ATTITUDE_PERIOD_S, DVL_PERIOD_S


@dataclass(frozen=True)
class Fault:
    at_s: float = number(MISSING, 0, 1e9)
    for_s: float = number(math.inf, 0.001, math.inf)
    sample_s: ClassVar[float | None] = None  # between the samples that it acts on, if those are not pings

    def holds(self, time_s: float) -> bool:
        return self.at_s <= time_s + 1e-6 < self.at_s + self.for_s

    def sent(self, message: Input) -> Input | None:
        """What becomes of a ping or a sample while the fault holds."""
        return message

    def heard(self, simulation: Simulation, head: Head, time_s: float, heard: Complexes) -> Complexes:
        """What becomes of the echoes."""
        return heard

    def __call__(self, simulation: Simulation, head: Head, time_s: float, heard: Complexes) -> Complexes:
        return self.heard(simulation, head, time_s, heard) if self.holds(time_s) else heard


@dataclass(frozen=True)
class LostPings(Fault):
    def sent(self, message: Input) -> Input | None:
        return None if isinstance(message, RawPing) else message


@dataclass(frozen=True)
class DeadChannels(Fault):
    """They give noise alone. Rows count from the top and elements from aft, both from 1; the default is all."""

    side: str = choice("both", "port", "starboard")
    rows: tuple[int, ...] = whole_numbers(1, 1024)
    elements: tuple[int, ...] = whole_numbers(1, 1024)

    def heard(self, simulation: Simulation, head: Head, time_s: float, heard: Complexes) -> Complexes:
        rows = self.rows or range(1, head.rows + 1)
        elements = self.elements or range(1, head.elements + 1)
        dead = ElementGains(tuple((row - 1, element - 1, 0.0) for row in rows for element in elements))
        return dead(simulation, head, time_s, heard) if self.side in ("both", head.name) else heard


@dataclass(frozen=True)
class DvlDropout(Fault):
    sample_s = DVL_PERIOD_S

    def sent(self, message: Input) -> Input | None:
        if not isinstance(message, Dvl):
            return message
        return replace(message, velocity_m_s=message.velocity_m_s * np.nan, altitude_m=message.altitude_m * np.nan)


@dataclass(frozen=True)
class AttitudeDropout(Fault):
    sample_s = ATTITUDE_PERIOD_S

    def sent(self, message: Input) -> Input | None:
        return None if isinstance(message, Attitude) else message


@dataclass(frozen=True, kw_only=True)
class ClockStep(Fault):
    by_s: float = number(MISSING, -1e6, 1e6)
    clock: str = choice("all", "sonar", "sensors")

    def sent(self, message: Input) -> Input | None:
        whose = "sonar" if isinstance(message, RawPing) else "sensors"
        if isinstance(message, SoundSpeed | Ping) or self.clock not in ("all", whose):
            return message
        return replace(message, **{"time_s": message.time_s + self.by_s})  # type: ignore[arg-type]


@dataclass(frozen=True)
class Interference(Fault):
    period_s: float = number(0.37, 0.005, 60)
    level_db: float = number(20.0, -20, 60)  # over the seafloor's echo

    def heard(self, simulation: Simulation, head: Head, time_s: float, heard: Complexes) -> Complexes:
        return OtherSonar(self.period_s, self.level_db)(simulation, head, time_s, heard)


FAULTS: dict[str, type[Fault]] = {
    "lost-pings": LostPings,
    "dead-channels": DeadChannels,
    "dvl-dropout": DvlDropout,
    "attitude-dropout": AttitudeDropout,
    "clock-step": ClockStep,
    "interference": Interference,
}
