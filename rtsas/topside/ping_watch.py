"""Judges the survey by its last few pings."""

from collections import defaultdict, deque
from collections.abc import Iterator, Sequence

import numpy as np

from rtsas.arrays import median
from rtsas.messages import ChannelHealth, Delays, Navigation, Soundings
from rtsas.topside.digests import Alarm

SIDES = {-1.0: "port", 1.0: "starboard"}
# A trouble must last both so long and so many pings.
_SETTLED_S = 1.0
_SETTLED_PINGS = 3
_LEAK = 0.5  # so a trouble in over a third of the pings is raised in the end
_GAP_SHOWN_S = 5.0
_DVL_SILENT_S = 3.0
_DVL_REFUSALS = 5
_NO_SOUNDINGS_S = 3.0
_FEW_WINDOWS = 0.1  # of a head's, with an accepted delay
_NEARLY = 0.9  # of the longest step: past this, too few elements overlap for surge
_RECENT = 16
_MOST_HEADS = 8
_MOST_NAMED = 6


class PingWatch:
    """Times count only while pings come, so that a pause raises one alarm and not all of them."""

    def __init__(self, dvl_expected: bool) -> None:
        self._dvl_expected = dvl_expected
        self._now_s = 0.0
        self._last: Navigation | None = None
        self._periods_s: deque[float] = deque(maxlen=_RECENT)
        self._heads: dict[str, ChannelHealth] = {}
        self._coherence: dict[float, deque[float]] = defaultdict(lambda: deque(maxlen=_RECENT))
        self._dvl_s = 0.0
        self._refusals = 0
        self._sounded_s = dict[str, float]()
        self._raised: dict[tuple[str, str], Alarm] = {}
        self._troubled_s: dict[tuple[str, str], float] = {}
        self._gap: tuple[float, Alarm] | None = None

    @property
    def period_s(self) -> float:
        """Zero until there have been two pings."""
        return median(np.array(self._periods_s)) if self._periods_s else 0.0

    @property
    def alarms(self) -> list[Alarm]:
        return list(self._raised.values())

    @property
    def gaps(self) -> list[Alarm]:
        """Pings that were lost, wherever that was."""
        return [self._gap[1]] if self._gap and self._now_s - self._gap[0] < _GAP_SHOWN_S else []

    @property
    def coherence(self) -> tuple[float, ...]:
        return tuple(median(np.array(self._coherence[side] or [0.0])) for side in SIDES)

    def add(self, navigation: Navigation, delays: Delays | None, soundings: Soundings | None) -> None:
        last = self._last
        self._last = navigation
        if last and navigation.number > last.number and navigation.time_s > last.time_s:
            self._periods_s.append((navigation.time_s - last.time_s) / (navigation.number - last.number))
        self._now_s += self.period_s
        if last and (missing := navigation.number - last.number - 1) > 0:
            self._gap = self._now_s, Alarm("dropping", cause=f"{missing} missing before ping {navigation.number}.")
        if delays:
            found = [*self._overlap(navigation, delays), *self._elements(delays), *self._dvl(navigation, delays)]
            self._settle([*found, *self._depths(soundings, found)])

    def _settle(self, found: Sequence[Alarm]) -> None:
        """A trouble fills a leaky bucket, so that one which comes and goes is raised too, and none flickers."""
        present = {(alarm.kind, alarm.subject): alarm for alarm in found}
        period_s = self.period_s
        full_s = max(_SETTLED_S, _SETTLED_PINGS * period_s)
        for key in sorted({*present, *self._troubled_s}):
            level_s = self._troubled_s.pop(key, 0.0) + period_s * (1 if key in present else -_LEAK)
            if level_s > 0:
                self._troubled_s[key] = min(level_s, full_s)
            else:
                self._raised.pop(key, None)
            if key in present and (level_s >= full_s or key in self._raised):
                self._raised[key] = present[key]

    def _overlap(self, navigation: Navigation, delays: Delays) -> list[Alarm]:
        """The first cause that explains the rest."""
        heard = {head.name: head for head in delays.channel_health}
        self._heads = dict([*(self._heads | heard).items()][-_MOST_HEADS:])
        accepted = {
            each.head.name: (each.coherence * each.valid)[each.head.same_row].max(axis=0) for each in delays.heads
        }
        lost = []
        for side, word in SIDES.items():
            if not (names := [name for name, head in self._heads.items() if head.side == side]):
                continue
            windows = np.nan_to_num(np.concatenate([[0.0], *(accepted.get(name, []) for name in names)]))
            self._coherence[side].append(median(windows))
            if np.mean(windows > 0) < _FEW_WINDOWS:
                lost.append(Alarm(f"coherence-{word}", cause=_why_lost([heard[x] for x in names if x in heard])))
        speed_m_s = abs(float(navigation.body.velocity_m_s[0]))
        period_s = self.period_s
        longest_m = min((head.longest_step_m for head in heard.values()), default=0.0)
        if longest_m and speed_m_s * period_s > longest_m * (1 if navigation.body.valid else _NEARLY):
            cause = (
                f"The vehicle makes {speed_m_s:.2f} m/s. At {1 / period_s:.3g} pings a second, "
                f"it must stay under {_NEARLY * longest_m / period_s:.2f} m/s."
            )
            return [Alarm("too-fast", cause=cause)]
        if navigation.source != "sonar" and len(lost) < len({head.side for head in self._heads.values()}):
            lost.append(Alarm("coasting", cause="The echoes are coherent, but the motion that they give is refused."))
        return lost

    def _elements(self, delays: Delays) -> Iterator[Alarm]:
        for head in delays.channel_health:
            faults = {"dead": ~head.live, "wired backwards, and mended": head.polarity_reversed & head.live}
            causes = [f"{which.sum()} {fault}: {_named(which)}." for fault, which in faults.items() if which.any()]
            if causes and head.live.any():
                yield Alarm("elements", head.name, " ".join(causes))

    def _dvl(self, navigation: Navigation, delays: Delays) -> Iterator[Alarm]:
        if len(delays.context.dvl.time_s):
            self._dvl_expected = True
            self._dvl_s = self._now_s
        for verdict in (each for each in navigation.verdicts if each.source == "dvl"):
            self._refusals = 0 if verdict.accepted else self._refusals + 1
        if self._dvl_expected and (silent_s := self._now_s - self._dvl_s) > _DVL_SILENT_S - _SETTLED_S:
            yield Alarm("dvl-out", cause=f"It has given no velocity over the ground for {silent_s:.0f} s of pings.")
        elif self._refusals >= _DVL_REFUSALS:
            yield Alarm("dvl-refused", cause=f"Its last {self._refusals} velocities are far from the echoes'.")

    def _depths(self, soundings: Soundings | None, found: Sequence[Alarm]) -> Iterator[Alarm]:
        for head in soundings.heads if soundings else ():
            if len(head.travel_s) or head.name not in self._sounded_s:
                self._sounded_s[head.name] = self._now_s
        self._sounded_s = {name: at_s for name, at_s in self._sounded_s.items() if name in self._heads}
        for name, at_s in self._sounded_s.items():
            explained = any(each.kind == f"coherence-{SIDES.get(self._heads[name].side)}" for each in found)
            if self._now_s - at_s > _NO_SOUNDINGS_S and not explained:
                yield Alarm("no-soundings", name, f"No depth has been found for {self._now_s - at_s:.0f} s of pings.")


def _why_lost(heads: Sequence[ChannelHealth]) -> str:
    if not heads:
        return "The sonar sends no echoes from that side."
    if not any(head.live.any() for head in heads):
        return "None of its elements hears anything."
    return "Its echoes no longer match from ping to ping: noise, multipath, sharp motion, or no seafloor in range."


def _named(which: np.ndarray) -> str:
    """Counted from 1: rows from the top, and elements from aft."""
    places = [f"row {row + 1} element {element + 1}" for row, element in np.argwhere(which)]
    return ", ".join(places[:_MOST_NAMED]) + (" and more" if len(places) > _MOST_NAMED else "")
