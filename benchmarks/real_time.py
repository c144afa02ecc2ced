"""Does rtsas keep up? Runs the installed command on both presets, offline on one core and then live.

    python benchmarks/real_time.py [--seconds N]

Needs Linux. Prints the tables of docs/figures.md, and exits 1 if a figure misses its target.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from rtsas.sim.rigs import PRESETS

RTSAS = [sys.executable, "-P", "-m", "rtsas"]
MIN_SPEED, MAX_GROWTH, MAX_NODE_MB = 3.0, 1.05, 350  # imaging has its own benchmark


def rtsas(*arguments: object, one_core: bool = False) -> tuple[float, float]:
    """Wall seconds and peak megabytes."""
    pin = (lambda: os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})) if one_core else None
    start_s = time.perf_counter()
    child = subprocess.Popen([*RTSAS, *map(str, arguments)], stdout=subprocess.DEVNULL, preexec_fn=pin)
    _, child.returncode, usage = os.wait4(child.pid, 0)
    if child.returncode:
        sys.exit(f"rtsas {arguments[0]} failed")
    return time.perf_counter() - start_s, usage.ru_maxrss * 1024 / 1e6


def offline(preset: str, seconds: float, folder: Path) -> tuple[str, bool]:
    period_s, runs = PRESETS[preset].ping_period_s, []
    counts = round(seconds / period_s / 10), round(seconds / period_s)
    for pings in counts:
        rtsas(
            "simulate",
            "--preset",
            preset,
            "--pings",
            pings,
            "--engine",
            "fast",
            "--out",
            folder / "x.h5",
            "--overwrite",
        )
        arguments = "process", folder / "x.h5", "--out", folder / "out", "--overwrite"
        runs.append(sorted(rtsas(*arguments, one_core=True) for _ in range(3))[1])
    (short_s, short_mb), (long_s, long_mb) = runs
    speed, ping_s = counts[1] * period_s / long_s, (long_s - short_s) / (counts[1] - counts[0])
    row = f"| `{preset}` | {speed:.1f}x | {period_s / ping_s:.1f}x | {long_mb:.0f} MB | {long_mb / short_mb:.2f}x |"
    return row, speed >= MIN_SPEED and long_mb / short_mb <= MAX_GROWTH


def live(preset: str, seconds: float, folder: Path) -> tuple[str, bool]:
    rtsas("demo", "--preset", preset, "--seconds", seconds, "--headless", "--out", folder / "live", "--overwrite")
    summary = json.loads((folder / "live" / "summary.json").read_text())
    navigation, soundings = (summary[f"{to}latency_p99_s"] / summary["ping_period_s"] for to in ("navigation_", ""))
    dropped, node_mb = (
        summary["pings_dropped"],
        max(mb for name, mb in summary["peak_memory_mb"].items() if name != "imaging"),
    )
    row = f"| `{preset}` | {dropped} of {summary['pings_in']} | {navigation:.2f} | {soundings:.2f} | {node_mb} MB |"
    return row, dropped == 0 and soundings < 1 and node_mb < MAX_NODE_MB


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seconds", type=float, default=30, help="of each survey")
    seconds, missed = parser.parse_args().seconds, False
    rtsas("compile")
    tables = {
        offline: "| preset | speed over real time | without start-up | memory | over that for a tenth of the pings |",
        live: "| preset | pings dropped | 99% latency to navigation, in ping periods | to soundings | largest node |",
    }
    with tempfile.TemporaryDirectory() as scratch:
        for measure, header in tables.items():
            print(f"\n{header}\n{'| --- ' * 5}|")
            for preset in PRESETS:
                row, holds = measure(preset, seconds, Path(scratch))
                print(row + ("" if holds else " MISSED"), flush=True)
                missed |= not holds
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
