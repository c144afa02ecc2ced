"""Joins each compressed ping with its path and its soundings, whichever comes first."""

from collections import Counter, deque
from dataclasses import dataclass
from typing import Any

import numpy as np

from rtsas.arrays import Floats
from rtsas.geometry import Motion, poses_of
from rtsas.imaging.navigated_ping import EchoRecord, NavigatedPing
from rtsas.imaging.path import FocusPath, Key, Waypoint
from rtsas.imaging.records import packed
from rtsas.messages import CompressedPing, Context, Navigation, Soundings
from rtsas.sonar import Head

_KNOTS = 33
_FEWEST, _MOST, _MOST_BYTES, _LONGEST_S = 8, 1024, 160 << 20, 5.0  # pings that wait


@dataclass(frozen=True)
class _Waiting:
    context: Context
    heads: list[tuple[Head, EchoRecord, float]]  # each with the height that it is aimed for

    @property
    def key(self) -> Key:
        return self.context.number, self.context.time_s


class Placer:
    def __init__(self, path: FocusPath, sounded: bool = True) -> None:
        """Unless the pings are `sounded`, none waits for soundings."""
        self._path = path
        self._sounded = sounded
        self.lost: Counter[str] = Counter()
        self._waiting: deque[_Waiting] = deque()
        self._navigations: dict[Key, tuple[Floats, float]] = {}  # position, and the sigma of its depth
        self._floors: dict[Key, dict[str, Floats]] = {}

    def add(self, message: object) -> list[NavigatedPing]:
        """Takes any message of the chain, and gives the shots that it completes."""
        if isinstance(message, CompressedPing):
            speed_m_s = message.context.sound_speed.at_sonar_m_s
            heads = []
            for echoes in message.heads:
                timing = echoes.head.first_sample_s, echoes.sample_rate_hz
                record = EchoRecord(packed(echoes.samples), *timing, echoes.gain_db, echoes.live)
                heads.append((echoes.head, record, echoes.aimed_height_m(speed_m_s)))
            self._waiting.append(_Waiting(message.context, heads))
        elif isinstance(message, Navigation):
            _keep(self._navigations, message, (message.position_m, float(message.position_sigma_m[2])))
        elif isinstance(message, Soundings):
            floors = {head.name: np.column_stack([head.position_m, head.sigma_down_m]) for head in message.heads}
            _keep(self._floors, message, floors)
        self._path.add(message.context if isinstance(message, CompressedPing) else message)
        return self._placed(False) if isinstance(message, CompressedPing | Soundings) else []

    def flush(self) -> list[NavigatedPing]:
        self._path.finish()
        return self._placed(True)

    def _placed(self, ending: bool) -> list[NavigatedPing]:
        shots = []
        waiting = self._waiting
        while waiting:
            patient = not (ending or self._overdue())
            # Soundings come in order, so a later ping's show that this one's were lost.
            if patient and self._sounded and not any(each.key in self._floors for each in waiting):
                break
            found = self._path.motion(waiting[0].key, patient)
            if not found and patient:
                break
            ping = waiting.popleft()
            if found:
                shots += self._shots(ping, *found)
            else:
                self.lost["a ping has no position, and is left out of the image"] += 1
        return shots

    def _overdue(self) -> bool:
        waiting = self._waiting
        if len(waiting) <= _FEWEST:
            return False
        held = sum(record.samples.nbytes for _, record, _ in waiting[-1].heads) * len(waiting)
        return len(waiting) > _MOST or held > _MOST_BYTES or abs(waiting[-1].key[1] - waiting[0].key[1]) > _LONGEST_S

    def _shots(self, ping: _Waiting, point: Waypoint, kinematics: Floats) -> list[NavigatedPing]:
        context = ping.context
        shots = []
        floors = self._floors.pop(ping.key, {})
        fused_m, sigma_down_m = self._navigations.pop(ping.key, (point.smooth_m + point.shift_m, 0.0))
        for head, record, aimed_m in ping.heads:
            travel_s = np.linspace(0, record.last_s, _KNOTS)
            view = Motion(kinematics, context.attitude).view(head, context.sound_speed.at_sonar_m_s, travel_s)
            tx_m, poses = poses_of(view)
            # Soundings go with their own ping, so an error of its depth moves the surface and the sonar alike.
            floor = floors.get(head.name, np.empty((0, 4))) + np.append(point.smooth_m - fused_m, 0)
            guess_m = point.smooth_m[2] + context.altitude_m if context.altitude_m else tx_m[2] + aimed_m
            shot = NavigatedPing(
                number=context.number,
                time_s=context.time_s,
                head=head,
                record=record,
                water=context.sound_speed,
                tx_m=tx_m,
                poses=poses,
                step_s=float(travel_s[1]),
                shift_m=point.shift_m,
                floor=floor,
                floor_down_m=float(np.median(floor[:, 2]) if len(floor) else guess_m),
                sigma_down_m=sigma_down_m,
                roll_sigma_rad=context.attitude.roll_sigma_rad,
                origin_deg=point.origin_deg,
            )
            shots.append(shot)
        return shots


def _keep(kept: dict[Key, Any], message: Navigation | Soundings, value: object) -> None:
    kept[message.number, message.time_s] = value
    if len(kept) > _MOST:
        del kept[next(iter(kept))]
