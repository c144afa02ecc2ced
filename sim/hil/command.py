"""`rtsas hil`: runs a scenario against a chain, and judges it."""

import shutil
import sys
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

from rtsas.bus.status import Status
from rtsas.bus.wire import Envelope
from rtsas.config import load_config
from rtsas.errors import InputError, naming, printable
from rtsas.formats.results import claim_folder
from rtsas.reporter import Reporter

from ..cables import Cables
from ..live_view import live_view
from .bench import BenchOutcome, run_plan
from .junit import write_junit
from .limits import FIGURES
from .own_chain import own_chain
from .plan import Plan, make_plan
from .report import counted, write_report
from .scenario_file import find_scenario, read_scenario

JUNIT = "junit.xml"
REPORT = "bench.html"
RESULTS = "results"
_RESERVE_BYTES = 500e6


@dataclass(frozen=True)
class HilRequest:
    scenario: Path
    config: Path | None
    show: bool
    seconds: float | None
    headless: bool
    out: Path | None
    overwrite: bool


def run(request: HilRequest, reporter: Reporter) -> int:
    source = find_scenario(request.scenario)
    file = read_scenario(source)
    if request.show:
        sys.stdout.buffer.write(source.read_bytes())
        return 0
    plan = make_plan(source, replace(file, seconds=request.seconds or file.seconds))
    if all(limit is None for limit in vars(file.limits).values()):
        raise InputError(f"{source}: [limits] sets none, so the run could not fail; they are {', '.join(FIGURES)}")
    out = request.out or new_folder("rtsas-hil", plan.name)
    if not request.overwrite and (held := next((name for name in (JUNIT, REPORT) if (out / name).exists()), None)):
        raise InputError(f"{out}: already holds {held}; choose another folder, or pass --overwrite")
    claim_folder(out if request.config else out / RESULTS, request.overwrite or bool(request.config))
    for name in (JUNIT, REPORT):
        (out / name).unlink(missing_ok=True)  # an old pass must not outlive a run that fails to start
    reporter.warn_all(plan.notes)
    outcome = perform(plan, request.config, out / RESULTS, request.overwrite, request.headless, reporter)
    write_junit(outcome, out / JUNIT)
    write_report(outcome, out / REPORT)
    print(verdict(outcome))
    print(printable(f"{plan.name} {'passed' if outcome.passed else 'FAILED'}. The report is {out / REPORT}"))
    return 130 if outcome.interrupted and not plan.endless else int(not outcome.passed)


def new_folder(parent: str, name: str = "") -> Path:
    return Path(parent, (f"{name}-" if name else "") + time.strftime("%Y%m%d-%H%M%S"))


def perform(
    plan: Plan,
    config_file: Path | None,
    results: Path,
    overwrite: bool,
    headless: bool,
    reporter: Reporter,
    take_tiles: Callable[[list[Envelope]], None] | None = None,
    beside: Callable[[Path], AbstractContextManager[None]] | None = None,
) -> BenchOutcome:
    """Against the running chain of that configuration, or else one of its own that writes to `results`.

    `beside` is given the configuration's file, and lasts as long as the run.
    """
    with ExitStack() as stack:
        config, chain, file = (
            (load_config(config_file), None, config_file)
            if config_file
            else stack.enter_context(own_chain(plan, results, overwrite))
        )
        with naming(f"{config_file or plan.name}: "):
            cables = stack.enter_context(Cables(config))
        print("Starting the chain and the simulator" if chain else "Starting the simulator", flush=True)
        if beside:
            stack.enter_context(beside(file))
        view = stack.enter_context(live_view(None if plan.endless else plan.scenario.pings, headless, config.nodes))

        def show(envelopes: list[Envelope], status: dict[str, Status]) -> str | None:
            view.show(envelopes, status)
            if take_tiles:
                take_tiles(envelopes)
            return "the disk is nearly full" if chain and shutil.disk_usage(results).free < _RESERVE_BYTES else None

        return run_plan(plan, config, cables, chain, show, ["tiles"] if take_tiles else [], reporter)


def verdict(outcome: BenchOutcome) -> str:
    """For a terminal."""
    lines = [f"\nAgainst the simulator's truth, over {outcome.judge.counts['sent']} pings:"]
    for check in outcome.checks:
        lines.append(f"  {check.name:15}{check.measured:>8}  {check.verdict:6}{check.wanted:15}{FIGURES[check.key]}")
    lines += [printable(f"  {line}") for line in counted(outcome)]
    lines += [printable(f"The run did not reach its end: {outcome.trouble}")] if outcome.trouble else []
    return "\n".join(lines)
