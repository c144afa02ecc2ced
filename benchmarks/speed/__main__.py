"""The speed targets, as ratios taken in one run.

    python -m benchmarks.speed [PART...]

Needs Linux, and the bench extra. Prints the table of docs/figures.md, and exits 1 if a figure misses its target.
"""

import argparse
import sys
import tempfile
from pathlib import Path

from .common import Row, alone

PARTS = "chain", "live", "filter", "ransac", "backprojection", "factorised", "start", "growth"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"{', '.join(PARTS)} (default: all)")
    parts, missed = parser.parse_args().parts or PARTS, False
    if unknown := set(parts) - set(PARTS):
        parser.error(f"there is no part {min(unknown)}")
    print(f"| what | target | measured | from |\n{'| --- ' * 4}|")
    with tempfile.TemporaryDirectory(prefix="rtsas-") as scratch:
        for part in parts:
            rows: list[Row] = alone(part, Path(scratch))
            for row in rows:
                print(
                    f"| {row.what} | {row.target} | {row.measured}{' MISSED' * (not row.holds)} | {row.basis} |",
                    flush=True,
                )
                missed |= not row.holds
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
