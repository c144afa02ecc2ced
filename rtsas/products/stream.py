"""The chain's messages from a survey or a recording, as they are made."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rtsas.chain import Chain
from rtsas.formats.results import losses
from rtsas.products.source import SurveyInputs, open_survey
from rtsas.reporter import Reporter
from rtsas.topics import TOPICS


@dataclass(frozen=True)
class StreamRequest:
    survey: Path
    topics: tuple[str, ...]  # of stages
    inputs: SurveyInputs = field(default_factory=SurveyInputs)


def run(request: StreamRequest, reporter: Reporter) -> Iterator[Any]:
    """A bad file is refused at once. The chain then runs as the messages are taken."""

    def messages() -> Iterator[Any]:
        with open_survey(request.survey, request.inputs, reporter) as survey:
            chain = Chain(survey.config, [TOPICS[topic].publisher for topic in request.topics])
            any_ping = False
            yield None
            for topic, message in chain.run(survey.messages()):
                if topic == "pings":
                    any_ping = True
                if topic in request.topics:
                    yield message
            if not any_ping:
                raise survey.unusable(chain.losses())
        reporter.warn_all(losses(chain.losses()))

    started = messages()
    next(started)
    return started
