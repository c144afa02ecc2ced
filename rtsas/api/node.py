"""What a user's own node is made from."""

from collections.abc import Iterable, Mapping
from typing import Any

#: A report's fields, several of them, or nothing.
Reports = Mapping[str, Any] | Iterable[Mapping[str, Any]] | None


class Node:
    """Write `process`, and what else you need. The constructor is given its table's `settings` as keyword arguments."""

    #: The topics that it takes. The first counts as its pings.
    inputs: tuple[str, ...] = ("navigation",)
    #: A message that has waited longer for it is dropped. None for bus.max_age_s, and math.inf for never.
    max_wait_s: float | None = None

    def process(self, message: Any) -> Reports:
        """Takes one message. Each dict that it returns or yields is published as a Report."""
        raise NotImplementedError

    def end_survey(self) -> Reports:
        """The survey is over, and another may follow."""
        return None

    def alarms(self) -> Iterable[str]:
        """What is wrong now. Keep the words the same for as long as the trouble lasts."""
        return ()

    def close(self) -> None:
        """The node is stopping."""
