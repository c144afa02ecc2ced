"""How often the integrity monitor and the doctor find fault with a sound survey, and how long the doctor takes.

    python -m benchmarks.integrity [SCENE...]

Prints the table of docs/figures.md. The doctor is given a recording of each run.
"""

import sys
import tempfile
import time
from collections import Counter
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from rtsas.tuning import tune_process

SEEDS = 4


def scenes() -> dict:
    """By name, a function from the seed to the scenario. `closed-loop` needs an outside vehicle, and is left out."""
    from rtsas.sim.flaws.channels import ChannelErrors, ElementOffsets
    from rtsas.sim.flaws.instruments import MemsAttitude, PingJitter, SerialAttitude, WavePressure
    from rtsas.sim.hil.plan import make_plan
    from rtsas.sim.hil.scenario_file import SHIPPED, LawnMower, SonarTable, read_scenario

    def changed(name: str, **changes: object):
        file = read_scenario(path := SHIPPED / f"{name}.toml")
        return lambda seed: make_plan(path, replace(file, seed=file.seed + seed, **changes)).scenario

    def small_vehicle(seed: int):
        channels = ChannelErrors(1.5, 15, seed), ElementOffsets(seed=seed)
        return changed("line", flaw=(*channels, MemsAttitude(), SerialAttitude(), PingJitter(), WavePressure()))(seed)

    shipped = {path.stem: changed(path.stem) for path in sorted(SHIPPED.glob("*.toml")) if path.stem != "closed-loop"}
    turn = LawnMower(altitude_m=8, line_m=15, spacing_m=20)
    return shipped | {
        "tight turn": changed("line", seconds=30, sonar=SonarTable("hisas", range_m=50), path=turn),
        "small vehicle": small_vehicle,
    }


def recorded(scenario, path: Path) -> dict:
    """Process it and record it. Returns the summary."""
    from rtsas.config import Config
    from rtsas.formats.recording import RecordingFile
    from rtsas.products.process import process_messages
    from rtsas.sim.scenario import Simulation

    def listen(topic: str, message) -> None:
        if topic == "pings":
            file.add(message, message.context.time_s)

    with closing(RecordingFile(path, Config().processing)) as file:
        return process_messages(Simulation(scenario).messages(), Config(), path.parent, listen=listen)


def main() -> None:
    tune_process()
    from rtsas.products import doctor
    from rtsas.reporter import SILENT

    print(f"| scene, on {SEEDS} seeds | pings | findings | surveys that the doctor faults | its longest time |")
    print("| --- | --- | --- | --- | --- |")
    for name, scenario_of in scenes().items():
        if sys.argv[1:] and name not in sys.argv[1:]:
            continue
        pings = faulted = 0
        kinds: Counter[str] = Counter()
        longest_s = 0.0
        for seed in range(SEEDS):
            with tempfile.TemporaryDirectory(prefix="rtsas-") as scratch:
                path = Path(scratch) / "survey.mcap"
                summary = recorded(scenario_of(seed), path)
                started_s = time.perf_counter()
                result = doctor.run(doctor.DoctorRequest(path), SILENT)
                longest_s = max(longest_s, time.perf_counter() - started_s)
            pings += summary["pings_navigated"]
            kinds.update(finding["kind"] for finding in summary["integrity"])
            faulted += not result.healthy
            for line in [each["message"] for each in summary["integrity"]] + ([] if result.healthy else result.lines):
                print(f"{name}, seed {seed}: {line}", file=sys.stderr)
        found = ", ".join(f"{count} `{kind}`" for kind, count in kinds.items()) or "none"
        print(f"| {name} | {pings} | {found} | {faulted} | {longest_s:.0f} s |", flush=True)


if __name__ == "__main__":
    main()
