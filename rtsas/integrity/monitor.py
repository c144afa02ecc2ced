"""Turns the checks' disagreements into findings, and withholds what those put in doubt.

No stage feeds back to an earlier one. So micronavigation runs the checks that bear on its velocity, and bathymetry
runs those on its soundings and passes on navigation's findings with its own.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from rtsas.iho import UNGRADED
from rtsas.integrity.attitude import AttitudeCheck
from rtsas.integrity.coasting import CoastingCheck
from rtsas.integrity.depth import DepthCheck
from rtsas.integrity.depth_scale import DepthScaleCheck
from rtsas.integrity.kinds import FINDING_KINDS, Disagreement
from rtsas.integrity.position import FixCheck, TrackCheck
from rtsas.integrity.rows import RowDelayCheck
from rtsas.integrity.seafloor import SeafloorCheck, SwathEvidence
from rtsas.integrity.velocity import VelocityCheck
from rtsas.messages import Delays, Finding, Navigation, Soundings

_SHOWN_S = 60.0  # for which a finding that has closed is still shown in a node's status
_MAX_PERIOD_S = 10.0  # a longer interval between pings counts as this


@dataclass(frozen=True)
class HeldFinding:
    finding: Finding
    quiet_s: float  # since its last evidence


@dataclass(frozen=True)
class MonitorState:
    first_ping: int | None
    time_s: float
    held: tuple[HeldFinding, ...]


class _Ledger:
    def __init__(self) -> None:
        self._first_ping: int | None = None
        self._time_s = 0.0
        self._held: dict[tuple[str, str], HeldFinding] = {}

    @property
    def recent(self) -> tuple[Finding, ...]:
        """The open findings, and those that closed a short while ago."""
        return tuple(each.finding for each in self._held.values())

    def state(self) -> MonitorState:
        return MonitorState(self._first_ping, self._time_s, tuple(self._held.values()))

    def resume(self, state: MonitorState) -> None:
        self._first_ping = state.first_ping
        self._time_s = state.time_s
        self._held = {(each.finding.kind, each.finding.subject): each for each in state.held}

    def _period_s(self, time_s: float) -> float:
        """Since the last ping; zero on the first. Checks count time by these, since the clock may be stepped."""
        return 0.0 if self._first_ping is None else min(abs(time_s - self._time_s), _MAX_PERIOD_S)

    def _open_findings(self, number: int, time_s: float, disagreements: Iterable[Disagreement]) -> tuple[Finding, ...]:
        period_s = self._period_s(time_s)
        self._time_s = time_s
        if self._first_ping is None:
            self._first_ping = number
        was_open = {key: each.finding for key, each in self._held.items() if _is_open(each)}
        self._held = {key: replace(each, quiet_s=each.quiet_s + period_s) for key, each in self._held.items()}
        for kind, cause, first_ping, subject in disagreements:
            spec = FINDING_KINDS[kind]
            first = int(min(max(first_ping, self._first_ping), number))
            new = Finding(
                kind, subject, first, number, cause, spec.advice, spec.withholds_velocity, spec.withholds_order
            )
            self._held[kind, subject] = HeldFinding(was_open.get((kind, subject), new), 0.0)
        for key, each in list(self._held.items()):
            if _is_open(each):
                self._held[key] = replace(each, finding=replace(each.finding, last_ping=number))
            elif each.quiet_s > FINDING_KINDS[each.finding.kind].hold_s + _SHOWN_S:
                del self._held[key]
        return tuple(each.finding for each in self._held.values() if _is_open(each))


def _is_open(held: HeldFinding) -> bool:
    return held.quiet_s <= FINDING_KINDS[held.finding.kind].hold_s


class NavigationMonitor(_Ledger):
    def __init__(self) -> None:
        super().__init__()
        self._velocity = VelocityCheck()
        of_sensors = AttitudeCheck(), self._velocity, DepthCheck(), DepthScaleCheck(), FixCheck(), TrackCheck()
        self._checks = *of_sensors, CoastingCheck(), RowDelayCheck()

    def checked(self, delays: Delays, navigation: Navigation) -> Navigation:
        """`delays` must have the attitude sensor's own angles."""
        period_s = self._period_s(navigation.time_s)
        disagreements = [each for check in self._checks for each in check.add(delays, navigation, period_s)]
        findings = self._open_findings(navigation.number, navigation.time_s, disagreements)
        # With no DVL to confirm the echoes, a track that goes the wrong way may be their fault.
        unconfirmed = not self._velocity.confirmed and any(each.kind == "track" for each in findings)
        if self._velocity.in_doubt or unconfirmed or any(each.withholds_velocity for each in findings):
            navigation = replace(navigation, body=replace(navigation.body, valid=False))
        return replace(navigation, findings=findings) if findings else navigation


class SoundingsMonitor(_Ledger):
    def __init__(self) -> None:
        super().__init__()
        self._check = SeafloorCheck()

    def checked(self, soundings: Soundings, swaths: list[SwathEvidence], navigation: Navigation) -> Soundings:
        """With one of `swaths` for each head of the soundings."""
        disagreements = self._check.add(soundings, swaths, navigation, self._period_s(soundings.time_s))
        findings = navigation.findings + self._open_findings(soundings.number, soundings.time_s, disagreements)
        heads = soundings.heads
        if any(each.withholds_order for each in findings):
            heads = tuple(replace(head, iho_order=np.full_like(head.iho_order, UNGRADED)) for head in heads)
        return replace(soundings, heads=heads, findings=findings) if findings else soundings
