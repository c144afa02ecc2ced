"""The path that images are focused along: micronavigation's, or the vehicle's own."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from rtsas.arrays import Floats, interpolate_columns
from rtsas.geodesy import local_m
from rtsas.geometry import taylor_terms
from rtsas.messages import Context, Depth, Navigation, Position

Key = tuple[int, float]  # a ping's number and time, since either alone may come again
_MAX_POINTS = 2048
_EVEN = 4.0  # how much longer than the shortest a step may be, and still shape the path within a ping
_SENSOR_WAIT_S = 2.5


@dataclass(frozen=True)
class Waypoint:
    key: Key
    smooth_m: Floats  # (3,)
    shift_m: Floats  # (3,) from there to the fused position
    velocity_m_s: Floats
    origin_deg: Floats | None


class FocusPath:
    """Waypoints that will not change again, in the order of their pings."""

    def __init__(self) -> None:
        self._points: deque[Waypoint] = deque(maxlen=_MAX_POINTS)

    def add(self, message: object) -> None:
        raise NotImplementedError

    def finish(self) -> None:
        """Settle what is still open."""
        raise NotImplementedError

    def motion(self, key: Key, patient: bool) -> tuple[Waypoint, Floats] | None:
        """A ping's waypoint, and the (4, 3) kinematics of the cubic through it and its neighbours.

        The receivers listen between this ping and the next, so one who is `patient` waits for two more.
        """
        points = self._points
        at = next((n for n in range(len(points) - 1, -1, -1) if points[n].key == key), None)
        if at is None or (patient and max(at, 1) + 2 >= len(points)):
            return None
        first = max(min(at - 1, len(points) - 4), 0)
        near = [points[n] for n in range(first, min(first + 4, len(points)))]
        offset_s = np.array([point.key[1] - key[1] for point in near])
        order = np.arange(first, first + len(near)) - at
        paces_s = offset_s / np.where(order, order, np.nan)
        kept = (order == 0) | ((paces_s > 0) & (paces_s <= _EVEN * paces_s[paces_s > 0].min(initial=np.inf)))
        point = points[at]
        kinematics = np.zeros((4, 3))
        kinematics[1] = point.velocity_m_s  # for a ping that has no neighbour
        moved_m = np.array([each.smooth_m - point.smooth_m for each in near])[kept]
        kinematics[: len(moved_m)] = np.linalg.lstsq(
            np.array([taylor_terms(t)[: len(moved_m)] for t in offset_s[kept]]), moved_m
        )[0]
        kinematics[0] = point.smooth_m
        return point, kinematics


class MicronavPath(FocusPath):
    """The sum of the steps, each once its later pings have smoothed it."""

    def __init__(self) -> None:
        super().__init__()
        self._open: list[tuple[Navigation, Floats, bool]] = []  # each with its step, and whether that may improve
        self._last: Navigation | None = None

    def add(self, message: object) -> None:
        if not isinstance(message, Navigation):
            return
        steps = {step.number: step.displacement_m for step in message.steps}
        last = self._last
        follows = bool(last and last.track_s == message.track_s and [*steps][1:2] == [last.number])
        if not follows:
            self.finish()
        # If a message was lost, the fused positions are all that bridge the gap.
        step_m = steps[message.number] if follows else message.position_m - (last.position_m if last else 0)
        self._open = [
            (each, steps.get(each.number, was_m) if joined else was_m, joined) for each, was_m, joined in self._open
        ]
        self._open.append((message, step_m, follows))
        self._last = message
        while self._open and self._open[0][0].number not in steps:
            self._settle()

    def finish(self) -> None:
        while self._open:
            self._settle()

    def _settle(self) -> None:
        each, step_m, _ = self._open.pop(0)
        smooth_m = step_m + (self._points[-1].smooth_m if self._points else 0)
        key = each.number, each.time_s
        self._points.append(Waypoint(key, smooth_m, each.position_m - smooth_m, each.velocity_m_s, each.origin_deg))


class VehiclePath(FocusPath):
    """Straight between the vehicle's own samples of position and depth. A ping with no position has no waypoint."""

    def __init__(self) -> None:
        super().__init__()
        self._waiting: deque[Context] = deque()
        self._level, self._down = np.empty((0, 3)), np.empty((0, 2))  # times, and what was measured
        self._sampled = self._geographic = False  # a recording has only what ingest attached to each ping
        self._origin_deg: Floats | None = None

    def add(self, message: object) -> None:
        if isinstance(message, Context):
            self._waiting.append(message)
            self._take(message.depth)
            if message.position and not self._sampled:
                self._take(message.position)
        elif isinstance(message, Position | Depth):
            self._sampled |= isinstance(message, Position)
            self._take(message)
        known_s = min(samples[-1, 0] if len(samples) else np.inf for samples in (self._level, self._down))
        while self._waiting and self._waiting[0].time_s <= max(known_s, self._waiting[-1].time_s - _SENSOR_WAIT_S):
            self._settle()

    def finish(self) -> None:
        while self._waiting:
            self._settle()

    def _take(self, message: Position | Depth) -> None:
        known, values = (
            (self._down, message.depth_m) if isinstance(message, Depth) else (self._level, message.coordinates)
        )
        new = np.column_stack([message.time_s, values])
        known = np.vstack([known, new[np.isfinite(new).all(axis=1)]])
        known = known[np.unique(known[:, 0], return_index=True)[1]]
        if isinstance(message, Depth):
            self._down = known
        else:
            self._level = known[known[:, 1:].any(axis=1) | (not message.geographic)]
            self._geographic = message.geographic

    def _settle(self) -> None:
        context = self._waiting.popleft()
        self._level, self._down = (
            each[max(np.searchsorted(each[:, 0], context.time_s) - 2, 0) :] for each in (self._level, self._down)
        )
        if not (context.position and len(self._level)):
            return
        time_s = self._level[:, 0] - context.time_s
        level = self._level[:, 1:]
        if self._geographic:
            if self._origin_deg is None:
                self._origin_deg = context.position.coordinates[0]
            level = local_m(level, self._origin_deg)
        beyond_s = np.clip(0, time_s[0], time_s[-1])
        ends = slice(0, 2) if beyond_s > 0 else slice(-2, None)
        velocity_m_s = np.diff(level[ends], axis=0)[0] / np.diff(time_s[ends]) if len(time_s) > 1 else np.zeros(2)
        level_m = interpolate_columns(np.zeros(1), time_s, level)[0] - beyond_s * velocity_m_s
        down_m = np.interp(context.time_s, *self._down.T) if len(self._down) else 0.0
        key = (context.number, context.time_s)
        position_m = np.append(level_m, down_m)
        self._points.append(Waypoint(key, position_m, np.zeros(3), np.append(velocity_m_s, 0), self._origin_deg))
