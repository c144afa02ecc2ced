"""Interferometric depths on one grid, from any number of apertures, and that grid as GeoTIFF and LAS."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from rtsas.arrays import Flags, Floats, Floats32, Ints, Samples
from rtsas.export.canvas import Canvas
from rtsas.export.geotiff import write_canvas
from rtsas.export.las import write_points
from rtsas.export.projection import Projection
from rtsas.interferometry.depth import DepthEstimates

BANDS = {"depth": "m", "uncertainty": "m", "noise": "m", "coherence": "", "phase": "rad"}
LAYERS = len(BANDS) + 1  # and the time, from the first aperture
_DEPTH, _SIGMA, _NOISE, _COHERENCE, _PHASE, _TIME = range(LAYERS)
_FEWEST_CELLS = 100  # that two surveys share, for their levels to be compared
_EXTRA = {
    "sigma_down_m": "one standard deviation",
    "noise_m": "the phase noise's part in it",
    "coherence": "between the rows",
}


class FineDepth:
    def __init__(self, canvas: Canvas) -> None:
        self.canvas = canvas
        self._first_s = 0.0

    def add(self, depths: DepthEstimates, kept: Flags, xy: Floats, time_s: float, tide_m: float) -> None:
        """Those pixels' (N, 2) points."""
        self._first_s = self._first_s if self.canvas else time_s
        first_cell, new = gridded(depths, kept, xy / self.canvas.cell)
        new[_DEPTH] -= tide_m
        new[_TIME] = time_s - self._first_s
        self._keep(first_cell, new)

    def shift_m(self, other: "FineDepth") -> float | None:
        """What puts the other on this one's level: the median of each block's median. None if they hardly overlap.

        Tide and the depth gauge put surveys apart, and picking between them would turn that into roughness.
        """
        shifts_m = []
        counts = []
        for first_cell, new in other.canvas.blocks():
            old = self._under(first_cell, new)
            if (both := (old[_COHERENCE] > 0) & (new[_COHERENCE] > 0)).any():
                shifts_m.append(np.median((old - new)[_DEPTH, both]))
                counts.append(both.sum())
        if sum(counts) < _FEWEST_CELLS:
            return None
        return float(np.quantile(shifts_m, 0.5, weights=counts, method="inverted_cdf"))

    def merge(self, other: "FineDepth", shift_m: float) -> None:
        for first_cell, new in other.canvas.blocks():
            new[_DEPTH] += shift_m
            new[_TIME] += other._first_s - self._first_s
            self._keep(first_cell, new)

    def _under(self, first_cell: Ints, new: Floats32) -> Floats32:
        return self.canvas.get(first_cell, np.array(new.shape[:0:-1]))

    def _keep(self, first_cell: Ints, new: Floats32) -> None:
        """Each cell keeps its most coherent aperture's value, with no averaging (Sæbø 2010, 8.6.1)."""
        old = self._under(first_cell, new)
        self.canvas.put(first_cell, np.where(new[_COHERENCE] > old[_COHERENCE], new, old))

    def write_geotiff(self, path: Path, projection: Projection, datum: str) -> None:
        def bands(values: Floats32) -> Floats32:
            return np.where(values[_COHERENCE] > 0, values[:_TIME], np.nan)

        description = f"Interferometric depth below {datum}. Uncertainty and noise are one standard deviation."
        write_canvas(path, self.canvas, projection, BANDS, bands, description)

    def write_las(self, path: Path, projection: Projection, source: object) -> int:
        """A point at the centre of each cell. Returns how many."""

        def batches() -> Iterator[dict[str, Samples]]:
            for first_cell, values in self.canvas.blocks():
                y, x = np.nonzero(values[_COHERENCE])
                cells = values[:, y, x].astype(float)
                yield {
                    "xy": (first_cell + np.column_stack([x, y]) + 0.5) * self.canvas.cell,
                    "depth_m": cells[_DEPTH],
                    "time_s": self._first_s + cells[_TIME],
                    **dict(zip(_EXTRA, cells[[_SIGMA, _NOISE, _COHERENCE]], strict=True)),
                }

        step_m = min(1e-3, self.canvas.cell[0] / projection.units_per_m[0] / 10)
        return write_points(path, projection, _EXTRA, batches(), step_m, source)


def gridded(depths: DepthEstimates, kept: Flags, cells: Floats) -> tuple[Ints, Floats32]:
    """The first cell, and (LAYERS, y, x) means of the points in each, weighted by their noise.

    They share their windows, so the sigmas do not fall with their number.
    """
    cell = np.floor(cells).astype(int)
    first_cell = cell.min(axis=0)
    shape = tuple((cell.max(axis=0) + 1 - first_cell)[::-1])
    index = np.ravel_multi_index(tuple((cell - first_cell).T[::-1]), shape)
    weight = depths.noise_m[kept] ** -2.0
    total = np.maximum(np.bincount(index, weight, np.prod(shape)), 1e-300)

    def mean(values: Floats) -> Floats:
        return (np.bincount(index, weight * values[kept], len(total)) / total).reshape(shape)

    layers = [mean(each) for each in (depths.point_m[..., 2], depths.sigma_m, depths.noise_m, depths.coherence)]
    phase_rad = np.arctan2(mean(np.sin(depths.phase_rad)), mean(np.cos(depths.phase_rad)))
    return first_cell, np.array([*layers, phase_rad, np.zeros(shape)], np.float32)
