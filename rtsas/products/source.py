"""Opens a survey or a recording with the settings and the cast that it is to be processed with."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rtsas.config import Config
from rtsas.errors import InputError
from rtsas.formats.results import losses
from rtsas.formats.sources import PingSource, allow_for_clock, config_for, open_source
from rtsas.messages import Input
from rtsas.reporter import Reporter
from rtsas.water.casts import Cast, cast_path, read_cast


@dataclass(frozen=True)
class SurveyInputs:
    """The files that go with a survey. Each takes the place of what the survey itself holds."""

    config: Path | None = None
    navigation_csv: Path | None = None
    sound_speed: Path | None = None
    cast: int | None = None  # which of several in the `sound_speed` file, from 1

    @property
    def files(self) -> list[Path]:
        return [path for path in (self.navigation_csv, self.sound_speed, self.config) if path]


@dataclass(frozen=True)
class OpenSurvey:
    source: PingSource
    config: Config
    cast: Cast | None
    cast_notes: list[str]
    clock_ahead_s: float  # the source's stamps, less those that come out of the chain

    def messages(self) -> Iterator[Input]:
        return self.cast.applied(self.source.messages()) if self.cast else self.source.messages()

    def unusable(self, counts: dict[str, Any], otherwise: str = "it has none") -> InputError:
        """For a survey that gave no ping. `counts` are the chain's losses."""
        return InputError(f"{self.source.path}: no ping could be used; {'; '.join(losses(counts)[:3]) or otherwise}")


@contextmanager
def open_survey(path: Path, inputs: SurveyInputs, reporter: Reporter) -> Iterator[OpenSurvey]:
    """The notes on the cast are reported at once, and those on the survey at the end."""
    with open_source(path, inputs.navigation_csv) as source:
        config = config_for(source, inputs.config)
        clock_ahead_s = allow_for_clock(source, config)
        file = cast_path(inputs.sound_speed, config.ingest.cast, inputs.cast)
        cast = chosen_cast(file, inputs.cast, source.span_s[0], reporter)
        cast_notes = [f"{file.name}: {note}" for note in cast.notes] if file and cast else []
        try:
            yield OpenSurvey(source, config, cast, cast_notes, clock_ahead_s)
        finally:
            reporter.warn_all(source.notes)


def chosen_cast(file: Path | None, number: int | None, survey_s: float | None, reporter: Reporter) -> Cast | None:
    """As `read_cast` chooses it, with its notes reported. None without a file."""
    if not file:
        return None
    cast = read_cast(file, number, survey_s)
    reporter.warn_all(f"{file}: {note}" for note in cast.notes)
    return cast
