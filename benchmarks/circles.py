"""Times each command of examples/nine_circles.sh, and then its last on two workers.

    python -m benchmarks.circles

Needs Linux, and two cores that are otherwise idle. It also draws docs/images/volume.png again.
"""

import shutil
import tempfile
from contextlib import chdir
from pathlib import Path

from benchmarks.real_time import rtsas

ROOT = Path(__file__).resolve().parents[1]


def main() -> None:
    lines = [line for line in (ROOT / "examples/nine_circles.sh").read_text().splitlines() if line.startswith("rtsas ")]
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        print("| command | seconds | peak memory, scratch files included |\n| --- | --- | --- |")
        for line in lines:
            words = [
                each for word in line.split()[1:] for each in (sorted(Path().glob(word)) if "?" in word else [word])
            ]
            wall_s, peak_mb = rtsas(*words, one_core=True)
            print(f"| `{words[0]}` | {wall_s:.0f} | {peak_mb / 1e3:.1f} GB |", flush=True)
        shutil.copy("volume/projections.png", ROOT / "docs/images/volume.png")
        print(f"Two workers are {wall_s / rtsas(*words, '--overwrite', '--workers', 2)[0]:.1f} times as quick")


if __name__ == "__main__":
    main()
