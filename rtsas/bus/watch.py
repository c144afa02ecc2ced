"""Follows a running chain from outside."""

from collections import Counter
from collections.abc import Sequence

from rtsas.bus.sockets import Bus, wait_for
from rtsas.bus.status import STATUS_TOPIC, Status
from rtsas.bus.wire import Envelope


class StatusWatcher:
    """Holds each node's latest status, and hands over the envelopes of any other topics asked for."""

    def __init__(self, bus: Bus, nodes: Sequence[str], *topics: str) -> None:
        self.nodes = nodes
        self.status: dict[str, Status] = {}
        self._subscribers = bus.watching(nodes, topics)

    @property
    def ready(self) -> bool:
        return all(node in self.status and self.status[node].ready for node in self.nodes)

    async def listen(self, seconds: float) -> list[Envelope]:
        """Waits at most that long for anything to arrive."""
        await wait_for(self._subscribers, seconds)
        envelopes = [envelope for subscriber in self._subscribers for envelope, _ in subscriber.arrived(Counter())]
        self.status |= {
            envelope.message.node: envelope.message for envelope in envelopes if envelope.topic == STATUS_TOPIC
        }
        return [envelope for envelope in envelopes if envelope.topic != STATUS_TOPIC]
