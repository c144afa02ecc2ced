"""The mistakes of an installation, and the configuration that mends them."""

import math
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from rtsas.arguments import flag
from rtsas.config import Config
from rtsas.diagnosis.diagnose import Diagnosis, diagnose
from rtsas.diagnosis.excerpt import Excerpt, read_excerpt
from rtsas.errors import InputError
from rtsas.export.doctor_page import write_doctor_page
from rtsas.formats.config_text import config_text
from rtsas.formats.findings import as_json, finding_line, gathered
from rtsas.formats.results import losses
from rtsas.formats.sources import PingSource
from rtsas.formats.survey import Survey
from rtsas.installation import MAX_CLOCK_OFFSET_S
from rtsas.messages import CompressedPing, Finding, Navigation, Ping, Soundings
from rtsas.products.selection import Stretch
from rtsas.products.source import OpenSurvey, SurveyInputs, open_survey
from rtsas.products.staging import staged
from rtsas.reporter import Advance, Reporter

_MIN_PINGS = 10
_USUAL_PINGS = 150  # in the middle of the survey, since a dive starts and ends far from the seafloor
_CLOCK_REACH_S = 40.0  # of a recording, either side of the pings: GPS time is 18 s from UTC, and TAI 37
_MAX_MARGIN_PINGS = 200  # that are read for those samples
_MOSTLY = 0.5  # of the pings, on which a channel is faulty


@dataclass(frozen=True)
class DoctorRequest:
    survey: Path
    inputs: SurveyInputs = field(default_factory=SurveyInputs)
    stretch: Stretch = field(default_factory=Stretch)
    page: Path | None = None
    overwrite: bool = False


@dataclass(frozen=True)
class DoctorResult:
    lines: list[str]  # the explanation
    config: str  # a whole file
    healthy: bool  # no mistake was found, and the integrity monitor has no finding


def run(request: DoctorRequest, reporter: Reporter) -> DoctorResult:
    pages = [request.page] if request.page else []
    with (
        staged(pages, [request.survey, *request.inputs.files], request.overwrite) as made,
        open_survey(request.survey, request.inputs, reporter) as survey,
        reporter.progress("Examining", None) as advance,
    ):
        excerpt = _excerpt(survey, request.stretch, advance)
        diagnosis = diagnose(excerpt)
        if not any(isinstance(message, Ping) for message in diagnosis.messages):
            otherwise = "none has attitude on its own clock, or on one within a minute of it"
            raise survey.unusable(diagnosis.losses, otherwise)
        findings = _findings(diagnosis.messages)
        lines = _explanation(excerpt, diagnosis, findings, survey.source.span_s[0])
        for path in made:
            write_doctor_page(path, request.survey.name, lines, diagnosis.messages)
    healthy = not (diagnosis.outcome.mistakes or findings) and _echoes_measure(diagnosis)
    mended = replace(survey.config, installation=diagnosis.outcome.installation)
    return DoctorResult(lines, config_text(mended), healthy)


def _excerpt(survey: OpenSurvey, stretch: Stretch, advance: Advance) -> Excerpt:
    source = survey.source
    times_s = source.times_s()
    start_s, stop_s = stretch.times_s(source.path, source.span_s)
    within = np.flatnonzero((times_s >= start_s - 1e-5) & (times_s <= stop_s + 1e-5))
    if len(within) < _MIN_PINGS:
        chosen = "" if stretch == Stretch() else f" between {flag('--start')} and {flag('--stop')}"
        raise InputError(f"{source.path}: has {len(within)} pings{chosen}; the doctor needs {_MIN_PINGS} or more")
    first = int(within[max(len(within) - _USUAL_PINGS, 0) // 2 if stretch.start_s == 0 and stop_s == math.inf else 0])
    period_s = float(np.median(np.abs(np.diff(times_s[within])))) + 1e-6
    margin = min(math.ceil(_CLOCK_REACH_S / period_s), _MAX_MARGIN_PINGS)
    if isinstance(source, Survey):  # whose sensors can be read without its pings
        source.clock_reach_s = MAX_CLOCK_OFFSET_S, MAX_CLOCK_OFFSET_S
        margin = 0
    messages = source.messages(max(first - margin, 0))
    messages = survey.cast.applied(messages) if survey.cast else messages
    span_s = times_s[first] - 1e-5, stop_s + 1e-5
    return read_excerpt(messages, span_s, margin * period_s, _unrepeated(survey.config, source), advance)


def _unrepeated(config: Config, source: PingSource) -> Config:
    """Less the corrections that a recording's pings already have."""
    made = source.settings.get("ingest", {})
    names = "mounting_roll_deg", "mounting_pitch_deg", "mounting_yaw_deg", "sound_speed_offset_m_s"
    remaining = {name: getattr(config.ingest, name) - made.get(name, 0.0) for name in names}
    return replace(config, ingest=replace(config.ingest, **remaining))


def _findings(messages: list[Any]) -> tuple[Finding, ...]:
    return gathered((), (finding for each in messages if isinstance(each, Soundings) for finding in each.findings))


def _echoes_measure(diagnosis: Diagnosis) -> bool:
    return any(isinstance(each, Navigation) and each.source == "sonar" for each in diagnosis.messages)


def _explanation(excerpt: Excerpt, diagnosis: Diagnosis, findings: tuple[Finding, ...], first_s: float) -> list[str]:
    outcome = diagnosis.outcome
    pings = excerpt.pings
    lines = [
        f"Examined {len(pings)} pings, from {pings[0].time_s - first_s:.1f} to {pings[-1].time_s - first_s:.1f} s."
    ]
    lines += [f"MISTAKE: {mistake.what}. Evidence: {mistake.evidence}." for mistake in outcome.mistakes]
    # Their advice is to run this command.
    lines += [f"NOT MENDED: {finding_line(as_json(each) | {'message': each.cause})}." for each in findings]
    lines += _channel_notes(diagnosis.messages)
    lines += [f"{loss}." for loss in losses(diagnosis.losses)]
    lines += [f"This stretch cannot show {unshown}." for unshown in outcome.unshown]
    if outcome.mistakes:
        rest = "" if findings else " With it, the integrity checks find nothing in this stretch."
        return [*lines, f"Give the configuration on standard output to {flag('--config')}, offline and live.{rest}"]
    if not _echoes_measure(diagnosis):
        return [*lines, "NOT EXAMINED: with no wiring do the echoes measure a step, so a mistake would not show."]
    return [*lines, "No mistake was found that a setting would mend." if findings else "No mistake was found."]


def _channel_notes(messages: list[Any]) -> list[str]:
    """Faults that the chain works round by itself."""
    heard = [echoes for each in messages if isinstance(each, CompressedPing) for echoes in each.heads]
    notes = []
    for name in dict.fromkeys(echoes.head.name for echoes in heard):
        own = [echoes for echoes in heard if echoes.head.name == name]
        own = [echoes for echoes in own if echoes.live.shape == own[0].live.shape]
        dead = np.mean([~echoes.live for echoes in own], axis=0)
        reversed_ = np.mean([echoes.polarity_reversed for echoes in own], axis=0)
        for share, fault in (dead, "left out as dead"), (reversed_, "wired backwards, and inverted"):
            if listed := [f"row {row + 1} element {element + 1}" for row, element in np.argwhere(share > _MOSTLY)]:
                notes.append(f"Head {name} has channels that are {fault}: {', '.join(listed)}.")
    return notes
