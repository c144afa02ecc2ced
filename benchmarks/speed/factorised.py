"""The factorised kernel against the direct one, on every eighth tile of a `hisas` swath."""

from pathlib import Path

from ..imaging import MIN_COHERENCE, PINGS, compare
from .common import Row, one_core, survey

MIN_SPEED_UP = 8


def measure(folder: Path) -> list[Row]:
    one_core()
    found = compare(survey("hisas", folder, PINGS["hisas"]))
    passed = found["gain"] >= MIN_SPEED_UP and found["worst"] >= MIN_COHERENCE
    basis = f"coherence {found['worst']:.3f} at worst"
    return [Row("Factorised imaging over direct, `hisas`", f"{MIN_SPEED_UP}x", f"{found['gain']:.1f}x", passed, basis)]
