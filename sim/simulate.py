"""`rtsas simulate`."""

import math
import shutil
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

from rtsas.errors import InputError, RunError, naming, printable
from rtsas.formats.results import claim_folder
from rtsas.formats.sources import counted
from rtsas.reporter import SILENT, Reporter

from .circles import nine_circles
from .files import truth_path, write_survey, write_truth
from .flaws.faults import ClockStep
from .hil.plan import Plan, make_plan
from .hil.scenario_file import Live, ScenarioFile, find_scenario, read_scenario
from .path import Trajectory
from .rigs import PRESETS
from .scenario import Scenario, Simulation, Target

_PINGS = 100


@dataclass(frozen=True)
class SimulateRequest:
    out: Path
    overwrite: bool
    preset: str
    pings: int | None
    seed: int
    engine: str | None
    scenario: Path | None = None


def run(request: SimulateRequest, reporter: Reporter) -> int:
    out = request.out
    track = None
    if request.preset == "circles":
        if out.is_file() or out.suffix.lower() == ".h5":
            raise InputError(f"{out}: the circles are nine surveys, so --out must name a folder")
        wanted = {out / f"circle-{n}.h5": each for n, each in enumerate(nine_circles(request.pings, request.seed), 1)}
    elif out.is_dir() or out.name.endswith(".truth.h5"):
        raise InputError(f"{out}: --out must name the survey file, such as survey.h5")
    elif request.scenario:
        plan = _file_plan(find_scenario(request.scenario), request.pings, request.seed)
        reporter.warn_all(plan.notes)
        wanted = {out: plan.scenario}
        track = plan.track
    else:
        wanted = {out: preset_scenario(request.preset, request.pings or _PINGS, request.seed)}
    for path in (*wanted, *map(truth_path, wanted)):
        if path.exists() and not request.overwrite:
            raise InputError(f"{path}: already exists; choose another name, or pass --overwrite")
    for path, scenario in wanted.items():
        simulate(replace(scenario, engine=request.engine or scenario.engine), path, reporter, track)
        print(f"Wrote {printable(path)} and {printable(truth_path(path))}", flush=True)
    return 0


def _file_plan(source: Path, pings: int | None, seed: int) -> Plan:
    file = read_scenario(source)
    with naming(f"{source}: "):
        _check_recordable(file, pings)
    period_s = file.sonar.ping_period_s or PRESETS[file.sonar.preset].ping_period_s
    plan = make_plan(source, replace(file, seed=file.seed + seed, seconds=pings * period_s if pings else file.seconds))
    return replace(plan, scenario=replace(plan.scenario, pings=pings or plan.scenario.pings))


def _check_recordable(file: ScenarioFile, pings: int | None) -> None:
    if isinstance(file.path, Live):
        raise InputError('path.kind is "live", which only rtsas hil can follow')
    if not pings and (file.seconds or 0) > 1e9:
        raise InputError("seconds has no end; set it, or pass --pings")
    for n, fault in enumerate(file.fault, 1):
        if isinstance(fault, ClockStep) and (fault.by_s < 0 or math.isfinite(fault.for_s)):
            raise InputError(
                f"fault[{n}] steps a clock back, at its start or its end, and a survey file's times must rise; "
                "leave it out, or play the scenario with rtsas hil"
            )


def preset_scenario(preset: str, pings: int, seed: int) -> Scenario:
    """A straight line, with a point target on each side halfway along it."""
    rig = PRESETS[preset]
    halfway_m = rig.speed_m_s * rig.ping_period_s * (pings - 1) / 2
    targets = Target(halfway_m, 0.35 * rig.range_m), Target(halfway_m, -0.45 * rig.range_m)
    return Scenario(rig, pings, seed, targets=targets)


def simulate(scenario: Scenario, out: Path, reporter: Reporter = SILENT, track: Trajectory | None = None) -> None:
    """Both files appear whole or not at all. With a `track`, the vehicle follows that."""
    claim_folder(out.parent, overwrite=True)
    rig = scenario.rig
    samples = 2 * rig.range_m / scenario.sound_speed_m_s * rig.sample_rate_hz
    needed = 4 * samples * rig.elements * rig.rows * len(rig.sides) * scenario.pings
    if needed > (free := shutil.disk_usage(out.parent).free) * 0.95:
        raise InputError(f"{out}: {scenario.pings} pings take {needed / 1e9:.1f} GB, and {free / 1e9:.1f} GB are free")
    with (
        tempfile.TemporaryDirectory(prefix=".rtsas-", dir=out.parent) as scratch,
        reporter.progress("Simulating", scenario.pings) as advance,
    ):
        simulation = Simulation(scenario, track)
        partial = Path(scratch, "survey.h5")
        # HDF5 can crash on a failed write, so learn now whether the file system takes a file this large.
        try:
            with partial.open("wb") as file:
                file.truncate(int(needed))
        except OSError as error:
            raise RunError(f"{out}: cannot be written: {error.strerror}") from None
        numbers = write_survey(partial, counted(simulation.messages(), advance))
        write_truth(truth_path(partial), simulation, numbers)
        truth_path(partial).replace(truth_path(out))
        partial.replace(out)
