"""The picture so far, and what is new in it to a viewer.

Nothing is kept for any viewer. Each asks for what came after the last news that it had, as often as its link allows.
"""

import math
import secrets
from collections import Counter, deque
from itertools import takewhile
from typing import Any

import numpy as np

from rtsas.errors import InputError
from rtsas.topside import views
from rtsas.topside.alarms import worded
from rtsas.topside.chart import Chart
from rtsas.topside.digests import Alarm, Detail, Digest, Health, Line, VehiclePose
from rtsas.topside.packet import PacketContents
from rtsas.topside.pyramid import Key
from rtsas.topside.track import LARGEST_GAP

MOST_LINES = 600
STALE_S = 3.0
_FIRST_WORD_S = 20.0  # for which a silent start is no alarm
_MOST_CHANGES = 2000
_MOST_EVENTS = 100
_IDLE = {"waiting": "Waiting for pings", "ended": "Survey ended"}


class Picture:
    """`now_s` is on a monotonic clock."""

    def __init__(self, now_s: float, live: bool = True) -> None:
        self._live = live
        self._began_s = now_s
        self._news = 0
        self.chart: Chart | None = None
        self._placed: Chart | None = None  # the last that had a place on earth
        self.refused: Counter[str] = Counter()
        self.source: dict[str, Any] = {}  # what the source says of itself, for the page
        self.silence = ""  # why it might be silent
        self.modem_trouble = ""
        self.own_alarms: list[Alarm] = []
        self._report: tuple[float, PacketContents] | None = None
        self._changes: deque[tuple[int, str, Key]] = deque(maxlen=_MOST_CHANGES)
        self._events: deque[dict[str, Any]] = deque(maxlen=_MOST_EVENTS)
        self._status_json = "null"
        self.restart()

    def restart(self) -> None:
        """Forget all but the map and the alarms so far, as at a seek."""
        self.health: Health | None = None
        self._heard_s = -math.inf
        self._epoch = secrets.token_hex(4)
        self._lines: deque[tuple[int, str]] = deque(maxlen=MOST_LINES)
        self._parts = dict.fromkeys(("profile", "detail"), (0, "null")) | {
            "events": (0, views.as_json([*self._events]))
        }

    def add(self, digest: Digest, now_s: float) -> None:
        """A digest from a link may hold anything that its types allow."""
        self._news += 1
        try:
            with np.errstate(invalid="raise", over="raise", divide="raise"):
                self._add(digest, now_s)
        except (InputError, ValueError, LookupError, ArithmeticError, TypeError):
            self.refused["malformed message"] += 1

    def add_report(self, report: PacketContents, now_s: float) -> None:
        self._report = now_s, report

    def _add(self, digest: Digest, now_s: float) -> None:
        if isinstance(digest, Health):
            if digest.pose:
                self._choose_chart(digest.pose)
            self.health = digest
            self._heard_s = now_s
        elif isinstance(digest, Detail):
            self._parts["detail"] = self._news, views.detail_view(digest)
        elif isinstance(digest, Line):
            if self.chart and self.chart.add_line(digest, self._news):
                self._epoch = secrets.token_hex(4)
            if not digest.late:
                self._parts["profile"] = self._news, views.profile_view(digest)
                self._lines.append((self._news, views.line_view(digest)))
        elif self.chart:
            self.chart.add_patch(digest)

    def _choose_chart(self, pose: VehiclePose) -> None:
        """A track's place on earth may be heard late. Until then it has a map of its own, and the last is kept."""
        charts = self._placed if pose.origin_deg is not None else None, self.chart
        chart = next((each for each in charts if each and each.admits(pose)), None) or Chart(pose)
        views.pose_view(pose, chart)  # one that cannot be shown must not be kept
        if chart.origin_deg is not None:
            self._placed = chart
        if chart is not self.chart:
            self.chart = chart
            self._changes.clear()
            self.restart()

    def tick(self, now_s: float, unix_s: float) -> None:
        """Call it a few times a second. Alarms are stamped `unix_s`, or in playback with their ping's time."""
        self._news += 1
        for name, raster in self.chart.layers.rasters.items() if self.chart else ():
            self._changes.extend((self._news, name, key) for key in raster.settle())
        health = self.health
        silent_s = now_s - max(self._heard_s, self._began_s)
        stale = self._live and silent_s > (STALE_S if health else _FIRST_WORD_S)
        if stale:
            raised = [Alarm("stale", cause=f"Nothing from the vehicle for {silent_s:.0f} s. {self.silence}".strip())]
        else:
            raised = [*self.own_alarms, *(health.alarms if health else ())]
        alarms = sorted(map(worded, raised), key=lambda each: not each["grave"])
        pose = health.pose if health else None
        self._log(alarms, pose.time_s if pose and not self._live else unix_s)
        phase = health.phase if health else "waiting"
        state = (
            "bad" if alarms and alarms[0]["grave"] else "caution" if alarms else "idle" if phase in _IDLE else "good"
        )
        status = {
            "state": state,
            "headline": alarms[0]["title"] if alarms else _IDLE.get(phase, "Survey good") if health else "Starting",
            "stale": stale,
            "alarms": alarms,
            "nodes": [vars(each) for each in health.nodes] if health else [],
            "pose": views.pose_view(pose, self.chart) if pose and self.chart else None,
            "link": health and {name: getattr(health, name) for name in ("budget_bit_s", "backlog", "lost")},
            "disk_room_bytes": health.disk_room_bytes if health else -1,
            "chart": views.chart_view(self.chart) if self.chart else None,
            "modem": self._report and self.report_view(self._report[1]) | {"age_s": round(now_s - self._report[0])},
            "modem_trouble": self.modem_trouble,
            "source": self.source,
            "refused": dict(self.refused),
        }
        self._status_json = views.as_json(status)

    def report_view(self, report: PacketContents) -> dict[str, Any]:
        return views.report_view(report, self.chart.origin_deg if self.chart else None)

    def _log(self, alarms: list[dict[str, Any]], time_s: float) -> None:
        present = {each["title"]: each for each in alarms}
        raised = {event["title"]: event for event in self._events if event["to_s"] is None}
        for title in raised.keys() - present.keys():
            raised[title]["to_s"] = time_s
        self._events.extend(
            each | {"from_s": time_s, "to_s": None} for title, each in present.items() if title not in raised
        )
        if present.keys() != raised.keys():
            self._parts["events"] = self._news, views.as_json([*self._events])

    def news(self, epoch: str, since: int, most_lines: int) -> str:
        """JSON. A viewer of another epoch gets everything; one that asks for no lines gets only the status."""
        since = since if epoch == self._epoch else -1
        fields = {"epoch": f'"{self._epoch}"', "status": self._status_json}
        if most_lines:
            lines = [text for _, text in takewhile(lambda each: each[0] > since, reversed(self._lines))]
            fields["lines"] = f"[{','.join(lines[:: -(-len(lines) // most_lines) or 1][::-1])}]"
            fields |= {name: text for name, (news, text) in self._parts.items() if news > since}
            fields |= {"news": str(self._news), "track": self._track(since), "changed": self._changed(since)}
        return "{" + ",".join(f'"{name}":{text}' for name, text in fields.items()) + "}"

    def _track(self, since: int) -> str:
        if not self.chart:
            return "null"
        track = self.chart.track
        points = takewhile(lambda each: each.news > since, reversed(track.points.values()))
        return views.as_json({"gap": LARGEST_GAP * track.stride, "points": [each[1:5] for each in points]}, 3)

    def _changed(self, since: int) -> str:
        """The finest blocks that have changed; null if there is no telling."""
        if since < 0 or (len(self._changes) == _MOST_CHANGES and self._changes[0][0] > since):
            return "null"
        changes = takewhile(lambda each: each[0] > since, reversed(self._changes))
        return views.as_json(sorted({(name, *key) for _, name, key in changes}))
