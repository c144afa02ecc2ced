"""The files that all lines of a campaign share: checked once, and reduced to what the results depend on."""

import hashlib
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from rtsas.campaign.files import stamp
from rtsas.config import Config, load_config
from rtsas.formats.navigation_table import read_navigation
from rtsas.products.source import SurveyInputs
from rtsas.water.casts import cast_path, read_cast

_ADDED_SETTINGS = ("matched_filter", "remove_tones"), ("matched_filter", "blank_impulses")


@dataclass(frozen=True)
class SharedInputs:
    config: Config
    inputs: SurveyInputs  # with any cast that the configuration names
    stamps: dict[str, str]  # of the files, by absolute path
    fingerprint: list[Any]  # a change of which means doing every line again. Finished lines' keys hold its digest


def shared_inputs(given: SurveyInputs) -> SharedInputs:
    """A fault here would be one of every line, so it stops the campaign before it starts."""
    config = load_config(given.config)
    cast = cast_path(given.sound_speed, config.ingest.cast, given.cast)
    inputs = replace(given, sound_speed=cast)
    stamps = {str(path.absolute()): stamp(path.absolute()) for path in inputs.files}
    if cast:
        read_cast(cast, given.cast)
    if given.navigation_csv:
        read_navigation(given.navigation_csv)
    tables = _keyed_settings(config) | {"ingest": asdict(config.ingest) | {"cast": cast and cast.name}}
    # With no configuration a recording has its own settings, so that differs from a file of the defaults.
    fingerprint = [bool(given.config), tables, content_hash(given.navigation_csv), content_hash(cast), given.cast]
    return SharedInputs(config, inputs, stamps, fingerprint)


def _keyed_settings(config: Config) -> dict[str, dict[str, Any]]:
    """A setting that release 1.0 lacked counts only once it is changed, so lines that 1.0 finished stay finished."""
    tables = config.processing
    defaults = Config().processing
    for table, name in _ADDED_SETTINGS:
        if tables[table][name] == defaults[table][name]:
            del tables[table][name]
    if tables["installation"] == defaults["installation"]:
        del tables["installation"]
    return tables


def content_hash(path: Path | None) -> str | None:
    return hashlib.sha256(path.read_bytes()).hexdigest() if path else None
