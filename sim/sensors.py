"""The vehicle's attitude sensor, DVL, depth gauge and dead reckoning, each with its own ticks and errors."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from rtsas import geodesy
from rtsas.arrays import Flags, Floats
from rtsas.messages import Attitude, Depth, Dvl, Fix, Input, Position

from .path import Trajectory
from .scene.floor import Seafloor

EPOCH_S = 1_750_000_000.0  # UNIX time of the first ping
DVL_PERIOD_S = 0.2
DEPTH_PERIOD_S = 0.1
FIX_PERIOD_S = 1.0
LEAD_S = 0.5  # by which the sensors start before it


@dataclass(frozen=True)
class SensorErrors:
    """Sigmas are of white noise, and the survey file states them. For attitude it adds in the bias."""

    attitude_sigma_deg: float = 0.001
    attitude_bias_deg: tuple[float, float, float] = (0.0, 0.0, 0.0)  # roll, pitch, heading
    dvl_sigma_m_s: float = 0.008
    dvl_scale: float = 0.004
    dvl_misalignment_deg: tuple[float, float] = (0.1, 0.3)  # pitch, yaw
    altitude_sigma_m: float = 0.03
    depth_sigma_m: float = 0.005
    fix_sigma_m: float | None = None  # with one, there is a fix each second
    attitude_period_s: float = 0.01
    # The file does not know of these.
    position_m: tuple[float, float, float] = (0.0, 0.0, 0.0)  # of dead reckoning's start and the depth gauge's zero
    mounting_deg: tuple[float, float, float] = (0.0, 0.0, 0.0)  # roll, pitch, yaw: starboard side against port
    sound_speed_m_s: float = 0.0  # stated less true


@dataclass(frozen=True)
class Origin:
    """Of the path's times and places."""

    time_s: float = EPOCH_S  # UNIX; a whole number
    place_deg: tuple[float, float] = (44.0, 9.5)

    def degrees(self, level_m: Floats) -> Floats:
        return geodesy.wrapped(geodesy.moved_deg(np.array(self.place_deg), level_m))


class _Ticks:
    def __init__(self, period_s: float, phase: float) -> None:
        self.period_s = period_s
        self._phase = phase
        self._next = -round(LEAD_S / period_s)

    def up_to(self, time_s: float) -> Floats:
        first = self._next
        self._next = max(self._next, int(np.floor(time_s / self.period_s - self._phase)) + 1)
        return on_clock((np.arange(first, self._next) + self._phase) * self.period_s)


def on_clock(time_s: Floats) -> Floats:
    """Times since the first ping, rounded as UNIX seconds in a float64 are."""
    return (EPOCH_S + time_s) - EPOCH_S


def some_samples(message: Any, which: Flags | slice) -> Any:
    """A sensor's message with only those of its samples."""
    arrays = {name: value for name, value in vars(message).items() if isinstance(value, np.ndarray)}
    return replace(message, **{name: value[which] for name, value in arrays.items()})


class SimulatedSensors:
    def __init__(
        self, path: Trajectory, floor: Seafloor, errors: SensorErrors, origin: Origin, rng: np.random.Generator
    ) -> None:
        self._path = path
        self._floor = floor
        self._errors = errors
        self._origin = origin
        self._rng = rng
        self._attitude = _Ticks(errors.attitude_period_s, 0.3)
        self._dvl = _Ticks(DVL_PERIOD_S, 0.15)
        self._depth = _Ticks(DEPTH_PERIOD_S, 0.17)
        self._fixes = _Ticks(FIX_PERIOD_S, 0.33)
        misaligned = Rotation.from_euler("YZ", errors.dvl_misalignment_deg, degrees=True).as_matrix()
        self._dvl_from_body = (1 + errors.dvl_scale) * misaligned
        self._reckoned_m: Floats | None = None

    def up_to(self, end_s: float) -> Iterator[Input]:
        """The samples since the last call, and attitude to one tick beyond."""
        path = self._path
        errors = self._errors
        origin = self._origin
        noise = self._rng.normal
        if len(time_s := self._attitude.up_to(end_s + self._attitude.period_s)):
            angles_deg = noise(
                np.degrees(path.angles_rad(time_s)) + errors.attitude_bias_deg, errors.attitude_sigma_deg
            )
            angles_deg[:, 2] %= 360
            roll, pitch, heading = np.hypot(errors.attitude_sigma_deg, errors.attitude_bias_deg).tolist()
            yield Attitude(origin.time_s + time_s, angles_deg, max(roll, pitch), heading)
        if errors.fix_sigma_m and len(time_s := self._fixes.up_to(end_s)):
            level_m = noise(path.position_m(time_s)[:, :2], errors.fix_sigma_m)
            yield Fix(origin.time_s + time_s, origin.degrees(level_m), True, np.full(len(time_s), errors.fix_sigma_m))
        if len(time_s := self._depth.up_to(end_s)):
            depth_m = noise(path.position_m(time_s)[:, 2] + errors.position_m[2], errors.depth_sigma_m)
            yield Depth(origin.time_s + time_s, depth_m, errors.depth_sigma_m)
        if len(time_s := self._dvl.up_to(end_s)):
            position_m = path.position_m(time_s)
            world_from_body = path.world_from_body(time_s)
            velocity_m_s = noise(path.body_velocity_m_s(time_s) @ self._dvl_from_body.T, errors.dvl_sigma_m_s)
            altitude_m = noise(self._floor.down_m(position_m[:, :2]) - position_m[:, 2], errors.altitude_sigma_m)
            yield Dvl(origin.time_s + time_s, velocity_m_s, altitude_m, errors.dvl_sigma_m_s)
            believed = Rotation.from_euler("Z", errors.attitude_bias_deg[2], degrees=True).as_matrix() @ world_from_body
            steps_m = np.einsum("kij,kj->ki", believed, velocity_m_s)[:, :2] * self._dvl.period_s
            start_m = position_m[0, :2] - steps_m[0] if self._reckoned_m is None else self._reckoned_m
            track_m = start_m + np.cumsum(steps_m, axis=0)
            self._reckoned_m = track_m[-1]
            yield Position(origin.time_s + time_s, origin.degrees(track_m + errors.position_m[:2]), geographic=True)
