"""A raster with no edges, at ten scales, in memory that does not grow past a limit."""

import math
import zlib
from collections import OrderedDict, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from rtsas.arrays import Flags, Floats, Floats32, Ints, Octets
from rtsas.topside.digests import LEVELS_DB
from rtsas.topside.pictures import packed, unpacked

BLOCK = 256
LEVELS = 10
_MOST_OPEN = 128  # blocks
_LOG_POWER = math.log(10) / 10 * (LEVELS_DB[1] - LEVELS_DB[0]) / 255  # of one step of level
_GOOD_ENOUGH = 0.7  # a new value takes a cell if its weight is this share of the old one's

Key = tuple[int, int, int]  # the level, at which a cell is 2 ** level metres; and the block's place north and east


@dataclass
class Block:
    """By north and then east, both rising. A cell with no weight is empty."""

    values: Floats32
    weights: Octets


class Pyramid:
    """Each level keeps `level_bytes` of compressed blocks. Past that, its oldest are drawn from the next coarser."""

    def __init__(self, finest: int, echoes: bool, level_bytes: float) -> None:
        """`echoes` are levels from 0 to 255, which are stored lossily. Other values are kept to 1/1024."""
        self.finest = finest
        self._echoes = echoes
        self._level_bytes = level_bytes
        self.cell_m = 2.0**finest
        self.filled = 0
        self.low_m = np.full(2, np.inf)
        self.high_m = np.full(2, -np.inf)
        self.versions: dict[Key, int] = {}  # of every block that was ever written
        self._open: OrderedDict[Key, Block] = OrderedDict()
        self._stored: dict[int, OrderedDict[Key, bytes]] = defaultdict(OrderedDict)
        self._stored_bytes: dict[int, int] = defaultdict(int)
        self._changed: dict[Key, list[int]] = {}  # rows from and to, and columns from and to

    def put(self, first_cell: Ints, values: Floats32, weights: Octets) -> None:
        """At the finest level. The others follow at `settle`."""
        for (north, inner_rows, rows), (east, inner_columns, columns) in product(*map(_cuts, first_cell, values.shape)):
            if not (new := weights[rows, columns]).any():
                continue
            block = self._opened(key := (self.finest, north, east))
            old = block.weights[inner_rows, inner_columns]
            takes = (new > 0) & (new >= _GOOD_ENOUGH * old)
            self.filled += int(np.count_nonzero(takes & (old == 0)))
            np.copyto(block.values[inner_rows, inner_columns], values[rows, columns], where=takes)
            np.copyto(old, new, where=takes)
            _mark(self._changed, key, [inner_rows.start, inner_rows.stop, inner_columns.start, inner_columns.stop])
        if weights.any():
            self.low_m = np.minimum(self.low_m, first_cell * self.cell_m)
            self.high_m = np.maximum(self.high_m, (first_cell + values.shape) * self.cell_m)

    def settle(self) -> list[Key]:
        """Carries what was put up to the coarser levels. Gives the finest level's blocks that have changed."""
        changed = self._changed
        self._changed = {}
        finest = list(changed)
        for level in range(self.finest + 1, self.finest + LEVELS):
            finer = changed
            changed = {}
            for (_, north, east), (top, bottom, left, right) in finer.items():
                top = top // 2
                bottom = -(-bottom // 2)
                left = left // 2
                right = -(-right // 2)
                child = self.block((level - 1, north, east))
                part = np.s_[2 * top : 2 * bottom, 2 * left : 2 * right]
                assert child
                heard = child.weights[part] > 0
                count = _pooled(heard.view(np.uint8))
                key = level, north // 2, east // 2
                parent = self._opened(key)
                down = north % 2 * BLOCK // 2
                across = east % 2 * BLOCK // 2
                edges = [top + down, bottom + down, left + across, right + across]
                place = np.s_[edges[0] : edges[1], edges[2] : edges[3]]
                parent.values[place] = self._means(child.values[part], heard, np.maximum(count, 1))
                parent.weights[place] = -(-_pooled(child.weights[part].astype(np.int16)) // np.maximum(count, 1))
                _mark(changed, key, edges)
        return finest

    def _means(self, values: Floats32, heard: Flags, count: Octets) -> Floats32:
        """Echoes are averaged by power, as on the vehicle. By level, a patch that was thinned would look brighter."""
        if not self._echoes:
            return _pooled(values * heard) / count
        return np.log(np.maximum(_pooled(np.exp(values * _LOG_POWER) * heard) / count, 1)) / _LOG_POWER

    def block(self, key: Key) -> Block | None:
        level, north, east = key
        if key not in self.versions:
            return None
        if key in self._open:
            return self._open[key]
        if data := self._stored[level].get(key):
            return self._unpacked(data)
        parent = self.block((level + 1, north // 2, east // 2))
        half = BLOCK // 2
        if not parent:
            return None
        part = np.s_[north % 2 * half : (north % 2 + 1) * half, east % 2 * half : (east % 2 + 1) * half]
        return Block(*(each[part].repeat(2, 0).repeat(2, 1) for each in (parent.values, parent.weights)))  # type: ignore[arg-type]

    def at(self, place_m: Floats, coarser: int = 0) -> float | None:
        """The value at that north and east, so many levels up."""
        level = self.finest + coarser
        (north, row), (east, column) = (divmod(int(each // 2.0**level), BLOCK) for each in place_m)
        block = self.block((level, north, east))
        return float(block.values[row, column]) if block and block.weights[row, column] else None

    def _opened(self, key: Key) -> Block:
        """For writing."""
        block = self.block(key) or Block(np.zeros((BLOCK, BLOCK), np.float32), np.zeros((BLOCK, BLOCK), np.uint8))
        self._stored_bytes[key[0]] -= len(self._stored[key[0]].pop(key, b""))
        self._open[key] = block
        self.versions[key] = self.versions.get(key, 0) + 1
        self._open.move_to_end(key)
        if len(self._open) > _MOST_OPEN:
            self._store(*self._open.popitem(last=False))
        return block

    def _store(self, key: Key, block: Block) -> None:
        if self._echoes:
            data = packed(block.values.round().astype(np.uint8), block.weights, quality=70)
        else:
            steps = np.diff((1024 * block.values).round().astype(np.int32).ravel(), prepend=np.int32(0))
            data = zlib.compress(steps.view(np.uint8).reshape(-1, 4).T.tobytes() + block.weights.tobytes(), 1)
        level = key[0]
        stored = self._stored[key[0]]
        stored[key] = data
        self._stored_bytes[level] += len(data)
        while self._stored_bytes[level] > self._level_bytes and level < self.finest + LEVELS - 1:
            self._stored_bytes[level] -= len(stored.popitem(last=False)[1])

    def _unpacked(self, data: bytes) -> Block:
        if self._echoes:
            levels, weights = unpacked(data)
            return Block(levels.astype(np.float32), weights)
        planes = np.frombuffer(zlib.decompress(data), np.uint8).reshape(5, -1)
        values = np.cumsum(np.ascontiguousarray(planes[:4].T).view(np.int32)) / 1024
        return Block(values.astype(np.float32).reshape(BLOCK, BLOCK), planes[4].reshape(BLOCK, BLOCK).copy())


def _cuts(first: int, count: int) -> Iterator[tuple[int, slice, slice]]:
    """Along one axis: each block, with the part of it and the part of the run that meet."""
    for index in range(int(first) // BLOCK, (int(first) + count - 1) // BLOCK + 1):
        start = max(first, index * BLOCK)
        stop = min(first + count, (index + 1) * BLOCK)
        yield index, slice(start - index * BLOCK, stop - index * BLOCK), slice(start - first, stop - first)


def _mark(changed: dict[Key, list[int]], key: Key, edges: list[int]) -> None:
    old = changed.get(key, edges)
    changed[key] = [pick(*pair) for pick, *pair in zip((min, max, min, max), old, edges, strict=True)]


def _pooled(cells: np.ndarray) -> np.ndarray:
    return cells[::2, ::2] + cells[1::2, ::2] + cells[::2, 1::2] + cells[1::2, 1::2]
