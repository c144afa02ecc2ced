"""The contract for a stored source of pings, and the table of those that rtsas opens (docs/extending.md)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol, Self

import h5py

from rtsas.arguments import flag
from rtsas.arrays import Floats
from rtsas.config import Config, load_config
from rtsas.errors import InputError, naming
from rtsas.formats.navigation_table import read_navigation
from rtsas.formats.recording import MAGIC, SUFFIX, Recording
from rtsas.formats.survey import Survey
from rtsas.messages import AnyPing, Input
from rtsas.settings import build


class PingSource(Protocol):
    """An open file or folder with at least one ping. Its memory must not grow with its length.

    Whatever is wrong with it is an InputError that names the file: on opening if possible, and else from `messages`.
    """

    path: Path
    #: What it had to guess, mend or pass over. It may add to them as it is read.
    notes: list[str]
    #: The tables of settings that it was recorded with; empty if it holds none.
    settings: dict[str, Any]

    @property
    def span_s(self) -> tuple[float, float]:
        """The UNIX times of its earliest ping and its latest."""

    @property
    def geographic(self) -> bool:
        """Whether its positions are latitude and longitude."""

    @property
    def positioned(self) -> bool:
        """Whether it has any position or fix."""

    def __enter__(self) -> Self: ...

    def __exit__(self, *_: object) -> None: ...

    def __len__(self) -> int:
        """The count of its pings."""

    def times_s(self) -> Floats:
        """Of every ping, in the order in which `messages` gives them."""

    def messages(self, first: int = 0) -> Iterator[Input]:
        """What a vehicle would have sent, from the ping at that place in `times_s`. It may be called again.

        That is a SoundSpeed, and then each RawPing after the sensors' samples up to the end of its listening.
        Or it is Pings, which have been through ingest and carry their own.
        """


@dataclass(frozen=True)
class SourceFormat:
    recognises: Callable[[Path], bool]  # quickly, and with no error whatever the path is
    open: Callable[[Path, Path | None], PingSource]  # with any table of navigation to take in place of its own


def is_recording(path: Path) -> bool:
    if path.is_dir():
        return any(path.glob(f"*{SUFFIX}")) or any(path.glob(f"*/*{SUFFIX}"))
    try:
        with path.open("rb") as file:
            return file.read(len(MAGIC)) == MAGIC or path.suffix.lower() == SUFFIX
    except OSError:
        return False


def _open_recording(path: Path, navigation: Path | None) -> Recording:
    if navigation:
        raise InputError(f"{path}: a recording holds its own navigation, and takes no {flag('--navigation-csv')}")
    return Recording(path)


def _is_hdf5(path: Path) -> bool:
    try:
        return path.is_file() and h5py.is_hdf5(path)
    except (OSError, ValueError):
        return False


def _open_survey(path: Path, navigation: Path | None) -> Survey:
    return Survey(path, read_navigation(navigation) if navigation else None)


#: The first that recognises a path opens it.
SOURCE_FORMATS = [
    SourceFormat(is_recording, _open_recording),
    SourceFormat(_is_hdf5, _open_survey),
]


def is_source(path: Path) -> bool:
    return any(each.recognises(path) for each in SOURCE_FORMATS)


def open_source(path: Path, navigation: Path | None = None) -> PingSource:
    """What no format recognises goes to the survey file's reader, which says what is wrong with it."""
    opener = next((each.open for each in SOURCE_FORMATS if each.recognises(path)), _open_survey)
    return opener(path, navigation)


def config_for(source: PingSource, given: Path | None) -> Config:
    """Unless told otherwise, a recording is processed as it was live. Its pings already hold the cast."""
    if given or not source.settings:
        return load_config(given)
    with naming(f"{source.path}: its settings: "):
        ingest = {key: value for key, value in source.settings.get("ingest", {}).items() if key != "cast"}
        return build(Config, source.settings | {"ingest": ingest}, "", Path())


def allow_for_clock(source: PingSource, config: Config) -> float:
    """Have it read its sensors as far as the sonar's clock needs. Returns what ingest will take from its stamps."""
    ahead_s = config.installation.sonar_clock_ahead_s
    if isinstance(source, Survey):
        source.clock_reach_s = max(ahead_s, 0.0), max(-ahead_s, 0.0)
    return ahead_s - source.settings.get("installation", {}).get("sonar_clock_ahead_s", 0.0)


def counted(messages: Iterator[Input], advance: Callable[[], None]) -> Iterator[Input]:
    """Calls `advance` as each ping is done with."""
    for message in messages:
        yield message
        if isinstance(message, AnyPing):
            advance()
