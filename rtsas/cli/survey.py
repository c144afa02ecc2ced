"""Opens a survey as the flags that the offline commands share would have it."""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rtsas.cli.notes import tell
from rtsas.errors import InputError
from rtsas.offline import Opened, opened


@contextmanager
def survey_of(args: argparse.Namespace, path: Path) -> Iterator[Opened]:
    with opened(path, args.config, args.navigation_csv, args.sound_speed, args.cast, tell=tell) as survey:
        if getattr(args, "origin", None) and survey.source.geographic:
            raise InputError(f"{path}: already has latitude and longitude, so it takes no --origin")
        yield survey
