"""Redraws the plots and the tables of docs/validation.md. Run from the checkout:

    python -m benchmarks.validate [EXPERIMENT...]

Exits 1 if a figure misses its target.
"""

import re
import sys
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module
from multiprocessing import get_context
from pathlib import Path

from rtsas.tuning import tune_process

EXPERIMENTS = "stacked", "circle", "drift", "thesis", "wraps", "bound", "depth", "flank", "dilation"  # longest first
EXPERIMENTS += "cylinders", "wreck", "pipe", "focus", "rough", "added", "point", "radar"
DOCS = Path(__file__).parents[2] / "docs"


def main(names: list[str]) -> int:
    if set(names) - set(EXPERIMENTS):
        sys.exit(f"The experiments are {', '.join(EXPERIMENTS)}")
    tune_process()
    modules = {name: import_module(f"{__package__}.{name}") for name in names or EXPERIMENTS}
    page, missed = DOCS / "validation.md", []
    with ProcessPoolExecutor(mp_context=get_context("spawn"), initializer=tune_process) as pool:
        running = {name: pool.map(module.measure, module.CASES) for name, module in modules.items() if module.CASES}
        for name, results in running.items():
            report = modules[name].report(list(results))
            if report.figure:
                report.figure.savefig(DOCS / "images" / f"{name}.png", dpi=110, metadata={"Software": None})
            marked = re.compile(f"(?<=<!-- {name} -->\n).*?(?=<!-- end -->)", re.DOTALL)
            page.write_text(marked.sub(report.tables, page.read_text(encoding="utf-8"), count=1), encoding="utf-8")
            print(f"{name}\n{report.tables}", flush=True)
            missed += [target for target, holds in report.targets.items() if not holds]
    print("Missed: " + "; ".join(missed) if missed else "Every target holds")
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
