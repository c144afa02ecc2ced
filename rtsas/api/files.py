"""The chain on a survey or a recording, in the caller's process."""

from collections.abc import Iterable, Iterator
from os import PathLike
from pathlib import Path
from typing import Any

from rtsas.bus.logs import log
from rtsas.chain import DATA_TOPICS, TOPICS, Chain, check_topics
from rtsas.errors import RunError, printable, reason
from rtsas.formats.results import losses
from rtsas.offline import opened

Place = str | PathLike[str]


def path_of(given: Place | None) -> Path | None:
    return None if given is None else Path(given)


def process(
    survey: Place,
    out: Place,
    *,
    config: Place | None = None,
    navigation_csv: Place | None = None,
    sound_speed: Place | None = None,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Writes the results of `rtsas process --no-export` into the folder `out`, and returns what summary.json holds."""
    with opened(Path(survey), path_of(config), path_of(navigation_csv), path_of(sound_speed), tell=_warn) as each:
        try:
            return each.process(Path(out), overwrite)
        except OSError as error:
            raise RunError(reason(error)) from None


def stream(
    survey: Place,
    *topics: str,
    config: Place | None = None,
    navigation_csv: Place | None = None,
    sound_speed: Place | None = None,
) -> Iterator[Any]:
    """Yields the messages of those topics as they are made. It runs only the stages they need, and writes nothing."""
    check_topics(topics, DATA_TOPICS)

    def messages() -> Iterator[Any]:
        with opened(Path(survey), path_of(config), path_of(navigation_csv), path_of(sound_speed), tell=_warn) as each:
            chain = Chain(each.config, TOPICS[max(topics, key=DATA_TOPICS.index)].publisher)
            pings = 0
            for topic, message in chain.run(each.messages()):
                pings += topic == "pings"
                if topic in topics:
                    yield message
            if not pings:
                raise each.unusable(chain.losses())
        _warn(losses(chain.losses()))

    return messages()


def _warn(notes: Iterable[str]) -> None:
    for note in notes:
        log.warning("%s", printable(note))
