"""The chain on a survey or a recording, in the caller's process."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from rtsas.api.places import Place, path_of
from rtsas.bus.logs import log
from rtsas.chain import DATA_TOPICS, TOPICS, Chain, check_topics
from rtsas.errors import InputError, RunError, printable, reason
from rtsas.formats.results import losses
from rtsas.offline import opened


def process(
    survey: Place,
    out: Place,
    *,
    config: Place | None = None,
    navigation_csv: Place | None = None,
    sound_speed: Place | None = None,
    cast: int | None = None,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Writes the results of `rtsas process --no-export` into the folder `out`, and returns what summary.json holds."""
    with opened(Path(survey), path_of(config), path_of(navigation_csv), path_of(sound_speed), cast, tell=_warn) as each:
        try:
            return each.process(Path(out), overwrite)
        except InputError as error:
            raise InputError(str(error).replace("--overwrite", "overwrite=True").replace("--out", "out")) from None
        except OSError as error:
            raise RunError(reason(error)) from None


def stream(
    survey: Place,
    *topics: str,
    config: Place | None = None,
    navigation_csv: Place | None = None,
    sound_speed: Place | None = None,
    cast: int | None = None,
) -> Iterator[Any]:
    """Yields the messages of those topics as they are made. It runs only the stages they need, and writes nothing."""
    check_topics(topics, DATA_TOPICS)

    def messages() -> Iterator[Any]:
        with opened(
            Path(survey), path_of(config), path_of(navigation_csv), path_of(sound_speed), cast, tell=_warn
        ) as each:
            chain = Chain(each.config, TOPICS[max(topics, key=DATA_TOPICS.index)].publisher)
            pings = 0
            yield None
            for topic, message in chain.run(each.messages()):
                pings += topic == "pings"
                if topic in topics:
                    yield message
            if not pings:
                raise each.unusable(chain.losses())
        _warn(losses(chain.losses()))

    next(found := messages())  # so that a bad file is refused here
    return found


def _warn(notes: Iterable[str]) -> None:
    for note in notes:
        log.warning("%s", printable(note))
