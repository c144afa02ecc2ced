"""Runs one product on many survey lines: resumes what is finished, hands out the rest, and merges them."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rtsas.campaign.cluster import ClusterChoice, WorkerRequirements, usual_workers, worker_pool
from rtsas.campaign.dispatch import Dispatcher, DispatchListener
from rtsas.campaign.ledger import Ledger, SurveyLine, open_ledger
from rtsas.campaign.line_job import LineTicket
from rtsas.campaign.orders import Job
from rtsas.campaign.record import LineRecord
from rtsas.errors import InputError, RunError
from rtsas.formats.results import CAMPAIGN
from rtsas.products.staging import check_output
from rtsas.products.survey_names import distinct
from rtsas.reporter import Reporter

JOB_BYTES = 600e6  # the memory of a job that runs the chain
_NAMES_LISTED = 10


@dataclass(frozen=True)
class CampaignPlan:
    """All that differs from one product's campaign to another's."""

    command: str  # as the ledger stores it
    label: str  # for the progress
    folder: Path
    overwrite: bool
    stamps: dict[str, str]  # of the files that all lines share
    fingerprint: Any  # a change of which means doing every line again
    job: Callable[[Path, LineTicket], Job]  # for a survey
    #: Takes the finished lines. Writes those that it can to `merged`, and gives the others their cause.
    merge: Callable[[Ledger, Sequence[SurveyLine]], None]
    merged: Path | None
    exports_key: str = ""  # a change of which means only exporting a line again
    job_bytes: float = JOB_BYTES
    modules: Sequence[str] = ()  # that a worker must have
    shared: bool = False  # whether idle workers can help with a line


@dataclass(frozen=True)
class CampaignResult:
    lines: int
    left_out: list[str]  # the names of those that failed, or could not be merged


def run_lines(
    plan: CampaignPlan, surveys: Sequence[Path], cluster: ClusterChoice, reporter: Reporter
) -> CampaignResult:
    surveys = distinct(surveys, reporter)
    if plan.merged:
        may_be_ours = plan.overwrite or (plan.folder / CAMPAIGN).exists()
        check_output(plan.merged, [*surveys, *map(Path, plan.stamps)], may_be_ours)
    with open_ledger(plan.folder, plan.command) as ledger:
        if plan.merged and ledger.merged_key(plan.merged) is None:
            check_output(plan.merged, [], plan.overwrite)
        lines = _resumed_lines(plan, surveys, ledger, reporter)
        try:
            if any(not (line.record or line.cause) for line in lines):
                _dispatch(plan, cluster, ledger, lines, reporter)
        finally:
            with suppress(OSError):
                ledger.note_lines(lines)
        done = [line for line in lines if line.record]
        if not done:
            raise (InputError if all(line.bad_input for line in lines) else RunError)("no line could be finished")
        if plan.command == "process":
            reporter.say(f"The results of {len(done)} of {len(lines)} lines are in {plan.folder}")
        if plan.merged:
            plan.merge(ledger, done)
            ledger.note_lines(lines)
    left_out = [line.name for line in lines if line.cause]
    if left_out:
        reporter.warn(
            f"left out {len(left_out)} of {len(lines)} lines: {_listed(left_out)}. "
            f"The causes are in {plan.folder / CAMPAIGN}"
        )
    return CampaignResult(len(lines), left_out)


def _resumed_lines(plan: CampaignPlan, surveys: Sequence[Path], ledger: Ledger, reporter: Reporter) -> list[SurveyLine]:
    """One that was finished before has its record, and one that cannot be read has its cause."""
    lines = ledger.lines(surveys, plan.fingerprint)
    readable = [line for line in lines if not line.cause]
    for line in readable:
        ledger.claim(line, plan.overwrite)
    for line in lines:
        if line.name not in (line.survey.stem, line.survey.name):
            reporter.warn(f"{line.survey}: is the line {line.name}, since its own name is taken or unfit")
    if others := ledger.others(lines):
        reporter.warn(f"lines of earlier runs are kept, but merged only when they are named: {_listed(others)}")
    reporter.warn_all(line.cause for line in lines if line.cause)
    ledger.note_lines(lines)
    for line in readable:
        ledger.resume(line, plan.exports_key, plan.overwrite)
    if finished := sum(line.record is not None for line in lines):
        reporter.say(f"{finished} of {len(lines)} lines were finished before")
    return lines


def _dispatch(
    plan: CampaignPlan, cluster: ClusterChoice, ledger: Ledger, lines: Sequence[SurveyLine], reporter: Reporter
) -> None:
    # The longest go first, so that none is left to run alone at the end.
    waiting = sorted((line for line in lines if not (line.record or line.cause)), key=_bytes, reverse=True)
    files = [*(line.survey for line in waiting), *map(Path, plan.stamps)]
    needs = WorkerRequirements(ledger.scratch, files, plan.modules, plan.job_bytes)
    reported: set[str] = set()

    def job_for(line: SurveyLine) -> Job:
        if plan.shared:
            ledger.staged(line).mkdir(exist_ok=True)
        has_results = not plan.overwrite and LineRecord.finished(ledger.place(line), line.key)
        stamps = plan.stamps | {str(line.survey): line.stamp}
        earlier = ledger.place(line) if has_results else None
        return plan.job(line.survey, LineTicket(line.key, plan.exports_key, stamps, ledger.staged(line), earlier))

    def ended_count() -> int:
        return sum(bool(line.record or line.cause) for line in lines)

    def ended(line: SurveyLine) -> None:
        if not line.record:
            reporter.warn(line.cause)
            return
        for note in line.record.notes:
            if not note.startswith((str(line.survey), *plan.stamps)):
                reporter.warn(f"{line.name}: {note}")
            elif note not in reported:  # one about a cast or a tide comes from many lines
                reported.add(note)
                reporter.warn(note)
        reporter.say(f"[{ended_count()}/{len(lines)}] {line.name}: {line.record.outcome}")

    workers = cluster.workers or usual_workers(plan.job_bytes)
    with (
        worker_pool(cluster.checked_address(), workers, needs, reporter) as pool,
        reporter.line_progress(plan.label, len(lines)) as show,
    ):
        reporter.say(f"Lines to do: {len(waiting)}. Workers: {sum(pool.slots.values())}, on {pool.name}")
        listener = DispatchListener(reporter.warn, ended, lambda begun: show(ended_count(), begun))
        Dispatcher(pool, ledger, job_for, plan.shared, listener).run(waiting)
        show(ended_count(), 0)


def _listed(names: Sequence[str]) -> str:
    listed = ", ".join(names[:_NAMES_LISTED])
    return listed if len(names) <= _NAMES_LISTED else f"{listed} and {len(names) - _NAMES_LISTED} more"


def _bytes(line: SurveyLine) -> int:
    try:
        return sum(path.stat().st_size for path in (line.survey, *line.survey.glob("*")))
    except OSError:
        return 0
