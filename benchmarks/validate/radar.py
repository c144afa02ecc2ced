"""The path unwrapper on real radar interferograms, against the answer that came with them."""

import os
from pathlib import Path

import numpy as np
import rasterio
from scipy import ndimage

from rtsas.interferometry.unwrapping import unwrap_regions_rad

from .common import Report, table

#: PyRate's tests/test_data/cropA. Without it the experiment is left out.
FOLDER = Path(os.environ.get("RADAR_INTERFEROGRAMS", Path(__file__).parents[3] / "shared/real/radar_interferograms"))
CASES = sorted(FOLDER.glob("*_unw.tif"))
THRESHOLDS = 0.0, 0.5


def measure(path: Path) -> list[str]:
    layers = []
    for each in (path, path.with_name(path.name.replace("eqa_unw", "flat_eqa_cc"))):
        with rasterio.open(each) as raster:
            layers.append(raster.read(1).astype(float))
    known_rad, coherence = layers
    cells = []
    for threshold in THRESHOLDS:
        valid = (known_rad != 0) & (coherence >= threshold)
        cycles = np.rint((unwrap_regions_rad(np.angle(np.exp(1j * known_rad)), valid) - known_rad) / (2 * np.pi))
        regions, count = ndimage.label(valid)
        # Path following leaves each region's ambiguity open, so each is compared with its commonest cycle.
        same = sum(np.unique_counts(cycles[regions == n + 1]).counts.max() for n in range(count))
        cells.append(f"{same / valid.sum():.1%} of {valid.sum()}")
    return [path.name.split("_")[1], f"{np.ptp(known_rad[known_rad != 0]) / (2 * np.pi):.1f}", *cells]


def report(results: list[list[str]]) -> Report:
    header = "dates", "cycles spanned", "all pixels", f"coherence of {THRESHOLDS[1]:g} or more"
    return Report(None, table(header, results), {})
