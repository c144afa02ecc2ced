"""Full-swath imaging on one core, against the pace of the pings. Run from the checkout:

    python benchmarks/imaging.py [PRESET...]

Each survey is simulated and then imaged by a process of its own, which is held to one core. Its first 20 s are then
replayed to a live chain, by turns with and without imaging. Exits 1 on a miss.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context
from pathlib import Path
from statistics import median

from rtsas.tuning import tune_process

PINGS = {"muscle": 400, "hisas": 300}  # several of the longest apertures
TARGETS = {"muscle": 2.0, "hisas": 1.0}  # times real time
MAX_GB = 1.5
MIN_COHERENCE = 0.98
TILE_STRIDE = 8
LIVE_S = 20
LIVE_RUNS = 3  # one stall of a virtual machine is enough to set a 99% latency


def simulate(preset: str, path: Path) -> None:
    from rtsas.sim.simulate import preset_scenario, simulate

    simulate(replace(preset_scenario(preset, PINGS[preset], 0), engine="fast"), path)


def stream(path: Path) -> dict[str, float]:
    """Through the live stage. The rest of the chain runs in the same process, and is timed apart."""
    import numpy as np

    from rtsas.chain import STAGES, Chain
    from rtsas.config import Config
    from rtsas.formats.survey import Survey
    from rtsas.imaging.stage import Imaging

    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    chain = Chain(Config())
    stage = Imaging(Config().imaging)
    tiles = []
    imaging_s = 0.0

    def timed(step, *message):
        nonlocal imaging_s
        start_s = time.process_time()
        step(*message)
        while stage.busy:
            tiles.extend((tile.pixel_m, *tile.resolution_m, tile.image.size) for tile in stage.work())
        imaging_s += time.process_time() - start_s

    with Survey(path) as survey:
        start_s = time.process_time()
        survey_s = np.ptp(survey.span_s) * len(survey) / (len(survey) - 1)
        for topic, message in chain.run(survey.messages()):
            if topic in STAGES["imaging"].inputs:
                timed(stage.process, message)
        timed(stage.flush)
    assert not stage.rejected + stage.mended
    return {
        "pace": survey_s / imaging_s,
        "chain_pace": survey_s / (time.process_time() - start_s),
        "peak_gb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9,
        **dict(zip(("pixel_m", "along_m", "range_m"), np.max(tiles, axis=0), strict=False)),
    }


def compare(path: Path) -> dict[str, float]:
    """Both kernels on every eighth tile."""
    import numpy as np

    from rtsas.chain import Chain
    from rtsas.config import Config, ImagingConfig
    from rtsas.formats.survey import Survey
    from rtsas.imaging.aperture import Aperture
    from rtsas.imaging.path import MicronavPath
    from rtsas.imaging.ping_navigator import PingNavigator
    from rtsas.imaging.surface import focus_surface
    from rtsas.imaging.tiling import Tiler

    placer = PingNavigator(MicronavPath())
    tiler = Tiler(ImagingConfig())
    count = 0
    seconds = np.zeros(2)
    coherences = []
    with Survey(path) as survey:
        for _, message in Chain(Config()).run(survey.messages()):
            for ping in placer.add(message):
                tiler.add(ping)
            while tiler.ready:
                tile = tiler.ready.popleft()
                count += 1
                if count % TILE_STRIDE:
                    continue
                images = []
                for n, method in enumerate(("direct", "factorised")):
                    aperture = Aperture(tile.pings, ImagingConfig(method=method))
                    down_m = focus_surface([aperture], tile.grid)
                    start_s = time.process_time()
                    images.append(aperture.image(tile.grid, down_m).astype(complex))
                    seconds[n] += time.process_time() - start_s
                if images[0].any():
                    coherences.append(abs(np.vdot(*images)) / np.prod([np.linalg.norm(each) for each in images]))
    return {"gain": seconds[0] / seconds[1], "coherence": np.median(coherences), "worst": min(coherences)}


def live(path: Path, imaging: bool) -> float:
    """Navigation's 99% latency in ping periods, with the survey replayed at its true pace on all cores."""
    rtsas = [sys.executable, "-P", "-m", "rtsas"]
    config = path.with_name("rtsas.toml")
    config.write_text(f'bus.directory = "bus"\noutput.directory = "live"\nimaging.enabled = {json.dumps(imaging)}')
    with subprocess.Popen([*rtsas, "run", config, "--once", "--overwrite"], stdout=subprocess.DEVNULL):
        replay = [*rtsas, "replay", path, "--config", config, "--stop", str(LIVE_S)]
        subprocess.run(replay, stdout=subprocess.DEVNULL, check=True)
    summary = json.loads((path.parent / "live" / "summary.json").read_text())
    assert not summary["pings_dropped"]
    return summary["navigation_latency_p99_s"] / summary["ping_period_s"]


def in_own_process(function, *arguments):
    with ProcessPoolExecutor(1, get_context("spawn"), tune_process) as pool:
        return pool.submit(function, *arguments).result()


def main(presets: list[str]) -> int:
    all_passed = True
    for preset in presets or PINGS:
        with tempfile.TemporaryDirectory() as scratch:
            path = Path(scratch, "survey.h5")
            in_own_process(simulate, preset, path)
            found = in_own_process(compare, path) | in_own_process(stream, path)
            runs = [(live(path, False), live(path, True)) for _ in range(LIVE_RUNS)]
            without, with_it = map(median, zip(*runs, strict=True))
        pixels_resolve = found["pixel_m"] <= min(found["along_m"], found["range_m"]) + 1e-9
        passed = pixels_resolve and found["pace"] >= TARGETS[preset] and found["peak_gb"] < MAX_GB
        passed &= found["worst"] >= MIN_COHERENCE
        print(
            f"{preset}: {found['pace']:.1f}x real time (target {TARGETS[preset]:g}), "
            f"{found['chain_pace']:.1f}x with the rest of the chain, in {found['peak_gb']:.2f} GB. "
            f"Pixels {1e3 * found['pixel_m']:g} mm, resolution {1e3 * found['along_m']:.1f} by "
            f"{1e3 * found['range_m']:.1f} mm. Factorised is {found['gain']:.1f}x direct, with coherence "
            f"{found['coherence']:.4f}, at worst {found['worst']:.4f}. "
            f"Navigation's 99% latency is {with_it:.2f} periods with imaging, and {without:.2f} without"
            f"{'' if passed else '   MISSED'}",
            flush=True,
        )
        all_passed &= passed
    return int(not all_passed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
