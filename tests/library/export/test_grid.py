import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtsas.export.grid import TILE, DepthGrid


def cells(grid, surface):
    return {
        (tile.first_cell[0] + x, tile.first_cell[1] + y): (tile.depth_m[y, x], tile.sigma_m[y, x], tile.count[y, x])
        for tile in grid.tiles(surface)
        for y, x in np.argwhere(tile.count)
    }


@given(st.integers(0, 2**32), st.integers(1, 5), st.sampled_from(["mean", "shoalest"]))
def test_tiles_equal_gridding_each_cell_by_itself(seed, batches, surface):
    rng = np.random.default_rng(seed)
    xy = rng.uniform(-1, 1, (200, 2)) + rng.integers(-1, 1, (200, 2)) * [TILE / 2, TILE]
    depth_m, sigma_m = rng.normal(4000, 0.3, 200), 2.0 ** rng.integers(-4, 1, 200)
    with DepthGrid(np.array([0.5, 1])) as grid:
        for part in np.array_split(np.arange(200), batches):
            grid.add(xy[part], depth_m[part], sigma_m[part])
        found = cells(grid, surface)
    index = np.floor(xy / [0.5, 1])
    assert set(found) == set(map(tuple, index))
    for cell, values in found.items():
        depths_m, sigmas_m = (each[(index == cell).all(axis=1)] for each in (depth_m, sigma_m))
        mean_m = np.average(depths_m, weights=sigmas_m**-2)
        spread_m2 = max(np.average(each**2, weights=sigmas_m**-2) for each in (sigmas_m, depths_m - mean_m))
        expected = (mean_m, spread_m2**0.5) if surface == "mean" else (depths_m.min(), sigmas_m[depths_m.argmin()])
        assert values == pytest.approx((*expected, len(depths_m)), abs=1e-9)


def test_memory_does_not_grow_with_the_area():
    def peak_bytes(tiles):
        rng = np.random.default_rng(0)
        tracemalloc.start()
        try:
            with DepthGrid(np.ones(2)) as grid:
                for n in range(tiles):
                    grid.add(rng.uniform(0, TILE, (20_000, 2)) + n * TILE, np.ones(20_000), np.ones(20_000))
                assert sum(tile.count.sum() for tile in grid.tiles("mean")) == 20_000 * tiles
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak_bytes(60) < 1.1 * peak_bytes(3)
