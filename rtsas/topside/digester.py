"""From the chain's messages to digests. The downlink, a topside on the bus, and playback all run this."""

import math
from dataclasses import dataclass
from typing import Any

from rtsas.bus.status import STALE_S, Status
from rtsas.config import Config
from rtsas.messages import Delays, ImageTile, Navigation, Soundings, ping_time_s
from rtsas.topics import TOPICS
from rtsas.topside.digests import Alarm, Detail, Health, Line, VehiclePose
from rtsas.topside.finding_watch import FindingWatch
from rtsas.topside.lines import WaterfallLines, detail_of, pose_of
from rtsas.topside.node_watch import NodeWatch
from rtsas.topside.patches import Draft
from rtsas.topside.ping_watch import PingWatch

HEALTH_EVERY_S = 0.5
_PATIENCE_S = 1.5  # for the rest of a ping, from nodes that may be down
_QUIET_S = 3.0
_QUIET_PINGS = 5

_TOPICS = "navigation", "unwrapped", "soundings", "tiles"
Digested = Health | Line | Detail | Draft


def topics_of(config: Config) -> tuple[str, ...]:
    """Those that a digester takes, of the stages that run."""
    return tuple(topic for topic in _TOPICS if TOPICS[topic].publisher in config.nodes)


@dataclass
class _PingMessages:
    since_s: float
    navigation: Navigation | None = None
    delays: Delays | None = None
    soundings: Soundings | None = None


class Digester:
    """`now_s` is on any clock that runs steadily."""

    def __init__(self, config: Config | None, stale_s: float = STALE_S, own: str = "") -> None:
        """Without the vehicle's `config`, only the nodes and sensors that have been heard are missed."""
        self._nodes = NodeWatch(config.nodes if config else (), stale_s, own)
        self._dvl_expected = bool(config and any("velocity" in each.use for each in config.input))
        self._pings = PingWatch(self._dvl_expected)
        self._findings = FindingWatch()
        self._waterfall = WaterfallLines()
        self._parts: dict[float, _PingMessages] = {}
        self._pose: VehiclePose | None = None
        self._delays: Delays | None = None  # the latest, until its detail has been given
        self._ping_s = self._status_s = self._health_s = -math.inf
        self._survey_s = math.inf
        self._last_track_s = math.inf
        self._anchored = False
        self._in_survey = False

    def add(self, message: Any, now_s: float) -> list[Digested]:
        if isinstance(message, ImageTile):
            # The last tiles of one survey may come after the first pings of the next.
            ended = self._pose and self._last_track_s <= message.time_s < self._pose.track_s
            return [Draft.of(message, self._last_track_s if ended else self._pose.track_s)] if self._pose else []
        if isinstance(message, Status):
            self._nodes.add(message, now_s)
            self._status_s = now_s
            # Ingest is in a survey from its first ping, even one that it drops, to the end of it.
            if message.node == "ingest":
                self._in_survey = bool(message.survey or message.pings_in)
        elif isinstance(message, Navigation | Delays | Soundings):
            parts = self._parts.setdefault(ping_time_s(message), _PingMessages(now_s))
            setattr(parts, type(message).__name__.lower(), message)
            self._findings.add(getattr(message, "findings", ()), now_s)
            if isinstance(message, Navigation):
                self._ping_s = now_s
                self._in_survey = True
        return self._lines(now_s)

    def tick(self, now_s: float, ending: bool = False) -> list[Digested]:
        """Call it a few times a second. It gives no health once the whole chain has fallen silent."""
        digests = self._lines(now_s, -1 if ending else _PATIENCE_S)
        if ending or (now_s >= self._health_s and now_s - max(self._ping_s, self._status_s) < STALE_S):
            self._health_s = now_s + 0.9 * HEALTH_EVERY_S
            digests += [self._health(now_s, ending), *([detail_of(self._delays)] if self._delays else [])]
            self._delays = None
        return digests

    def _lines(self, now_s: float, flush_timeout_s: float = _PATIENCE_S) -> list[Digested]:
        """Topics keep their order, so a ping that is whole shows that those before it never will be."""
        waiting = list(self._parts.items())
        lines = list[Digested]()
        due = [
            n
            for n, (_, parts) in enumerate(waiting)
            if now_s - parts.since_s > flush_timeout_s or (parts.navigation and parts.delays and parts.soundings)
        ]
        for key, parts in waiting[: max(due, default=-1) + 1]:
            del self._parts[key]
            if parts.navigation:
                begins = not self._pose or self._pose.track_s != parts.navigation.track_s
                line = self._line(parts.navigation, parts.delays, parts.soundings)
                lines += [self._health(now_s, False), line] if begins else [line]  # health says which map it is on
        return lines

    def _line(self, navigation: Navigation, delays: Delays | None, soundings: Soundings | None) -> Line:
        if self._pose and self._pose.track_s != navigation.track_s:
            self._pings = PingWatch(self._dvl_expected)
            self._last_track_s = self._pose.track_s
            self._anchored = False
        self._anchored |= bool(delays and (delays.context.position or len(delays.context.fixes.time_s)))
        self._pings.add(navigation, delays, soundings)
        self._pose = pose_of(navigation, delays, self._anchored)
        self._delays = delays or self._delays
        return self._waterfall.line(self._pose, delays, soundings)

    def _health(self, now_s: float, ending: bool) -> Health:
        in_survey = self._in_survey and not ending
        period_s = self._pings.period_s
        self._survey_s = min(self._survey_s, now_s) if in_survey else math.inf
        quiet_s = now_s - max(self._ping_s, self._survey_s)
        of_nodes = list(self._nodes.alarms(now_s))
        explained = any(each.kind in ("dropping", "node-restarted") for each in of_nodes)
        alarms = [*self._pings.alarms, *([] if explained else self._pings.gaps)] if in_survey else []
        if quiet_s > max(_QUIET_S, _QUIET_PINGS * period_s):
            alarms = [Alarm("no-pings", cause=f"No ping has been navigated for {quiet_s:.0f} s.")]
        return Health(
            phase="surveying" if in_survey else "ended" if self._pose else "waiting",
            alarms=(*alarms, *self._findings.alarms(now_s), *of_nodes),
            nodes=self._nodes.health(now_s, period_s),
            pose=self._pose,
            coherence=self._pings.coherence,
            disk_room_bytes=self._nodes.disk_room_bytes,
        )
