"""Flaws that start and stop. Times count from the first ping."""

import math
from dataclasses import MISSING, dataclass, replace
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from rtsas import geodesy
from rtsas.arrays import Complexes, Flags, Floats
from rtsas.errors import InputError
from rtsas.messages import Attitude, Depth, Dvl, Fix, Input, Ping, Position, RawPing, SoundSpeed
from rtsas.settings import choice, number, numbers, whole_numbers
from rtsas.sonar import Head

from ..effects import ElementGains, OtherSonar
from ..rigs import Rig
from ..sensors import DEPTH_PERIOD_S, DVL_PERIOD_S, FIX_PERIOD_S, LEAD_S, SensorErrors
from .flaw import Flaw

if TYPE_CHECKING:
    from ..scenario import Simulation


@dataclass(frozen=True)
class Fault(Flaw):
    at_s: float = number(MISSING, 0, 1e9)
    for_s: float = number(math.inf, 0.001, math.inf)

    def holds(self, time_s: Floats | float) -> Flags:
        since_s = np.asarray(time_s) + 1e-6 - self.at_s
        return (since_s >= 0) & (since_s < self.for_s)

    def sample_s(self, rig: Rig, errors: SensorErrors) -> float:
        """The time between the pings or samples that it acts on."""
        return rig.ping_period_s


@dataclass(frozen=True)
class LostPings(Fault):
    def loses(self, message: Input, time_s: Floats) -> Flags:
        return self.holds(time_s) & isinstance(message, RawPing)


@dataclass(frozen=True)
class DeadChannels(Fault):
    """They give noise alone. Rows count from the top and elements from aft, both from 1; the default is all."""

    side: str = choice("both", "port", "starboard")
    rows: tuple[int, ...] = whole_numbers(1, 1024)
    elements: tuple[int, ...] = whole_numbers(1, 1024)

    def check(self, rig: Rig) -> None:
        for key, given, most in ("rows", self.rows, rig.rows), ("elements", self.elements, rig.elements):
            if max(given, default=0) > most:
                raise InputError(f"{key} goes up to {max(given)}, but the sonar has {most}")

    def heard(self, simulation: "Simulation", head: Head, time_s: float, heard: Complexes) -> Complexes:
        if not self.holds(time_s) or self.side not in ("both", head.name):
            return heard
        rows = self.rows or range(1, head.rows + 1)
        elements = self.elements or range(1, head.elements + 1)
        dead = ElementGains(tuple((row - 1, element - 1, 0.0) for row in rows for element in elements))
        return dead(simulation, head, time_s, heard)


@dataclass(frozen=True)
class DvlDropout(Fault):
    def sample_s(self, rig: Rig, errors: SensorErrors) -> float:
        return DVL_PERIOD_S

    def sent(self, simulation: "Simulation", message: Input, time_s: Floats) -> Input:
        if not isinstance(message, Dvl):
            return message
        locked = np.where(self.holds(time_s), np.nan, 1.0)
        velocity_m_s = message.velocity_m_s * locked[:, None]
        return replace(message, velocity_m_s=velocity_m_s, altitude_m=message.altitude_m * locked)


@dataclass(frozen=True)
class AttitudeDropout(Fault):
    def sample_s(self, rig: Rig, errors: SensorErrors) -> float:
        return errors.attitude_period_s

    def loses(self, message: Input, time_s: Floats) -> Flags:
        return self.holds(time_s) & isinstance(message, Attitude)


@dataclass(frozen=True, kw_only=True)
class ClockStep(Fault):
    by_s: float = number(MISSING, -1e6, 1e6)
    clock: str = choice("all", "sonar", "sensors")

    def sent(self, simulation: "Simulation", message: Input, time_s: Floats) -> Input:
        whose = "sonar" if isinstance(message, RawPing) else "sensors"
        if isinstance(message, SoundSpeed | Ping) or self.clock not in ("all", whose):
            return message
        steps_s = self.by_s * self.holds(time_s)
        if isinstance(message, RawPing):
            return replace(message, time_s=message.time_s + float(steps_s[0]))
        return replace(message, time_s=message.time_s + steps_s)


@dataclass(frozen=True)
class Interference(Fault):
    period_s: float = number(0.37, 0.005, 60)
    level_db: float = number(20.0, -20, 60)  # over the seafloor's echo

    def heard(self, simulation: "Simulation", head: Head, time_s: float, heard: Complexes) -> Complexes:
        other = OtherSonar(self.period_s, self.level_db)
        return other(simulation, head, time_s, heard) if self.holds(time_s) else heard


@dataclass(frozen=True)
class StuckDepth(Fault):
    at_s: float = number(MISSING, -LEAD_S, 1e9)
    depth_m: float = number(0.0, -100, 11_000)

    def sample_s(self, rig: Rig, errors: SensorErrors) -> float:
        return DEPTH_PERIOD_S

    def sent(self, simulation: "Simulation", message: Input, time_s: Floats) -> Input:
        if not isinstance(message, Depth):
            return message
        return replace(message, depth_m=np.where(self.holds(time_s), self.depth_m, message.depth_m))


@dataclass(frozen=True)
class _WildCoordinates(Fault):
    by_m: tuple[float, float] = numbers((1000.0, 0.0), -1e5, 1e5, 2)  # north and east
    spoils: ClassVar[type]

    def sent(self, simulation: "Simulation", message: Input, time_s: Floats) -> Input:
        if not (isinstance(message, Position | Fix) and isinstance(message, self.spoils)):
            return message
        coordinates = message.coordinates.copy()
        for n in np.flatnonzero(self.holds(time_s)):
            coordinates[n] = geodesy.wrapped(geodesy.moved_deg(coordinates[n], np.array(self.by_m)))
        return replace(message, coordinates=coordinates)


@dataclass(frozen=True)
class WildPosition(_WildCoordinates):
    """Of the vehicle's dead reckoning. By default it is one sample, the first from `at_s` on."""

    at_s: float = number(MISSING, -LEAD_S, 1e9)
    for_s: float = number(DVL_PERIOD_S, 0.001, math.inf)
    spoils = Position

    def sample_s(self, rig: Rig, errors: SensorErrors) -> float:
        return DVL_PERIOD_S


@dataclass(frozen=True)
class WildFix(_WildCoordinates):
    """By default it is one fix, the first from `at_s` on. It states the same sigma as the others."""

    for_s: float = number(FIX_PERIOD_S, 0.001, math.inf)
    spoils = Fix

    def sample_s(self, rig: Rig, errors: SensorErrors) -> float:
        return FIX_PERIOD_S


FAULTS: dict[str, type[Fault]] = {
    "lost-pings": LostPings,
    "dead-channels": DeadChannels,
    "dvl-dropout": DvlDropout,
    "attitude-dropout": AttitudeDropout,
    "clock-step": ClockStep,
    "interference": Interference,
    "stuck-depth": StuckDepth,
    "wild-position": WildPosition,
    "wild-fix": WildFix,
}
