"""Windows, segments, smoothing and unwrapping."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view

from rtsas.interferometry.segments import segment_image
from rtsas.interferometry.smoothing import smooth_depths_m
from rtsas.interferometry.unwrapping import resolve_ambiguities_rad, unwrap_regions_rad
from rtsas.interferometry.windows import mean_within_segments, multilook

SHAPES = st.tuples(st.integers(1, 14), st.integers(1, 14))
SEEDS = st.integers(0, 1000)


def windows(values, radius, padding):
    """(I, J, size, size) about each pixel."""
    return sliding_window_view(np.pad(values, radius, constant_values=padding), (2 * radius + 1,) * 2)


@given(SHAPES, SEEDS, st.sampled_from(["box", "gaussian"]))
def test_plain_windows_are_weighted_means_with_the_right_effective_pixel_count(shape, seed, kind):
    values = np.random.default_rng(seed).normal(size=shape).astype(np.float32)
    line = np.array([0.5, 0.841, 1, 0.841, 0.5]) if kind == "gaussian" else np.ones(5)
    weight = windows(np.ones(shape), 2, 0) * np.outer(line, line)
    (means,), effective_pixels = multilook(values[None], values, kind, 5)
    assert np.allclose(means, (windows(values, 2, 0) * weight).sum((2, 3)) / weight.sum((2, 3)), atol=1e-3)
    assert np.allclose(effective_pixels, weight.sum((2, 3)) ** 2 / (weight**2).sum((2, 3)), rtol=1e-3)


@given(SHAPES, SEEDS, st.integers(1, 3))
def test_a_window_keeps_to_its_segment_and_grows_until_it_is_full(shape, seed, max_radius):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=shape).astype(np.float32)
    segment = (rng.random(shape) < 0.2).astype(np.int64)
    expected, count = np.zeros((2, *shape))
    for radius in range(1, max_radius + 1):
        same = windows(segment, radius, -1) == segment[..., None, None]
        short = count < 9
        count[short] = same.sum((2, 3))[short]
        expected[short] = (windows(values, radius, 0) * same).sum((2, 3))[short] / count[short]
    means, counts = mean_within_segments(values[..., None].copy(), segment, 1, max_radius)
    assert np.allclose(means[..., 0], expected, atol=1e-5)
    assert np.array_equal(counts, count)


def test_segmentation_separates_highlights_from_speckle_and_leave_bare_speckle_whole():
    power = np.random.default_rng(0).exponential(size=(90, 90)).astype(np.float32)
    bright = np.zeros((90, 90), int)
    assert len(np.unique(segment_image(power))) == 1
    bright[10:40, 10:30] = 1
    bright[55:80, 50:80] = 2
    found = segment_image(power * np.where(bright, 100, 1).astype(np.float32))
    labels = [np.bincount(found[bright == n]).argmax() for n in range(3)]
    assert len(set(labels)) == 3
    assert np.mean(found == np.take(labels, bright)) > 0.96


@given(SHAPES, SEEDS, st.sampled_from(["mean", "median", "bilateral"]))
def test_smoothing_matches_the_weighted_filter_in_numpy_and_fills_no_hole(shape, seed, kind):
    rng = np.random.default_rng(seed)
    down_m = np.where(rng.random(shape) < 0.2, np.nan, rng.normal(30, 1, shape))
    coherence = rng.uniform(0.3, 0.99, shape)
    near_m = windows(np.nan_to_num(down_m), 2, 0)
    known = np.isfinite(down_m)
    weight = windows(known * coherence / (1 - coherence), 2, 0)
    if kind == "bilateral":
        apart = np.add.outer(*[np.arange(-2, 3) ** 2] * 2) / 1.25**2 + ((near_m - down_m[..., None, None]) / 0.8) ** 2
        weight = weight * np.exp(-apart / 2)
    near_m = near_m[known].reshape(-1, 25)
    weight = weight[known].reshape(-1, 25)
    found_m = smooth_depths_m(down_m, coherence, np.full(shape, 0.4), kind, 5)
    assert np.array_equal(np.isfinite(found_m), known)
    if kind == "median" and known.any():
        assert np.array_equal(found_m[known], np.quantile(near_m, 0.5, 1, weights=weight, method="inverted_cdf"))
    else:
        assert np.allclose(found_m[known], (near_m * weight).sum(axis=1) / weight.sum(axis=1))


def test_the_split_band_resolves_the_ambiguity_of_an_island_and_of_a_cliff():
    rng = np.random.default_rng(0)
    north, east = np.indices((120, 120))
    true_rad = 0.1 * (east - 60) + np.sin(north / 9)
    valid = np.ones((120, 120), bool)
    valid[8:52, 8:52] = False
    valid[12:48, 12:48] = True
    true_rad[12:48, 12:48] += 14
    true_rad[70:110, 70:110] -= 2 * np.pi  # a step that path following cannot detect
    path_following_rad = unwrap_regions_rad(np.angle(np.exp(1j * true_rad)), valid)
    right = np.abs(path_following_rad - true_rad) < 1e-6
    assert (right[:, 55:65].all(), right[12:48, 12:48].any(), right[70:110, 70:110].any()) == (True, False, False)
    found_rad = resolve_ambiguities_rad(
        path_following_rad, true_rad + rng.normal(0, 3, valid.shape), np.full(valid.shape, 3.0), 5
    )
    assert np.mean(np.abs(found_rad - true_rad)[valid] < 1e-6) > 0.98
    assert np.isnan(found_rad[~valid]).all()


@pytest.mark.parametrize("shape", [(1, 30), (30, 1), (3, 3)])
@pytest.mark.parametrize("valid", [False, True])
def test_a_thin_or_empty_interferogram_unwraps(shape, valid):
    true_rad = np.linspace(-4, 4, np.prod(shape)).reshape(shape)
    found_rad = unwrap_regions_rad(np.angle(np.exp(1j * true_rad)), np.full(shape, valid))
    np.testing.assert_allclose(found_rad, true_rad if valid else np.full(shape, np.nan), atol=1e-9)
