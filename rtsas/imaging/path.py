"""The path that images are focused along: from micronavigation, or from the vehicle's own navigation."""

from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rtsas.arrays import Floats, Ints, interpolate_columns
from rtsas.geodesy import local_m
from rtsas.geometry import taylor_terms
from rtsas.messages import Context, Depth, Navigation, Position

_MAX_WAYPOINTS = 2048  # twice the most pings that can wait for one
_CUBIC_POINTS = 4
_MAX_PERIOD_RATIO = 4.0  # to the shortest ping period. A neighbour beyond a longer gap is not fitted; empirical
_SENSOR_TIMEOUT_S = 2.5  # how long a ping waits for a later position and depth; empirical


class PingKey(NamedTuple):
    """Identifies a ping. Either field alone may repeat, when the sonar restarts or its clock is set."""

    number: int
    time_s: float


@dataclass(frozen=True)
class Waypoint:
    key: PingKey
    smooth_m: Floats  # (3,) on the smooth path
    shift_m: Floats  # (3,) from there to the fused position
    velocity_m_s: Floats  # (3,)
    origin_deg: Floats | None
    attitude_correction_rad: Floats  # (3,) as in `Navigation`


class FocusPath:
    """Final waypoints, in the order of their pings."""

    def __init__(self) -> None:
        self._waypoints: deque[Waypoint] = deque(maxlen=_MAX_WAYPOINTS)

    def add(self, message: object) -> None:
        """Takes any message of the chain, and ignores those that it has no use for."""
        raise NotImplementedError

    def finish(self) -> None:
        """Makes the pending waypoints final."""
        raise NotImplementedError

    def motion(self, key: PingKey, wait_for_later: bool) -> tuple[Waypoint, Floats] | None:
        """A ping's waypoint, and the (4, 3) position, velocity, acceleration and jerk of a local cubic.

        The receivers listen between this ping and the next, so the best fit needs two later waypoints. With
        `wait_for_later` the result is None until they have come. It is also None if the ping has no waypoint.
        """
        waypoints = self._waypoints
        index = next((n for n in reversed(range(len(waypoints))) if waypoints[n].key == key), None)
        if index is None:
            return None
        first = max(index - 1, 0)
        if wait_for_later and first + _CUBIC_POINTS > len(waypoints):
            return None
        first = max(min(first, len(waypoints) - _CUBIC_POINTS), 0)
        neighbours = [waypoints[n] for n in range(first, min(first + _CUBIC_POINTS, len(waypoints)))]
        return waypoints[index], _fit_kinematics(neighbours, index - first)


def _fit_kinematics(waypoints: list[Waypoint], index: int) -> Floats:
    """(4, 3) at one of some consecutive waypoints. The order falls with each that a gap in time cuts off."""
    centre = waypoints[index]
    offset_s = np.array([waypoint.key.time_s - centre.key.time_s for waypoint in waypoints])
    offset_pings = np.arange(len(waypoints)) - index
    period_s = offset_s / np.where(offset_pings, offset_pings, np.nan)
    shortest_period_s = period_s[period_s > 0].min(initial=np.inf)
    used = (offset_pings == 0) | ((period_s > 0) & (period_s <= _MAX_PERIOD_RATIO * shortest_period_s))

    displacement_m = np.array([waypoint.smooth_m - centre.smooth_m for waypoint in waypoints])[used]
    terms = len(displacement_m)
    design = np.array([taylor_terms(time_s)[:terms] for time_s in offset_s[used]])
    kinematics = np.zeros((_CUBIC_POINTS, 3))
    kinematics[1] = centre.velocity_m_s  # kept only if the ping has no neighbour
    kinematics[:terms] = np.linalg.lstsq(design, displacement_m)[0]
    kinematics[0] = centre.smooth_m
    return kinematics


@dataclass
class _PendingStep:
    navigation: Navigation
    displacement_m: Floats  # (3,) from the ping before
    is_revisable: bool  # by the smoothed steps of later messages


class MicronavPath(FocusPath):
    """The sum of the ping-to-ping steps. Each is final once it has left the smoother's window."""

    def __init__(self) -> None:
        super().__init__()
        self._pending: deque[_PendingStep] = deque()
        self._previous: Navigation | None = None

    def add(self, message: object) -> None:
        if not isinstance(message, Navigation):
            return
        steps_m = {step.number: step.displacement_m for step in message.steps}  # the newest first
        previous = self._previous
        is_consecutive = (
            previous is not None and previous.track_s == message.track_s and list(steps_m)[1:2] == [previous.number]
        )
        if is_consecutive:
            displacement_m = steps_m[message.number]
        else:
            # After a lost message or a new track, only the fused positions bridge the gap.
            self.finish()
            displacement_m = message.position_m - (previous.position_m if previous else 0)
        for pending in self._pending:
            if pending.is_revisable:
                pending.displacement_m = steps_m.get(pending.navigation.number, pending.displacement_m)
        self._pending.append(_PendingStep(message, displacement_m, is_revisable=is_consecutive))
        self._previous = message
        while self._pending and self._pending[0].navigation.number not in steps_m:
            self._finalise_oldest()

    def finish(self) -> None:
        while self._pending:
            self._finalise_oldest()

    def _finalise_oldest(self) -> None:
        step = self._pending.popleft()
        navigation = step.navigation
        smooth_m = step.displacement_m + (self._waypoints[-1].smooth_m if self._waypoints else 0)
        waypoint = Waypoint(
            key=PingKey(navigation.number, navigation.time_s),
            smooth_m=smooth_m,
            shift_m=navigation.position_m - smooth_m,
            velocity_m_s=navigation.velocity_m_s,
            origin_deg=navigation.origin_deg,
            attitude_correction_rad=navigation.attitude_correction_rad,
        )
        self._waypoints.append(waypoint)


class _SensorSamples:
    """One sensor's finite samples, in order of time and with no time repeated."""

    def __init__(self, columns: int) -> None:
        self.time_s: Floats = np.empty(0)
        self.values: Floats = np.empty((0, columns))

    def __len__(self) -> int:
        return len(self.time_s)

    @property
    def latest_s(self) -> float:
        """Infinite if there are none, so that nothing waits for an absent sensor."""
        return self.time_s[-1] if len(self) else np.inf

    def add(self, time_s: Floats, values: Floats) -> None:
        finite = np.isfinite(time_s) & np.isfinite(values).all(axis=1)
        self.time_s = np.concatenate([self.time_s, time_s[finite]])
        self.values = np.vstack([self.values, values[finite]])
        self.keep(np.unique(self.time_s, return_index=True)[1])

    def keep(self, index: Ints | slice) -> None:
        self.time_s = self.time_s[index]
        self.values = self.values[index]

    def forget_before(self, time_s: float) -> None:
        """Keeps two earlier samples, to extrapolate from."""
        self.keep(slice(max(np.searchsorted(self.time_s, time_s) - 2, 0), None))


class VehiclePath(FocusPath):
    """Linear between the vehicle's own samples of position and depth. A ping with no position has no waypoint."""

    def __init__(self) -> None:
        super().__init__()
        self._pending: deque[Context] = deque()
        self._positions = _SensorSamples(2)
        self._depths = _SensorSamples(1)
        self._has_position_stream = False  # a recording has only the position that ingest attached to each ping
        self._geographic = False
        self._origin_deg: Floats | None = None

    def add(self, message: object) -> None:
        if isinstance(message, Context):
            self._pending.append(message)
            self._add_depth(message.depth)
            if message.position and not self._has_position_stream:
                self._add_position(message.position)
        elif isinstance(message, Position):
            self._has_position_stream = True
            self._add_position(message)
        elif isinstance(message, Depth):
            self._add_depth(message)
        if not self._pending:
            return
        sampled_until_s = min(self._positions.latest_s, self._depths.latest_s)
        final_until_s = max(sampled_until_s, self._pending[-1].time_s - _SENSOR_TIMEOUT_S)
        while self._pending and self._pending[0].time_s <= final_until_s:
            self._finalise_oldest()

    def finish(self) -> None:
        while self._pending:
            self._finalise_oldest()

    def _add_depth(self, depth: Depth) -> None:
        self._depths.add(depth.time_s, depth.depth_m[:, None])

    def _add_position(self, position: Position) -> None:
        self._positions.add(position.time_s, position.coordinates)
        self._geographic = position.geographic
        if position.geographic:  # 0°N 0°E stands for "no fix"
            self._positions.keep(np.flatnonzero(self._positions.values.any(axis=1)))

    def _finalise_oldest(self) -> None:
        context = self._pending.popleft()
        self._positions.forget_before(context.time_s)
        self._depths.forget_before(context.time_s)
        if not (context.position and len(self._positions)):
            return
        samples_m = self._positions.values
        if self._geographic:
            if self._origin_deg is None:
                self._origin_deg = context.position.coordinates[0]
            samples_m = local_m(samples_m, self._origin_deg)
        horizontal_m, velocity_m_s = _position_and_velocity(self._positions.time_s - context.time_s, samples_m)
        down_m = np.interp(context.time_s, self._depths.time_s, self._depths.values[:, 0]) if self._depths else 0.0
        waypoint = Waypoint(
            key=PingKey(context.number, context.time_s),
            smooth_m=np.append(horizontal_m, down_m),
            shift_m=np.zeros(3),
            velocity_m_s=np.append(velocity_m_s, 0),
            origin_deg=self._origin_deg,
            attitude_correction_rad=np.zeros(3),
        )
        self._waypoints.append(waypoint)


def _position_and_velocity(time_s: Floats, samples_m: Floats) -> tuple[Floats, Floats]:
    """(2,) each, at time zero, from (N, 2) samples. Beyond their span, the two nearest are extrapolated."""
    nearest_s = np.clip(0, time_s[0], time_s[-1])  # zero, if the samples span it
    pair = slice(0, 2) if nearest_s > 0 else slice(-2, None)
    velocity_m_s = np.diff(samples_m[pair], axis=0)[0] / np.diff(time_s[pair]) if len(time_s) > 1 else np.zeros(2)
    return interpolate_columns(np.zeros(1), time_s, samples_m)[0] - nearest_s * velocity_m_s, velocity_m_s
