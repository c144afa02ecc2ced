"""The table of topics: those that the vehicle sends, and one for each stage in the table of nodes."""

from dataclasses import dataclass
from typing import Any

from rtsas import messages
from rtsas.names import OWN
from rtsas.node_table import MIB, NODE_TABLE, STAGES

VEHICLE = "vehicle"  # whatever sends to ingest: a sonar's driver, a navigation system or the simulator
_SENSORS = messages.Attitude, messages.Dvl, messages.Depth, messages.Position, messages.Fix, messages.SoundSpeed


@dataclass(frozen=True)
class Topic:
    """A subscriber holds so many messages and bytes of a topic. Past that, or past their age, the oldest gives way."""

    name: str
    publisher: str
    types: tuple[type[Any], ...]
    depth: int
    max_bytes: int
    public: bool = False


class _Topics(dict[str, Topic]):
    """A user's own node publishes a topic of its own name."""

    def __missing__(self, name: str) -> Topic:
        if not name.startswith(OWN):
            raise KeyError(name)
        return Topic(name, name, (messages.Report,), 256, 16 * MIB, public=True)


def _all_topics() -> list[Topic]:
    topics = [
        Topic("sensors", VEHICLE, _SENSORS, 4096, 8 * MIB),
        Topic("raw", VEHICLE, (messages.RawPing, messages.Ping), 16, 48 * MIB),
    ]
    for name, spec in STAGES.items():
        output = spec.output
        assert output
        message = getattr(messages, output.message)
        topics.append(Topic(output.topic, name, (message,), output.depth, output.max_bytes, output.public))
    return topics


TOPICS = _Topics((topic.name, topic) for topic in _all_topics())
#: The stages' public topics, along the chain.
DATA_TOPICS = tuple(name for name, topic in TOPICS.items() if topic.public)
#: Each stage's own topic.
OUTPUT_OF = {topic.publisher: name for name, topic in TOPICS.items() if topic.publisher in STAGES}


def subscribers_of(topic: str | None) -> set[str]:
    """The nodes that need a topic, if they run."""
    return {name for name, spec in NODE_TABLE.items() if topic in spec.inputs}


def input_topic(message: messages.Input) -> str:
    return "raw" if isinstance(message, messages.AnyPing) else "sensors"
