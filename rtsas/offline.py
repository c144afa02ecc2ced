"""The whole chain in one process, from a stream of messages to the result files."""

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from rtsas.chain import Chain
from rtsas.config import Config
from rtsas.formats.results import Results
from rtsas.messages import Input


def process_messages(
    messages: Iterable[Input],
    config: Config,
    folder: Path,
    overwrite: bool = False,
    listen: Callable[[str, Any], None] = lambda topic, message: None,
    about: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """Returns the summary, with `about` in it. `listen` hears every message with its topic.

    If the input fails, what was done is kept.
    """
    chain, pings_in, complete = Chain(config), 0, False
    with Results(folder, config, overwrite) as results:
        try:
            for topic, message in chain.run(messages):
                pings_in += topic == "raw"
                results.add(message)
                listen(topic, message)
            complete = True
        finally:
            summary = results.finish(pings_in, complete, {**chain.losses(), **(about or {})})
    return summary
