"""What a campaign costs, and what a day's mission would. Runs the installed command on two `hisas` lines:

    python -m benchmarks.campaign [--pings N]

Lines this short overstate the costs of imaging, by their ends, and understate its memory, since the longest aperture
is longer than they are. Needs Linux, and two cores that are otherwise idle.
Exits 1 if a campaign's result is not the serial one.
"""

import argparse
import filecmp
import math
import resource
import shutil
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import h5py

from benchmarks.real_time import rtsas
from rtsas.sim.rigs import PRESETS

RIG = PRESETS["hisas"]
MISSION_S, LINE_S, WORKERS = 24 * 3600, 600, (1, 8, 64)
APART_DEG = 0.004  # of latitude: the swaths lie side by side


@dataclass(frozen=True)
class Cost:
    wall_s: float
    core_s: float  # of the command and all its jobs
    peak_mb: float  # of the largest of them


@dataclass(frozen=True)
class Rates:
    """Seconds and bytes are for each second of survey."""

    speed_up: float
    lines_core_s: float  # without start-up
    merge_core_s: float
    lines_bytes: float
    merged_bytes: float
    worker_mb: float
    merge_mb: float


def cost(*arguments: object) -> Cost:
    def core_s() -> float:
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    before_s, (wall_s, peak_mb) = core_s(), rtsas(*arguments)
    return Cost(wall_s, core_s() - before_s, peak_mb)


def two_lines(folder: Path, pings: int) -> list[Path]:
    """The second is the first again, further north, so each takes as long."""
    folder.mkdir()
    rtsas("simulate", "--preset", "hisas", "--pings", pings, "--engine", "fast", "--out", folder / "a.h5")
    with h5py.File(shutil.copy(folder / "a.h5", folder / "b.h5"), "r+") as file:
        file["position/latitude_deg"][:] += APART_DEG
    return [folder / "a.h5", folder / "b.h5"]


def size_bytes(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.glob("*/*") if path.is_file())


def measure(command: str, lines: list[Path], survey_s: float, start_core_s: float, serial: Cost, out: Path) -> Rates:
    kept, merged = (out, out / "depth.tif") if command == "process" else (Path(f"{out}.campaign"), out)
    arguments = command, *lines, "--out", out, "--workers", 2
    whole, idle = cost(*arguments), cost(*arguments)
    merged.unlink()
    merge = cost(*arguments)
    merge_core_s = max(merge.core_s - idle.core_s, 0)
    return Rates(
        speed_up=len(lines) * serial.wall_s / whole.wall_s,
        lines_core_s=(whole.core_s - merge_core_s - start_core_s) / survey_s,
        merge_core_s=merge_core_s / survey_s,
        lines_bytes=size_bytes(kept) / survey_s,
        merged_bytes=merged.stat().st_size / survey_s,
        worker_mb=whole.peak_mb,
        merge_mb=merge.peak_mb,
    )


def measured_rows(rates: Rates) -> dict[str, str]:
    return {
        "Speed of two workers over serial, on two lines": f"{rates.speed_up:.2f}x",
        "Core-seconds for a second of survey: lines": f"{rates.lines_core_s:.3f}",
        "The same: merge": f"{rates.merge_core_s:.3f}",
        "Output for a second of survey: lines": amount(rates.lines_bytes),
        "The same: merged file": amount(rates.merged_bytes),
        "A worker's peak memory": amount(1e6 * rates.worker_mb),
        "The merge's peak memory": amount(1e6 * rates.merge_mb),
    }


def mission_rows(rates: Rates, raw_bytes_s: float, line_start_s: float) -> dict[str, str]:
    """Lines go in rounds, one to a worker, and then one core merges them. Help with tiles is not counted."""
    lines, line_s = MISSION_S // LINE_S, LINE_S * rates.lines_core_s + line_start_s
    merge_s = MISSION_S * rates.merge_core_s
    hours = (f"{(math.ceil(lines / count) * line_s + merge_s) / 3600:.2f}" for count in WORKERS)
    reading = (amount(count * raw_bytes_s * LINE_S / line_s) for count in WORKERS)
    counts = " / ".join(map(str, WORKERS))
    return {
        "Raw echoes": amount(MISSION_S * raw_bytes_s),
        "Core-hours": f"{(lines * line_s + merge_s) / 3600:.1f}",
        "Of those, the merge on one core": f"{merge_s / 3600:.2f}",
        f"Hours on {counts} workers": " / ".join(hours),
        "Read each second to keep them busy": " / ".join(reading),
        "Their memory": " / ".join(amount(1e6 * count * rates.worker_mb) for count in WORKERS),
        "Output: lines": amount(MISSION_S * rates.lines_bytes),
        "Output: merged file": amount(MISSION_S * rates.merged_bytes),
    }


def amount(size: float) -> str:
    power = min(int(math.log10(max(size * 1.001, 1)) // 3), 4)
    return f"{size / 1000**power:.3g} {('B', 'kB', 'MB', 'GB', 'TB')[power]}"


def show(title: str, process: dict[str, str], image: dict[str, str]) -> None:
    print(f"\n| {title} | `process` | `image` |\n{'| --- ' * 3}|")
    for name in process:
        print(f"| {name} | {process[name]} | {image[name]} |")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--pings", type=int, default=80, help="of each line")
    pings = parser.parse_args().pings
    rtsas("compile")
    with tempfile.TemporaryDirectory() as name:
        scratch, survey_s = Path(name), 2 * pings * RIG.ping_period_s
        start = cost("process", *two_lines(scratch / "short", 2), "--out", scratch / "start", "--workers", 2)
        lines = two_lines(scratch / "lines", pings)
        raw_bytes_s = sum(line.stat().st_size for line in lines) / survey_s
        serial = cost("process", lines[0], "--out", scratch / "serial")
        process = measure("process", lines, survey_s, start.core_s, serial, scratch / "process")
        serial = cost("image", lines[0], "--out", scratch / "serial.tif")
        image = measure("image", lines, survey_s, start.core_s, serial, scratch / "image.tif")
        spread = cost("image", lines[0], "--out", scratch / "spread.tif", "--workers", 2)
        pairs = [(path, scratch / "process" / "a" / path.name) for path in (scratch / "serial").iterdir()]
        equal = all(filecmp.cmp(*each, False) for each in (*pairs, (scratch / "serial.tif", scratch / "spread.tif")))
    show(f"Two lines of {pings} pings", measured_rows(process), measured_rows(image))
    print(
        f"\nOne line's tiles on two workers: {serial.wall_s / spread.wall_s:.2f}x serial. Starting a line takes "
        f"{start.core_s / 2:.1f} core-seconds, which speeds include and rates do not. "
        f"The results {'equal' if equal else 'DIFFER FROM'} the serial ones."
    )
    title = f"{MISSION_S // 3600} hours in lines of {LINE_S // 60} minutes, on paper"
    show(title, *(mission_rows(rates, raw_bytes_s, start.core_s / 2) for rates in (process, image)))
    return int(not equal)


if __name__ == "__main__":
    sys.exit(main())
