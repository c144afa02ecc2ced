"""Opens whatever holds pings: a survey file, a recording, or a folder of recordings."""

from pathlib import Path

from rtsas.config import Config, load_config
from rtsas.errors import InputError, naming
from rtsas.formats.navigation_table import read_navigation
from rtsas.formats.recording import MAGIC, SUFFIX, Recording
from rtsas.formats.survey import Survey
from rtsas.settings import build

Source = Survey | Recording


def is_recording(path: Path) -> bool:
    if path.is_dir():
        return any(path.glob(f"*{SUFFIX}")) or any(path.glob(f"*/*{SUFFIX}"))
    try:
        with path.open("rb") as file:
            return file.read(len(MAGIC)) == MAGIC or path.suffix.lower() == SUFFIX
    except OSError:
        return False


def open_source(path: Path, navigation: Path | None = None) -> Source:
    if not is_recording(path):
        return Survey(path, read_navigation(navigation) if navigation else None)
    if navigation:
        raise InputError(f"{path}: a recording holds its own navigation, and takes no --navigation-csv")
    return Recording(path)


def config_for(source: Source, given: Path | None) -> Config:
    """Unless told otherwise, a recording is processed as it was live. Its pings already hold the cast."""
    if given or not isinstance(source, Recording):
        return load_config(given)
    with naming(f"{source.path}: its settings: "):
        ingest = {key: value for key, value in source.settings.get("ingest", {}).items() if key != "cast"}
        return build(Config, source.settings | {"ingest": ingest}, "", Path())
