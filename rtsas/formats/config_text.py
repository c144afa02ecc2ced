"""Writes a configuration as TOML."""

from dataclasses import fields, is_dataclass
from typing import Any

import tomli_w

from rtsas.config import FORMAT_VERSION, Config


def config_text(config: Config) -> str:
    """A whole file, with the settings that differ from their defaults. Paths that were read from one are absolute."""
    return tomli_w.dumps({"version": FORMAT_VERSION, **changed_settings(config)})


def changed_settings(table: Any) -> dict[str, Any]:
    """Of a dataclass of settings, as they would be written."""
    settings = (each for each in fields(table) if each.metadata)
    changed = {each.name: value for each in settings if (value := getattr(table, each.name)) != each.default}
    return {name: _written(value) for name, value in changed.items()}


def _written(value: Any) -> Any:
    if is_dataclass(value):
        return changed_settings(value)
    if not isinstance(value, tuple):
        return value
    # Tables of any keys are kept as pairs.
    return dict(value) if value and isinstance(value[0], tuple) else [_written(each) for each in value]
