"""Judges the chain by what its nodes say of themselves, and by their silence."""

import math
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence

from rtsas.bus.status import STALE_S, Status
from rtsas.names import DROPPING, PER_PING_STAGES, SHORT_OF_TIME
from rtsas.node_table import NODE_TABLE
from rtsas.topside.digests import Alarm, NodeHealth

_BUDGETED = *PER_PING_STAGES, "velocity"  # each must answer a ping before the next one comes
_ORDER = tuple(NODE_TABLE)  # along the chain
_RESTART_SHOWN_S = 60.0
_START_S = 30.0
_DEAF_S = 1.25
_DISK_WARNING_S = 1200.0
_DISK_WARNING_BYTES = 500e6
_DISK_FULL_BYTES = 20e6
_FILLING_S = 20.0, 120.0  # the least and the most over which a disk's rate is taken
_LEAD_INS = {"dropping": "Why: ", "imaging": "It is "}


class NodeWatch:
    def __init__(self, nodes: Sequence[str], stale_s: float = STALE_S, own: str = "") -> None:
        """A node that is not among `nodes` is watched from when it is first heard. `own` is the one that runs this."""
        self._own = own
        self._nodes = list(nodes)
        self._stale_s = stale_s
        self._began_s = math.inf
        self._heard: dict[str, tuple[float, Status]] = {}
        self._looked_s = math.inf
        self._restarted_s: dict[str, float] = {}
        self._rooms: dict[str, deque[tuple[float, int]]] = defaultdict(deque)

    def add(self, status: Status, now_s: float) -> None:
        name = status.node
        self._began_s = min(self._began_s, now_s)
        if name not in self._nodes:
            self._nodes.append(name)
        self._excuse(now_s)
        if name in self._heard:
            restarted = status.pid != self._heard[name][1].pid
        else:
            restarted = name == self._own and status.restarts > 0
        if restarted:
            self._restarted_s[name] = now_s
        self._heard[name] = now_s, status
        if status.disk_room_bytes >= 0:
            self._rooms[name].append((now_s, status.disk_room_bytes))
            while self._rooms[name][0][0] < now_s - _FILLING_S[1]:
                self._rooms[name].popleft()

    def _excuse(self, now_s: float) -> None:
        """A time in which nothing at all was heard counts against no node."""
        if (deaf_s := now_s - self._looked_s) > _DEAF_S:
            self._heard = {name: (at_s + deaf_s, status) for name, (at_s, status) in self._heard.items()}
        self._looked_s = now_s

    def alive(self, now_s: float) -> dict[str, Status]:
        self._excuse(now_s)
        return {name: status for name, (at_s, status) in self._heard.items() if now_s - at_s < self._stale_s}

    @property
    def disk_room_bytes(self) -> int:
        return min((rooms[-1][1] for rooms in self._rooms.values()), default=-1)

    def health(self, now_s: float, period_s: float) -> tuple[NodeHealth, ...]:
        alive = self.alive(now_s)
        found = []
        for name in sorted(self._nodes, key=lambda each: _ORDER.index(each) if each in _ORDER else len(_ORDER)):
            if not (status := alive.get(name)):
                found.append(NodeHealth(name, "down" if self._missed(name, now_s) else "starting"))
                continue
            state = "starting" if not status.ready else "alarm" if status.alarms or status.findings else "running"
            budget_s = period_s if name in _BUDGETED else 0.0
            dropped = sum(status.dropped.values())
            found.append(NodeHealth(name, state, status.latency_s, budget_s, dropped, status.restarts))
        return tuple(found)

    def alarms(self, now_s: float) -> Iterator[Alarm]:
        alive = self.alive(now_s)
        if down := [name for name in self._nodes if name not in alive and self._missed(name, now_s)]:
            since_s = min(self._heard[name][0] if name in self._heard else self._began_s for name in down)
            yield Alarm("node-down", ", ".join(down), f"Silent for {now_s - since_s:.0f} s.")
        if back := {name: at_s for name, at_s in self._restarted_s.items() if now_s - at_s < _RESTART_SHOWN_S}:
            ago_s = now_s - max(back.values())
            yield Alarm("node-restarted", ", ".join(back), f"Ended or hung, and was started again {ago_s:.0f} s ago.")
        for name, status in sorted(alive.items()):
            disk = list(self._disk(name))
            full = any(each.kind == "disk-full" for each in disk)
            yield from disk
            yield from (each for each in _own(status) if not full)

    def _missed(self, name: str, now_s: float) -> bool:
        return name in self._heard or now_s - self._began_s > _START_S or self._is_running(now_s)

    def _is_running(self, now_s: float) -> bool:
        return now_s - self._began_s > self._stale_s and any(each.pings_out for _, each in self._heard.values())

    def _disk(self, name: str) -> Iterator[Alarm]:
        if not (rooms := self._rooms.get(name)):
            return
        (first_s, first_bytes), (last_s, room_bytes) = rooms[0], rooms[-1]
        filling = last_s - first_s >= _FILLING_S[0] and first_bytes > room_bytes
        left_s = room_bytes * (last_s - first_s) / (first_bytes - room_bytes) if filling else math.inf
        if room_bytes < _DISK_FULL_BYTES:
            yield Alarm("disk-full", name, "It has no room left to write.")
        elif room_bytes < _DISK_WARNING_BYTES or left_s < _DISK_WARNING_S:
            lasting = f", about {max(left_s / 60, 1):.0f} min at this rate" if left_s < _DISK_WARNING_S else ""
            yield Alarm("disk", name, f"It has room for {room_bytes / 1e9:.2f} GB more{lasting}.")


def _own(status: Status) -> Iterator[Alarm]:
    causes = defaultdict(list)
    for words in status.alarms:
        kind = "dropping" if words.startswith(DROPPING) else "imaging" if words.startswith(SHORT_OF_TIME) else ""
        # A restart has its own alarm.
        if words != DROPPING + "node restarted":
            causes[kind or "node-fault"].append(words.removeprefix(DROPPING).removeprefix(SHORT_OF_TIME))
    for kind, said in causes.items():
        yield Alarm(kind, status.node, f"{_LEAD_INS.get(kind, '')}{'; '.join(said)}."[:400])
