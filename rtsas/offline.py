"""The whole chain in one process, from a survey or a stream of messages to the result files."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rtsas.chain import Chain
from rtsas.config import Config
from rtsas.errors import InputError
from rtsas.formats.results import Results, claim_folder, losses
from rtsas.formats.sources import Source, config_for, open_source
from rtsas.messages import Input
from rtsas.water.casts import Cast, cast_path, read_cast


@dataclass(frozen=True)
class Opened:
    """A survey or a recording, with the settings and the cast that it is to be processed with."""

    source: Source
    config: Config
    cast: Cast | None
    notes: list[str]  # on the cast

    def messages(self) -> Iterator[Input]:
        return self.cast.applied(self.source.messages()) if self.cast else self.source.messages()

    def process(
        self, out: Path, overwrite: bool, listen: Callable[[str, Any], None] = lambda topic, message: None
    ) -> dict[str, Any]:
        claim_folder(out, overwrite)
        about = {"survey": self.source.path.name, "notes": self.notes}
        summary = process_messages(self.messages(), self.config, out, overwrite, listen, about)
        if not summary["pings_navigated"]:
            raise self.unusable(summary)
        return summary

    def unusable(self, counts: dict[str, Any], otherwise: str = "it has none") -> InputError:
        return InputError(f"{self.source.path}: no ping could be used; {'; '.join(losses(counts)[:3]) or otherwise}")


@contextmanager
def opened(
    path: Path,
    config: Path | None,
    navigation_csv: Path | None,
    sound_speed: Path | None,
    cast_number: int | None = None,
    *,
    tell: Callable[[Iterable[str]], None],
) -> Iterator[Opened]:
    """`tell` is given the notes on the cast, and at the end those on the survey."""
    with open_source(path, navigation_csv) as source:
        settings = config_for(source, config)
        cast = None
        notes = []
        if file := cast_path(sound_speed, settings.ingest.cast, cast_number):
            cast = read_cast(file, cast_number, source.span_s[0])
            tell(f"{file}: {note}" for note in cast.notes)
            notes = [f"{file.name}: {note}" for note in cast.notes]
        try:
            yield Opened(source, settings, cast, notes)
        finally:
            tell(source.notes)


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
    chain = Chain(config)
    pings_in = 0
    complete = False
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
