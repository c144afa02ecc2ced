"""A node's log: one line for each event, and never a flood."""

import logging
import os
import time
from collections import Counter
from collections.abc import Iterable, Mapping

from rtsas.errors import printable

log = logging.getLogger("rtsas")
_SYSLOG_LEVELS = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4, logging.ERROR: 3, logging.CRITICAL: 2}
_REPEAT_S = 60.0


class _Lines(logging.Formatter):
    def __init__(self, node: str) -> None:
        super().__init__()
        self._node = node
        self._journal = _on_journal()

    def format(self, record: logging.LogRecord) -> str:
        """The journal adds the time and the name itself, and reads a priority from the start of each line."""
        start = f"<{_SYSLOG_LEVELS[record.levelno]}>" if self._journal else f"rtsas {self._node}: "
        trace = self.formatException(record.exc_info).splitlines() if record.exc_info else []
        return "\n".join(start + printable(line) for line in (record.getMessage(), *trace))


def _on_journal() -> bool:
    stream = os.fstat(2)
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"


def start_log(node: str, level: int) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Lines(node))
    logging.basicConfig(handlers=[handler], force=True)
    logging.raiseExceptions = False  # a log on a full disk must not stop the work
    log.setLevel(level)


class TroubleLog:
    """Logs a count when it first rises, and then at most once a minute; and an alarm as it comes and goes."""

    def __init__(self) -> None:
        self._logged: Counter[str] = Counter()
        self._quiet_until_s: dict[str, float] = {}
        self._alarms: set[str] = set()

    def counts(self, counts: Mapping[str, int], quietly: bool = False) -> None:
        for what, count in counts.items():
            if count > self._logged[what] and time.monotonic() >= self._quiet_until_s.get(what, 0):
                if not quietly:
                    log.warning("%s (%d so far)", what, count)
                    self._quiet_until_s[what] = time.monotonic() + _REPEAT_S
                self._logged[what] = count
        for what in set(self._logged) - set(counts):
            del self._logged[what]
            self._quiet_until_s.pop(what, None)

    def alarms(self, alarms: Iterable[str]) -> None:
        before = self._alarms
        self._alarms = set(alarms)
        for alarm in sorted(self._alarms - before):
            log.error("%s", alarm)
        for alarm in sorted(before - self._alarms):
            log.info("over: %s", alarm)
