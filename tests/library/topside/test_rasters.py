"""The map's store of cells, and its colours."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from skimage.color import rgb2lab

from rtsas.topside import pyramid as module
from rtsas.topside.colours import RAMPS
from rtsas.topside.pyramid import BLOCK, Pyramid
from rtsas.topside.track import MOST_POINTS, Point, ThinnedTrack

RUN = st.tuples(st.integers(-BLOCK, 50), st.integers(1, 200))


def whole(pyramid, level):
    """The four blocks about the origin, with NaN where they are empty."""

    def cells(north, east):
        block = pyramid.block((level, north, east))
        return np.where(block.weights > 0, block.values, np.nan) if block else np.full((BLOCK, BLOCK), np.nan)

    return np.block([[cells(north, east) for east in (-1, 0)] for north in (-1, 0)])


@settings(max_examples=15)
@given(st.lists(st.tuples(RUN, RUN), min_size=1, max_size=3))
def test_each_level_is_the_mean_of_one_plain_array(boxes):
    pyramid, plain, rng = Pyramid(-2, False, 1e9), np.full((2 * BLOCK,) * 2, np.nan), np.random.default_rng(0)
    for (north, rows), (east, columns) in boxes:
        values, heard = rng.uniform(20, 30, (rows, columns)).astype(np.float32), rng.random((rows, columns)) < 0.7
        pyramid.put(np.array([north, east]), values, heard * np.uint8(200))
        pyramid.settle()
        np.copyto(plain[BLOCK + north :, BLOCK + east :][:rows, :columns], values, where=heard)
    np.testing.assert_array_equal(whole(pyramid, -2), plain)
    assert pyramid.filled == np.isfinite(plain).sum()
    means = np.ma.masked_invalid(plain.reshape(BLOCK, 2, BLOCK, 2)).mean(axis=(1, 3)).filled(np.nan)
    np.testing.assert_allclose(whole(pyramid, -1)[BLOCK // 2 : -BLOCK // 2, BLOCK // 2 : -BLOCK // 2], means, atol=1e-4)


def test_a_poor_look_does_not_cover_a_good_one():
    pyramid = Pyramid(0, False, 1e9)
    for value, weight, kept in (1, 200, 1), (2, 50, 1), (3, 180, 3):
        pyramid.put(np.zeros(2, int), np.full((1, 1), value, np.float32), np.full((1, 1), weight, np.uint8))
        assert pyramid.at(np.full(2, 0.5)) == kept


@pytest.mark.parametrize("echoes", [False, True])
def test_past_its_memory_the_oldest_ground_is_still_drawn_but_coarser(echoes, monkeypatch):
    monkeypatch.setattr(module, "_MOST_OPEN", 12)
    pyramid, noise = (
        Pyramid(0, echoes, 1.5e5 if echoes else 1e6),
        np.random.default_rng(0).uniform(-40, 40, (BLOCK, BLOCK)),
    )
    for n in range(16):
        pyramid.put(
            np.array([n * BLOCK, 0]), (60 + 8 * n + noise).astype(np.float32), np.full(noise.shape, 9, np.uint8)
        )
        pyramid.settle()
    blocks = [pyramid.block((0, n, 0)).values - 60 - 8 * n for n in range(16)]
    power_db = 10 * np.log10(np.mean(10 ** (np.array([noise, *blocks]) * 48 / 2550), axis=(1, 2)))
    assert np.abs(power_db - power_db[0] if echoes else np.mean(blocks, axis=(1, 2))).max() < 0.3
    errors = [np.std(each - noise) for each in blocks]
    assert errors[0] > 15
    assert errors[-4] < (8 if echoes else 1e-3)


def test_a_long_track_is_thinned_along_its_whole_length():
    track = ThinnedTrack()
    for number in range(0, 250_000, 4):
        track.add(Point(0, 0, number, 0.15 * number, 0, 20, 0, 10, 70))
    numbers = sorted(point.number for point in track.points.values())
    assert len(numbers) <= MOST_POINTS
    assert max(np.diff([0, *numbers, 250_000])) <= 2 * track.stride == 64


@pytest.mark.parametrize("name", RAMPS)
def test_a_colour_maps_lightness_changes_evenly(name):
    steps = np.diff(rgb2lab(RAMPS[name][None] / 255)[0, ::32, 0])
    assert np.abs(steps / steps.mean() - 1).max() < 0.25
    assert abs(steps.sum()) > 50
