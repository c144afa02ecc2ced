"""Every key of a scenario file, with its bounds (docs/bench.md). A default of None is the preset's own value."""

import math
import pathlib
from dataclasses import MISSING, dataclass
from functools import partial

from rtsas.addresses import parse_address
from rtsas.errors import InputError, naming
from rtsas.settings import Kinds, build, choice, number, numbers, path, switch, table, tables, text
from rtsas.text_files import read_toml

from ..course import Current, Swell
from ..flaws.faults import FAULTS, Fault
from ..flaws.flaw import Flaw
from ..flaws.kinds import FLAWS
from ..flaws.mistakes import Mistakes
from ..rigs import PRESETS
from ..scene.floor import Ripples
from ..scene.solids import Pipe, Rocks, Thing
from ..sensors import SensorErrors
from .limits import Limits

FORMAT_VERSION = 1
SHIPPED = pathlib.Path(__file__).parents[1] / "scenarios"


@dataclass(frozen=True)
class SonarTable:
    preset: str = choice(*PRESETS)
    range_m: float | None = number(None, 10, 400)
    ping_period_s: float | None = number(None, 0.02, 2)
    snr_db: float | None = number(None, -40, 80)
    time_varying_gain: bool = switch(True)
    engine: str = choice("fast", "exact")
    scatterers_per_cell: float = number(5.0, 1, 50)


@dataclass(frozen=True)
class AnyPath:
    altitude_m: float | None = number(None, 1, 200)


@dataclass(frozen=True)
class LinePath(AnyPath):
    speed_m_s: float | None = number(None, 0, 5)
    heading_deg: float = number(0.0, -360, 360)
    wander: float = number(1.0, 0, 10)
    follow_seafloor: bool = switch()
    current: Current = table(Current)
    swell: Swell = table(Swell)


@dataclass(frozen=True)
class Circle(LinePath):
    radius_m: float = number(30.0, 5, 10_000)
    turn: str = choice("starboard", "port")


@dataclass(frozen=True)
class LawnMower(LinePath):
    line_m: float = number(200.0, 1, 100_000)
    spacing_m: float = number(60.0, 10, 10_000)
    turn: str = choice("starboard", "port")


@dataclass(frozen=True, kw_only=True)
class RecordedTrackPath(AnyPath):
    file: str = path(MISSING)
    smoothing_s: float = number(0.5, 0.02, 60)


@dataclass(frozen=True)
class Live(AnyPath):
    address: str = text(partial(parse_address, schemes=("udp",)), "udp://127.0.0.1:7510")
    wait_s: float = number(60.0, 0.1, 86_400)
    silence_s: float = number(10.0, 0.1, 3600)
    insecure: bool = switch()


@dataclass(frozen=True)
class SeafloorTable:
    depth_m: float | None = number(None, 1, 11_000)
    origin_deg: tuple[float, ...] | None = numbers(None, -180, 180, 2)
    relief: float | None = number(None, 0, 5)
    slope_deg: float = number(0.0, 0, 45)
    slope_to_deg: float = number(0.0, -360, 360)
    terrain: str = path()
    terrain_values: str = choice("auto", "depth", "height")
    ripples: tuple[Ripples, ...] = tables(Ripples, 4)
    rocks: Rocks = table(Rocks)


@dataclass(frozen=True)
class WaterTable:
    sound_speed_m_s: float | None = number(None, 1400, 1600)
    gradient_per_s: float = number(0.0, -2, 2)
    cast: str = path()
    absorption_db_km: float | None = number(None, 0, 300)
    surface_reflection: float = number(0.0, 0, 1)
    glassy: bool = switch()


@dataclass(frozen=True)
class SensorsTable:
    attitude_sigma_deg: float = number(SensorErrors.attitude_sigma_deg, 0, 5)
    attitude_bias_deg: tuple[float, float, float] = numbers(SensorErrors.attitude_bias_deg, -10, 10)
    dvl_sigma_m_s: float = number(SensorErrors.dvl_sigma_m_s, 0, 1)
    dvl_scale: float = number(SensorErrors.dvl_scale, -0.2, 0.2)
    depth_sigma_m: float = number(SensorErrors.depth_sigma_m, 0, 5)
    fix_sigma_m: float | None = number(None, 0.001, 1000)


@dataclass(frozen=True)
class ChainTable:
    """For the chain that `rtsas hil` starts when it is given none."""

    sentences: str = choice("udp", "pty")
    imaging: bool = switch(True)
    velocity: str = text(partial(parse_address, schemes=("udp", "tcp", "tcp-listen", "serial")))


PATHS = Kinds(
    {"line": LinePath, "circle": Circle, "lawn-mower": LawnMower, "track": RecordedTrackPath, "live": Live}, "line"
)


@dataclass(frozen=True)
class ScenarioFile:
    about: str = text(str)
    seconds: float | None = number(None, 0.2, math.inf)
    seed: int = number(0, 0, 2**32 - 1)
    sonar: SonarTable = table(SonarTable)
    path: AnyPath = table(PATHS)
    seafloor: SeafloorTable = table(SeafloorTable)
    object: tuple[Thing, ...] = tables(Thing, 1000)
    pipe: tuple[Pipe, ...] = tables(Pipe, 10)
    water: WaterTable = table(WaterTable)
    sensors: SensorsTable = table(SensorsTable)
    flaw: tuple[Flaw, ...] = tables(Kinds(FLAWS), 100)
    mistakes: Mistakes = table(Mistakes)
    fault: tuple[Fault, ...] = tables(Kinds(FAULTS), 100)
    chain: ChainTable = table(ChainTable)
    limits: Limits = table(Limits)


def find_scenario(given: pathlib.Path) -> pathlib.Path:
    """A file, or else the name of one that comes with rtsas."""
    shipped = {each.stem: each for each in sorted(SHIPPED.glob("*.toml"))}
    if given.is_file() or (given.exists() and str(given) not in shipped):
        return given
    if str(given).lower() not in shipped:
        raise InputError(f"{given}: there is no such file; the scenarios that come with rtsas are {', '.join(shipped)}")
    return shipped[str(given).lower()]


def read_scenario(file: pathlib.Path) -> ScenarioFile:
    with naming(f"{file}: "):
        return build(ScenarioFile, read_toml(file, FORMAT_VERSION), "", file.absolute().parent)
