"""`rtsas simulate`."""

import shutil
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

from rtsas.errors import InputError, RunError, printable
from rtsas.formats.results import claim_folder
from rtsas.formats.sources import counted
from rtsas.reporter import SILENT, Reporter

from .circles import nine_circles
from .files import truth_path, write_survey, write_truth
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


def run(request: SimulateRequest, reporter: Reporter) -> int:
    out = request.out
    if request.preset == "circles":
        if out.is_file() or out.suffix.lower() == ".h5":
            raise InputError(f"{out}: the circles are nine surveys, so --out must name a folder")
        wanted = {out / f"circle-{n}.h5": each for n, each in enumerate(nine_circles(request.pings, request.seed), 1)}
    elif out.is_dir() or out.name.endswith(".truth.h5"):
        raise InputError(f"{out}: --out must name the survey file, such as survey.h5")
    else:
        wanted = {out: preset_scenario(request.preset, request.pings or _PINGS, request.seed)}
    for path in (*wanted, *map(truth_path, wanted)):
        if path.exists() and not request.overwrite:
            raise InputError(f"{path}: already exists; choose another name, or pass --overwrite")
    for path, scenario in wanted.items():
        simulate(replace(scenario, engine=request.engine or scenario.engine), path, reporter)
        print(f"Wrote {printable(path)} and {printable(truth_path(path))}", flush=True)
    return 0


def preset_scenario(preset: str, pings: int, seed: int) -> Scenario:
    """A straight line, with a point target on each side halfway along it."""
    rig = PRESETS[preset]
    halfway_m = rig.speed_m_s * rig.ping_period_s * (pings - 1) / 2
    targets = Target(halfway_m, 0.35 * rig.range_m), Target(halfway_m, -0.45 * rig.range_m)
    return Scenario(rig, pings, seed, targets=targets)


def simulate(scenario: Scenario, out: Path, reporter: Reporter = SILENT) -> None:
    """Both files appear whole or not at all."""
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
        simulation = Simulation(scenario)
        partial = Path(scratch, "survey.h5")
        # HDF5 can crash on a failed write, so learn now whether the file system takes a file this large.
        try:
            with partial.open("wb") as file:
                file.truncate(int(needed))
        except OSError as error:
            raise RunError(f"{out}: cannot be written: {error.strerror}") from None
        write_survey(partial, counted(simulation.messages(), advance))
        write_truth(truth_path(partial), simulation)
        truth_path(partial).replace(truth_path(out))
        partial.replace(out)
