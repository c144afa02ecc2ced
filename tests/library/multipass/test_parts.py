"""The small pieces that alignment, autofocus and tomography share."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.spatial.transform import Rotation

from points import FLOOR_M, Pass, coherence, look_of, square
from rtsas.export.aspect_pictures import coloured
from rtsas.formats.spool import spool_pings
from rtsas.imaging.pixels import Blocks
from rtsas.multipass.map_drift import drifts
from rtsas.multipass.peaks import peak_place
from rtsas.multipass.seafloor import SeafloorModel
from rtsas.multipass.smooth_fit import Measured, Prior, smooth_fit, whole_cycles

POINT_M = np.array([2.0, 14.0, FLOOR_M])


@pytest.fixture(scope="module")
def shots():
    return Pass().pings(POINT_M, noise=0.1)


def test_a_smooth_fit_passes_over_outliers_and_knows_its_own_error():
    rng, knots, count = np.random.default_rng(0), 40, 4000
    place, rows, group = rng.uniform(0, knots - 1, count), rng.normal(size=(count, 2)), rng.integers(0, 3, count)
    true, offsets = np.column_stack([np.sin(np.arange(knots) / 6), np.full(knots, 0.3)]), np.array([0.5, -1, 2])
    values = (
        np.vecdot(rows, np.transpose([np.interp(place, np.arange(knots), each) for each in true.T])) + offsets[group]
    )
    values += rng.normal(0, 0.05, count) + 30 * (wild := rng.random(count) < 0.1)
    # The stated sigma is five times too small.
    measured = Measured(place, rows, values, np.full(count, 0.01), group, np.ones((count, 1)))
    fit = smooth_fit(measured, Prior(knots, np.full(2, 10.0), np.array([0.03, 1e-4]), np.array([10.0])))
    assert np.abs(fit.knots - true).max() < 0.03
    assert np.abs(fit.groups - offsets).max() < 0.01
    assert np.abs(fit.misfit - 30 * wild).max() < 0.3
    assert 0.4 < np.std(((fit.knots - true) / fit.sigma)[:, 0]) < 1.6
    assert fit.sigma[:, 1].mean() < fit.sigma[:, 0].mean() / 2


@pytest.mark.parametrize(("noise", "unsure"), [(0.05, 0), (0.5, 20)])
def test_whole_cycles_keep_a_step_through_noise(noise, unsure):
    true = np.repeat([2.0, -1.0], 200)
    found = whole_cycles(true + np.random.default_rng(0).normal(0, noise, 400))
    assert np.count_nonzero(found != true) <= unsure


@given(st.lists(st.floats(1.6, 6.4), min_size=1, max_size=3))
def test_a_parabolas_peak_is_found_in_any_dimensions(place):
    values = -sum((axis - each) ** 2 for axis, each in zip(np.indices([9] * len(place)), place, strict=True))
    np.testing.assert_allclose(peak_place(values), place, rtol=0, atol=1e-9)


def test_map_drift_follows_a_scene_and_marks_a_frame_of_noise():
    rng = np.random.default_rng(0)
    scene, true = (
        ndimage.gaussian_filter(rng.random((96, 96)) > 0.99, 1.5, output=float),
        np.outer(np.sin(np.arange(40) / 6), [30, -11]),
    )
    frames = np.array([ndimage.shift(scene, each, mode="grid-wrap") for each in true]) + rng.normal(
        0, 0.02, (40, 96, 96)
    )
    frames[20] = rng.normal(0, 0.02, (96, 96))
    found, strength = drifts(frames[:, None].astype(np.float32))
    error = np.delete(found - true, 20, axis=0)
    assert np.abs(error - error.mean(axis=0)).max() < 0.6
    assert strength[20] < 5 < np.delete(strength, 20).min()


def test_a_looks_parts_add_up_to_it_at_any_points(shots):
    look, (grid, down_m) = look_of(shots), square(POINT_M, 0.16, 0.01)
    whole, blocks = look.image(grid, down_m), Blocks.of_clusters(grid.points_m(down_m))
    parts = [look.part(pings).at(blocks, look.refraction(grid, down_m)) for pings in np.split(np.arange(24), [7, 11])]
    assert np.abs(sum(parts) - whole).max() < 0.01 * np.abs(whole).max()


def test_moved_shots_see_the_point_moved_with_them(shots):
    turn, to_m = Rotation.from_euler("Z", 30, degrees=True).as_matrix(), np.array([5.0, -2.0, 1.0])
    moved = [shot.moved(np.ones(3), to_m, turn) for shot in shots]
    before, after = (
        look_of(each).image(*square(at_m, 0.005, 0.005))
        for each, at_m in ((shots, POINT_M), (moved, turn @ (POINT_M - 1) + to_m))
    )
    assert np.abs(after / before - 1).max() < 0.01


def test_spooled_shots_give_the_same_image_and_leave_no_file(shots, tmp_path):
    held = spool_pings(iter(shots), tmp_path)
    before, after = (look_of(each).image(*square(POINT_M, 0.1, 0.01)) for each in (shots, held))
    assert abs(coherence(before, after) - 1) < 1e-6
    assert not held[3].record.samples.flags.owndata
    assert not list(tmp_path.iterdir())


def test_a_floor_is_doubted_at_the_edge_of_its_soundings():
    level_m = np.indices((80, 30)).reshape(2, -1).T * [0.15, 1.0]
    floor = SeafloorModel(np.column_stack([level_m, 20 + 0.1 * level_m[:, 0], np.full(len(level_m), 0.01)]), 40.0)
    at_m = np.array([[6, 15], [0, 15], [-1.5, 15]])
    error_m, stray_m = np.abs(floor.at(at_m) - 20 - 0.1 * at_m[:, 0]), floor.stray_m(at_m)
    assert stray_m[0] < 0.005 < 0.03 < stray_m[1] < stray_m[2]
    assert (error_m < 2 * stray_m + 0.002).all()


def test_aspect_is_colour_and_level_is_brightness():
    aspect = np.array([1, np.exp(2j * np.pi / 3), 0, 1], np.complex64)
    assert coloured(np.float32([0, 0, 0, -40]), aspect).tolist() == [[255, 0, 0], [0, 255, 0], [255] * 3, [0] * 3]
