"""Turns all the sensors' readings into messages about the navigation reference point."""

from collections import deque

import numpy as np
from scipy.spatial.transform import Rotation

from rtsas.arrays import Floats, cross
from rtsas.config import InputConfig
from rtsas.errors import InputError
from rtsas.geodesy import moved_deg, wrapped
from rtsas.installation import AS_DRAWN, Installation
from rtsas.messages import Attitude, Depth, Dvl, Fix, Input, Position
from rtsas.vehicle.readings import SensorReading

_MEMORY_S = 5.0
_TWINS_S = 0.5
_FRESH_S = 0.3  # how far from its samples an angle may be drawn out
_RATE_SPAN_S = 0.05


class _Angles:
    """The last few seconds of some angles, continuous across north."""

    def __init__(self) -> None:
        self._samples: deque[Floats] = deque(maxlen=1024)  # time, then degrees
        self._miss_deg = 0.0  # the most, of late, by which a sample lay off the line drawn out to it

    def add(self, time_s: float, degrees: Floats) -> None:
        while self._samples and self._samples[-1][0] >= time_s:
            self._samples.pop()
        if self._samples:
            last = self._samples[-1]
            degrees = degrees - 360 * np.round((degrees - last[1:]) / 360)
            self._miss_deg *= np.exp((last[0] - time_s) / _MEMORY_S)
            if time_s - last[0] < _MEMORY_S:
                self._miss_deg = max(self._miss_deg, np.abs(degrees - self._drawn_out(time_s)).max())
        self._samples.append(np.array([time_s, *degrees]))

    def at(self, time_s: float) -> Floats | None:
        """Between the samples beside that time, or drawn out from the last ones. None if they are too far from it."""
        if not self._samples or time_s > self._samples[-1][0] + _FRESH_S:
            return None
        if time_s >= (later := self._samples[-1])[0]:
            return self._drawn_out(time_s)
        for sample in reversed(self._samples):
            if sample[0] <= time_s and later[0] - sample[0] < 2 * _FRESH_S:
                return _on_line(sample, later, time_s)
            if sample[0] <= time_s:
                break
            later = sample
        return later[1:] if later[0] - time_s < _FRESH_S else None

    def doubt_deg(self, time_s: float) -> float:
        return self._miss_deg if time_s > self._samples[-1][0] else 0.0

    def _drawn_out(self, time_s: float) -> Floats:
        """Never further than the two samples lie apart: lines that came bunched would give a wild rate."""
        last = self._samples[-1]
        older = next((each for each in reversed(self._samples) if last[0] - each[0] > 0.9 * (time_s - last[0])), last)
        return _on_line(older, last, time_s) if 0 < last[0] - older[0] < 2 * _FRESH_S else last[1:]


def _on_line(earlier: Floats, later: Floats, time_s: float) -> Floats:
    return later[1:] + (later[1:] - earlier[1:]) * (time_s - later[0]) / (later[0] - earlier[0])


def wanted(reading: SensorReading, source: InputConfig) -> str | None:
    """The word in the port's `use` by which a reading is taken."""
    word = reading.quantity.removeprefix("world-")
    word = "fix" if word == "position" and "fix" in source.use and not reading.reckoned else word
    return word if word in source.use else None


class ReferencePoint:
    def __init__(self, installation: Installation = AS_DRAWN) -> None:
        """Ingest will apply the installation model, so lever arms are added in the sensors' own signs and axes."""
        self._installation = installation
        self._body_from_dvl = installation.body_from_dvl()
        self._heading = _Angles()
        self._attitude = _Angles()
        self._heading_sigma_deg = 0.0
        self._heading_from = InputConfig("")
        self._positions: dict[str, tuple[float | None, float]] = {}  # each port's last: its stamp, and when it came

    def messages(self, reading: SensorReading, source: InputConfig, now_s: float) -> list[Input]:
        """Raises InputError if the reading needs an attitude that there is not."""
        quantity = reading.quantity
        values = np.array(reading.values)
        if not (word := wanted(reading, source)):
            return []
        by_sentence = source.clock == "sentence" and reading.time_s is not None
        time_s = ((reading.time_s or 0.0) if by_sentence else now_s - reading.age_s) - source.latency_s
        if quantity == "position":  # GGA and RMC tell of the same moment
            stamp_s, came_s = self._positions.get(source.address, (None, -np.inf))
            if stamp_s == reading.time_s and now_s - came_s < _TWINS_S:
                return []
            self._positions[source.address] = reading.time_s, now_s
        times_s = np.array([time_s])
        if quantity == "heading":
            self._heading.add(time_s, values)
            self._heading_sigma_deg = reading.sigma or source.heading_sigma_deg
            self._heading_from = source
            return []
        if quantity == "attitude":
            sigmas_deg = reading.sigma or source.roll_pitch_sigma_deg, self._heading_sigma_deg
            angles_deg = self._vehicle_angles_deg(time_s, values, source)
            return [Attitude(times_s, angles_deg[None], *sigmas_deg, float(self._heading.doubt_deg(time_s)))]
        if quantity.endswith("velocity"):
            velocity_m_s = self._velocity_m_s(time_s, values, source, quantity == "world-velocity")
            return (
                [Dvl(times_s, velocity_m_s[None], np.full(1, np.nan), source.velocity_sigma_m_s)]
                if np.isfinite(velocity_m_s[0])
                else []
            )
        arm_m = self._rotation(time_s).apply(source.lever_arm_m) if any(source.lever_arm_m) else np.zeros(3)
        if quantity == "altitude":
            return (
                [Dvl(times_s, np.full((1, 3), np.nan), values + arm_m[2], source.velocity_sigma_m_s)]
                if values[0] > 0
                else []
            )
        if quantity.endswith("depth"):
            return [Depth(times_s, values - self._installation.depth_sign * arm_m[2], source.depth_sigma_m)]
        if not values.any() or abs(values[0]) > 90 or abs(values[1]) > 360:
            raise InputError("position is 0°N 0°E, or not on Earth")
        coordinates = wrapped(moved_deg(values, -arm_m[:2]))[None]
        if word == "fix":
            return [Fix(times_s, coordinates, True, np.array([source.fix_sigma_m]))]
        return [Position(times_s, coordinates, True)]

    def _vehicle_angles_deg(self, time_s: float, roll_pitch_deg: Floats, source: InputConfig) -> Floats:
        if (heading_deg := self._heading.at(time_s)) is None:
            raise InputError(f"roll and pitch came with no heading in the last {_FRESH_S:g} s")
        angles_deg = np.append(roll_pitch_deg, heading_deg)
        if self._heading_from is not source:  # it is then turned by its own mounting, and set to the other's
            angles_deg[2] += source.mounting_deg[2] - self._heading_from.mounting_deg[2]
        if any(source.mounting_deg):
            angles_deg = _angles_deg(_turn(angles_deg) * _turn(np.array(source.mounting_deg)).inv())
        self._attitude.add(time_s, self._installation.true_angles_deg(angles_deg))
        return np.append(angles_deg[:2], angles_deg[2] % 360)

    def _velocity_m_s(self, time_s: float, measured_m_s: Floats, source: InputConfig, in_world: bool) -> Floats:
        if in_world:
            velocity_m_s = self._rotation(time_s).inv().apply(measured_m_s) @ self._body_from_dvl
        else:
            velocity_m_s = _turn(np.array(source.mounting_deg)).apply(measured_m_s)
        if any(source.lever_arm_m):
            turn = self._rotation(time_s - _RATE_SPAN_S).inv() * self._rotation(time_s)
            velocity_m_s -= cross(turn.as_rotvec() / _RATE_SPAN_S, np.array(source.lever_arm_m)) @ self._body_from_dvl
        return velocity_m_s

    def _rotation(self, time_s: float) -> Rotation:
        if (angles_deg := self._attitude.at(time_s)) is None:
            raise InputError("reading needs the attitude at its time, and there is none")
        return _turn(angles_deg)


def _turn(angles_deg: Floats) -> Rotation:
    return Rotation.from_euler("ZYX", angles_deg[::-1], degrees=True)


def _angles_deg(turn: Rotation) -> Floats:
    matrix = turn.as_matrix()
    pitch_rad = np.arctan2(-matrix[2, 0], np.hypot(matrix[2, 1], matrix[2, 2]))
    return np.degrees([np.arctan2(matrix[2, 1], matrix[2, 2]), pitch_rad, np.arctan2(matrix[1, 0], matrix[0, 0])])
