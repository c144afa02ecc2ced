"""Builds the stages, and runs them in a single process."""

from collections.abc import Iterable, Iterator, Sequence
from pkgutil import resolve_name
from typing import Any

from rtsas import messages
from rtsas.config import Config
from rtsas.errors import InputError
from rtsas.node_table import STAGES
from rtsas.stage import Stage
from rtsas.topics import DATA_TOPICS, OUTPUT_OF, TOPICS, input_topic


def build_stage(name: str, config: Config) -> Stage:
    spec = STAGES[name]
    return resolve_name(spec.code)(*(getattr(config, table) for table in spec.settings_tables))


def _with_upstream(last: Iterable[str]) -> list[str]:
    """Those stages and all that they depend on, in the order in which data flows."""
    needed = set(last)
    for name in reversed(STAGES):
        if name in needed:
            needed.update(TOPICS[topic].publisher for topic in STAGES[name].inputs)
    return [name for name in STAGES if name in needed]


def topics_on_offer(config: Config) -> tuple[str, ...]:
    """To users' programs and nodes."""
    ours = [topic for topic in DATA_TOPICS if TOPICS[topic].publisher in config.nodes]
    return *ours, *config.own_nodes


def check_topics(topics: Sequence[str], offered: Sequence[str]) -> None:
    if not topics:
        raise InputError(f"name at least one topic of {', '.join(offered)}")
    for topic in topics:
        if topic not in offered:
            why = f"is none of the topics {', '.join(offered)}"
            if topic in DATA_TOPICS and (settings := STAGES[TOPICS[topic].publisher].enabled_by):
                why = f"needs {' or '.join(settings)}"
            raise InputError(f"{topic!r:.80} {why}")


class Chain:
    """Stages in one process, joined as the nodes are."""

    def __init__(self, config: Config, last: str | Iterable[str] = "bathymetry") -> None:
        """It runs the `last` stage, or several, with all the stages that they depend on."""
        names = _with_upstream([last] if isinstance(last, str) else last)
        self.stages = {name: build_stage(name, config) for name in names}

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
        yield from self._deliver(OUTPUT_OF[name], published)
        while self.stages[name].busy:
            yield from self._deliver(OUTPUT_OF[name], self.stages[name].work())

    def _deliver(self, topic: str, published: Iterable[Any]) -> Iterator[tuple[str, Any]]:
        for message in published:
            yield topic, message
            for name, stage in self.stages.items():
                if topic in STAGES[name].inputs:
                    yield from self._publish(name, stage.process(message))


def navigate(inputs: Iterable[messages.Input], config: Config) -> Iterator[messages.Navigation]:
    """Runs the chain as far as micronavigation."""
    return (message for topic, message in Chain(config, "micronav").run(inputs) if topic == "navigation")
