"""What has changed between two passes, as a GeoTIFF and as a list."""

import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from rtsas import __version__
from rtsas.arrays import Floats32
from rtsas.export.canvas import Canvas
from rtsas.export.geotiff import write_canvas
from rtsas.export.mosaic import add_layers
from rtsas.export.place import Place
from rtsas.multipass.change import ChangedRegion, TileComparison

FORMAT = "rtsas-changes"
FORMAT_VERSION = 1
BANDS = {"coherence": "", "phase": "rad", "change": "", "brighter": "dB"}
LAYERS = 7
_DESCRIPTION = (
    "Repeat-pass coherence and phase, the share of the expected coherence that is lost, and the gain in level."
)


def add_comparison(canvas: Canvas, place: Place, found: TileComparison) -> None:
    known = np.isfinite(found.change)
    coherence = found.coherence
    layers = np.abs(coherence), coherence.real, coherence.imag, found.brighter_db, np.nan_to_num(found.change), known
    add_layers(
        canvas, place, found.sonar_m, found.grid, np.array([*layers, np.ones(known.shape)], np.float32) * found.seen
    )


def write_map(canvas: Canvas, place: Place, path: Path) -> None:
    def bands(values: Floats32) -> Floats32:
        coherence, real, imag, brighter_db, change, known, seen = values
        # A cell that is mostly shadow counts as shadow.
        known, seen = (np.where(each > 0.5, each, np.nan) for each in (known, seen))
        return np.array([coherence / seen, np.arctan2(imag / seen, real / seen), change / known, brighter_db / seen])

    write_canvas(path, canvas, place.projection, BANDS, bands, _DESCRIPTION)


def write_list(changes: Sequence[ChangedRegion], place: Place, seen_m2: float, judged_m2: float, path: Path) -> None:
    def entry(change: ChangedRegion) -> dict[str, float]:
        x, y = place.mapping(change.sonar_m, change.centre_m)[0]
        north_m, east_m = change.centre_m
        places = {"north_m": north_m, "east_m": east_m, "x": x, "y": y, "area_m2": change.area_m2}
        levels = {"brightest_db": change.brightest_db, "darkest_db": change.darkest_db}
        return {name: round(float(value), 6) for name, value in places.items()} | {
            name: round(value, 1) for name, value in levels.items()
        }

    head = {"format": FORMAT, "version": FORMAT_VERSION, "rtsas_version": __version__, "crs": place.projection.name}
    path.write_text(
        json.dumps(
            head
            | {"seen_m2": round(seen_m2, 2), "judged_m2": round(judged_m2, 2), "changes": list(map(entry, changes))},
            indent=2,
        )
        + "\n",
        encoding="utf-8",
    )
