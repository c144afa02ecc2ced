"""What all lines of a campaign share: checked once, and boiled down to what their results depend on."""

import argparse
import hashlib
import io
import math
from contextlib import redirect_stderr
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from rtsas.campaign.files import digest, stamp
from rtsas.cli.export import options_of
from rtsas.config import Config, load_config
from rtsas.formats.navigation_table import read_navigation
from rtsas.water.casts import cast_path, read_cast
from rtsas.water.tide import is_height

PATH_FLAGS = "navigation_csv", "sound_speed", "config"
_NOT_FOR_JOBS = "surveys", "out", "module", "tethered", "workers", "scheduler"
_IMAGE_FLAGS = "pixel", "navigation", "down", "autofocus", "head", "method", "start", "stop"
_EXPORT_FLAGS = "crs", "origin", "cell", "surface", "no_export"
_NO_SPAN_S = math.inf, -math.inf  # which every table of tides covers


@dataclass(frozen=True)
class Inputs:
    config: Config
    flags: dict[str, Any]  # for the jobs, with absolute paths
    stamps: dict[str, str]  # of the files that they name
    settings: Any  # a change of which means doing a line again
    exports_key: str  # a change of which means only exporting it again


def shared_inputs(args: argparse.Namespace, command: str) -> Inputs:
    """A fault here would be one of every line, so it stops the campaign before it starts."""
    config = load_config(args.config)
    cast = cast_path(args.sound_speed, config.ingest.cast, args.cast)
    tide = None if args.tide is None or is_height(args.tide) else Path(args.tide)
    named = {"navigation_csv": args.navigation_csv, "sound_speed": cast, "config": args.config, "tide": tide}
    paths = {name: path.absolute() for name, path in named.items() if path}
    stamps = {str(path): stamp(path) for path in paths.values()}
    if cast:
        read_cast(cast, args.cast)
    if args.navigation_csv:
        read_navigation(args.navigation_csv)
    with redirect_stderr(io.StringIO()):  # the lines give its notes
        options_of(args, _NO_SPAN_S)

    flags = {name: value for name, value in vars(args).items() if name not in _NOT_FOR_JOBS}
    flags |= {name: str(path) for name, path in paths.items()}
    content = {name: hashlib.sha256(path.read_bytes()).hexdigest() for name, path in paths.items()}
    tables = config.processing | {"ingest": asdict(config.ingest) | {"cast": cast and cast.name}}
    # With no --config a recording has its own settings, so that differs from a file of the defaults.
    settings = [bool(args.config), tables, content.get("navigation_csv"), content.get("sound_speed"), args.cast]
    if command == "image":
        return Inputs(config, flags, stamps, [settings, asdict(config.imaging), [flags[n] for n in _IMAGE_FLAGS]], "")
    exports_key = digest([content.get("tide", args.tide), [flags[name] for name in _EXPORT_FLAGS]])
    return Inputs(config, flags, stamps, settings, exports_key)
