"""The vector kernels, each against plain numpy."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import resample

from points import FLOOR_M, HEAD, PointPass, aperture_of, coherence, square
from rtsas.geometry import Motion, poses_of, travel_time_residuals
from rtsas.imaging.beam import BeamWindow
from rtsas.imaging.bfloat16 import from_bfloat16, to_bfloat16
from rtsas.imaging.blocks import PixelBlocks
from rtsas.imaging.overlap import overlap_weights
from rtsas.imaging.pixels import PixelGrid
from rtsas.imaging.refraction import RefractionTable
from rtsas.imaging.travel_times import FocusScene, PingTrajectory, ReceiverArray, trace_to_blocks
from rtsas.imaging.upsampling import TAPS, design_taps, upsample
from support import speckle, steady_attitude


@pytest.mark.parametrize("first", [-24, 100, 230])
def test_upsampling_matches_fourier_resampling_and_is_zero_beyond_the_record(first):
    echo = speckle(np.random.default_rng(0), (256,)) * np.hanning(256)
    record = to_bfloat16(echo[None, None].astype(np.complex64))[0, 0]
    assert np.abs(from_bfloat16(record) - echo).max() < 0.004 * np.abs(echo).max()
    found = np.empty((2, 8 * 48), np.float32)
    for in_order, out in zip((True, False), found, strict=True):
        upsample(record, first, 48, design_taps(0.8, 1.0, (), False), in_order, np.empty(2 * (48 + TAPS), "f4"), out)
    in_order, by_phase = found.view(np.complex64)
    expected = np.pad(resample(echo, 1024), 400)[400 + 4 * first :][: 4 * 48]
    assert np.abs(in_order - expected).max() < 0.03 * np.abs(expected).max()
    assert np.array_equal(by_phase.reshape(4, 48).T.ravel(), in_order)


@given(st.integers(1, 70), st.integers(1, 70), st.sampled_from([0.1, 2.0, 50.0]))
def test_pixels_survive_the_round_trip_through_blocks(rows, columns, nearest_m):
    grid = PixelGrid(np.array([5e6, -3.0]), 0.01, (rows, columns))
    down_m = np.random.default_rng(0).normal(20, 0.01, grid.shape)
    blocks = PixelBlocks.of_grid(grid, down_m, nearest_m)
    image = np.zeros((2, rows, columns), np.complex64)
    position_m = (blocks.centre_m - [5e6, 0, 20])[..., None] + blocks.offset_m[:, :3]
    sums = blocks.zero_sums(2)
    sums[0] = position_m[:, :2]
    sums[1, :, 0] = position_m[:, 2]
    blocks.copy_to_image(sums, image)
    found_m = np.stack([image[0].real, image[0].imag, image[1].real], axis=-1)
    assert np.abs(found_m - (grid.points_m(down_m) - [5e6, 0, 20])).max() < 1e-6
    assert np.allclose(np.linalg.norm(blocks.offset_m[:, :3], axis=1).max(axis=1), blocks.radius_m, atol=1e-6)


def test_travel_times_match_those_of_navigation():
    kinematics = np.array([[0, 0, 0], [1.9, 0.2, -0.1], [0.1, 0.3, 0.1], [0, 0, 0]])
    motion = Motion(kinematics, steady_attitude((0.02, 0.01, 0), (0.05, 0.02, 0.04)))
    rng = np.random.default_rng(0)
    points_m = rng.uniform([-5, 20, 15], [5, 180, 25], (50, 3))
    rx_m = np.ascontiguousarray(HEAD.rx_position_m[0])
    tx_m, poses = poses_of(motion.poses(HEAD, 1500, np.linspace(0, 0.256, 33)))
    ping = PingTrajectory(
        tx_m, poses, pose_step_s=0.008, sound_speed_m_s=1500.0, first_path_m=0.0, last_path_m=1e3, path_error_m=0.0
    )
    all_angles = BeamWindow(aim_sine=0.0, cutoff_sine=1.0, edge_slope=1.0)
    scene = FocusScene(PixelBlocks.of_points(points_m), RefractionTable.straight_rays())
    traced = trace_to_blocks(ping, ReceiverArray.of(HEAD), rx_m, all_angles, scene)
    monostatic_s = np.linalg.norm(points_m, axis=1) / 750
    expected_s = monostatic_s + travel_time_residuals(motion.poses(HEAD, 1500, monostatic_s), rx_m, points_m, 1.0).T
    assert len(traced.block) == 50
    assert np.abs(traced.rays["path_m"] - 1500 * expected_s.T).max() < 1e-5


@pytest.fixture(scope="module")
def noise():
    """Noise fills every angle and frequency, so any error of a kernel shows."""
    point_pass = PointPass(10)
    rng = np.random.default_rng(0)
    pings = point_pass.pings([0, 9, 0])
    shape = from_bfloat16(pings[0].record.samples).shape
    records = (replace(each.record, samples=to_bfloat16(speckle(rng, shape).astype(np.complex64))) for each in pings)
    return point_pass, [replace(ping, record=record) for ping, record in zip(pings, records, strict=True)]


def test_the_direct_kernel_matches_delay_and_sum_in_numpy(noise):
    point_pass, pings = noise
    grid, down_m = square([1.3, 12, FLOOR_M], 0.5, 0.013)
    down_m = down_m + np.add.outer(0.3 * grid.axes_m[0], 0.1 * np.sin(9 * grid.axes_m[1]))
    aperture = aperture_of(pings, method="direct")
    expected = 0
    for ping, weights in zip(pings, aperture.weights, strict=True):
        travel_s, sine = point_pass.travel_s(ping.number, grid.points_m(down_m).reshape(-1, 3))
        echoes = from_bfloat16(ping.record.samples)
        fine = resample(echoes, 32 * echoes.shape[-1], axis=-1)
        delayed = np.take_along_axis(fine, np.rint(32 * travel_s * HEAD.sample_rate_hz).astype(int), axis=-1)
        weight = weights[..., None] * aperture.beam.weight(sine)
        expected += (weight * delayed * np.exp(2j * np.pi * HEAD.carrier_hz * travel_s)).sum(axis=1)
    found = aperture.image(grid, down_m).reshape(2, -1)
    assert np.linalg.norm(found - expected) < 0.03 * np.linalg.norm(expected)


@pytest.mark.parametrize(
    ("east_m", "coarsen", "quadrature"), [(4, 1, False), (17, 1, False), (17, 2, False), (12, 1, True)]
)
def test_the_factorised_kernel_matches_the_direct_one(noise, east_m, coarsen, quadrature):
    grid, down_m = square([1.3, east_m, FLOOR_M], 2, 0.0125)
    direct, factorised = (
        aperture_of(noise[1], method=method, coarsen=coarsen).image(grid, down_m, quadrature)
        for method in ("direct", "factorised")
    )
    assert coherence(direct, factorised).real > 0.98
    assert np.linalg.norm(factorised) == pytest.approx(np.linalg.norm(direct), rel=0.05)


@given(st.integers(4, 32), st.floats(0.1, 1), st.integers(0, 100))
def test_overlapped_phase_centres_count_the_track_once(elements, advance, seed):
    along_m = 0.02 * (np.arange(elements) + elements * advance * np.arange(12)[:, None])
    live = np.random.default_rng(seed).random(along_m.shape) > 0.1 * (seed % 2)
    weights = overlap_weights(along_m, live, 0.02)
    density = (np.maximum(1 - np.abs(along_m[..., None] - along_m[live]) / 0.02, 0)).sum(axis=-1)
    assert np.allclose(weights, live / np.maximum(density, 1))
    assert not live.all() or weights.sum() * 0.02 == pytest.approx(np.ptp(along_m) + 0.02, rel=0.06)
