"""A survey's or a recording's pings, and the chain on them, in the caller's process."""

from collections.abc import Iterator
from typing import Any

from rtsas.api.calls import called_from_python, stretch, survey_inputs
from rtsas.api.values import FilePath, path
from rtsas.chain import check_topics
from rtsas.messages import RawPing
from rtsas.products import pings as pings_product
from rtsas.products import process as process_product
from rtsas.products import stream as stream_product
from rtsas.topics import DATA_TOPICS


def process(
    survey: FilePath,
    out: FilePath,
    *,
    config: FilePath | None = None,
    navigation_csv: FilePath | None = None,
    sound_speed: FilePath | None = None,
    cast: int | None = None,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Writes the results of `rtsas process --no-export` into the folder `out`, and returns what summary.json holds."""
    with called_from_python() as reporter:
        inputs = survey_inputs(config, navigation_csv, sound_speed, cast)
        request = process_product.ProcessRequest(
            path("survey", survey), path("out", out), overwrite, inputs, export=False
        )
        return process_product.run(request, reporter)


def stream(
    survey: FilePath,
    *topics: str,
    config: FilePath | None = None,
    navigation_csv: FilePath | None = None,
    sound_speed: FilePath | None = None,
    cast: int | None = None,
) -> Iterator[Any]:
    """Yields the messages of those topics as they are made. It runs only the stages they need, and writes nothing."""
    check_topics(topics, DATA_TOPICS)
    with called_from_python() as reporter:
        inputs = survey_inputs(config, navigation_csv, sound_speed, cast)
        return stream_product.run(stream_product.StreamRequest(path("survey", survey), topics, inputs), reporter)


def pings(survey: FilePath, *, start_s: float = 0.0, stop_s: float | None = None) -> Iterator[RawPing]:
    """Yields each ping's echoes, before pulse compression. The times are seconds after the first ping."""
    with called_from_python() as reporter:
        return pings_product.run(pings_product.PingsRequest(path("survey", survey), stretch(start_s, stop_s)), reporter)
