"""What a node does, apart from the bus work that all nodes share."""

import math
import traceback
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from rtsas.bus.logs import log
from rtsas.bus.status import End, Status
from rtsas.bus.wire import Envelope
from rtsas.messages import Finding

Feed = Callable[[Any], None]


class Worker:
    name: str
    inputs: tuple[str, ...] = ()  # the first counts its pings
    output: str | None = None
    feeds = False  # whether it sends to ingest, as a vehicle does
    watches = False  # whether it is also given every node's status
    lossless = False  # whether it wants its input however old, even while it is stopping
    max_wait_s = math.inf  # for input that may be old when it is sent
    flush_timeout_s: float | None = None
    state_type: type[Any] | None = None
    answers_pings = True  # whether each message of its output is one ping's
    done = False
    disk_room_bytes = -1
    survey = ""  # the name of the one that the node is in

    def __init__(self) -> None:
        self.dropped: Counter[str] = Counter()  # pings, by cause
        self.rejected: Counter[str] = Counter()  # other input
        self.mended: Counter[str] = Counter()  # input that was used in spite of a fault
        self.taken_back = 0  # of the pings that went out
        self.unseen = 0  # pings that it knows of only by their absence
        self._logged: set[tuple[object, ...]] = set()

    def take_back(self, pings: int, cause: str) -> None:
        """Count as dropped some that had seemed to be done with."""
        self.dropped[cause] += pings
        self.taken_back += pings

    def failed(self, whose: str, error: Exception, costs_a_ping: bool) -> None:
        """Count the error that is being handled, and log the first of its kind from each place."""
        (self.dropped if costs_a_ping else self.rejected)[f"{whose} ({type(error).__name__})"] += 1
        *_, (frame, line) = traceback.walk_tb(error.__traceback__)
        if (place := (type(error), frame.f_code, line)) not in self._logged:
            self._logged.add(place)
            log.exception(whose)

    async def open(self, feed: Feed) -> None:
        """Called before the node reports ready. `feed` sends a message to ingest."""

    def handle(self, envelope: Envelope) -> Sequence[Any]:
        """Returns the messages to publish."""
        return ()

    def flush(self) -> Sequence[Any]:
        """Called `flush_timeout_s` after a ping, and at the end of a survey."""
        return ()

    @property
    def busy(self) -> bool:
        """Whether it has work for when no envelope waits."""
        return False

    def work(self) -> Sequence[Any]:
        """A few milliseconds of that."""
        return ()

    def hurry(self) -> None:
        """Do the rest of that the quickest way, since another survey is waiting."""

    def abandon(self) -> None:
        """Count the rest as lost."""

    def tick(self) -> None:
        """Called at each heartbeat."""

    def alarms(self) -> Sequence[str]:
        """What is wrong now. The words stay the same for as long as the trouble does."""
        return ()

    def findings(self) -> Sequence[Finding]:
        """As `Status.findings`."""
        return ()

    def end_survey(self, end: End) -> None:
        """Be ready for another."""

    async def close(self, report: Status) -> None:
        """The node is stopping, perhaps in the middle of a survey."""

    def state(self) -> Any:
        """A `state_type` from which `resume` can carry on, or None."""

    def resume(self, state: Any) -> None:
        """Called before `open`, in a node that follows one which stopped."""
