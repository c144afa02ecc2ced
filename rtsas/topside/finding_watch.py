"""The integrity monitor's findings, as alarms."""

from rtsas.messages import Finding
from rtsas.topside.digests import Alarm

_SHOWN_S = 10.0  # after its last ping; some findings are open on one ping only


class FindingWatch:
    def __init__(self) -> None:
        self._seen: dict[tuple[str, str], tuple[float, Finding]] = {}

    def add(self, findings: tuple[Finding, ...], now_s: float) -> None:
        self._seen |= {(each.kind, each.subject): (now_s, each) for each in findings}

    def alarms(self, now_s: float) -> list[Alarm]:
        self._seen = {key: each for key, each in self._seen.items() if now_s - each[0] < _SHOWN_S}
        return [_alarm(finding) for _, finding in self._seen.values()]


def _alarm(finding: Finding) -> Alarm:
    kind = "velocity-doubted" if finding.withholds_velocity else "disagreement"
    kind = "soundings-doubted" if finding.withholds_order else kind
    return Alarm(kind, f"{finding.kind} {finding.subject}".strip(), f"{finding.message}.")
