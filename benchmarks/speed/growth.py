"""`rtsas process` on ten times the pings, and on ten times the range. Start-up is taken off the times."""

from pathlib import Path

from rtsas.formats.survey import Survey
from rtsas.sim.endless import looped
from rtsas.sim.files import write_survey
from rtsas.sim.rigs import PRESETS

from ..real_time import MAX_GROWTH, rtsas
from .common import PINGS, Row, survey

MOST, NOISE = 10, 1.1  # time that grows as the data does cannot be timed to better than a tenth
SLOW = {"altitude_m": 3.0, "ping_period_s": 0.25, "speed_m_s": 0.6}  # which leaves time to listen to 150 m


def _cost(path: Path, folder: Path) -> tuple[float, float]:
    """The least seconds of three runs, and megabytes."""
    return min(rtsas("process", path, "--out", folder / "out", "--overwrite", one_core=True) for _ in range(3))


def _laps(folder: Path, laps: int) -> Path:
    """One simulated stretch, again and again."""
    with Survey(survey("muscle", folder)) as lap:
        messages = looped(list(lap.messages()), PRESETS["muscle"].ping_period_s, laps * PINGS)
    write_survey(path := folder / f"laps-{laps}.h5", messages)
    return path


def measure(folder: Path) -> list[Row]:
    start_s, _ = _cost(survey("muscle", folder, 3), folder)
    pairs = {
        "pings": [_laps(folder, laps) for laps in (2, 20)],
        "range": [survey("muscle", folder, PINGS, range_m=range_m, **SLOW) for range_m in (15, 150)],
    }
    rows = []
    for what, paths in pairs.items():
        (short_s, short_mb), (long_s, long_mb) = (_cost(path, folder) for path in paths)
        slower, larger, most = (
            (long_s - start_s) / (short_s - start_s),
            long_mb / short_mb,
            MAX_GROWTH if what == "pings" else MOST,
        )
        basis = f"{short_s:.1f} to {long_s:.1f} s, less {start_s:.1f}; {short_mb:.0f} to {long_mb:.0f} MB"
        holds, measured = slower <= MOST * NOISE and larger <= most, f"{slower:.1f}x, {larger:.2f}x"
        rows.append(
            Row(f"Ten times the {what}: time, memory", f"{MOST}x within a tenth, {most:g}x", measured, holds, basis)
        )
    return rows
