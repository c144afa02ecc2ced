"""Tomography's parts, on echoes of points that share no code with rtsas or its simulator."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from points import PointPass, VehicleTrack, aperture_of, coherence
from rtsas.errors import InputError
from rtsas.multipass.survey_pass import PassSide
from rtsas.multipass.tomography import focuss
from rtsas.multipass.tomography.array import VerticalArray
from rtsas.multipass.tomography.slices import beamform_slices, vertical_drift_m
from rtsas.multipass.tomography.views import VolumeBox, elevation_views
from rtsas.multipass.tomography.volume import Volume

ARC = PointPass(40, VehicleTrack(radius_m=12.0, wander=0.2), range_m=14.0)
CENTRE_M = np.array([0.7, 12.0, 2.7])
SIZE_M = np.array([0.2, 0.2, 0.6])
POINTS_M = CENTRE_M + np.array([[0.02, 0.01, -0.08], [0.02, 0.01, 0.07]])
HIGHER_M = np.linspace(-0.45, 0.45, 7)


def sides_of(points_m, higher_m=HIGHER_M):
    """An arc of 28 degrees at each height."""
    found = []
    for up_m in higher_m:
        pings = ARC.pings(points_m + np.array([0, 0, up_m]), noise=0.05)
        pings = [ping.transformed(np.zeros(3), np.array([0, 0, -up_m]), np.eye(3)) for ping in pings]
        found.append(PassSide(aperture_of(pings), np.arange(len(pings))))
    return found


def array_of(sides):
    box = VolumeBox.seen_by(sides[len(sides) // 2], CENTRE_M, SIZE_M)
    return VerticalArray(box, list(elevation_views(SimpleNamespace(sides=sides), box)))


def volume_of(array, sparse, drift_m=0.0):
    spectra = np.zeros((len(array.annulus.bins), len(array.down_m)), np.complex64)
    bins, values = beamform_slices(array, zip(array.slices, drift_m + np.zeros(len(array.slices)), strict=True), sparse)
    spectra[bins] = values
    return Volume.of(array, spectra, 24)


@pytest.fixture(scope="module")
def sides():
    return sides_of(POINTS_M)


@pytest.fixture(scope="module")
def array(sides):
    return array_of(sides)


@pytest.fixture(scope="module")
def sparse(array):
    return volume_of(array, True)


def profile_db(volume):
    power = np.abs(volume.image).max(axis=(1, 2)) ** 2
    return 10 * np.log10(power / power.max() + 1e-12)


def test_the_plain_beamformer_is_backprojection_to_every_voxel(sides, array):
    volume = volume_of(array, False)
    for n in np.abs(volume.down_m[:, None] - POINTS_M[:, 2]).argmin(axis=0):
        direct = sum(
            side.aperture.image(volume.grid, np.full(volume.grid.shape, volume.down_m[n])).sum(axis=0) for side in sides
        )
        assert coherence(direct, volume.image[n]).real > 0.9


def test_two_heights_at_one_spot_are_resolved_and_the_grating_lobes_fall(array, sparse):
    apart_m = np.abs(sparse.down_m[:, None] - POINTS_M[:, 2]).min(axis=1)
    plain_db, sparse_db = (profile_db(each)[apart_m > 0.1].max() for each in (volume_of(array, False), sparse))
    assert plain_db > -14
    assert sparse_db < plain_db - 15
    assert profile_db(sparse)[np.abs(sparse.down_m - POINTS_M[:, 2].mean()).argmin()] < -20
    for point_m in POINTS_M:  # without the range bias corrected, they would lie 3 cm apart
        power = np.abs(sparse.image) * (np.abs(sparse.down_m - point_m[2]) < 0.05)[:, None, None]
        down, *level = np.unravel_index(power.argmax(), power.shape)
        found_m = np.append(sparse.grid.first_m + sparse.grid.pixel_m * np.array(level), sparse.down_m[down])
        assert (np.abs(found_m - point_m) < [0.003, 0.003, 0.01]).all(), found_m - point_m


def test_the_unambiguous_height_and_resolution_match_theory(array):
    # The gaps are 47.5 mm between the rows' phase centres, and 102.5 mm between the passes'.
    shortest_m = 1500 / 330e3
    per_m = 11.75 / (11.75**2 + 2.65**2)
    np.testing.assert_allclose(array.unambiguous_m, shortest_m / (2 * per_m * np.array([0.1025, 0.0475])), rtol=0.1)
    assert abs(array.resolution_m - 0.005 / (2 * 0.95 / 11.75)) < 0.003


def test_the_spectrum_is_the_volumes_transform_at_its_own_wavenumbers(sparse):
    spectrum, axes = sparse.spectrum()
    peak = np.unravel_index(np.abs(spectrum).argmax(), spectrum.shape)
    wave_vector = [axis[n] for axis, n in zip(axes, peak, strict=True)]
    down, north, east = (
        np.exp(-1j * k * (x - x[len(x) // 2]))
        for k, x in zip(wave_vector, (sparse.down_m, *sparse.grid.axes_m), strict=True)
    )
    assert abs(down @ (sparse.image @ east @ north) / spectrum[peak] - 1) < 1e-3
    # A wave runs away from the sonar and down, at the grazing angle.
    assert 270e3 < np.linalg.norm(wave_vector) * 1500 / (4 * np.pi) < 330e3
    assert 10 < np.degrees(np.arctan2(wave_vector[0], wave_vector[2])) < 16


def test_acoustic_colour_and_snippets_show_the_two_points_as_a_sonar_would(sparse):
    seen = np.isfinite(sparse.colour).all(axis=(0, 2))
    assert 269 < np.degrees(sparse.colour_aspect_rad[seen]).min() < 273
    assert 295 < np.degrees(sparse.colour_aspect_rad[seen]).max() < 299
    for grazing_rad, colour, snippets in zip(
        sparse.grazing_rad[1:-1], sparse.colour[1:-1], sparse.snippets[1:-1], strict=True
    ):
        fringes = np.cos(4 * np.pi * sparse.frequency_hz / 1500 * 0.15 * np.sin(grazing_rad))
        assert np.corrcoef(fringes, colour[seen].mean(axis=0))[0, 1] > 0.8
        across = snippets[np.abs(np.degrees(sparse.aspect_rad) - 285).argmin()].sum(axis=0)
        east_m = sparse.coarse.axes_m[1]
        spread_m = np.sqrt(np.cov(east_m, aweights=across * (across > 0.2 * across.max()), ddof=0))
        assert abs(2 * spread_m - 0.15 * np.tan(grazing_rad)) < 0.005


def test_map_drift_finds_an_error_of_height_that_changes_with_aspect():
    rng = np.random.default_rng(0)
    floor_m = CENTRE_M + np.column_stack([rng.uniform(-0.3, 0.3, (60, 2)), np.full(60, 0.2)])
    array = array_of(sides_of(floor_m))
    true_m = np.linspace(-0.04, 0.04, len(array.slices))
    # Each view's phase, had the scene lain lower by so much at the same ranges.
    grid = array.box.grid
    north, east = np.meshgrid(*(2 * np.pi * np.fft.fftfreq(n, grid.pixel_m) for n in grid.shape), indexing="ij")
    aspect_rad = np.arctan2(-east, -north) % (2 * np.pi)
    lower_m, mean_tangent = (
        np.interp(aspect_rad, array.slices * array.slice_rad, each) for each in (true_m, array.mean_tangent)
    )
    drifted_views = [
        replace(
            view,
            spectrum=(
                view.spectrum
                * np.exp(-1j * np.hypot(north, east) * lower_m * (view.grazing_tangent.mean() - mean_tangent))
            ).astype(np.complex64),
        )
        for view in array.views
    ]
    drifted = VerticalArray(array.box, drifted_views)
    found_m = vertical_drift_m(drifted)
    assert np.abs(vertical_drift_m(array)).max() < 0.006
    assert np.abs(found_m - true_m).max() < 0.008
    smeared, corrected = (volume_of(drifted, True, each_m).power.sum(axis=(1, 2)) for each_m in (0.0, found_m))
    assert corrected.max() / corrected.sum() > 1.8 * smeared.max() / smeared.sum()


def test_too_few_rows_are_refused(sides):
    with pytest.raises(InputError, match="at no aspect do 3 rows"):
        array_of(sides[:1])


@given(st.integers(1, 20), st.integers(1, 3), st.integers(0, 2**32 - 1))
def test_the_cholesky_kernel_matches_numpy(size, groups, seed):
    rng = np.random.default_rng(seed)
    cells = 16 * groups
    sensing, right_side = (rng.standard_normal((cells, size, columns, 2)) @ [1, 1j] / 4 for columns in (9, 1))
    matrix = sensing @ sensing.conj().swapaxes(1, 2)
    lower = matrix[:, *np.tril_indices(size)].T
    right_sides = right_side[..., 0].T
    parts = np.ascontiguousarray([right_sides.real, right_sides.imag], np.float32)
    real, imag = focuss.cholesky_solve(
        np.ascontiguousarray(np.vstack([lower.real, lower.imag]), np.float32), parts, 0.05
    )
    np.testing.assert_allclose(
        (real + 1j * imag).T, np.linalg.solve(matrix + 0.05 * np.eye(size), right_side)[..., 0], rtol=0, atol=1e-3
    )


def test_focuss_matches_the_papers_iteration():
    rng = np.random.default_rng(1)
    sensing = np.exp(1j * np.linspace(0.9, 1.1, 3)[:, None, None] * np.outer(rng.uniform(-1, 1, 8), np.arange(24)))
    measurements = sensing[..., [5, 17]] @ (rng.standard_normal((3, 2, 7, 2)) @ [1, 1j])
    found = focuss.focuss(sensing.astype(np.complex64), measurements.astype(np.complex64))
    for cell in range(7):
        scale = np.sqrt(np.mean(np.abs(measurements[..., cell]) ** 2))
        weights = np.eye(24) / 24**0.5
        for _ in range(focuss.ITERATIONS):
            weighted = sensing @ weights
            inverse = np.linalg.inv(weighted @ weighted.conj().mT + focuss.REGULARISATION * np.eye(8))
            plain = (weights @ weighted.conj().mT @ inverse @ measurements[..., cell, None] / scale)[..., 0]
            weights = np.diag(np.sqrt(np.mean(np.abs(plain) ** 2, axis=0)) ** (1 - focuss.DIVERSITY / 2))
        np.testing.assert_allclose(found[..., cell], scale * plain, rtol=0, atol=2e-3 * scale)
