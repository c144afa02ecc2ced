"""The map's rasters: coverage and depth from lines, and the image from patches."""

import math
from collections.abc import Callable

import numpy as np

from rtsas.arrays import Floats, Octets
from rtsas.topside.colours import RAMPS, SHOWN_DB
from rtsas.topside.digests import LEVELS_DB, Line, Patch, SideDigest
from rtsas.topside.pictures import unpacked, webp
from rtsas.topside.pyramid import Key, Pyramid

ToMap = Callable[[Floats], Floats]  # (..., 2) from a track's frame

_CELLS_ACROSS = 128  # at least, in a side's range
_MOST_CELLS = 2048  # each way, that one line or patch may paint
_LEVEL_BYTES = {"image": 100e6, "depth": 30e6, "coverage": 10e6}
_LARGEST_GAP = 2.5  # of the soundings' spacing, that is drawn across
_DEEPEST_M = 20_000.0
_MOST_OCTAVES = 20  # of a cell's size, from a metre


class Layers:
    def __init__(self) -> None:
        self.rasters: dict[str, Pyramid] = {}
        self._depths_m = math.inf, -math.inf

    def span(self, name: str) -> tuple[float, float]:
        """The values at the ends of that layer's ramp, in decibels, metres or coherence."""
        if name != "depth":
            return SHOWN_DB if name == "image" else (0.0, 1.0)
        # Round ends seldom move, and each move draws the layer again.
        low_m, high_m = self._depths_m
        step_m = 2.0 ** math.ceil(math.log2(max(high_m - low_m, self.rasters[name].cell_m) / 4))
        step_m = max(step_m, 0.5) if self.rasters[name].cell_m > 0.1 else step_m
        return math.floor(low_m / step_m) * step_m, math.floor(high_m / step_m + 1) * step_m

    def at(self, name: str, place_m: Floats, coarser: int = 0) -> float | None:
        value = self.rasters[name].at(place_m, coarser) if name in self.rasters else None
        return None if value is None else float(_in_units(name, np.array(value)))

    def drawn(self, name: str, key: Key) -> bytes | None:
        """WebP, with north at the top."""
        if not (block := self.rasters[name].block(key)):
            return None
        low, high = self.span(name)
        shade = np.clip((_in_units(name, block.values) - low) * (255 / (high - low)), 0, 255).astype(np.uint8)
        pixels = np.dstack([RAMPS[name].take(shade, axis=0), (block.weights > 0) * np.uint8(255)])
        return webp(pixels[::-1], quality=60 if name == "image" else 85)

    def paint_patch(self, patch: Patch, to_map: ToMap) -> None:
        levels, weights = unpacked(patch.picture.tobytes())
        raster = self._raster("image", round(math.log2(patch.finest_m)))
        corner_m = to_map(patch.corner_m)
        first, stop = (np.ceil((corner_m + each) / raster.cell_m - 0.5).astype(int) for each in (0, patch.size_m))
        if not (stop - first > 0).all() or (stop - first).max() > _MOST_CELLS:
            return
        heard = weights > 0
        sums = np.array([levels * heard, heard, weights], np.float32)
        for axis in range(2):  # linear interpolation at the cells' centres
            count = levels.shape[axis]
            centres_m = (np.arange(first[axis], stop[axis]) + 0.5) * raster.cell_m
            at = np.clip((centres_m - corner_m[axis]) * count / patch.size_m - 0.5, 0, count - 1).astype(np.float32)
            below = at.astype(int)
            share = np.expand_dims(at % 1, 1 - axis)
            sums = (
                sums.take(below, axis + 1) * (1 - share) + sums.take(np.minimum(below + 1, count - 1), axis + 1) * share
            )
        raster.put(first, sums[0] / np.maximum(sums[1], 1e-3), (sums[2] * (sums[1] > 0.5)).round().astype(np.uint8))

    def paint_line(self, line: Line, to_map: ToMap) -> None:
        pose = line.pose
        for side in line.sides:
            finest = math.floor(math.log2(side.range_m / _CELLS_ACROSS))
            cell_m = self._raster("coverage", finest).cell_m
            if (reach := side.range_m / cell_m) > _MOST_CELLS / 2:
                continue
            ground_m = np.linspace(0, side.range_m, int(2 * reach) + 2)
            swept_m = _swept(line, side, ground_m, to_map, cell_m)
            height_m = side.floor_down_m - pose.position_m[2] if len(side.soundings_m) else pose.altitude_m or 0.0
            if len(side.coherence):
                at = (np.hypot(ground_m, height_m) / side.range_m * len(side.coherence)).astype(int)
                coherence = side.coherence[np.minimum(at, len(side.coherence) - 1)]
                # Zero is drawn too, so that ground which was passed with no coherence shows as that.
                blind = ground_m < min(ground_m[coherence > 0], default=height_m)
                heard = (at < len(side.coherence)) & ~blind
                self._scatter("coverage", swept_m, coherence, np.maximum(coherence, 1) * heard)
            if len(side.soundings_m) > 1 and abs(side.floor_down_m) < _DEEPEST_M:
                self._raster("depth", self.rasters["coverage"].finest)
                self._paint_depth(side, ground_m, swept_m + side.ahead_m * np.exp(1j * pose.heading_rad))

    def _paint_depth(self, side: SideDigest, ground_m: Floats, swept_m: np.ndarray) -> None:
        found = np.nan_to_num(side.soundings_m.astype(float)) * [side.side, 1, 1]
        across_m, below_m, sigma_m = found[np.argsort(found[:, 0])].T
        gaps_m = np.diff(across_m)
        after = np.clip(np.searchsorted(across_m, ground_m) - 1, 0, len(gaps_m) - 1)
        known = (
            (ground_m >= across_m[0]) & (ground_m <= across_m[-1]) & (gaps_m[after] <= _LARGEST_GAP * np.median(gaps_m))
        )
        weights = np.clip(255 / (1 + np.interp(ground_m, across_m, sigma_m) / 0.05), 1, 255).astype(np.uint8)
        self._scatter("depth", swept_m, side.floor_down_m + np.interp(ground_m, across_m, below_m), weights * known)
        low_m, high_m = side.floor_down_m + np.sort(below_m)[[len(below_m) // 8, -1 - len(below_m) // 8]]
        self._depths_m = min(self._depths_m[0], low_m), max(self._depths_m[1], high_m)

    def _scatter(self, name: str, swept_m: np.ndarray, values: np.ndarray, weights: Octets) -> None:
        """`swept_m` is (A, G) north + j east, and the others (G,)."""
        raster = self.rasters[name]
        some = weights > 0
        if not some.any():
            return
        cells = np.floor(np.array([swept_m.real[:, some], swept_m.imag[:, some]]) / raster.cell_m).astype(int)
        first = cells.min(axis=(1, 2))
        rows, columns = cells - first[:, None, None]
        if max(shape := (rows.max() + 1, columns.max() + 1)) <= _MOST_CELLS:
            grid = np.zeros(shape, np.float32)
            weight_grid = np.zeros(shape, np.uint8)
            grid[rows, columns] = values[some]
            weight_grid[rows, columns] = weights[some]
            raster.put(first, grid, weight_grid)

    def _raster(self, name: str, finest: int) -> Pyramid:
        if abs(finest) > _MOST_OCTAVES:
            raise ValueError("no sonar's scale")
        if name not in self.rasters:
            self.rasters[name] = Pyramid(finest, name == "image", _LEVEL_BYTES[name])
        return self.rasters[name]


def _swept(line: Line, side: SideDigest, ground_m: Floats, to_map: ToMap, cell_m: float) -> np.ndarray:
    """(A, G) north + j east of the ground that the line stands for, at under a cell apart."""
    pose = line.pose
    start_m, end_m = to_map(np.array([line.since[:2], pose.position_m[:2]])) @ np.array([1, 1j])
    turn_rad = (pose.heading_rad - line.since[2] + np.pi) % (2 * np.pi) - np.pi
    steps = min(int(2 * (abs(end_m - start_m) + abs(turn_rad) * side.range_m) / cell_m), _CELLS_ACROSS) + 2
    share = np.linspace(0, 1, steps)[:, None]
    abeam = np.exp(1j * (line.since[2] + share * turn_rad + side.side * np.pi / 2))
    return start_m + share * (end_m - start_m) + ground_m * abeam


def _in_units(name: str, values: np.ndarray) -> np.ndarray:
    low_db, high_db = LEVELS_DB
    return (
        values
        if name == "depth"
        else values / 255
        if name == "coverage"
        else low_db + values * ((high_db - low_db) / 255)
    )
