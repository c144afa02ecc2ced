"""Joins each compressed ping with its waypoint and its soundings, in whatever order they arrive."""

from collections import Counter, deque
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from rtsas.arrays import Floats
from rtsas.geometry import Motion, poses_of
from rtsas.imaging.bfloat16 import to_bfloat16
from rtsas.imaging.navigated_ping import EchoRecord, NavigatedPing
from rtsas.imaging.path import FocusPath, PingKey, Waypoint
from rtsas.messages import CompressedPing, Context, Navigation, Soundings
from rtsas.sonar import Head

_POSES_PER_PING = 33  # interpolated linearly over the listening time; empirical
# Beyond any of the upper limits, the oldest ping stops waiting for its navigation and soundings. Empirical.
_MIN_WAITING_PINGS = 8  # are always allowed
_MAX_WAITING_PINGS = 1024
_MAX_WAITING_BYTES = 160 << 20
_MAX_WAITING_S = 5.0

Value = TypeVar("Value")


class _WaitingHead(NamedTuple):
    head: Head
    record: EchoRecord
    aimed_altitude_m: float  # that its boresight is set for


class _FusedPosition(NamedTuple):
    position_m: Floats  # (3,)
    sigma_down_m: float


@dataclass(frozen=True)
class _WaitingPing:
    context: Context
    heads: list[_WaitingHead]

    @classmethod
    def of(cls, ping: CompressedPing) -> "_WaitingPing":
        heads = []
        for echoes in ping.heads:
            record = EchoRecord(
                samples=to_bfloat16(echoes.samples),
                first_s=echoes.head.first_sample_s,
                rate_hz=echoes.sample_rate_hz,
                gain_db=echoes.gain_db,
                live=echoes.live,
            )
            heads.append(
                _WaitingHead(echoes.head, record, echoes.boresight_height_m(ping.context.sound_speed.at_sonar_m_s))
            )
        return cls(ping.context, heads)

    @property
    def key(self) -> PingKey:
        return PingKey(self.context.number, self.context.time_s)


class PingNavigator:
    """Turns the chain's messages into navigated pings, one for each head."""

    def __init__(self, path: FocusPath, wait_for_soundings: bool = True) -> None:
        self._path = path
        self._wait_for_soundings = wait_for_soundings
        self.lost: Counter[str] = Counter()
        self._waiting: deque[_WaitingPing] = deque()
        self._fused_positions: dict[PingKey, _FusedPosition] = {}
        self._soundings_m: dict[PingKey, dict[str, Floats]] = {}  # (S, 4) by the head's name

    def add(self, message: object) -> list[NavigatedPing]:
        """Takes any message of the chain, and gives the pings that it completes."""
        if isinstance(message, CompressedPing):
            self._waiting.append(_WaitingPing.of(message))
            self._path.add(message.context)
            return self._release(flushing=False)
        self._path.add(message)
        if isinstance(message, Soundings):
            by_head = {head.name: np.column_stack([head.position_m, head.sigma_down_m]) for head in message.heads}
            _store_bounded(self._soundings_m, message, by_head)
            return self._release(flushing=False)
        if isinstance(message, Navigation):
            fused = _FusedPosition(message.position_m, float(message.position_sigma_m[2]))
            _store_bounded(self._fused_positions, message, fused)
        return []

    def flush(self) -> list[NavigatedPing]:
        """Gives all the waiting pings, with whatever has arrived for them."""
        self._path.finish()
        return self._release(flushing=True)

    def _release(self, flushing: bool) -> list[NavigatedPing]:
        released = []
        while self._waiting:
            can_wait = not (flushing or self._over_limit())
            if can_wait and self._soundings_pending():
                break
            motion = self._path.motion(self._waiting[0].key, wait_for_later=can_wait)
            if can_wait and not motion:
                break
            ping = self._waiting.popleft()
            if motion:
                released += self._navigate(ping, *motion)
            else:
                self.lost["a ping has no position, and is left out of the image"] += 1
        return released

    def _soundings_pending(self) -> bool:
        """For the oldest ping. Soundings arrive in order, so a later ping's show that the oldest one's were lost."""
        return self._wait_for_soundings and not any(ping.key in self._soundings_m for ping in self._waiting)

    def _over_limit(self) -> bool:
        count = len(self._waiting)
        if count <= _MIN_WAITING_PINGS:
            return False
        oldest = self._waiting[0]
        newest = self._waiting[-1]
        held_bytes = count * sum(head.record.samples.nbytes for head in newest.heads)
        span_s = abs(newest.context.time_s - oldest.context.time_s)
        return count > _MAX_WAITING_PINGS or held_bytes > _MAX_WAITING_BYTES or span_s > _MAX_WAITING_S

    def _navigate(self, ping: _WaitingPing, waypoint: Waypoint, kinematics: Floats) -> list[NavigatedPing]:
        context = ping.context
        soundings_by_head = self._soundings_m.pop(ping.key, {})
        fused = self._fused_positions.pop(ping.key, _FusedPosition(waypoint.smooth_m + waypoint.shift_m, 0.0))
        # Soundings move with their own ping, so an error in its depth moves the surface and the sonar alike.
        to_smooth_path_m = np.append(waypoint.smooth_m - fused.position_m, 0)
        motion = Motion(kinematics, context.attitude.corrected(waypoint.attitude_correction_rad))
        navigated = []
        for head, record, aimed_altitude_m in ping.heads:
            travel_s = np.linspace(0, record.last_s, _POSES_PER_PING)
            view = motion.poses(head, context.sound_speed.at_sonar_m_s, travel_s)
            tx_m, poses = poses_of(view)
            soundings_m = soundings_by_head.get(head.name, np.empty((0, 4))) + to_smooth_path_m
            if len(soundings_m):
                seafloor_down_m = np.median(soundings_m[:, 2])
            elif context.altitude_m:
                seafloor_down_m = waypoint.smooth_m[2] + context.altitude_m
            else:
                seafloor_down_m = tx_m[2] + aimed_altitude_m
            navigated.append(
                NavigatedPing(
                    number=context.number,
                    time_s=context.time_s,
                    head=head,
                    record=record,
                    water=context.sound_speed,
                    tx_m=tx_m,
                    poses=poses,
                    pose_step_s=float(travel_s[1]),
                    shift_m=waypoint.shift_m,
                    soundings_m=soundings_m,
                    seafloor_down_m=float(seafloor_down_m),
                    sigma_down_m=fused.sigma_down_m,
                    roll_sigma_rad=context.attitude.roll_sigma_rad,
                    origin_deg=waypoint.origin_deg,
                )
            )
        return navigated


def _store_bounded(by_ping: dict[PingKey, Value], message: Navigation | Soundings, value: Value) -> None:
    """The oldest entry is dropped when there are too many, since its ping may never arrive."""
    by_ping[PingKey(message.number, message.time_s)] = value
    if len(by_ping) > _MAX_WAITING_PINGS:
        del by_ping[next(iter(by_ping))]
