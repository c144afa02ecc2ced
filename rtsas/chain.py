"""The chain as two tables, one of topics and one of stages, and the way to run it in a single process."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from rtsas import messages
from rtsas.config import Config
from rtsas.errors import InputError
from rtsas.names import OWN
from rtsas.stage import Stage

MIB = 1 << 20


@dataclass(frozen=True)
class Topic:
    """A subscriber holds so many messages and bytes of a topic. Past that, or past their age, the oldest gives way."""

    name: str
    publisher: str
    types: tuple[type[Any], ...]
    depth: int
    max_bytes: int


@dataclass(frozen=True)
class StageSpec:
    name: str
    module: str  # imported only by the process that runs it
    class_name: str
    inputs: tuple[str, ...]  # the first carries its pings

    @property
    def output(self) -> str:
        return next(topic.name for topic in TOPICS.values() if topic.publisher == self.name)

    def build(self, config: Config) -> Stage:
        return getattr(import_module(self.module), self.class_name)(getattr(config, self.name.replace("-", "_")))


class _Topics(dict[str, Topic]):
    def __missing__(self, name: str) -> Topic:
        if not name.startswith(OWN):
            raise KeyError(name)
        return Topic(name, name, (messages.Report,), 256, 16 * MIB)


VEHICLE = "vehicle"  # whatever sends to ingest: a sonar's driver, a navigation system or the simulator

_SENSORS = messages.Attitude, messages.Dvl, messages.Depth, messages.Position, messages.Fix, messages.SoundSpeed
TOPICS = _Topics(
    (topic.name, topic)
    for topic in (
        Topic("sensors", VEHICLE, _SENSORS, 4096, 8 * MIB),
        Topic("raw", VEHICLE, (messages.RawPing, messages.Ping), 16, 48 * MIB),
        Topic("pings", "ingest", (messages.Ping,), 16, 48 * MIB),
        Topic("compressed", "matched-filter", (messages.CompressedPing,), 16, 48 * MIB),
        Topic("delays", "delay", (messages.Delays,), 64, 16 * MIB),
        Topic("unwrapped", "unwrap", (messages.Delays,), 64, 16 * MIB),
        Topic("navigation", "micronav", (messages.Navigation,), 256, 8 * MIB),
        Topic("soundings", "bathymetry", (messages.Soundings,), 256, 16 * MIB),
        Topic("tiles", "imaging", (messages.ImageTile,), 32, 128 * MIB),
    )
)
#: Those that are public, along the chain.
DATA_TOPICS = "navigation", "soundings", "tiles"

STAGES = {
    spec.name: spec
    for spec in (
        StageSpec("ingest", "rtsas.ingest.stage", "Ingest", ("raw", "sensors")),
        StageSpec("matched-filter", "rtsas.signal.matched_filter", "MatchedFilter", ("pings",)),
        StageSpec("delay", "rtsas.navigation.delay.stage", "Delay", ("compressed",)),
        StageSpec("unwrap", "rtsas.navigation.unwrap.stage", "Unwrap", ("delays",)),
        StageSpec("micronav", "rtsas.navigation.micronav.stage", "Micronav", ("unwrapped",)),
        StageSpec("bathymetry", "rtsas.bathymetry.stage", "Bathymetry", ("compressed", "navigation")),
        StageSpec("imaging", "rtsas.imaging.stage", "Imaging", ("compressed", "navigation", "soundings")),
    )
}

#: The nodes that take topics and publish none.
SINKS = {"writer": ("navigation", "soundings"), "velocity": ("navigation",), "recorder": ("pings", "navigation")}


def subscribers_of(topic: str | None) -> set[str]:
    """The nodes that need a topic, if they run."""
    inputs = {name: spec.inputs for name, spec in STAGES.items()} | SINKS
    return {name for name, topics in inputs.items() if topic in topics}


def topics_on_offer(config: Config) -> tuple[str, ...]:
    """To users' programs and nodes."""
    ours = [topic for topic in DATA_TOPICS if TOPICS[topic].publisher in config.nodes]
    return *ours, *config.own_nodes


def check_topics(topics: Sequence[str], offered: Sequence[str]) -> None:
    if not topics:
        raise InputError(f"name at least one topic of {', '.join(offered)}")
    for topic in topics:
        if topic not in offered:
            why = "needs imaging.enabled" if topic == "tiles" else f"is none of the topics {', '.join(offered)}"
            raise InputError(f"{topic!r:.80} {why}")


def input_topic(message: messages.Input) -> str:
    return "raw" if isinstance(message, messages.AnyPing) else "sensors"


class Chain:
    """The stages up to `last` in one process, joined as the nodes are."""

    def __init__(self, config: Config, last: str = "bathymetry") -> None:
        names = list(STAGES)
        self.stages = {name: STAGES[name].build(config) for name in names[: names.index(last) + 1]}

    def run(self, inputs: Iterable[messages.Input]) -> Iterator[tuple[str, Any]]:
        """Yields every message with its topic, the inputs too."""
        for message in inputs:
            yield from self.feed(message)
        yield from self.finish()

    def feed(self, message: messages.Input) -> Iterator[tuple[str, Any]]:
        return self._deliver(input_topic(message), [message])

    def finish(self) -> Iterator[tuple[str, Any]]:
        for name, stage in self.stages.items():
            yield from self._publish(name, stage.flush())

    def losses(self) -> dict[str, dict[str, dict[str, int]]]:
        """Counts by kind, stage and cause."""
        return {
            kind: {name: dict(causes) for name, stage in self.stages.items() if (causes := getattr(stage, kind))}
            for kind in ("dropped", "rejected", "mended")
        }

    def _publish(self, name: str, published: Iterable[Any]) -> Iterator[tuple[str, Any]]:
        """Here there is always time for the work that a node would put off."""
        yield from self._deliver(STAGES[name].output, published)
        while self.stages[name].busy:
            yield from self._deliver(STAGES[name].output, self.stages[name].work())

    def _deliver(self, topic: str, published: Iterable[Any]) -> Iterator[tuple[str, Any]]:
        for message in published:
            yield topic, message
            for name, stage in self.stages.items():
                if topic in STAGES[name].inputs:
                    yield from self._publish(name, stage.process(message))


def navigate(inputs: Iterable[messages.Input], config: Config) -> Iterator[messages.Navigation]:
    """Runs the chain as far as micronavigation."""
    return (message for topic, message in Chain(config, "micronav").run(inputs) if topic == "navigation")
