"""Follows a running chain from outside."""

from collections import Counter
from collections.abc import Sequence

from rtsas.bus.sockets import Bus, wait_for
from rtsas.bus.status import STATUS_TOPIC, Status
from rtsas.bus.wire import Letter


class Watcher:
    """Holds each node's latest status, and hands over the letters of any other topics asked for."""

    def __init__(self, bus: Bus, nodes: Sequence[str], *topics: str) -> None:
        self.nodes = nodes
        self.status: dict[str, Status] = {}
        self._subscribers = bus.watching(nodes, topics)

    @property
    def ready(self) -> bool:
        return all(node in self.status and self.status[node].ready for node in self.nodes)

    async def listen(self, seconds: float) -> list[Letter]:
        """Waits at most that long for anything to arrive."""
        await wait_for(self._subscribers, seconds)
        letters = [letter for subscriber in self._subscribers for letter, _ in subscriber.arrived(Counter())]
        self.status |= {letter.message.node: letter.message for letter in letters if letter.topic == STATUS_TOPIC}
        return [letter for letter in letters if letter.topic != STATUS_TOPIC]
