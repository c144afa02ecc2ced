"""What the experiments with repeat passes share. They run the commands themselves, on survey files."""

import io
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import replace
from pathlib import Path

from rtsas.cli.main import main
from rtsas.sim.rigs import PRESETS
from rtsas.sim.scenario import Scenario
from rtsas.sim.sensors import SensorErrors
from rtsas.sim.simulate import simulate

RIG = replace(PRESETS["muscle"], range_m=45, altitude_m=8, sides=("starboard",))
WRONG = SensorErrors(attitude_bias_deg=(0.05, 0, 0.3), position_m=(1.4, -0.9, 0.08), sound_speed_m_s=1.5)


def two_passes(folder: Path, first: Scenario, start_m: tuple[float, float, float], **changes: object) -> list[Path]:
    """The second starts there, and its navigation is `WRONG`."""
    second = replace(first, course=replace(first.course, start_m=start_m), errors=WRONG, repeat=1, **changes)
    paths = [folder / "first.h5", folder / "second.h5"]
    for scenario, path in zip((first, second), paths, strict=True):
        simulate(scenario, path)
    return paths


def run(*arguments: object) -> None:
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()) as stderr:
        if main(list(map(str, arguments))):
            raise RuntimeError(stderr.getvalue())
