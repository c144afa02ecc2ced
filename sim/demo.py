"""`rtsas demo`: the simulator and the chain as separate processes, at the true ping rate."""

import argparse
import asyncio
import json
import tempfile
import time
from pathlib import Path

import numpy as np

from rtsas.bus.sockets import Bus
from rtsas.bus.status import HEARTBEAT_S
from rtsas.bus.watch import Watcher
from rtsas.cli.children import Child, children
from rtsas.config import Config, load_config
from rtsas.errors import RunError, printable
from rtsas.export.job import Job, Options
from rtsas.export.maps import Maps
from rtsas.export.run import export_usual
from rtsas.formats.results import PICTURE, SUMMARY, claim_folder
from rtsas.formats.stored import Stored

from .assess import assess, rms
from .files import truth_path
from .live_view import live_view
from .rigs import PRESETS
from .simulate import preset_scenario, simulate


def main(args: argparse.Namespace) -> int:
    out = args.out or _new_folder()
    claim_folder(out, args.overwrite)
    pings = round(args.seconds / PRESETS[args.preset].ping_period_s)
    with tempfile.TemporaryDirectory(prefix="rtsas-") as scratch:
        survey, config = Path(scratch, "survey.h5"), Path(scratch, "rtsas.toml")
        # The exact engine is slower than the sonar it models, so the echoes are made first and then replayed.
        print(f"Simulating {args.seconds:g} s of the {args.preset} sonar", flush=True)
        simulate(preset_scenario(args.preset, pings, args.seed), survey)
        config.write_text('[bus]\ndirectory = "bus"\n[output]\ndirectory = "results"\n')
        Path(scratch, "results").symlink_to(out.absolute())
        print("Starting the chain", flush=True)
        with Bus(load_config(config).bus) as bus, children(grace_s=30) as family:
            chain = family.start("run", config, "--once", *["--overwrite"] * args.overwrite, quiet=True)
            feeder = family.start("replay", survey, "--config", config)
            asyncio.run(_watch(bus, chain, feeder, pings, args.headless))
        print(_report(out, truth_path(survey)))
    job = Job(Stored(out), Options())
    Maps(job).depth(f"Simulated {args.preset} survey, {pings} pings").save(out / PICTURE)
    print(printable(f"Results are in {out}; the map is {out / PICTURE}"))
    print(printable(export_usual(job)))
    return 0


def _new_folder() -> Path:
    return Path("rtsas-demo", time.strftime("%Y%m%d-%H%M%S"))


async def _watch(bus: Bus, chain: Child, feeder: Child, pings: int, headless: bool) -> None:
    watcher = Watcher(bus, Config().nodes, "navigation")
    with live_view(pings, headless) as view:
        while chain.poll() is None and not feeder.poll():
            view.show(await watcher.listen(HEARTBEAT_S), watcher.status)
    if chain.poll() != 0:
        raise RunError("the demo stopped before the end of its survey")


def _report(out: Path, truth: Path) -> str:
    summary, errors = json.loads((out / SUMMARY).read_text()), assess(out, truth)
    lines = {"pings": "{pings_in} in, {pings_sonar} measured from echoes, {pings_dropped} dropped".format(**summary)}
    if errors.sonar.any():
        lines["step error"] = "{:.3f} mm along, {:.3f} across, {:.3f} down (rms)".format(
            *1e3 * rms(errors.step_m[errors.sonar])
        )
    worst_mm = 1e3 * np.linalg.norm(errors.position_m, axis=1).max()
    lines["position error"] = f"{worst_mm:.1f} mm at worst, in {errors.distance_m:.1f} m"
    if len(errors.depth_m):
        lines["depth error"] = (
            f"{1e3 * np.median(np.abs(errors.depth_m)):.1f} mm (median of {len(errors.depth_m)} soundings)"
        )
    lines["99% latency"] = (
        f"{1e3 * summary['navigation_latency_p99_s']:.0f} ms to navigation, {1e3 * summary['latency_p99_s']:.0f} ms to "
        f"soundings; a ping period is {1e3 * summary['ping_period_s']:.0f} ms"
    )
    lines["memory"] = f"{max(summary['peak_memory_mb'].values())} MB in the largest node"
    return "\nAgainst the simulator's truth:\n" + "".join(f"  {name:16}{text}\n" for name, text in lines.items())
