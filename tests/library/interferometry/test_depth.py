"""Fine depth from speckle, and `rtsas interferometry`."""

from dataclasses import replace

import h5py
import laspy
import numpy as np
import pytest
import rasterio
from pyproj import Transformer

from points import FLOOR_M, HEAD, PointPass, VehicleTrack, aperture_of, square
from rtsas.export.canvas import Canvas
from rtsas.export.fine_depth import LAYERS, FineDepth
from rtsas.interferometry.depth import DepthEstimates, fine_depths, straight_parts
from rtsas.interferometry.options import FILTERS, InterferometryOptions
from rtsas.messages import Depth, Position
from rtsas.sim.course import Course
from rtsas.sim.files import write_survey
from rtsas.sim.scenario import Simulation
from support import SMALL, in_process, rtsas, scenario

GRID, PLANE_M = square([1.6, 9, FLOOR_M], 1, 0.0125)


def true_m(east_m):
    return FLOOR_M - 0.1 * (east_m - 9)


@pytest.fixture(scope="module")
def aperture():
    rng = np.random.default_rng(0)
    north_m, east_m = rng.uniform([0.9, 8], [2.3, 10], (12_000, 2)).T
    points_m = np.column_stack([north_m, east_m, true_m(east_m)])
    return aperture_of(PointPass(16, range_m=13).pings(points_m, rng.normal(size=(12_000, 2)) @ [1, 1j], noise=4))


def errors_m(depths):
    return (depths.point_m[..., 2] - true_m(depths.point_m[..., 1]))[depths.found]


@pytest.mark.parametrize("kind", FILTERS)
def test_depth_is_unbiased_and_its_crlb_matches_its_error(aperture, kind):
    depths = fine_depths(aperture, GRID, PLANE_M, InterferometryOptions(filter=kind))
    assert depths.found.mean() > 0.95
    assert abs(np.median(errors_m(depths))) < 0.002
    assert np.sqrt(np.mean((errors_m(depths) / depths.noise_m[depths.found]) ** 2)) == pytest.approx(1, abs=0.25)
    assert np.median(depths.noise_m) < 0.01


def test_split_band_and_refocusing_correct_a_surface_that_is_over_a_cycle_out(aperture):
    path_following, split, refocused = (
        fine_depths(aperture, GRID, PLANE_M + 0.55, InterferometryOptions(min_coherence=0.5, **each))
        for each in ({"refocus": 0, "split_band": False}, {"refocus": 0}, {})
    )
    assert np.abs(np.median(errors_m(path_following))) > 0.4
    assert [np.median(np.abs(errors_m(each))) < 0.015 for each in (split, refocused)] == [True, True]
    assert np.median(refocused.coherence) > np.median(split.coherence) + 0.02


@pytest.mark.parametrize("smoothing", ["mean", "median", "bilateral"])
def test_smoothing_lowers_the_error(aperture, smoothing):
    rough, smooth = (
        fine_depths(aperture, GRID, PLANE_M, InterferometryOptions(window=5, smoothing=s)) for s in ("none", smoothing)
    )
    assert errors_m(smooth).std() < 0.9 * errors_m(rough).std()


def test_the_sigma_includes_roll_and_the_vehicles_depth(aperture):
    uncertain = aperture_of([replace(each, roll_sigma_rad=0.01, sigma_down_m=0.12) for each in aperture.pings])
    assert np.median(fine_depths(uncertain, GRID, PLANE_M, InterferometryOptions()).sigma_m) == pytest.approx(
        0.148, abs=0.003
    )


def test_noise_and_a_single_row_give_no_depth():
    assert not fine_depths(
        aperture_of(PointPass(16).pings([0, 9, 5], 0, noise=1)), GRID, PLANE_M, InterferometryOptions()
    ).found.any()
    one_row = PointPass(16, head=replace(HEAD, rx_position_m=HEAD.rx_position_m[:1]))
    assert fine_depths(aperture_of(one_row.pings([0, 9, 5])), GRID, PLANE_M, InterferometryOptions()) is None


def test_a_turn_is_measured_in_parts():
    pings = PointPass(40, VehicleTrack(radius_m=3), range_m=4).pings([0, 3, 1])
    parts = straight_parts(aperture_of(pings))
    assert ([ping.number for each in parts for ping in each.pings], len(parts)) == (list(range(40)), 4)


def test_each_cell_keeps_the_more_coherent_estimate_and_a_survey_is_levelled_as_a_whole(tmp_path):
    def add(fine, down_m, coherence, kept, time_s, x=0):
        sigma_m = np.full(GRID.shape, 0.01)
        depths = DepthEstimates(GRID.points_m(down_m), sigma_m, sigma_m, coherence, np.zeros(GRID.shape))
        fine.add(depths, kept, np.argwhere(kept)[:, ::-1] + [x + 0.5, 0.5], time_s, tide_m=1.0)

    north, east = np.indices(GRID.shape)
    with Canvas(LAYERS, np.ones(2), tmp_path) as canvas, Canvas(LAYERS, np.ones(2), tmp_path) as other:
        fine = FineDepth(canvas)
        later = FineDepth(other)
        add(fine, PLANE_M + 0.01 * north, np.where(east < 30, 0.9, 0.7), north >= 5, 1e9)  # each has a shadow
        add(later, PLANE_M + 0.2, np.full(GRID.shape, 0.8), north >= 0, 1e9 + 50, x=1000)
        assert fine.shift_m(later) is None
        add(later, PLANE_M + 0.01 * north + 0.2, np.full(GRID.shape, 0.8), north < 70, 1e9 + 60)
        fine.merge(later, fine.shift_m(later))
        found, apart = (canvas.get(np.array([x, 0]), np.array(GRID.shape)) for x in (0, 1000))
    second = (north < 5) | ((east >= 30) & (north < 70))
    assert np.allclose(found[0], FLOOR_M - 1 + 0.01 * north, atol=1e-5)
    assert np.allclose(apart[0], FLOOR_M - 1, atol=1e-5)
    assert np.array_equal(np.isclose(found[3], 0.8), second)
    assert np.array_equal(found[5], np.where(second, 60, 0))


@pytest.mark.long
@pytest.mark.accuracy
def test_two_surveys_merge_into_one_geotiff_and_las_on_the_true_seafloor(tmp_path):
    rig = replace(SMALL, range_m=22, altitude_m=4, snr_db=20, sides=("starboard",))
    simulation = Simulation(scenario(30, rig, course=Course(heading_deg=0), scatterers_per_cell=30, engine="fast"))
    messages = list(simulation.messages())
    for name, moved_m, deeper_m in ("a.h5", 0, 0), ("b.h5", 1e-7, 0.3):
        changed = {
            Depth: lambda m, by_m=deeper_m: replace(m, depth_m=m.depth_m + by_m),
            Position: lambda m, by=moved_m: replace(m, coordinates=m.coordinates + by),
        }
        write_survey(tmp_path / name, [changed.get(type(m), lambda m: m)(m) for m in messages])
    (tmp_path / "quick.toml").write_text("imaging.coarsen = 2")
    flags = "--out", "out", "--tide", 1.5, "--config", "quick.toml"
    done = rtsas("interferometry", "a.h5", "b.h5", *flags, cwd=tmp_path)
    assert (done.returncode, "b.h5: -0.30" in done.stderr) == (0, True), done.stderr
    with rasterio.open(tmp_path / "out/fine_depth.tif") as file:
        assert (file.descriptions, file.crs.to_epsg()) == (
            ("depth", "uncertainty", "noise", "coherence", "phase"),
            32632,
        )
        bands = file.read(masked=True)
        points = laspy.read(tmp_path / "out/fine_depth.las")
        cells = rasterio.transform.rowcol(file.transform, np.array(points.x), np.array(points.y))
        (start_x,), (start_y,) = Transformer.from_crs(4326, 32632).transform([44], [9.5])
    assert len(points) == bands[0].count() > 0.8 * 4.5 * 19 / 0.01
    assert np.abs(bands[0][cells] + np.array(points.z)).max() < 0.001
    horizontal_m = (points.y - start_y + 1j * (points.x - start_x)) * np.exp(
        1j * np.radians(0.5 * np.sin(np.radians(44)))
    )
    error_m = (
        bands.data[0][cells] + 1.5 - simulation.floor.down_m(np.column_stack([horizontal_m.real, horizontal_m.imag]))
    )
    assert np.quantile(np.abs(error_m), 0.95) < 0.03
    assert np.mean(np.abs(error_m) < 3 * points.sigma_down_m) > 0.97


def test_a_patch_covers_what_was_asked(survey, tmp_path):
    flags = "--centre", -8, 5.6, "--size", 0.6, 0.8, "--filter", "adaptive", "--min-coherence", 0.5
    assert in_process("interferometry", survey, *flags, "--out", tmp_path)[0] == 0
    with rasterio.open(tmp_path / "fine_depth.tif") as file:
        assert np.multiply(file.shape, file.res) == pytest.approx([0.6, 0.8], abs=0.15)


def test_a_survey_with_one_row_is_refused(copy, tmp_path):
    with h5py.File(copy, "r+") as file:
        for head in file["heads"].values():
            head.update(samples=head.pop("samples")[:, :1], rx_position_m=head.pop("rx_position_m")[:1])
    status, stderr = in_process("interferometry", copy, "--out", tmp_path / "out")
    assert (status, "two live rows" in stderr, (tmp_path / "out").exists()) == (2, True, False)


def test_the_smallest_window_finds_a_coherent_seafloor(aperture):
    depths = fine_depths(aperture, GRID, PLANE_M, InterferometryOptions(window=3))
    assert depths.found.mean() > 0.5
    assert np.median(np.abs(errors_m(depths))) < 0.02


def test_a_survey_that_misses_the_patch_is_noted_and_the_datums_sigma_is_counted(survey, copy, tmp_path):
    with h5py.File(copy, "r+") as file:
        file["position/latitude_deg"][:] += 0.01
    config = tmp_path / "a.toml"
    config.write_text("bathymetry.datum_sigma_m = 0.5")
    flags = "--centre", -8, 5.6, "--size", 0.6, 0.8, "--config", config, "--out", tmp_path
    status, stderr = in_process("interferometry", survey, copy, *flags)
    assert (status, "copy.h5: no ping sees the patch" in stderr) == (0, True)
    with rasterio.open(tmp_path / "fine_depth.tif") as file:
        assert 0.5 < np.nanmedian(file.read(2)) < 0.51
