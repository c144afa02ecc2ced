"""Which survey a node is in, so that no envelope is worked on as part of another."""

import math
import time
import uuid
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import replace

from rtsas.bus.status import End
from rtsas.bus.wire import Envelope
from rtsas.topics import TOPICS, VEHICLE

_LATE_S = 5.0  # a survey whose envelopes keep coming for longer was closed by mistake, and is taken up again


def new_name() -> str:
    return uuid.uuid4().hex


class Surveys:
    """A survey is over when it has ended on every input that carries pings.

    The next one's envelopes wait for that. If they have waited `hold_s`, its end was lost or its sender has died.
    """

    def __init__(self, inputs: Sequence[str], hold_s: float) -> None:
        self._carriers = [topic for topic in inputs if topic != "sensors"]
        self._hold_s = hold_s
        # Ingest names surveys anew, so that a sonar which was interrupted by another sender may go on.
        self._at_door = any(TOPICS[topic].publisher == VEHICLE for topic in inputs)
        self.heard = self.name = ""  # on the envelopes that come in, and on those that go out
        self.closed: deque[str] = deque(maxlen=16)
        self.give_up_s = math.inf
        self._closed_s = time.monotonic()
        self._ends: dict[str, End] = {}
        self._admitted: dict[str, str] = {}  # the last end on each topic

    def admits(self, envelope: Envelope) -> bool:
        """An end is repeated. It is let in once, and only when its turn has come."""
        if isinstance(end := envelope.message, End):
            if end.survey in (*self.closed, self._admitted.get(envelope.topic)) or not self.is_due(envelope):
                return False
            self._admitted[envelope.topic] = end.survey
        return True

    def is_late(self, envelope: Envelope) -> bool:
        return envelope.survey in self.closed and not self._at_door and time.monotonic() < self._closed_s + _LATE_S

    def is_due(self, envelope: Envelope) -> bool:
        return envelope.survey in ("", self.heard) or not self.heard or self.is_late(envelope)

    def next_due(self, envelopes: Iterable[Envelope]) -> int | None:
        """The place of the first whose turn has come. Any before it start the wait for this survey's end."""
        for index, envelope in enumerate(envelopes):
            if self.is_due(envelope):
                return index
            if not isinstance(envelope.message, End):
                self.give_up_s = min(self.give_up_s, time.monotonic() + self._hold_s)
        return None

    @property
    def awaited(self) -> list[str]:
        """The inputs that the survey has still to end on, once it has on any."""
        return [topic for topic in self._carriers if self._ends and topic not in self._ends]

    def enter(self, envelope: Envelope) -> End | None:
        """Gives the survey's end, if this envelope completes it."""
        if envelope.topic in self._carriers:
            self.heard = self.heard or envelope.survey
            self.name = self.name or (new_name() if self._at_door else envelope.survey)
        if isinstance(envelope.message, End):
            self._ends[envelope.topic] = envelope.message
        return self.end() if len(self._ends) == len(self._carriers) else None

    def end(self) -> End:
        """The survey's End, with the reports from every input's End. If none has come, it is an incomplete one."""
        ends = list(self._ends.values()) or [End(self.name, complete=False, sensors_go_on=True)]
        return replace(ends[0], reports=tuple({each.node: each for end in ends for each in end.reports}.values()))

    def close(self, end: End) -> None:
        self.closed.extend({end.survey, self.name} - {""})
        self._closed_s = time.monotonic()
        self.heard = ""
        self.name = ""
        self._ends = {}
        self.give_up_s = math.inf
