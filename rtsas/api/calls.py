"""What the public functions that read surveys share."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from rtsas import arguments
from rtsas.api.values import FilePath, number, optional_number, optional_path
from rtsas.bus.logs import log
from rtsas.errors import RunError, printable, reason
from rtsas.products.selection import Stretch
from rtsas.products.source import SurveyInputs
from rtsas.reporter import Reporter


class LogReporter(Reporter):
    """To the logger `rtsas`."""

    def warn(self, note: object) -> None:
        log.warning("%s", printable(note))

    def say(self, line: str) -> None:
        log.info("%s", printable(line))


@contextmanager
def called_from_python() -> Iterator[Reporter]:
    """Messages name Python's arguments, and a failure is an InputError or a RunError."""
    with arguments.python_names():
        try:
            yield LogReporter()
        except OSError as error:
            raise RunError(reason(error)) from None


def survey_inputs(
    config: FilePath | None, navigation_csv: FilePath | None, sound_speed: FilePath | None, cast: Any
) -> SurveyInputs:
    cast = optional_number("cast", cast, arguments.CAST_NUMBER)
    return SurveyInputs(
        optional_path("config", config),
        optional_path("navigation_csv", navigation_csv),
        optional_path("sound_speed", sound_speed),
        cast,
    )


def stretch(start_s: Any, stop_s: Any) -> Stretch:
    start_s = number("start_s", start_s, arguments.OFFSET_S)
    if stop_s is None or stop_s == math.inf:
        return Stretch(start_s)
    return Stretch(start_s, number("stop_s", stop_s, arguments.OFFSET_S))
