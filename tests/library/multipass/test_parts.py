"""The small pieces that alignment, autofocus and tomography share."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.spatial.transform import Rotation

from points import FLOOR_M, PointPass, aperture_of, coherence, square
from rtsas.export.aspect_pictures import coloured
from rtsas.formats.spool import spool_pings
from rtsas.imaging.blocks import PixelBlocks
from rtsas.multipass.ambiguity import cycle_ambiguities
from rtsas.multipass.map_drift import map_drift
from rtsas.multipass.peaks import subsample_peak
from rtsas.multipass.seafloor import SeafloorModel
from rtsas.multipass.smooth_fit import SmoothnessPrior, TrackObservations, smooth_fit

POINT_M = np.array([2.0, 14.0, FLOOR_M])


@pytest.fixture(scope="module")
def pings():
    return PointPass().pings(POINT_M, noise=0.1)


def test_a_smooth_fit_rejects_outliers_and_its_sigma_matches_its_error():
    rng = np.random.default_rng(0)
    knots = 40
    count = 4000
    position = rng.uniform(0, knots - 1, count)
    jacobian = rng.normal(size=(count, 2))
    group = rng.integers(0, 3, count)
    true = np.column_stack([np.sin(np.arange(knots) / 6), np.full(knots, 0.3)])
    offsets = np.array([0.5, -1, 2])
    values = (
        np.vecdot(jacobian, np.transpose([np.interp(position, np.arange(knots), each) for each in true.T]))
        + offsets[group]
    )
    noise = rng.normal(0, 0.05, count)
    outliers = np.where(rng.random(count) < 0.1, 30, 0)
    values += noise + outliers
    # The stated sigma is five times too small.
    observations = TrackObservations(position, jacobian, values, np.full(count, 0.01), group, np.ones((count, 1)))
    fit = smooth_fit(observations, SmoothnessPrior(knots, np.full(2, 10.0), np.array([0.03, 1e-4]), np.array([10.0])))
    assert np.abs(fit.knots - true).max() < 0.03
    assert np.abs(fit.groups - offsets).max() < 0.01
    assert np.abs(fit.residual - outliers).max() < 0.3
    assert 0.4 < np.std(((fit.knots - true) / fit.sigma)[:, 0]) < 1.6
    assert fit.sigma[:, 1].mean() < fit.sigma[:, 0].mean() / 2


@pytest.mark.parametrize(("noise", "max_errors"), [(0.05, 0), (0.5, 20)])
def test_cycle_ambiguities_keep_a_step_through_noise(noise, max_errors):
    true = np.repeat([2.0, -1.0], 200)
    found = cycle_ambiguities(true + np.random.default_rng(0).normal(0, noise, 400))
    assert np.count_nonzero(found != true) <= max_errors


@given(st.lists(st.floats(1.6, 6.4), min_size=1, max_size=3))
def test_a_parabolas_peak_is_found_in_any_dimensions(position):
    values = -sum((axis - each) ** 2 for axis, each in zip(np.indices([9] * len(position)), position, strict=True))
    np.testing.assert_allclose(subsample_peak(values), position, rtol=0, atol=1e-9)


def test_map_drift_follows_a_scene_and_marks_a_frame_of_noise():
    rng = np.random.default_rng(0)
    scene = ndimage.gaussian_filter(rng.random((96, 96)) > 0.99, 1.5, output=float)
    true = np.outer(np.sin(np.arange(40) / 6), [30, -11])
    frames = np.array([ndimage.shift(scene, each, mode="grid-wrap") for each in true]) + rng.normal(
        0, 0.02, (40, 96, 96)
    )
    frames[20] = rng.normal(0, 0.02, (96, 96))
    found, peak_sigmas = map_drift(frames[:, None].astype(np.float32))
    error = np.delete(found - true, 20, axis=0)
    assert np.abs(error - error.mean(axis=0)).max() < 0.6
    assert peak_sigmas[20] < 5 < np.delete(peak_sigmas, 20).min()


def test_sub_aperture_images_add_up_to_the_whole(pings):
    aperture = aperture_of(pings)
    grid, down_m = square(POINT_M, 0.16, 0.01)
    whole = aperture.image(grid, down_m)
    blocks = PixelBlocks.of_clusters(grid.points_m(down_m))
    parts = [
        aperture.sub_aperture(indices).image_of_blocks(blocks, aperture.refraction(grid, down_m))
        for indices in np.split(np.arange(24), [7, 11])
    ]
    assert np.abs(sum(parts) - whole).max() < 0.01 * np.abs(whole).max()


def test_transformed_pings_image_the_point_transformed_with_them(pings):
    rotation = Rotation.from_euler("Z", 30, degrees=True).as_matrix()
    to_m = np.array([5.0, -2.0, 1.0])
    moved = [ping.transformed(np.ones(3), to_m, rotation) for ping in pings]
    before, after = (
        aperture_of(each).image(*square(at_m, 0.005, 0.005))
        for each, at_m in ((pings, POINT_M), (moved, rotation @ (POINT_M - 1) + to_m))
    )
    assert np.abs(after / before - 1).max() < 0.01


def test_spooled_pings_give_the_same_image_and_leave_no_file(pings, tmp_path):
    held = spool_pings(iter(pings), tmp_path)
    before, after = (aperture_of(each).image(*square(POINT_M, 0.1, 0.01)) for each in (pings, held))
    assert abs(coherence(before, after) - 1) < 1e-6
    assert not held[3].record.samples.flags.owndata
    assert not list(tmp_path.iterdir())


def test_the_seafloors_sigma_grows_at_the_edge_of_its_soundings():
    horizontal_m = np.indices((80, 30)).reshape(2, -1).T * [0.15, 1.0]
    seafloor = SeafloorModel(
        np.column_stack([horizontal_m, 20 + 0.1 * horizontal_m[:, 0], np.full(len(horizontal_m), 0.01)]), 40.0
    )
    at_m = np.array([[6, 15], [0, 15], [-1.5, 15]])
    error_m = np.abs(seafloor.depths_at_m(at_m) - 20 - 0.1 * at_m[:, 0])
    sigma_m = seafloor.extrapolation_sigma_m(at_m)
    assert sigma_m[0] < 0.005 < 0.03 < sigma_m[1] < sigma_m[2]
    assert (error_m < 2 * sigma_m + 0.002).all()


def test_aspect_is_colour_and_level_is_brightness():
    aspect = np.array([1, np.exp(2j * np.pi / 3), 0, 1], np.complex64)
    assert coloured(np.float32([0, 0, 0, -40]), aspect).tolist() == [[255, 0, 0], [0, 255, 0], [255] * 3, [0] * 3]
