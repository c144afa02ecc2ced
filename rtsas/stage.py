"""What every stage is: messages in, messages out, with no socket, clock or file."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from typing import Any

from rtsas.messages import Finding


class Stage(ABC):
    #: How long a node lets its input stay silent before it calls `flush`; None for never.
    flush_timeout_s: float | None = None
    #: The dataclass that `state` gives, in a stage that cannot simply start again.
    state_type: type[Any] | None = None

    def __init__(self) -> None:
        self.dropped: Counter[str] = Counter()  # pings, by cause
        self.rejected: Counter[str] = Counter()  # other input, by cause
        self.mended: Counter[str] = Counter()  # input that was used in spite of a fault, by cause

    @abstractmethod
    def process(self, message: Any) -> Sequence[Any]:
        """Take one message and return those that it completes."""

    def flush(self) -> Sequence[Any]:
        """Stop waiting for more input, and return what can be made without it."""
        return ()

    @property
    def busy(self) -> bool:
        """Whether it has work that can wait for a moment with no input.

        A stage that can be busy must also have `work`, `hurry` and `abandon`.
        """
        return False

    def work(self) -> Sequence[Any]:
        """Do a few milliseconds of that."""
        return ()

    def hurry(self) -> None:
        """Do the rest of that the quickest way, since another survey is waiting."""
        raise NotImplementedError

    def abandon(self) -> None:
        """Count the rest as lost."""
        raise NotImplementedError

    def alarms(self) -> Sequence[str]:
        """What is wrong now."""
        return ()

    def findings(self) -> Sequence[Finding]:
        """Those of its integrity checks that are open, or closed a short while ago."""
        return ()

    def state(self) -> Any:
        """What another instance needs, to carry on from here; None if nothing."""
        return None

    def resume(self, state: Any) -> None:
        raise NotImplementedError
