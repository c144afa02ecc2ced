"""Does the simulator keep up, and is the fast engine true to the exact one?

    python benchmarks/simulator.py [--seconds N]

Needs Linux. Each case has its own process on one core. Prints the tables of docs/figures.md, and exits 1 if a figure
misses its target.
"""

import argparse
import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from itertools import islice
from multiprocessing import get_context

from rtsas.tuning import tune_process

MIN_SPEED, MAX_MB, MAX_GROWTH = 1.5, 1000, 1.1
CASES = ("muscle", "preset"), ("hisas", "preset"), ("muscle", "wreck"), ("hisas", "wreck"), ("muscle", "shallow")


def scenario(preset: str, scene: str, engine: str):
    from rtsas.sim.hil.plan import make_plan
    from rtsas.sim.hil.scenario_file import SHIPPED, read_scenario
    from rtsas.sim.simulate import preset_scenario

    if scene == "preset":
        return replace(preset_scenario(preset, 100, 0), pings=sys.maxsize, engine=engine)
    file = read_scenario(path := SHIPPED / f"{scene}.toml")
    plan = make_plan(path, replace(file, sonar=replace(file.sonar, preset=preset, engine=engine)))
    return replace(plan.scenario, pings=sys.maxsize)


def pace(preset: str, scene: str, engine: str, seconds: float) -> tuple[float, float, float]:
    """Speed over real time, to the bytes that go on the wire; peak megabytes; and those over a tenth of the way in."""
    from rtsas.bus.status import memory_bytes
    from rtsas.messages import RawPing
    from rtsas.sim.hardware import Instruments, ping_bytes
    from rtsas.sim.scenario import Simulation

    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    simulation, instruments = Simulation(scenario(preset, scene, engine)), Instruments()
    period_s = simulation.scenario.rig.ping_period_s

    def peaks():
        for message in simulation.messages():
            list(instruments.lines(message))
            if isinstance(message, RawPing):
                ping_bytes(message)
                yield memory_bytes()[1] / 1e6

    next(pings := peaks())
    start_s = time.perf_counter()
    peak_mb = list(islice(pings, round(seconds / period_s)))
    return (
        len(peak_mb) * period_s / (time.perf_counter() - start_s),
        peak_mb[-1],
        peak_mb[-1] / peak_mb[len(peak_mb) // 10],
    )


def difference(preset: str, scene: str) -> list[float]:
    """Decibels of the two engines' difference against the echo, after compression, in each quarter of the range."""
    import numpy as np

    from rtsas.signal.matched_filter import Compressor
    from rtsas.sim.scenario import Simulation

    both = [Simulation(scenario(preset, scene, engine)) for engine in ("exact", "fast")]
    head = both[0].heads[1]
    compress = Compressor(head, both[0].samples, False, "none")
    exact, fast = (np.array_split(compress(each.heard(head, 15.0)), 4, axis=2) for each in both)
    return [20 * np.log10(np.linalg.norm(a - b) / np.linalg.norm(a)) for a, b in zip(exact, fast, strict=True)]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seconds", type=float, default=60, help="simulated by the fast engine in each case")
    seconds, missed = parser.parse_args().seconds, False
    print("| sonar | scene | fast engine | exact engine | memory | growth | difference by quarter of range, dB |")
    print("| --- " * 7 + "|")
    with ProcessPoolExecutor(1, get_context("spawn"), tune_process, max_tasks_per_child=1) as pool:
        for case in CASES:
            error_db = pool.submit(difference, *case).result()  # first, since it may have to compile
            speed, peak_mb, growth = pool.submit(pace, *case, "fast", seconds).result()
            exact = pool.submit(pace, *case, "exact", 1).result()[0]
            holds = peak_mb < MAX_MB and growth < MAX_GROWTH and speed >= (MIN_SPEED if case == CASES[0] else 1)
            print(
                f"| `{case[0]}` | {case[1]} | {speed:.1f}x | {exact:.2f}x | {peak_mb:.0f} MB | {growth:.2f}x |", end=" "
            )
            print(" / ".join(f"{each:.0f}" for each in error_db) + " |" + " MISSED" * (not holds), flush=True)
            missed |= not holds
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
