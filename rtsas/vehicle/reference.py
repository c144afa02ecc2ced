"""Turns all the sensors' readings into messages about the navigation reference point."""

from collections import deque

import numpy as np
from scipy.spatial.transform import Rotation

from rtsas.arrays import Floats, cross
from rtsas.config import InputConfig
from rtsas.errors import InputError
from rtsas.geodesy import moved_deg, wrapped
from rtsas.messages import Attitude, Depth, Dvl, Fix, Input, Position
from rtsas.vehicle.readings import Reading

_FRESH_S = 1.0  # how far from its samples an angle may be drawn out
_RATE_SPAN_S = 0.05


class _Angles:
    """The last few seconds of some angles, continuous across north."""

    def __init__(self) -> None:
        self._samples: deque[Floats] = deque(maxlen=1024)  # time, then degrees

    def add(self, time_s: float, degrees: Floats) -> None:
        while self._samples and self._samples[-1][0] >= time_s:
            self._samples.pop()
        if self._samples:
            degrees = degrees - 360 * np.round((degrees - self._samples[-1][1:]) / 360)
        self._samples.append(np.array([time_s, *degrees]))

    def at(self, time_s: float) -> Floats | None:
        """On the line through the two samples beside that time, or the last two. None if they are too far from it."""
        later = None
        for sample in reversed(self._samples):
            if later is not None and sample[0] <= time_s:
                if max(time_s - later[0], later[0] - sample[0]) > _FRESH_S:
                    break
                return later[1:] + (later[1:] - sample[1:]) * (time_s - later[0]) / (later[0] - sample[0])
            if later is not None and later[0] < time_s:
                break
            later = sample
        return later[1:] if later is not None and abs(later[0] - time_s) < _FRESH_S else None


class ReferencePoint:
    def __init__(self) -> None:
        self._heading, self._attitude = _Angles(), _Angles()
        self._heading_sigma_deg, self._heading_from = 0.0, InputConfig("")
        self._last_s: dict[tuple[str, str], float] = {}

    def messages(self, reading: Reading, source: InputConfig, now_s: float) -> list[Input]:
        """Raises InputError if the reading needs an attitude that there is not."""
        quantity, values = reading.quantity, np.array(reading.values)
        fix = quantity == "position" and "fix" in source.use
        if quantity.removeprefix("world-") not in source.use and not fix:
            return []
        by_sentence = source.clock == "sentence" and reading.time_s is not None
        time_s = ((reading.time_s or 0.0) if by_sentence else now_s - reading.age_s) - source.latency_s
        # GGA and RMC tell of the same moment.
        if self._last_s.get((source.address, quantity)) == time_s:
            return []
        self._last_s[source.address, quantity], times_s = time_s, np.array([time_s])
        if quantity == "heading":
            self._heading.add(time_s, values)
            self._heading_sigma_deg, self._heading_from = reading.sigma or source.heading_sigma_deg, source
            return []
        if quantity == "attitude":
            sigmas_deg = reading.sigma or source.roll_pitch_sigma_deg, self._heading_sigma_deg
            return [Attitude(times_s, self._vehicle_angles_deg(time_s, values, source)[None], *sigmas_deg)]
        if quantity.endswith("velocity"):
            velocity_m_s = self._velocity_m_s(time_s, values, source, quantity == "world-velocity")
            return [Dvl(times_s, velocity_m_s[None], np.full(1, np.nan), source.velocity_sigma_m_s)] * bool(
                np.isfinite(velocity_m_s[0])
            )
        arm_m = self._rotation(time_s).apply(source.lever_arm_m) if any(source.lever_arm_m) else np.zeros(3)
        if quantity == "altitude":
            return [Dvl(times_s, np.full((1, 3), np.nan), values + arm_m[2], source.velocity_sigma_m_s)] * bool(
                values[0] > 0
            )
        if quantity.endswith("depth"):
            return [Depth(times_s, values - arm_m[2], source.depth_sigma_m)]
        if not values.any() or abs(values[0]) > 90 or abs(values[1]) > 360:
            raise InputError("position is 0°N 0°E, or not on Earth")
        coordinates = wrapped(moved_deg(values, -arm_m[:2]))[None]
        if fix:
            return [Fix(times_s, coordinates, True, np.array([source.fix_sigma_m]))]
        return [Position(times_s, coordinates, True)]

    def _vehicle_angles_deg(self, time_s: float, roll_pitch_deg: Floats, source: InputConfig) -> Floats:
        if (heading_deg := self._heading.at(time_s)) is None:
            raise InputError("roll and pitch came with no heading")
        angles_deg = np.append(roll_pitch_deg, heading_deg)
        if self._heading_from is not source:  # it is then turned by its own mounting, and set to the other's
            angles_deg[2] += source.mounting_deg[2] - self._heading_from.mounting_deg[2]
        if any(source.mounting_deg):
            angles_deg = _angles_deg(_turn(angles_deg) * _turn(np.array(source.mounting_deg)).inv())
        self._attitude.add(time_s, angles_deg)
        return np.append(angles_deg[:2], angles_deg[2] % 360)

    def _velocity_m_s(self, time_s: float, measured_m_s: Floats, source: InputConfig, in_world: bool) -> Floats:
        body_from_sensor = self._rotation(time_s).inv() if in_world else _turn(np.array(source.mounting_deg))
        velocity_m_s = body_from_sensor.apply(measured_m_s)
        if any(source.lever_arm_m):
            turn = self._rotation(time_s - _RATE_SPAN_S).inv() * self._rotation(time_s)
            velocity_m_s -= cross(turn.as_rotvec() / _RATE_SPAN_S, np.array(source.lever_arm_m))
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
